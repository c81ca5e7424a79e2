"""Tables and numbers as other programs write them. Each test needs its program installed."""

import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from botorch_levelset import Program, Study

X, Y = [0.125, 850.0, 3.1], [-2500.75, 1.5e-120, 3.1]


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"It needs {program}.")


@pytest.fixture
def check_tables(levelset):
    def check(count):
        tables = sorted(Path().glob("table*"))
        assert len(tables) == count
        for table in tables:
            study = Study({"call rate": (0, 1000)}, path=f"of-{table}.db")
            levelset(f"tell of-{table}.db {table}")
            assert study.history()["call rate"] == pytest.approx(X), table
            assert study.history()["y"] == pytest.approx(Y, abs=0), table

    return check


def test_pandas_and_numpy(check_tables):
    frame = pd.DataFrame({"call rate": X, "y": Y})
    frame.to_csv("table1.csv")
    frame.to_csv("table2.csv", sep=";", decimal=",", index=False)
    frame.to_csv("table3.csv", sep="\t", encoding="utf-16")
    frame.to_excel("table4.xlsx", engine="openpyxl")
    frame.to_excel("table5.xlsx", engine="xlsxwriter", startrow=2)
    np.savetxt("table6.txt", frame, header="call_rate y")
    np.savetxt("table7.txt", frame, header="call rate,y", delimiter=",", fmt="%g")
    check_tables(7)


@needs("Rscript")
def test_r(check_tables):
    script = f"""d <- data.frame("call rate" = c{(*X,)}, y = c{(*Y,)})
        write.csv(d, "table1.csv"); write.csv2(d, "table2.csv"); write.table(d, "table3.txt")
        write.table(d, "table4.txt", sep = "\\t"); write.table(d, "table5.txt", sep = ",")
        write.table(d, "table6.txt", quote = FALSE, row.names = FALSE)"""
    Path("write.R").write_text(script)
    subprocess.run(["Rscript", "write.R"], check=True)
    check_tables(6)
    assert Program(["Rscript", "-e", "{x} / 1e5"])(x=2) == 2e-5
    assert math.isnan(Program(["Rscript", "-e", "NA"])())


@needs("octave-cli")
def test_octave(check_tables):
    script = f"""f = fopen("table.txt", "w"); fprintf(f, "call_rate\\ty\\n"); fclose(f);
        dlmwrite("table.txt", [{X}; {Y}]', "-append", "delimiter", "\\t"); disp(-1 / 3e5)"""
    Path("write.m").write_text(f"cd('{Path.cwd()}');\n{script}")
    assert Program(["octave-cli", "write.m"])() == pytest.approx(-1 / 3e5, rel=1e-4)
    check_tables(1)


@needs("gfortran")
def test_fortran(check_tables):
    source = f"""program numbers
        real(8) :: x(3) = [0.125d0, 850d0, 3.1d0], y(3) = [-2500.75d0, 1.5d-120, 3.1d0]
        open(1, file='{Path.cwd()}/table1.txt'); open(2, file='{Path.cwd()}/table2.txt')
        write(1, *) 'call_rate y'; write(2, *) 'call_rate y'
        do i = 1, 3
          write(1, *) x(i), y(i); write(2, '(D16.8, E16.8)') x(i), y(i)
        end do
        print '(A, D12.4, A, F0.3, A, ES12.3, A, F9.1, A, L1, A)', '{{"a":', x(2), ', "b":', x(1), &
          ', "c":', y(2), ', "d":', 1 / (x(1) - x(1)), ', "e":', x(1) > 0, '}}'
        end"""
    Path("numbers.f90").write_text(source)
    subprocess.run(["gfortran", "-ffree-line-length-none", "numbers.f90"], check=True)
    assert Program(["./a.out"])() == {"a": 850, "b": 0.125, "c": 1.5e-120, "d": math.inf, "e": True}
    check_tables(2)


@needs("soffice")
def test_libreoffice(check_tables, levelset, tmp_path):
    def convert(source, kind, folder):
        profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
        command = ["soffice", profile, "--headless", "--convert-to", kind, "--outdir", folder]
        subprocess.run([*command, source], check=True, capture_output=True)

    pd.DataFrame({"call rate": X, "y": [f"={y}*1" for y in Y]}).to_excel(
        "runs.xlsx", engine="openpyxl"
    )
    Study({"call rate": (0, 1000)}, path="s.db")
    assert "never computed" in levelset("tell s.db runs.xlsx", 2)
    for k, kind in enumerate(["xlsx", "csv", "csv:Text - txt - csv (StarCalc):59,34,65535"]):
        convert("runs.xlsx", kind, "saved")
        (saved,) = Path("saved").iterdir()
        saved.rename(f"table{k}{saved.suffix}")
    check_tables(3)
