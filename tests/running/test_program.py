import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from botorch_levelset import Categorical, Estimate, Program, Study
from botorch_levelset.running.program import launcher

QUIET = {"progress": False}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(script, **options):
    return Program(["sh", "-c", script], **options)


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("output", "result"),
    [
        ("step 1\n2\n 3.5 \r\n\n", 3.5),
        ("50%\r100%\r\x1b[32m-1.5D+02\x1b[0m", -150),
        ("\ufefftrue", 1),
        ("-inf", -math.inf),
        ("[1] 1e-04", 1e-4),
        ("ans =\n\n   -Inf\n\n", -math.inf),
        (" T", 1),
        ("0x1.8p+1", 3),
        (
            '{"a": 1.0D+03, "b":  .5, "c": [+5., 007, 0.15+101], "d": "1D1, .5"}',
            {"a": 1000, "b": 0.5, "c": [5, 7, 1.5e100], "d": "1D1, .5"},
        ),
        (
            '{"a": inf, "b": -1.#INF00, "c": Infinity, "d": TRUE}',
            {"a": math.inf, "b": -math.inf, "c": math.inf, "d": True},
        ),
        (
            '{"a": 1, "a_sem": 0.5, "b": [2], "b_sem": 1}',
            {"a": Estimate(1, 0.5), "b": [2], "b_sem": 1},
        ),
    ],
)
def test_the_last_line_is_the_result(output, result):
    Path("out").write_bytes(output.encode())
    assert pickle.loads(pickle.dumps(Program(["cat", "out"])))() == result


@pytest.mark.parametrize("output", ["-nan", "nan(ind)", "NaN", "[1] NA", '{"a": -1.#IND}'])
def test_every_way_to_print_no_number(output):
    result = Program(["echo", output])()
    assert math.isnan(result["a"] if "a" in output[:3] and "{" in output else result)


@pytest.mark.parametrize("output", ["1,5", "1 2", "2024-100", "******", '{"a": 1, "a": 2}'])
def test_what_may_be_misread_is_no_result(output):
    with pytest.raises(RuntimeError, match="last line"):
        Program(["echo", output])()


def test_each_run_has_its_values_its_files_and_its_folder():
    deck = b'{"x": {x}, "short": {x:.2f}, "a b": "{a b}"} ${HOME} {{x}} {}\xe9\r\n'
    Path("deck.inp.template").write_bytes(deck)
    Path("sim.sh").write_text('printf %s "$2" > got; echo noise >&2; echo "$1"')
    text = "$(touch pwned); {x} *"
    program = Program(["sh", "sim.sh", "{seed}", "{a b}"], template="deck.inp.template")
    study = Study({"x": (0, 1), "a b": Categorical([text, "b"])}, seed=0).run(program, 4, **QUIET)
    history = study.history()
    assert history["y"] == history["seed"]
    assert text in history["a b"]
    for id, x, label, seed in zip(*map(history.get, ("id", "x", "a b", "seed")), strict=True):
        files = {each.name: each.read_bytes() for each in Path(f"runs/{id:04}").iterdir()}
        filled = f'{{"x": {x!r}, "short": {x:.2f}, "a b": "{label}"}} ${{HOME}} {{x}} {{}}\xe9\r\n'
        assert json.loads(files.pop(".ended"))["code"] == 0
        assert json.loads(files.pop("inputs.json")) == {
            "id": id,
            "seed": seed,
            "x": x,
            "a b": label,
        }
        assert files == {
            "deck.inp": filled.encode("latin-1"),
            "got": label.encode(),
            "stdout.txt": f"{seed}\n".encode(),
            "stderr.txt": b"noise\n",
        }
    assert len([*Path("runs").glob("0*")]) == 4
    program(id=1, seed=2, x=0.5, **{"a b": "b"})
    assert Path("runs/0001-2/got").read_text() == "b"


def test_every_way_to_fail_keeps_the_end_of_the_error_output(monkeypatch):
    ways = {
        "echo 1; exit 3": "exit code 3",
        "trap '' TERM; sleep 600 & echo $! > ../../pid; wait": "more than 0.5 s",
        "echo wait = 3": "no number or JSON object, but 'wait = 3'",
        "true": "printed nothing",
        "kill -9 $$": "signal",
    }
    cases = " ".join(f"{k}) {way};;" for k, way in enumerate([*ways, "echo {x}"], 1))
    program = shell(f"seq 100000 >&2; echo last words >&2; case {{id}} in {cases} esac")
    study = Study({"x": (0, 1)}, seed=0).run(program, 6, timeout=0.5, **QUIET)
    *reasons, last = study.history()["reason"]
    for reason, cause in zip(reasons, ways.values(), strict=True):
        first, _, rest = reason.partition("\n")
        assert cause in first
        assert first.endswith("last words")
        assert "99999\n100000\nlast words\nIts output is in" in rest
    assert last is None
    assert not is_alive(int(Path("pid").read_text()))


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("#!/bin/sh\nyes", "printed more than"),
        ("#!/bin/sh\r\necho 1", "cannot be started"),
        ("#!/bin/sh\necho done", "no number"),
    ],
)
def test_a_program_that_cannot_work_leaves_the_study_as_it_was(
    script, message, workers, monkeypatch
):
    monkeypatch.setattr(launcher, "MOST_OUTPUT", 10**5)
    Path("sim").write_text(script)
    Path("sim").chmod(0o755)
    study, other = (Study({"x": (0, 1)}, seed=0) for _ in range(2))
    for each in (study, other):
        each.tell(each.ask(2)[0], 1.0)
    with ThreadPoolExecutor(workers) as pool, pytest.raises(RuntimeError, match=message):
        study.run(Program(["./sim", "{x}"]), 9, workers, pool if workers > 1 else None, **QUIET)
    assert study.history() == other.history()
    assert sorted(study.ask(8).tolist()) == sorted(other.ask(8).tolist())
    assert min(each.stat().st_size for each in Path("runs").glob("*/stdout.txt")) <= 2000


def test_a_flood_beside_runs_that_work_is_one_failure(monkeypatch):
    monkeypatch.setattr(launcher, "MOST_OUTPUT", 10**5)
    program = shell("[ $(({id} % 2)) = 1 ] && yes >&2; echo {x}")
    study = Study({"x": (0, 1)}, seed=0).run(program, 4, **QUIET)
    assert study.history()["status"] == ["failed", "finished"] * 2


def test_children_in_groups_of_their_own_are_ended_and_get_time_to_tidy_up():
    Path("solver").write_text(  # It must outlive its child, which may get the signal first.
        "trap 'sleep 0.1; touch tidy; exit' TERM; echo $$ > pid; while :; do sleep 1 & wait; done"
    )
    with pytest.raises(RuntimeError, match="took more than"):
        shell("(timeout 600 sh ../../solver &); sleep 600", timeout=0.3)()
    assert Path("runs/run/tidy").exists()
    assert not is_alive(int(Path("runs/run/pid").read_text()))


def test_a_path_with_a_name_in_it_is_found_from_here():
    Path("cases").mkdir()
    Path("cases/b.txt").write_text("7")
    assert Program(["cat", "cases/{wall}.txt"])(wall="b") == 7


def test_bad_programs_are_refused_before_any_run():
    study = Study({"load": (0, 1), "wall": Categorical(["a", "b"])}, seed=0)
    Path("deck").write_text("{wall} { load }")
    Path("cards").write_text("{load:8}{wall:8}")
    for make, message in [
        (lambda: Program("echo {load}"), "must be a list"),
        (lambda: Program(["echo {load}"]), "Do not quote"),
        (lambda: Program(["echo", "{Load}"]), r"Did you mean \{load\}"),
        (lambda: Program(["echo", "{wall:.2f}"]), "does not suit 'a'"),
        (lambda: Program(["echo", "{load:F8.2}"]), "no format that can be filled"),
        (lambda: Program(["echo", "{load!r}"]), "no format that can be filled"),
        (lambda: Program(["echo", "{LOAD:8.2F}"]), r"Did you mean \{load\}"),
        (lambda: Program(["echo", "{load:.0f}"]), "would turn 0.5"),
        (lambda: Program(["echo", "{seed:.3g}"]), "would turn 2147483647"),
        (lambda: Program(["echo"], template="cards"), "8 columns, too few"),
        (lambda: Program(["echo"], template="deck"), r"In deck: There is no input \{ load \}"),
        (lambda: Program(["echo"], template=["deck", "deck"]), "names that differ"),
        (lambda: Program(["echo"], template="none"), "No such file"),
    ]:
        with pytest.raises((TypeError, ValueError, OSError), match=message):
            study.run(make(), 2, **QUIET)
    assert not study.history()["id"]
    assert not Path("runs").exists()
    with pytest.warns(UserWarning, match=r"No \{name\} stands for \['wall'\]"):
        study.run(Program(["echo", "{load}"]), 1, **QUIET)
