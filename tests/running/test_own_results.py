"""What is recorded is what was run, and it is that run's own."""

import multiprocessing
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from botorch_levelset import Categorical, Program, Range, Study
from botorch_levelset.running.call import Call
from botorch_levelset.running.program.formats import Formats
from botorch_levelset.running.program.placeholders import Placeholder, filled
from botorch_levelset.storage.run import PENDING, Run

QUIET = {"progress": False}
LINE = {"x": (0, 1)}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def script(text):
    Path("s.sh").write_text(f"#!/bin/sh\n{text}")
    Path("s.sh").chmod(0o755)
    return "./s.sh"


def run(command, budget=4, workers=4, bounds=LINE, **options):
    study = Study(bounds, seed=0)
    with ThreadPoolExecutor(workers) as pool:
        return study.run(Program(command, **options), budget, workers, pool, **QUIET).history()


WRITES_AND_READS = 'file=${2#*=}; echo $1 > "$file"; sleep 0.2; cat "$file"'


@pytest.mark.parametrize("argument", ["out.txt", "--to=out.txt", "old/{id}.txt"])
def test_a_file_that_runs_write_is_each_ones_own(argument):
    Path("old").mkdir()
    Path("out.txt").write_text("7")
    history = run([script(WRITES_AND_READS), "{x}", argument])
    assert history["y"] == history["x"]
    assert Path("out.txt").read_text() == "7"


@pytest.mark.parametrize(
    "argument", ["./out.txt", "{cwd}/new.txt", "./{wall}.txt", "../new.txt", "out.m"]
)
def test_runs_that_write_to_one_file_at_once_are_not_recorded(argument):
    for name in ("out.txt", "out.m"):
        Path(name).write_text("7")
    command = [script(WRITES_AND_READS), "{x}", argument.replace("{cwd}", str(Path.cwd()))]
    study = Study(LINE | {"wall": Categorical(["a"])}, seed=0)
    with ThreadPoolExecutor(4) as pool, pytest.raises(ValueError, match="share that file"):
        study.run(Program(command), 8, 4, pool, **QUIET)
    assert not study.history()["id"]
    history = study.run(Program(command), 2, **QUIET).history()
    assert history["y"] == history["x"]


@pytest.mark.parametrize("argument", ["out.txt", "./out.txt", "./{id}.txt"])
def test_a_run_that_fails_to_write_its_file_does_not_get_the_old_content(argument):
    for name in ("out.txt", "2.txt"):
        Path(name).write_text("7")
    program = Program([script('[ $3 = 2 ] || echo $1 > "$2"; cat "$2"'), "{x}", argument, "{id}"])
    study = Study(LINE, seed=0)
    with pytest.raises(ValueError, match="may be old ones"):
        study.run(program, 3, **QUIET)
    assert study.history()["y"] == study.history()["x"][:1]


def test_a_stale_result_is_named_once_another_run_shows_that_the_file_is_an_output():
    Path("out.txt").write_text("7")
    program = Program([script('[ $3 = 1 ] || echo $1 > "$2"; cat "$2"'), "{x}", "out.txt", "{id}"])
    with pytest.raises(ValueError, match="0001 did not"):
        Study(LINE).run(program, 3, **QUIET)
    with pytest.raises(ValueError, match="0001-2 did not"):  # Now that is known from the start.
        (study := Study(LINE)).run(program, 3, **QUIET)
    assert not study.history()["id"]


def test_runs_one_by_one_may_share_a_cache_and_a_log(tmp_path):
    text = "[ -f $2 ] || echo 1 > $2; [ $(($4 % 2)) = 1 ] && echo odd >> $3; echo $1"
    history = run([script(text), "{x}", f"{tmp_path}/cache", f"{tmp_path}/log", "{id}"], 4, 1)
    assert history["y"] == history["x"]


def test_a_program_that_has_worked_before_may_print_no_result():
    program = Program([script("[ $2 = 1 ] && echo $1 || echo diverged"), "{x}", "{id}"])
    study = Study(LINE).run(program, 1, **QUIET).run(program, 2, **QUIET)
    assert study.history()["status"] == ["finished", "failed"]


def test_inputs_scripts_and_words_arrive_as_they_were_meant():
    Path("data").mkdir()
    for name, text in {"fast": "", "a.txt": "1", "data/b.txt": "2", "part.sh": "c=4"}.items():
        Path(name).write_text(text)
    script('. "$(dirname "$0")/part.sh"; [ $1 = fast ] && echo $(($(cat $2) + $(cat $3) + c))')
    assert run(["sh", "s.sh", "fast", "a.txt", "data/b.txt", "{x}"], 2)["y"] == [7, 7]
    assert not [*Path("runs").glob("*/a.txt")]


@pytest.mark.parametrize("argument", ["deck", "in/deck", "in/deck.template", "{cwd}/in/deck"])
def test_any_path_of_a_template_stands_for_the_runs_own(argument):
    Path("in").mkdir()
    Path("in/deck.template").write_text("{x}")
    Path("in/deck").write_text("7")
    command = ["cat", argument.replace("{cwd}", str(Path.cwd()))]
    history = run(command, 2, template="in/deck.template")
    assert history["y"] == history["x"]


def test_a_choice_may_name_a_file():
    Path("thin.dat").write_text("7")
    bounds = LINE | {"wall": Categorical(["thin"])}
    assert run([script("cat $1"), "{wall}.dat", "{x}"], 1, bounds=bounds)["y"] == [7]


def test_a_format_rounds_what_is_recorded():
    Path("deck").write_text("{x:8.2F}{x:12.4E}{x: 1, y: 2}")
    command = [script("cut -c1-8 deck"), "{x}"]
    history = run(command, 8, bounds={"x": (0.003, 0.997)}, template="deck")
    assert history["y"] == history["x"]
    assert Path("runs/0001/deck").read_text().endswith("E-01{x: 1, y: 2}")
    with pytest.raises(ValueError, match=r"\{x:.3f\} would turn 0.0004 into 0.0"):
        run(["echo", "{x:.3f}"], bounds={"x": (0.0001, 0.0004)})


@pytest.mark.parametrize(
    ("bounds", "candidates"),
    [(Categorical([0.15, 0.5]), None), (0.25, None), ((0, 1), [0.1, 0.25, 0.7])],
)
def test_a_format_may_not_change_a_listed_value(bounds, candidates):
    points = candidates and [[x, 0.5] for x in candidates]
    study = Study({"x": bounds, "z": (0, 1)}, candidates=points)
    with pytest.raises(ValueError, match=r"would turn 0.[12]5"):
        study.run(Program(["echo", "{x:.1f}", "{z}"]), 2, **QUIET)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(
    st.floats(1e-5, 1e4),
    st.floats(1.5, 1e3),
    st.booleans(),
    st.lists(st.sampled_from([".2f", ".5F", ".1e", ".3E", ".2g", "+.4G"]), min_size=1, max_size=2),
    st.floats(0, 1),
)
def test_formats_that_are_accepted_write_the_recorded_value(lower, ratio, log, kinds, share):
    space = Study({"x": Range(lower, lower * ratio, log=log)})._space
    placeholders = [Placeholder("x", kind) for kind in kinds]
    try:
        formats = Formats(placeholders, [], space, None)
    except ValueError:
        assume(False)
    asked = space.from_unit(space.bounds.new_tensor([[share]]))
    values = formats.as_written({"x": asked.item()})
    assert {float(filled(str(each), values)) for each in placeholders} == {values["x"]}
    assert lower <= values["x"] <= lower * ratio
    assert space.to_unit(asked.new_tensor([[values["x"]]])).item() == pytest.approx(share, abs=0.1)


def _run_again(path, line):
    try:
        Study.load(path).run(lambda x: 0.0, 3, **QUIET)
    except RuntimeError as error:
        line.put(str(error))


@pytest.mark.parametrize("other", ["call", "study", "link", "process"])
def test_a_second_driver_is_refused(other):
    study = Study(LINE, path=None if other == "call" else "s.db", seed=0)
    Path("link.db").symlink_to("s.db")
    fork = multiprocessing.get_context("fork")
    start, line = fork.Event(), fork.SimpleQueue()
    process = fork.Process(target=lambda: start.wait() and _run_again("s.db", line))
    process.start() if other == "process" else None

    def simulate(x):
        if other == "process":
            start.set()
            process.join()
        elif other == "call":
            with pytest.raises(RuntimeError) as caught:
                study.run(simulate, 3, **QUIET)
            line.put(str(caught.value))
        else:
            _run_again("link.db" if other == "link" else "s.db", line)
        return 1.5

    study.run(simulate, 1, **QUIET)
    assert not line.empty()
    assert "being run already" in line.get()
    assert study.run(lambda x: 2.5, 2, **QUIET).history()["y"] == [1.5, 2.5]
    assert {each.name for each in Path().iterdir()} <= {"s.db", "link.db"}


def test_a_result_that_is_told_while_its_run_goes_on_is_stored_once():
    study = Study(LINE, path="s.db", seed=0)

    def simulate(x):
        Study.load("s.db").tell({"id": [1], "x": [x]}, 1.5)
        return 1.5

    assert study.run(simulate, 1, keywords=True, **QUIET).history()["y"] == [1.5]


def test_a_run_on_another_thread_does_not_reset_the_global_generators():
    call = Call(Run(1, PENDING, [0], seed=1), [0], {}, {}, torch.float64, None, False, ("y",))
    call = replace(call, driver=("elsewhere", 0))
    other = threading.Thread(
        target=replace(call, run=replace(call.run, seed=2), nonce=0).by, args=[lambda: 0.0]
    )

    def simulate():
        other.start()
        other.join()
        return random.random()

    assert call.by(simulate).outputs["y"].value == random.Random(1).random()
