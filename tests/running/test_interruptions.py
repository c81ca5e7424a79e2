"""A run that was interrupted from outside has not failed."""

import multiprocessing
import os
import random
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
import torch

from botorch_levelset import Program, Study
from botorch_levelset.storage.ledger import Ledger
from tests.running.interruptions import SIGNALS, TARGETS, interrupt, wait_for
from tests.study import simulators

QUIET = {"progress": False}
LINE = {"x": (0, 1)}
INT, TERM, KILL = SIGNALS


@pytest.mark.skipif(sys.platform != "linux", reason="It forks, and reads /proc.")
@pytest.mark.parametrize(
    ("way", "target", "number"),
    [
        ("command", "everything", TERM),
        ("command", "driver", KILL),
        ("command", "programs", KILL),
        ("command", "descendants", TERM),
        ("pool", "group", INT),
        ("pool", "driver", KILL),
        ("pool", "worker", TERM),
        ("timeout", "driver", KILL),
        ("dask", "driver", KILL),
        ("dask", "worker", TERM),
    ],
)
def test_a_signal_at_a_random_moment(way, target, number, tmp_path):
    assert target in TARGETS[way]
    outcome = interrupt(tmp_path, way, target, number, random.Random(way + target).random())
    assert (outcome.lost, outcome.wrong, outcome.litter) == (0, 0, 0)
    assert outcome.outlived < 10  # Left alone, a program would last for a minute.


def shell(script, folder):
    return Program(["sh", "-c", script], folder=folder)


@pytest.mark.parametrize("ending", ["kill -TERM $$", "kill -KILL $$", "exit 129"])
def test_a_run_that_is_ended_once_is_done_again(ending, tmp_path):
    program = shell(f"mkdir ../once && {ending}; echo {{x}}", tmp_path)
    history = Study(LINE, seed=0).run(program, 2, **QUIET).history()
    assert (history["id"], history["y"]) == ([1, 2], history["x"])


def test_a_run_that_is_always_asked_to_end_stays_pending(tmp_path):
    study = Study(LINE, seed=0)
    with pytest.warns(UserWarning, match="Run 1 was interrupted 3 times"):
        study.run(shell("[ {id} = 1 ] && exit 143; echo {x}", tmp_path), 2, **QUIET)
    assert study.history()["status"] == ["pending", "finished"]


def test_a_program_may_end_its_own_children(tmp_path):
    assert shell("trap '' TERM; kill 0; echo 3", tmp_path)() == 3


def test_a_result_that_was_never_recorded_is_taken_from_its_folder(tmp_path, monkeypatch):
    def killed(*_):
        raise MemoryError

    program = shell("echo >> ../count; wc -l < ../count # {x}", tmp_path)
    study = Study(LINE, seed=0)
    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "end", killed)
        with pytest.raises(MemoryError):
            study.run(program, 1, **QUIET)
    assert study.run(program, 1, **QUIET).history()["y"] == [1]
    assert Study(LINE, seed=0).run(program, 1, **QUIET).history()["y"] == [2]


def test_a_signal_to_the_program_of_a_function_is_no_failure():
    endings = iter(["kill -TERM $$", "exit 0", "exit 1"])

    def simulate(x):
        return subprocess.run(["sh", "-c", next(endings)], check=True).returncode

    assert Study(LINE).run(simulate, 2, **QUIET).history()["status"] == ["finished", "failed"]


@contextmanager
def handled(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


def test_a_scripts_own_handler_ends_the_script_and_fails_no_run():
    study = Study(LINE)
    with handled(TERM, lambda *_: sys.exit(1)), pytest.raises(SystemExit):
        study.run(lambda x: signal.raise_signal(TERM), 3, **QUIET)
    assert study.history()["status"] == ["pending"]


def test_ctrl_c_acts_while_the_file_is_locked_and_names_the_result(tmp_path):
    study = Study(LINE, path=tmp_path / "s.db")
    with closing(sqlite3.connect(tmp_path / "s.db")) as browser:

        def simulate(x):
            browser.execute("BEGIN EXCLUSIVE")
            threading.Timer(0.3, os.kill, [os.getpid(), INT]).start()
            return 1.25

        started = time.monotonic()
        with (
            handled(INT, signal.default_int_handler),
            pytest.raises(KeyboardInterrupt, match=r"tell it later.*1\.25"),
        ):
            study.run(simulate, 1, **QUIET)
    assert time.monotonic() - started < 60  # The wait for a lock is twice that.


def test_dask_keeps_a_result_that_is_in_flight_at_ctrl_c(tmp_path):
    from distributed import Client

    def simulate(x):
        try:
            (tmp_path / "first").touch(exist_ok=False)
        except FileExistsError:
            os.kill(os.getpid(), INT)
        wait_for((tmp_path / "interrupted").exists)
        return float(x)

    study = Study(LINE, path=tmp_path / "s.db")
    here = {"processes": False, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    with Client(n_workers=1, threads_per_worker=2, **here) as client:
        with handled(INT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
            study.run(simulate, 5, 2, client.get_executor(), **QUIET)
        (tmp_path / "interrupted").touch()
        wait_for(lambda: study.history()["status"] == ["finished"] * 2)


def test_the_processes_that_replace_a_broken_pool_are_set_up_alike(tmp_path):
    fork, study = multiprocessing.get_context("fork"), Study(LINE)
    with ProcessPoolExecutor(2, fork, simulators.set_offset, [7, tmp_path / "killed"]) as pool:
        study.run(simulators.offset_after_a_kill, 4, 2, pool, **QUIET)
    assert (tmp_path / "killed").exists()
    assert study.history()["y"] == [7] * 4


def test_a_machine_with_a_gpu_gets_a_new_interpreter_for_a_timeout(monkeypatch):
    """A fork would inherit the patch, as it would a broken CUDA."""
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 99)
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    script = {"__name__": "__main__", "torch": torch, "OFFSET": 100}
    simulate = eval("lambda x: OFFSET + torch.cuda.device_count()", script)
    study = Study(LINE).run(simulate, 2, timeout=60, **QUIET)
    assert all(100 <= y < 199 for y in study.history()["y"])
