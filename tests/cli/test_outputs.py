"""No command destroys what it did not write, or has not stored."""

import csv
import io
import random
import shutil
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from openpyxl.comments import Comment

from botorch_levelset import Study
from botorch_levelset.cli import main


@pytest.fixture
def study(levelset):
    return Study({"x": (0, 1)}, target="a <= 1 and b <= 1", initial_runs=99, path="s.db", seed=0)


def rows_of(name):
    return [*csv.reader(io.StringIO(Path(name).read_text()))]


def save(name, rows):
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows(rows)


@pytest.mark.parametrize("seed", range(6))
def test_whatever_is_typed_stays_in_the_sheet_or_is_in_the_study(seed, study, levelset):
    chance, typed, replaced = random.Random(seed), set(), 0
    levelset("ask s.db -n 3 -o next.csv")
    for step in range(30):
        header, *rows = rows_of("next.csv")
        value = str(round(chance.uniform(2, 9), 9))
        action = chance.choice(["type", "type", "tell", "tell", "write", "write", "spoil"])
        if action == "type":
            row, k = chance.choice(rows), header.index(chance.choice("ab"))
            if row[k] and step <= 20:  # Another result for a run that is told would be refused.
                continue
            typed.discard(row[k])
            row[k] = chance.choice([value, value, "failed"])
            typed |= {row[k]} - {"failed"}
        elif action == "spoil" and step > 20:
            rows.append(chance.choice([[f"note {value}"], ["", value]]) + [""] * len(header))
            typed.add(value)
        if action in ("type", "spoil"):
            save("next.csv", [header, *rows])
            continue
        line = chance.choice(["ask s.db -n 2 -o", "export s.db -o"])
        line = "tell s.db" if action == "tell" else line
        done = CliRunner().invoke(main, [*line.split(), "next.csv"], catch_exceptions=False)
        replaced += action == "write" and not done.exit_code
        kept = Path("next.csv").read_text() + repr(study.history())
        assert all(each in kept for each in typed)
    assert replaced


@pytest.mark.parametrize(
    "command", ["ask s.db", "export s.db", "report s.db", "predict s.db cases.csv"]
)
def test_a_file_of_the_users_is_replaced_only_by_force(command, levelset):
    Study({"arrivals": (2, 12)}, 30, model="KrigingGP", path="s.db").tell([2, 7, 12], [1, 20, 50])
    Path("sim.py").write_text("print(1)")
    assert "--force" in levelset(f"{command} -o sim.py", 2)
    assert (Path("sim.py").read_text(), len(Study.load("s.db").pending)) == ("print(1)", 0)
    levelset(f"{command} -o sim.py --force")
    levelset(f"{command} -o sim.py")
    assert "would be lost" in levelset(f"{command} -o s.db --force", 2)


def test_a_sheet_is_free_once_all_of_it_is_told(study, levelset):
    levelset("ask s.db -n 3 -o next.csv")
    for column in "ab":
        frame = pd.read_csv("next.csv", usecols=["id", "x", "seed", "a", "b"])
        frame.assign(**{column: [1.5, "failed", ""]}).round(10).to_csv("next.csv")
        levelset("ask s.db -o next.csv", 2)
        levelset("tell s.db next.csv")
    levelset("ask s.db -o next.csv")


EDITS = {
    "nothing else": lambda book: None,
    "a tab": lambda book: book.create_sheet("notes").append(["mine"]),
    "a column": lambda book: [book.active.cell(k, 6, "note") for k in (1, 2)],
    "a stray cell": lambda book: book.active.cell(2, 9, 7),
    "a remark": lambda book: book.active.append(["checked twice"]),
    "a title": lambda book: (book.active.insert_rows(1), book.active.cell(1, 1, "May")),
    "a comment": lambda book: setattr(book.active["D2"], "comment", Comment("sure?", "me")),
    "a planned run": lambda book: book.active.append([None, 0.125]),
}


@pytest.mark.parametrize("edit", EDITS)
def test_what_tell_leaves_out_keeps_a_workbook(edit, study, levelset):
    levelset("ask s.db -o b.xlsx")
    book = openpyxl.load_workbook("b.xlsx")
    book.active["D2"] = 1.5
    EDITS[edit](book)
    book.save("b.xlsx")
    assert "1 new result" in levelset("tell s.db b.xlsx").stdout
    levelset("ask s.db -o b.xlsx", 0 if edit == "nothing else" else 2)


def test_an_older_copy_of_the_study_lacks_what_was_told_since(study, levelset):
    shutil.copy("s.db", "backup.db")
    Path("r.csv").write_text("x,a,b\n0.5,2,3")
    levelset("tell s.db r.csv")
    shutil.copy("backup.db", "s.db")
    levelset("ask s.db -o r.csv", 2)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="It needs a device that is full.")
def test_a_full_disk_gets_one_line(study, levelset):
    Path("full.xlsx").symlink_to("/dev/full")
    assert levelset("export s.db -o full.xlsx", 1) == "Error: full.xlsx: No space left on device.\n"
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "botorch_levelset", "export", "s.db"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.stderr == "Error: The standard output: No space left on device.\n"
    assert done.returncode == 1
