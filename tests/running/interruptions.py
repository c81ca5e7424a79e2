"""Sends a real signal to a study that is running, resumes it, and says what went wrong.

Only processes that are started here get a signal. The benchmarks use this too.
"""

import io
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial

import psutil

from botorch_levelset import Program, Study
from botorch_levelset.answer.answer import Answer
from botorch_levelset.answer.summary import Summary
from botorch_levelset.cli import main

FORK = multiprocessing.get_context("fork")
CLEAN = multiprocessing.get_context("forkserver")
"""Dask hangs in the fork of a process that has used it, as one that runs other tests may have."""
CLEAN.set_forkserver_preload([__name__, "distributed"])
SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGKILL
TARGETS = {
    "command": ["driver", "group", "everything", "descendants", "programs"],
    "pool": ["driver", "group", "everything", "programs", "worker"],
    "timeout": ["driver", "group", "everything", "worker"],
    "dask": ["driver", "programs", "worker"],
}
"""Who may get the signal, by the way in which the runs are done."""
BUDGET, WIDTH = 6, 3
SETTLED = 0.25
"""A result counts as finished once its program has been over for this many seconds."""

SCRIPT = """#!/bin/sh
# A third of the runs end on a signal as if they were done, and a third as if they had failed.
case $(($1 % 3)) in 0) trap 'echo -1; exit 0' INT TERM;; 1) trap 'exit 1' INT TERM;; esac
echo "start $1 $(date +%s.%N)" >> "$(dirname "$0")/log"
(timeout 60 sleep 60 >&- 2>&- &)
sleep 0.$((2 + $1 % 3)) || exit $?
echo "$2"
echo "done $1 $(date +%s.%N)" >> "$(dirname "$0")/log"
"""


@dataclass(frozen=True)
class Outcome:
    lost: int  # finished runs that were done again
    wrong: int  # runs that failed, were stored twice or have another's result
    outlived: float  # seconds from the driver's end to that of the last program
    litter: int  # leases and locks


def simulate(script, x, seed):
    return float(subprocess.check_output([script, str(seed), str(x)], cwd=script.parent))


def _as_a_new_job():
    os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.stdout = sys.stderr = io.StringIO()
    logging.disable()
    warnings.simplefilter("ignore")


def _drive(way, folder, address):
    _as_a_new_job()
    path, command = folder / "s.db", [str(folder / "sim.sh"), "{seed}", "{x}"]
    if way in ("command", "dask"):
        Answer.summary = Summary("No fit is needed.")
        where = ["--scheduler", address] if way == "dask" else []
        main(["run", str(path), f"--budget={BUDGET}", f"--workers={WIDTH}", *where, "--", *command])
    with ProcessPoolExecutor(WIDTH, FORK) if way == "pool" else nullcontext() as pool:
        run = partial(Study.load(path).run, budget=BUDGET, progress=False)
        if way == "pool":
            run(Program(command, folder=folder / "s-runs"), batch_size=WIDTH, executor=pool)
        else:
            run(partial(simulate, folder / "sim.sh"), keywords=True, timeout=60)


def _serve_a_cluster(line, folder):
    import dask
    from distributed import LocalCluster

    _as_a_new_job()
    dask.config.set({"distributed.worker.multiprocessing-method": "fork"})  # It is far quicker.
    here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    here["scheduler_kwargs"] = {"allowed_failures": 0}
    with LocalCluster(n_workers=1, threads_per_worker=WIDTH, **here) as cluster:
        line.send(cluster.scheduler_address)
        while True:  # A worker that has ended politely is not started again, so add a new job.
            time.sleep(0.5)
            if not any(each.process and each.is_alive() for each in cluster.workers.values()):
                cluster.scale(len(cluster.worker_spec) + 1)


@contextmanager
def _started(way, target, *arguments):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        (
            process := (CLEAN if way == "dask" else FORK).Process(target=target, args=arguments)
        ).start()
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):  # A pool's workers outlive a driver that is killed.
            os.killpg(process.pid, signal.SIGKILL)
        process.join()


def _programs_in(folder):
    """Return the live processes that work in the folder: programs and their supervisors."""
    found = psutil.process_iter(["cwd", "status"])
    inside = (p for p in found if (p.info["cwd"] or "").startswith(str(folder)))
    return [p for p in inside if p.info["status"] != psutil.STATUS_ZOMBIE]


def _session_of(process):
    with suppress(ProcessLookupError):
        return os.getsid(process.pid)
    return None


def _send(number, target, driver, owner, folder):
    """``owner`` is the process whose children are the workers."""
    if target == "group":
        return os.killpg(driver.pid, number)
    victims = [driver]
    if target == "everything":
        victims += driver.children(recursive=True)
    elif target == "descendants":
        victims = driver.children(recursive=True)
    elif target == "programs":
        victims = sorted(_programs_in(folder), key=lambda each: each.pid)
    elif target == "worker":  # with its programs, as when its job ends
        victims = [each for each in owner.children() if each.cmdline() == owner.cmdline()][:1]
        victims += [each for worker in victims for each in worker.children(recursive=True)]
    # A scheduler also knows a job's processes that have lost their parent, and kills until none is
    # left.
    sessions = set() if target == "driver" else {*map(_session_of, victims)} - {None}

    def members():
        return [each for each in _programs_in(folder) if _session_of(each) in sessions]

    victims += members()
    while victims:
        for each in dict.fromkeys(victims):
            with suppress(psutil.NoSuchProcess):
                each.send_signal(number)
        victims = members() if number == signal.SIGKILL else []
    return None


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def interrupt(folder, way, target, number, moment):
    """Send a signal once a share ``moment`` of the study has passed, and finish the study."""
    study = Study({"x": (0, 1)}, path=folder / "s.db", seed=int(1e6 * moment))
    script, log = folder / "sim.sh", folder / "log"
    script.write_text(SCRIPT)
    script.chmod(0o755)
    ours, theirs = FORK.Pipe()
    with (
        _started(way, _serve_a_cluster, theirs, folder)
        if way == "dask"
        else nullcontext() as cluster
    ):
        address = cluster and ours.recv()
        with _started(way, _drive, way, folder, address) as driver:
            wait_for(log.exists)
            time.sleep(moment * (2 if way == "timeout" else 0.8))
            sent = time.time()
            with suppress(psutil.NoSuchProcess, ProcessLookupError):
                pids = driver.pid, (cluster or driver).pid
                _send(number, target, *map(psutil.Process, pids), folder)
            wait_for(lambda: not driver.is_alive())
            ended = time.monotonic()
            wait_for(lambda: not _programs_in(folder))
            outlived = time.monotonic() - ended
        with _started(way, _drive, way, folder, address) as driver:
            wait_for(lambda: not driver.is_alive())
            assert driver.exitcode == 0
    history = study.history()
    events = [line.split() for line in log.read_text().splitlines()]
    events = [each for each in events if len(each) == 3]  # The signal may have ended `date`.
    done = {seed for what, seed, at in events if what == "done" and float(at) < sent - SETTLED}
    again = {seed for what, seed, at in events if what == "start" and float(at) > sent}
    right = {id for id, x, y in zip(*map(history.get, ("id", "x", "y")), strict=True) if x == y}
    wrong = max(BUDGET, len(history["id"])) - len(right & {*range(1, BUDGET + 1)})
    litter = [*folder.glob("s-runs/.running*"), *folder.glob(".*.lock")]
    return Outcome(len(done & again), wrong, outlived, len(litter))
