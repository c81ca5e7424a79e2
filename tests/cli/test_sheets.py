import csv
import datetime
import io
import math
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_levelset import Categorical, Range, Study
from botorch_levelset.sheets import grids, numbers
from botorch_levelset.utils.files import decoded

INPUTS = {"débit": (0, 5000), "doctors": Range(2, 8, integer=True)}
INPUTS |= {"triage": Categorical(["nurse", "café", "none"])}
CLEAN = """id,débit,doctors,triage,wait
1,1234.5,4,nurse,12.5
2,3.125,7,café,-2500.75
3,7,5,none,
4,2.25,2,nurse,failed
"""
TOLD = {
    "débit": [1234.5, 3.125, 2.25],
    "doctors": [4, 7, 2],
    "triage": ["nurse", "café", "nurse"],
    "wait": [12.5, -2500.75, None],
    "status": ["finished", "finished", "failed"],
    "id": [1, 2, 4],
}
ROWS = [line.split(",") for line in CLEAN.splitlines()]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for k, rows in enumerate(sheets):
        sheet = book.create_sheet(f"tab {k}")
        for row in rows:
            sheet.append(
                [float(c) if re.fullmatch(r"-?[\d.]+", str(c)) else c or None for c in row]
            )
    book.save(file := io.BytesIO())
    return file.getvalue()


def edited(content, change):
    """Return a workbook with its first sheet's XML changed."""
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "sheet1" in name else old.read(name))
    return file.getvalue()


@pytest.fixture
def tell(levelset):
    Study(INPUTS, target="wait <= 30", path="s.db", seed=0)

    def tell(content, options="", code=0):
        Path("sheet").write_bytes(content.encode() if isinstance(content, str) else content)
        before = Path("s.db").read_bytes()
        said = levelset(f"tell s.db sheet {options}", code)
        assert not code or Path("s.db").read_bytes() == before
        return said

    return tell


def told():
    history = Study.load("s.db").history()
    assert history.keys() - TOLD.keys() == {"reason", "chosen_by", "seed"}
    return {name: history[name] for name in TOLD}


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    **{f"lines {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,,,\n")},
    **{f"cells {gap!r}": CLEAN.replace(",", gap) for gap in (";", "\t", "|", " , ", ",\xa0")},
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("2500", "2.500"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234").replace("-2500", "\u22122 500"),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "accounts": CLEAN.replace("-2500.75", '"(2,500.75)"').replace("12.5", "1.25E+01"),
    "commas typed beside points": CLEAN.replace(",", ";").replace("12.5", "12,5"),
    "title": f'sep=,\nWard, in May; draft\n"Made by": me\n\n{CLEAN}',
    "case": CLEAN.upper(),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "units": CLEAN.replace("wait\n", "Wait (min)\n,m3/s,1/d,,min\n"),
    "y": CLEAN.replace("wait", "y"),
    "total and remark": f"{CLEAN}Total (4 runs),1246.9,18,,-2488\nAvg,311.7,4.5,,-1244\nBy Jo",
    "two files": CLEAN.replace("\n3,", "\nid,débit,doctors,triage,wait\n3,"),
    "extra columns": "".join(
        f'{k or "n"},{",".join(r[::-1])},"a, b",\n' for k, r in enumerate(ROWS)
    ),
    "ids with decimals": re.sub(r"(?m)^(\d),", r"\1.00,", CLEAN),
    "R's row names": "".join(
        f'"{k}" ' * bool(k) + " ".join(f'"{c}"' for c in r) + "\n" for k, r in enumerate(ROWS)
    ),
    "NumPy's header": f"# {CLEAN}",
    "NumPy's header, with spaces": f"# {CLEAN}".replace(",\n", ",NA\n").replace(",", " "),
    "Fortran's numbers": CLEAN.replace("12.5", "0.125D+02").replace("3.125", ".3125E+001"),
    "C's NaN": CLEAN.replace("failed", "-nan(ind)"),
    "more units": CLEAN.replace("débit", "Débit [m³/s]").replace("doctors", "doctors (people)"),
    "statuses": "".join(
        f"{','.join(row)},{status}\n"
        for row, status in zip(ROWS, ["Status", "OK", "", "RUNNING", "error"], strict=True)
    ).replace("failed", ""),
    "a verdict": "".join(
        f"{','.join(row)},{'fail' if k else 'spec'}\n" for k, row in enumerate(ROWS)
    ),
    "a note over lines": CLEAN.replace("wait", "wait,note").replace(
        "12.5", '12.5,"a\nb,c,d,e,f,""g"""'
    ),
    "workbook": workbook(ROWS),
    "later tab": workbook([["notes"]], [["Title"], [], *([None, *row] for row in ROWS)]),
    "wrong dimension": edited(workbook(ROWS), lambda xml: xml.replace(b"A1:E5", b"A1:B2")),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_way_to_save_a_sheet_gives_the_same_study(content, tell):
    assert "2 new result(s), 1 new failure(s), 1 with no result" in tell(content).output
    assert told() == TOLD


def with_wait(value):
    return workbook([*ROWS[:2], [*ROWS[2][:-1], value]])


def by_xlsxwriter(fill):
    book = xlsxwriter.Workbook(file := io.BytesIO(), {"strings_to_numbers": True})
    sheet = book.add_worksheet()
    for k, row in enumerate(ROWS):
        sheet.write_row(k, 0, row[:-1] if k else row)
    fill(sheet)
    book.close()
    return file.getvalue()


def beside(title, cell):
    return f"débit,doctors,triage,wait,{title}\n1,2,none,0,{cell}"


ENTITIES = b'<!DOCTYPE x [<!ENTITY a "aaaaaaaa"><!ENTITY b "&a;&a;&a;&a;&a;&a;">]><worksheet'
REFUSED = {
    "a word": (CLEAN.replace("-2500.75", "ca. 3"), r"Cell E3 \(wait\) is 'ca. 3'"),
    "a percentage": (CLEAN.replace("12.5", "12%"), "Cell E2"),
    "a power": (CLEAN.replace("12.5", "10²"), "Cell E2"),
    "an error": (with_wait("#DIV/0!"), "Cell E3"),
    "a date": (with_wait(datetime.date(2026, 5, 1)), "Cell E3"),
    "a formula": (with_wait("=1+1"), "Cell E3 .* formula"),
    "no input": (f"Title\n\n{CLEAN}".replace("3.125", ""), "Cell B5 .* is empty"),
    "no such choice": (CLEAN.replace("none", "some"), "Cell D4 .* one of"),
    "either mark": ("débit;doctors;triage;wait\n0.5;2;none;1,250", "Cell D2 .* 1250 or 1.25"),
    "no other mark": ("débit;doctors;triage;wait\n1.250;2;none;3", "Cell A2 .* --decimal"),
    "pasted points": ("débit;doctors;triage;wait\n0,5;2;none;27.125", "Cell D2 .* --decimal"),
    "pasted commas": ('débit,doctors,triage,wait\n0.5,2,none,"27,125"', "Cell D2 .* --decimal"),
    "another summary": (f"{CLEAN}Max,1234.5,7,none,12.5", "Row 6 may be a summary"),
    "a named spread": (f"{CLEAN}Std Dev,5,7,none,1.5", "Row 6 may be a summary"),
    "an average's formula": (
        by_xlsxwriter(lambda sheet: sheet.write_formula(4, 4, "=AVERAGE(E2:E4)", None, 3)),
        "Cell E5 .* summary",
    ),
    "a bare sum": ("débit,doctors,triage,wait\n1,2,none,3\n2,3,none,4\n3,5,,7", "Row 4 may be"),
    "another separator": ("débit,doctors,triage,wait\n1,2,none,3\n1;2;none;3", "Cell A3"),
    "units in cells": ("débit,doctors,triage,wait\n-1 m,-2 m,,-3 s", "Cell D2"),
    "a spread": (CLEAN.replace("wait", "wait (sd)"), "'wait' or 'y'"),
    "failed with a result": ("débit,doctors,triage,wait,status\n1,2,none,0,failed", "Cell E2"),
    **{
        f"status {word}": (beside("status", word), "Cell E2")
        for word in ("error", "FAIL", "crashed", "RUNNING", "CANCELLED", "3", "so-so")
    },
    **{
        f"{title} {cell}": (beside(title, cell), f"Cell E2 .{title}")
        for title, cell in [
            ("note", "Timeout"),
            ("job_state", "FAILED"),
            ("exit_code", 1),
            ("converged", "no"),
            ("State", "CANCELLED"),
            ("ExitCode", "0:15"),
            ("run_status", "ERROR: mesh"),
            ("result", "failed"),
            ("error", "True"),
        ]
    },
    **{
        title: (CLEAN.replace("wait", title), re.escape(f"'{title}' may be something else"))
        for title in (
            "wait (stdev)",
            "wait (p95)",
            "wait [x1000]",
            "wait (CV)",
            "wait (±)",
            "wait (guess)",
            "wait (thousands)",
        )
    },
    "another scale": (CLEAN.replace("débit", "débit (log10)"), "log10.' may be something else"),
    "a scale below": (CLEAN.replace("wait\n", "wait\n,log10,,,min\n"), "Cell B2 is 'log10'"),
    "least or minutes": (beside("wait (max)", 3).replace("wait,", "wait (min),"), "D1 and E1"),
    "y beside a near name": (beside("waiting time", 3).replace("wait,", "y,"), "'waiting time'"),
    "y beside a number": (beside("delay", 3).replace("wait,", "y,"), "'y' or 'delay'"),
    "y beside an empty column": (beside("y", 3).replace(",0,", ",,"), "the same thing"),
    "thousands or not": (
        "débit\tdoctors\ttriage\twait\n850\t2\tnone\t3.100",
        "Cell D2 .* --decimal",
    ),
    "a formula's 0": (
        by_xlsxwriter(lambda sheet: sheet.write(1, 4, "=B2*2")),
        "Cell E2 .* formula",
    ),
    "a merged number": (
        by_xlsxwriter(lambda sheet: sheet.merge_range("E2:E4", 7)),
        "Cell E3 .* merged",
    ),
    "inch marks": (beside("note", '"6 inch\n3,4,none,5,pipe 2"'), "Cell E2 takes in"),
    "ditto marks": (beside("note", '"\n3,4,none,5,"'), "Cell E2 takes in"),
    "done but crashed": (beside("status,rc", "done,139"), "Cell F2 .rc"),
    "a label for a number": ("débit,doctors,triage,wait\n1,2,none,fail", "Cell D2 .* label"),
    "a label among numbers": (CLEAN.replace("failed", "fail"), "Cell E5 .* label"),
    "failed beside passed": (re.sub("12.5|-2500.75", "passed", CLEAN), "Cell E2 .* label"),
    "shortened ids": (re.sub(r"(?m)^\d,", "2.02401E+11,", CLEAN), "Cell A2 .* several ids"),
    "bare row names": ("débit doctors triage wait\n1 5 2 none 3\n2 6 2 none 4", "row names"),
    "another code page": (CLEAN.encode("mac_roman"), "--encoding"),
    "padding": (CLEAN.replace("wait", "wait" + "," * 3000 + "z") + "\n1,1" * 99, "limit"),
    "both marks": (f"{GERMAN}5;1;2;none;0.5\n6;1;2;none;1.500", "Cell E7"),
    "a bare comma": (CLEAN.replace("12.5", "12,5"), "Row 2 has 6 cells"),
    "into a note": ("débit,doctors,triage,wait,note\n1,2,none,12,5,\n", "Row 2 has 6 cells"),
    "an open quote": (CLEAN.replace("wait", "wait,note").replace("12.5", '12.5,"so'), "Cell F2"),
    "a column twice": (CLEAN.replace("id,", "WAIT,"), "E1 and A1 both name 'wait'"),
    "no column": (CLEAN.replace("doctors", "staff"), r"name\(s\) 'doctors'. Row 1"),
    "two tabs": (workbook(ROWS, ROWS[:2]), "--sheet"),
    "empty": ("", "empty"),
    "no rows": (CLEAN.splitlines()[0], "no rows"),
    "cut short": (workbook(ROWS)[:-200], "cannot be read"),
    "entities": (edited(workbook(ROWS), lambda x: x.replace(b"<worksheet", ENTITIES)), "cannot be"),
    "far row": (edited(workbook(ROWS), lambda x: x.replace(b'r="5"', b'r="900000000"')), "limit"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as .xlsx"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_what_is_in_doubt_is_refused_with_its_cell(content, message, tell, monkeypatch):
    monkeypatch.setattr(grids, "MOST_ROWS", 1000)
    monkeypatch.setattr(grids, "MOST_CELLS", 10**5)
    assert re.search(message, tell(content, code=2))


def test_the_ways_out(tell):
    tell("débit;doctors;triage;wait\n0.5;2;none;1,250", "--decimal ,")
    tell("débit;doctors;triage;wait\n0.5;3;none;1,250", "--decimal .")
    tell(workbook(ROWS, ROWS[:2]), "--sheet 'Tab 1'")
    assert Study.load("s.db").Y.flatten().tolist() == [1.25, 1250, 12.5]


def test_a_code_page_can_be_named(tell):
    tell(CLEAN.encode("cp850"), "--encoding cp850")
    assert told() == TOLD
    assert "unknown encoding" in tell(CLEAN, "--encoding dos", code=2)


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from(["débit", "°C", "µm", "año", "2\xa0500", "€", "±", "0.25"]), min_size=1
    ),
    st.sampled_from(grids.SEPARATORS),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_short_table_is_decoded_as_it_was_encoded(cells, separator, encoding):
    text = separator.join(["id", *cells, "y"]) + "\r\n"
    assert decoded(text.encode(encoding)) == text


def test_a_failure_that_is_merged_over_rows_holds_for_each(tell):
    def fill(sheet):
        sheet.write_formula(1, 4, "=B2*2", None, 12.5)
        sheet.merge_range("E3:E5", "failed")

    tell(by_xlsxwriter(fill))
    assert told()["wait"] == [12.5, None, None, None]


def test_pass_and_fail_are_labels(levelset):
    study = Study({"x": (0, 1)}, 0.9, path="s.db")
    for results, code in [("fail", 2), ("passed failed", 2), ("PASS fail failed", 0), ("fail", 0)]:
        Path("r.csv").write_text(
            "x,y\n" + "".join(f"{len(results + y) / 99},{y}\n" for y in results.split())
        )
        said = levelset("tell s.db r.csv", code)
        assert not code or "opposite of a pass" in said
    assert study.history()["y"] == [1, 0, None, 0]


def test_a_fixed_input_is_not_taken_as_absent_beside_a_near_name(levelset):
    Study({"x": (0, 1), "hours": 8}, path="s.db")
    Path("r.csv").write_text("x,hours open,y\n0.5,12,3")
    assert "no column 'hours', but has 'hours open'" in levelset("tell s.db r.csv", 2)


def test_words_for_summaries_and_odd_ids_may_be_data(tell, levelset):
    ids = ["1D1", "1E1", '"1,000"', "007"]
    tell("id,stat,débit,doctors,triage,wait\n" + "".join(f"{k},mean,1,2,none,3\n" for k in ids))
    levelset("discard s.db 007")
    history = Study.load("s.db").history()
    assert sorted(history["label"]) == ["007", "1000", "1D1", "1E1"]
    assert history["status"].count("finished") == 3


@pytest.mark.parametrize("command", ["ask", "export", "report"])
@pytest.mark.parametrize("content", [CLEAN.replace("12.5", "12,5"), "débit;wait\n1;2"])
def test_no_command_writes_over_results_that_are_not_told(command, content, tell, levelset):
    tell(content, code=2)
    assert "not told yet" in levelset(f"{command} s.db -o sheet", 2)
    assert Path("sheet").read_text() == content


def test_a_row_is_named_as_the_sheet_numbers_it(tell):
    tell(CLEAN)
    said = tell(f"Title\n\n{CLEAN}".replace("-2500.75", "7"), code=2)
    assert "Row 5 gives 7.0 for run 2" in said
    assert "use 'levelset correct'" in said
    assert "(row 7 has 9000)" in tell(f"{CLEAN}\n9,9000,2,none,1").stderr


def test_what_is_too_large_is_refused_before_it_is_read(tell, levelset):
    bomb = edited(workbook(ROWS), lambda xml: xml + b" " * grids.LARGEST_FILE)
    assert len(bomb) < 100_000
    assert "unpacks to 50 MB" in tell(bomb, code=2)
    assert "1,100,000 rows" in tell(CLEAN + "\n" * grids.MOST_ROWS, code=2)
    assert "limit of 50 MB" in levelset("tell s.db /dev/zero", 2)


def test_a_workbook_unpacks_to_no_more_than_it_declares(tell):
    """The limit on its size rests on that."""
    bomb = bytearray(edited(workbook(ROWS), lambda xml: xml + b" " * 10**6))
    entry = bomb.rindex(b"xl/worksheets/sheet1.xml") - 46
    bomb[entry + 24 : entry + 28] = (100).to_bytes(4, "little")
    assert "cannot be read" in tell(bytes(bomb), code=2)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e9, 1e9), st.integers(0, 6), st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]))
def test_a_number_in_any_custom_has_its_value_among_its_readings(value, digits, marks):
    text = f"{value:,.{digits}f}".translate(str.maketrans(",.", marks))
    assert numbers.readings(text)[marks[1]] == float(f"{value:.{digits}f}")


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_texts_stay_texts_and_come_back(ending, levelset):
    texts = ["=1+1", "-2+3", "@SUM(A1)", "a;=b", "\x1b[2Jx", "01", 'say "hi"', "two\nlines"]
    inputs = {"=cmd|x": Categorical(texts), "id": (-2, -1), "y": (0, 1)}
    Study(inputs, 0.5, path="s.db", seed=0)
    levelset(f"ask s.db -n 16 -o next.{ending}")
    if ending == "csv":
        header, *rows = csv.reader(io.StringIO(text := Path("next.csv").read_text()))
        assert "\x1b" not in text
        assert '"a;=b"' in text
        assert not any(each[1][0] in "=+-@" for each in [header, *rows])
        csv.writer(filled := io.StringIO()).writerows([header, *([*r[:-1], r[3]] for r in rows)])
        Path("next.csv").write_text(filled.getvalue())
    else:
        sheet = (book := openpyxl.load_workbook("next.xlsx")).active
        assert {cell.data_type for cell in sheet["B"]} == {"s"}
        header = [cell.value for cell in sheet[1]]
        for row in [*sheet.rows][1:]:
            row[-1].value = row[3].value
        book.save("next.xlsx")
    assert header[::5] == ["id_", "y_"]
    levelset(f"tell s.db next.{ending}")
    history = Study.load("s.db").history()
    assert set(history["=cmd|x"]) == set(texts)
    assert history["y_"] == pytest.approx(history["y"])
    assert history["status"] == ["finished"] * 16


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_an_export_can_be_told_to_another_study(ending, levelset):
    first, second = (
        Study({"x": (0, 1)}, target="a <= 1 and b >= 0", path=name, seed=0) for name in "12"
    )
    X = first.ask(6)
    first.tell(X[:4], {"a": [1 / 3, 2, math.nan, 4], "b": [5, None, None, 8]}, sem={"a": 0.1})
    first.discard(4)
    first.fail(
        X[4], 'Traceback:\n  File "a.py", line 3, in f\n    g(a, b, c, d, e, f, g, h, i, j)\nError'
    )
    levelset(f"export 1 -o runs.{ending}")
    levelset(f"tell 2 runs.{ending}")
    for name in ("x", "a", "b", "status", "a_sem", "id"):
        assert second.history()[name] == [first.history()[name][k] for k in (0, 1, 2, 4)]


def test_gradients(levelset):
    study = Study({"x": (0, 1)}, gradients=True, replicates=2, path="s.db", seed=0)
    header, row = levelset("ask s.db").stdout.splitlines()
    Path("r.csv").write_text(f"{header}\n{row[:-1]}3,-4\n")
    levelset("tell s.db r.csv")
    assert (study.Y.item(), study.grad.item(), len(study.pending)) == (3, -4, 0)
