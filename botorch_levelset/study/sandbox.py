"""Child processes in which a simulator may hang or crash without harm to anything else."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import torch

from botorch_levelset.storage.run import Run
from botorch_levelset.study.call import (
    Call,
    Simulator,
    StoppedError,
    UnusableError,
    WrongKindError,
    this_process,
)

_STARTING = threading.Lock()


class Sandboxes:
    """Does each call in a child process that is free. A child serves many calls, so a simulator
    keeps what it has loaded, and its random state moves on.

    Args:
        simulator: What the children call.
        timeout: The seconds that a call may take.
        prepare: What a new child does first.
    """

    def __init__(
        self, simulator: Simulator, timeout: float, prepare: Callable[[], Any] | None = None
    ) -> None:
        self._simulator, self._timeout, self._prepare = simulator, timeout, prepare
        self._idle: list[_Child] = []
        self._owner, self._is_closed = this_process(), False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def __call__(self, call: Call) -> Run:
        try:
            child = self._idle.pop()
        except IndexError:
            child = None
        if child is None or not child.process.is_alive():
            child = _Child(self._simulator, self._prepare, can_fork=call.device.type == "cpu")
        is_sound = False
        try:
            outcome, is_sound = child.answer(call, self._timeout, lambda: self._is_closed)
        finally:
            # A worker gets a new copy of this object with each call, and would never close it.
            if is_sound and this_process() == self._owner and not self._is_closed:
                self._idle.append(child)
            else:
                child.end()
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def close(self) -> None:
        """End the children. Their runs get no outcome, and stay pending."""
        self._is_closed = True
        while self._idle:
            self._idle.pop().end()


class _Child:
    def __init__(self, simulator: Simulator, prepare: Any, can_fork: bool) -> None:
        # A fork needs no pickling, and no second import of PyTorch. CUDA does not survive one.
        can_fork = can_fork and sys.platform == "linux" and not torch.cuda.is_initialized()
        context: Any = multiprocessing.get_context("fork" if can_fork else "spawn")
        self.line, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, simulator, prepare))
        parent = multiprocessing.current_process()
        with _STARTING, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            # A daemon, as Dask's workers are, may have no children lest it orphan them. Ours end
            # with their parent.
            was_daemon, parent.daemon = parent.daemon, False
            try:
                self.process.start()
            finally:
                parent.daemon = was_daemon
        theirs.close()

    def answer(
        self, call: Call, timeout: float, is_closed: Callable[[], bool]
    ) -> tuple[Run | BaseException, bool]:
        """Return the outcome, and whether the child can take another call."""
        deadline = math.inf  # The clock starts once the child is ready.
        with suppress(EOFError, OSError):
            self.line.send(call)
            while not is_closed():
                # Other children may hold the line open, so its end does not show a death.
                is_alive = self.process.is_alive()
                if self.line.poll(0.02):
                    if (outcome := self.line.recv()) is not None:
                        return outcome, True
                    deadline = time.monotonic() + timeout
                elif not is_alive:
                    break
                elif time.monotonic() > deadline:
                    reason = f"TimeoutError: The run took more than its timeout of {timeout:g} s."
                    return call.run.failed(reason), False
        if is_closed():
            return StoppedError("The study has stopped."), False
        self.process.join(5)
        code = self.process.exitcode or 0
        cause = f"by a signal: {signal.strsignal(-code)}" if code < 0 else f"with exit code {code}"
        return call.run.failed(f"The simulator's process died, {cause}."), False

    def end(self) -> None:
        """End the child, and any programs that it has started."""
        with suppress(AttributeError, OSError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.join()
        self.line.close()


def _serve(line: Connection, simulator: Simulator, prepare: Callable[[], Any] | None) -> None:
    with suppress(AttributeError):  # Windows has no groups.
        os.setpgrp()
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork, and would be waited for.
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    if prepare is not None:
        prepare()
    with suppress(EOFError):
        while True:
            call = line.recv()
            line.send(None)
            try:
                outcome = call.by(simulator)
            except (WrongKindError, StoppedError, UnusableError, KeyboardInterrupt) as error:
                outcome = error
            for stream in (sys.stdout, sys.stderr):  # The child will be killed, not asked to exit.
                with suppress(Exception):
                    stream.flush()
            line.send(outcome)


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)
