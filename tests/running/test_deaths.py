"""However a simulator dies, that is one failed run, and it harms no other."""

import multiprocessing
import os
import subprocess
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from botorch_levelset import Study
from tests.study.simulators import dies_on_the_right, wavy

QUIET = {"progress": False}
LINE = {"x": (0, 1)}
EXECUTORS = {
    "none": nullcontext,
    "threads": partial(ThreadPoolExecutor, 4),
    "processes": partial(ProcessPoolExecutor, 4, multiprocessing.get_context("fork")),
}


def check_only_the_culprits_failed(study, reason):
    history = study.history()
    assert history["status"] == ["finished" if x < 0.8 else "failed" for x in history["x"]]
    assert (len(study.X), len(study.failed)) == (8, 2)
    assert all(reason in each for each in history["reason"] if each)


@pytest.mark.parametrize(
    ("way", "executor", "timeout", "reason"),
    [
        ("exit", "none", None, "SystemExit"),
        ("exit", "processes", None, "SystemExit"),
        ("hard exit", "processes", None, "exit code 3"),
        ("kill", "processes", None, "Killed"),
        ("kill", "none", 60, "Killed"),
        ("hang", "threads", 1, "timeout of 1 s"),
        ("hang", "processes", 1, "timeout of 1 s"),
    ],
)
def test_only_the_culprit_fails(way, executor, timeout, reason):
    study = Study(LINE, seed=0)
    with EXECUTORS[executor]() as pool:
        study.run(partial(dies_on_the_right, way), 10, 4, pool, timeout=timeout, **QUIET)
    check_only_the_culprits_failed(study, reason)
    assert not multiprocessing.active_children()


@pytest.mark.filterwarnings("ignore")  # Dask reports the death, and leaves a socket to close.
def test_dask_does_not_blame_a_run_that_shared_the_worker(tmp_path):
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    options |= {
        "n_workers": 1,
        "threads_per_worker": 4,
        "scheduler_kwargs": {"allowed_failures": 0},
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        study, executor = Study(LINE, seed=0), client.get_executor()
        study.run(partial(dies_on_the_right, "kill"), 10, 4, executor, **QUIET)
    check_only_the_culprits_failed(study, "Killed")


def test_a_timeout_ends_the_programs_that_a_run_has_started(tmp_path):
    def simulate(x):
        if x < 0.9:
            return x
        program = subprocess.Popen(["sleep", "600"])
        (tmp_path / "pid").write_text(str(program.pid))
        return program.wait()

    study = Study(LINE, seed=0).run(simulate, 10, timeout=0.5, **QUIET)
    status = Path("/proc", (tmp_path / "pid").read_text(), "status")
    assert len(study.failed) == 1
    assert not status.exists() or "zombie" in status.read_text()


def test_after_an_error_each_queued_run_is_cancelled_or_kept():
    calls, may_end = [], threading.Event()

    def simulate(x):
        calls.append(x)
        return "a slip" if len(calls) == 1 else may_end.wait(60) * wavy(x)

    study = Study(LINE, seed=0)
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(TypeError, match="one number"):
            study.run(simulate, 8, 8, pool, **QUIET)
        may_end.set()
    assert len(study.X) == len(calls) - 1 <= 1


def test_run_returns_when_the_executor_is_shut_down():
    pool, study = ThreadPoolExecutor(1), Study(LINE, seed=0)

    def simulate(x):
        time.sleep(0.2)
        pool.shutdown(wait=False, cancel_futures=True)
        return x

    with pytest.warns(UserWarning, match="shut down"):
        study.run(simulate, 8, 4, pool, **QUIET)
    assert study.history()["status"] == ["finished"] + ["pending"] * 3


def test_a_reason_cannot_drive_the_terminal():
    def simulate(x):
        raise ValueError("\x1b[2J")

    with pytest.raises(RuntimeError, match=r"\\x1b\[2J") as caught:
        Study(LINE).run(simulate, 2, **QUIET)
    assert "\x1b" not in str(caught.value)


def test_any_run_can_be_repeated_from_its_seed(tmp_path):
    def simulate(x, seed):
        return x + np.random.default_rng(seed).normal()

    options = {"replicates": 2, "seed": 0}
    Study(LINE, path=tmp_path / "s.db", **options).run(simulate, 6, keywords=True, **QUIET)
    history = Study.load(tmp_path / "s.db").history()
    assert list(map(simulate, history["x"], history["seed"])) == history["y"]
    assert len(set(history["seed"])) == 6
    assert Study(LINE, **options).run(simulate, 6, keywords=True, **QUIET).history() == history
    other = Study(LINE, replicates=2, seed=1).ask_table(6)
    assert not set(other["seed"]) & set(history["seed"])


def test_bad_arguments_cost_no_run():
    study = Study(LINE)
    with pytest.raises(TypeError, match=r"inputs \['x'\] by name"):
        study.run(lambda load: os._exit(1), 3, keywords=True)
    with pytest.raises(ValueError, match="positive number of seconds"):
        study.run(wavy, 3, timeout=0)
    assert not study.history()["id"]
