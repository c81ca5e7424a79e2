"""A small process that ends a run's processes, even if the study's own process is killed.

This file is also run as a script, so it imports nothing from the package.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
"""The signals by which a terminal or a scheduler asks a process to end."""
GRACE = 2.0
"""Seconds from the request to end until the kill, in which to give a licence back, say."""
TICK = 0.05


def start(job: dict[str, Any], **options: Any) -> subprocess.Popen[bytes]:
    """Start a supervisor, with the arguments of `_run_program` or of `_stand_by` as its job."""
    process = subprocess.Popen([sys.executable, "-P", __file__], stdin=subprocess.PIPE, **options)
    assert process.stdin is not None
    with suppress(BrokenPipeError), process.stdin as pipe:  # It may have been killed already.
        pipe.write(json.dumps(job).encode())
    return process


@contextmanager
def in_own_session(
    job: dict[str, Any], grace: float = GRACE, **options: Any
) -> Iterator[subprocess.Popen[bytes]]:
    """Give a supervisor that watches this process, and that ends with the block."""
    with start(job | {"watched": [os.getpid()]}, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            if process.poll() != 0:
                end_session(process.pid, grace)


def end_session(leader: int, grace: float = GRACE) -> None:
    """Ask the other processes of a session and their descendants to end, and then kill them."""
    members = _members(leader)
    deadline = time.monotonic() + grace
    try:
        for member in members:
            with suppress(psutil.Error):
                member.terminate()
        # One long wait would last until the system has collected the orphans, if it ever does.
        while any(_runs(each.pid) for each in members) and time.monotonic() < deadline:
            psutil.wait_procs(members, timeout=TICK)
    finally:
        while members:  # One may start another before it dies.
            for member in members:
                with suppress(psutil.Error):
                    member.kill()
            members = [each for each in _members(leader) if each not in members]


def _members(leader: int) -> list[psutil.Process]:
    found = []
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if (os.getsid(pid) if hasattr(os, "getsid") else pid) == leader:  # Windows has none.
                found += [process := psutil.Process(pid), *process.children(recursive=True)]
    return [each for each in dict.fromkeys(found) if each.pid != os.getpid() and _runs(each.pid)]


def _runs(pid: int) -> bool:
    with suppress(psutil.Error):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def _run_program(
    signals: list[int],
    watched: list[int],
    command: list[str],
    lease: str | None,
    timeout: float,
    most_output: int,
    receipt: str,
    ticket: str,
) -> None:
    """Run a command, and write how it ended to the receipt. An interrupted one gets no receipt."""
    deadline = time.monotonic() + timeout
    end = dict[str, Any]()
    try:
        # In a group of its own, its ``kill 0`` does not pass for a signal from outside.
        program = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0)
    except (OSError, ValueError) as error:
        end = {"not started": str(getattr(error, "strerror", error))}
    while not end and all(map(_runs, watched)) and (lease is None or os.path.exists(lease)):
        with suppress(subprocess.TimeoutExpired):
            end = {"code": program.wait(TICK)}
        if max(os.fstat(1).st_size, os.fstat(2).st_size) > most_output:
            end = {"flooded": True}
        elif not end and time.monotonic() > deadline:
            end = {"timed out": True}
    if end.get("code"):
        time.sleep(TICK)  # A scheduler signals one process after another.
    try:
        # A program that catches a signal may end as if it were done, with half a result.
        if end and not signals:
            Path(receipt).write_text(json.dumps(end | {"ticket": ticket}))
    finally:
        end_session(_session(), 0 if "flooded" in end else GRACE)


def _stand_by(signals: list[int], watched: list[int], lease: str | None = None) -> None:
    """Wait for a watched process to die. Then remove the lease, and end the session.

    A lease must outlast a signal that the study's process survives, and any other job need not.
    """
    while (lease or not signals) and all(map(_runs, watched)):
        time.sleep(TICK)
    if lease is not None:
        shutil.rmtree(lease, ignore_errors=True)
    end_session(_session())


def _session() -> int:
    return os.getsid(0) if hasattr(os, "getsid") else os.getpid()


if __name__ == "__main__":
    received: list[int] = []
    for each in ENDING:
        signal.signal(each, lambda number, _: received.append(number))
    if text := sys.stdin.read():  # There is none if the parent has died.
        (_run_program if "command" in (job := json.loads(text)) else _stand_by)(received, **job)
