import time

import pytest

from botorch_levelset import Program, Study


@pytest.fixture
def first_run(tmp_path):
    def run(target, printed, file=None, **options):
        (tmp_path / "out").write_bytes(printed.encode())
        script = f"cat {tmp_path}/out # {{x}}"
        if file is not None:
            (tmp_path / "file").write_bytes(file if isinstance(file, bytes) else file.encode())
            script, options["result_file"] = f"cp {tmp_path}/file r.dat; {script}", "r.dat"
        program = Program(["sh", "-c", script], folder=tmp_path / "runs", **options)
        study = Study({"x": (0, 1)}, target=target, seed=0)
        return study.run(program, 1, progress=False).Y[0].tolist()

    return run


@pytest.mark.parametrize(
    "printed",
    [
        "ripple = 1.7e-03\nDone.",
        "max ripple = 9\nripple              =  1.700000e-03 from=  1e-3 to=  2e-3\r\nbye",
        "gain=3, ripple=1.7D-3; ok",
        "[12:00] RIPPLE = 0.0017 V\nripples = 4\nend",
        "ripple = 0.0017\nripple = 1.7e-3\n0.0017",
        'ripple = 1.7e-3\n{"other": 2}',
    ],
)
def test_a_line_with_the_name(first_run, printed):
    assert first_run("ripple < 1", printed) == [0.0017]


@pytest.mark.parametrize(
    ("printed", "message"),
    [
        ("ripple = 1\nripple = 2\nend", "two values for 'ripple': 1.0 and 2.0"),
        ("ripple = 1.25\nseconds:\n12", "two values for 'ripple'"),
        ("ripple = 1,5", "no number for 'ripple', but '1,5'"),
        ("ripple = 1 234.5", "two values"),
        ("ripple = 1.5 E+03", "no number"),
        ("ripple = 1.5 x 10^3", "no number"),
        ("ripple = 1.5m", "no number"),
        ("gain = 3", "line such as 'ripple = 1.5'"),
    ],
)
def test_nothing_is_guessed(first_run, printed, message):
    with pytest.raises(RuntimeError, match=message):
        first_run("ripple < 1", printed)


def test_a_curve_on_one_line_and_a_cost_beside_a_bare_number(first_run, tmp_path):
    assert first_run("max(t) < 1 and mean(t) < 1", "t = 1, 2 9\nt = 4") == [9, 4]
    study = Study({"x": (0, 1)}, 0.5, cost="cpu")
    study.run(Program(["printf", "cpu = 3\\n{x}"], folder=tmp_path), 1, progress=False)
    assert (study.spent, study.Y.item()) == (3, study.X.item())


@pytest.mark.parametrize(
    ("target", "printed", "message"),
    [
        ("X < 1", "x = 300\ndiverged", "last line is no number"),
        ("max(v) < 1", "v = 900 mV\nv = 1.2 V", "two units"),
        ("v < 1", "v = 0.5\nnan", "The output is nan"),
    ],
)
def test_a_failure_is_not_taken_for_a_result(first_run, target, printed, message):
    with pytest.raises(RuntimeError, match=message):
        first_run(target, printed)


def test_other_lines_are_kept_for_a_later_question(tmp_path):
    program = Program(["printf", "x = {x}\\nv = 1\\nmass = 7\\nk = 1\\nk = 2"], folder=tmp_path)
    study = Study({"x": (0, 1)}, target="v < 2").run(program, 1, progress=False)
    assert not {"k", "x_"} & {*study.history()}
    assert study.revise(target="mass < 9").Y.item() == 7


def test_a_timeout_costs_its_seconds():
    study = Study({"x": (0, 1)}, 0.5, cost="seconds")
    with pytest.raises(RuntimeError, match="timeout"):
        study.run(lambda x: time.sleep(9), 1, timeout=0.2, progress=False)
    assert study.spent >= 0.2


def test_patterns_and_curves(first_run):
    printed = "step 1: T 300\nstep 2: T 450\nstep 3: T 410\nPeak stress is 12.5 MPa\nmass = 4"
    outputs = {"T": r"T (\S+)$", "peak": r"stress is (\S+)"}
    target = "max(T) < 1 and T[-1] < 1 and peak / mass < 1"
    assert first_run(target, printed, outputs=outputs) == [450, 410, 3.125]


def test_a_pattern_that_never_matches_stops_early(tmp_path):
    program = Program(["echo", "Last words {x}"], outputs={"y": r"Peak (\S+)"}, folder=tmp_path)
    study = Study({"x": (0, 1)}, 0.5)
    with pytest.raises(RuntimeError, match=r"(?s)nothing matches its pattern.*Last words"):
        study.run(program, 100, progress=False)
    assert len(study.failed) < 5


@pytest.mark.parametrize("pattern", ["(", "Peak", "(a)(b)", 3])
def test_a_bad_pattern_is_refused_at_once(pattern):
    with pytest.raises(ValueError, match="The pattern for 'y'"):
        Program(["true"], outputs={"y": pattern})


@pytest.mark.parametrize(
    "file",
    [
        "time,temp\n0,1.5\n1,9\n",
        '\ufeff"time"; "temp"\r\n0; 1.5\r\n\r\n1; 9\r\n',
        "# Made by a solver\n#  time  temp\n  0   1.5 \n  1   9.0E0\n",
        "Time,TEMP\n0,1.5\n,\n1,9",
        "time\ttemp\n0\t1.5\n1\t9",
        " time temp time other\n 0 1.5 0 2\n 1 9 1 2\n",
        '{\n  "temp": [1.5, 9],\n  "log": "a, b"\n}\n',
    ],
)
def test_a_result_file(first_run, file):
    assert first_run("max(temp) < 1 and temp[0] < 1", "", file) == [9, 1.5]


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("0,1\n1,2\n", "no header"),
        ("t;temp\n0;1,5\n", "decimal point"),
        ("t,temp\n0,1\n1\n", "has 2 names"),
        ("temp,temp\n0,1\n", "two values"),
        ('{"temp": [1, 2', "neither"),
        ("temp\n" + "1\n" * 10_001, "10,000 rows"),
        ("", "empty"),
        ("t,heat\n0,1\n", r"has only \['t', 'heat'\]"),
    ],
    ids=range(8),
)
def test_a_bad_result_file(first_run, file, message):
    with pytest.raises(RuntimeError, match=message):
        first_run("max(temp) < 1", "", file)


def test_an_old_result_file_is_never_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.json").write_text('{"y": 1}')
    with pytest.raises(RuntimeError, match="missing"):
        Program(["true", "r.json"], result_file="r.json")()
    for name in (tmp_path / "r.json", "../r.json"):
        with pytest.raises(ValueError, match="own folder"):
            Program(["true"], result_file=name)


def test_a_change_of_unit_fails_the_run(tmp_path):
    script = "case {id} in 2) echo v = 900 mV;; *) echo v = {x} V;; esac"
    study = Study({"x": (0, 1)}, target="v < 1")
    study.run(Program(["sh", "-c", script], folder=tmp_path), 3, progress=False)
    assert study.history()["status"] == ["finished", "failed", "finished"]
