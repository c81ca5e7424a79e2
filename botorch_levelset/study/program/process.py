"""One process, from its start to the end of all that it has started."""

import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from botorch_levelset.study.call import RunFailedError, StoppedError, UnusableError

STDOUT, STDERR = "stdout.txt", "stderr.txt"
MOST_OUTPUT = 50_000_000
"""In bytes, for either stream. A program that prints more is taken never to stop."""
GRACE = 2.0
"""Seconds from the request to end until the kill, in which to give a licence back, say."""


def run_to_its_end(
    command: Sequence[str], folder: Path, timeout: float, is_wanted: Callable[[], bool]
) -> None:
    """Run a command in a folder, where its output goes too, and raise unless it ends well.

    Files take the output: a pipe would fill up, or be held open by a child of the program.
    """
    with open(folder / STDOUT, "wb") as out, open(folder / STDERR, "wb") as err:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=os.environ | {"PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            raise UnusableError(
                f"{command[0]!r} cannot be started: {getattr(error, 'strerror', error)}. A script "
                "needs a first line such as #!/bin/sh, without a Windows line end."
            ) from None

        def floods() -> bool:
            return max(os.fstat(each.fileno()).st_size for each in (out, err)) > MOST_OUTPUT

        started = time.monotonic()
        try:
            while not _ends_within(process, 0.02) and not floods():
                if not is_wanted():
                    raise StoppedError("The study has stopped, or the runs' folder was removed.")
                if time.monotonic() - started > timeout:
                    raise RunFailedError(f"The program took more than {timeout:g} s.")
        finally:
            _end(process, lambda: not floods())
        if floods():
            for each in (out, err):
                each.truncate(min(os.fstat(each.fileno()).st_size, MOST_OUTPUT // 50))
            raise UnusableError(
                f"The program printed more than {MOST_OUTPUT // 10**6} MB, and was ended. Send its "
                "log to a file."
            )
    if (code := process.returncode) < 0:
        raise RunFailedError(f"The program was ended by a signal: {signal.strsignal(-code)}.")
    if code:
        raise RunFailedError(f"The program ended with exit code {code}.")


def _ends_within(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None


def _family(process: subprocess.Popen[bytes]) -> list[psutil.Process]:
    """Return the live processes that it has started. Those that have lost their parent are still in
    its session, though not always in its group."""
    found = []
    if process.returncode is None:
        with suppress(psutil.Error):
            found += [leader := psutil.Process(process.pid), *leader.children(recursive=True)]
    for pid in psutil.pids() if hasattr(os, "getsid") else ():
        with suppress(OSError, psutil.Error):
            found += [psutil.Process(pid)] if os.getsid(pid) == process.pid else []
    return [each for each in {*found} if _is_alive(each)]


def _is_alive(member: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return member.is_running() and member.status() != psutil.STATUS_ZOMBIE
    return False


def _end(process: subprocess.Popen[bytes], may_wait: Callable[[], bool]) -> None:
    family, deadline = _family(process), time.monotonic() + GRACE
    try:
        for member in family:
            with suppress(psutil.Error):
                member.terminate()
        while any(map(_is_alive, family)) and may_wait() and time.monotonic() < deadline:
            time.sleep(0.01)
    finally:
        with suppress(AttributeError, OSError):  # This also reaches those just being started.
            os.killpg(process.pid, signal.SIGKILL)
        for member in family + _family(process) if family else ():
            with suppress(psutil.Error):
                member.kill()
        process.kill()
        process.wait()


def end_of(path: Path, size: int) -> str:
    """Return at most that many of a file's last bytes, as text."""
    with suppress(OSError), open(path, "rb") as file:
        file.seek(max(os.fstat(file.fileno()).st_size - size, 0))
        return file.read(size).decode("utf-8-sig", errors="replace").strip()
    return ""
