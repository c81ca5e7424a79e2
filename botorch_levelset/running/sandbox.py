"""Child processes in which a simulator may hang or crash without harm to anything else."""

import math
import os
import pickle
import signal
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, wait
from contextlib import suppress
from functools import partial
from typing import Any

import torch

from botorch_levelset.running import supervisor
from botorch_levelset.running.call import Call, Simulator, this_process
from botorch_levelset.running.errors import RunFailedError, RunInterruptedError, exit_error
from botorch_levelset.storage.run import Run

_child: dict[str, Any] = {}
"""What a child process keeps between its calls."""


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
        self._simulator = simulator
        self._timeout = timeout
        self._prepare = prepare
        self._owner = this_process()
        self._idle: list[tuple[Any, int]] = []  # pools of one child, each with that child's pid
        self._is_closed = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def __call__(self, call: Call) -> Run:
        try:
            pool, pid = self._idle.pop()
        except IndexError:
            pool = _new_pool(self._simulator, self._prepare)
            pid = 0
        is_sound = False
        start = time.perf_counter()
        try:
            pid = pid or self._in_child(pool, math.inf, _settle, os.getpid())
            run = self._in_child(pool, self._timeout, _do, call)
            is_sound = True
        except RunFailedError as error:
            run = call.timed(call.run.failed(str(error)), start)
        finally:
            # A worker gets a new copy of this object with each call, and would never close it.
            if is_sound and this_process() == self._owner and not self._is_closed:
                self._idle.append((pool, pid))
            else:
                _end(pool, pid)
        return run

    def _in_child(self, pool: Any, timeout: float, function: Callable[..., Any], given: Any) -> Any:
        from pebble import ProcessExpired

        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of fork
                if not pool.active:
                    raise BrokenExecutor
            future = pool.schedule(function, [given])
            deadline = time.monotonic() + timeout
            while not wait([future], supervisor.TICK).done:
                if self._is_closed:
                    raise RunInterruptedError("The study has stopped.")
                if time.monotonic() > deadline:
                    raise RunFailedError(
                        f"TimeoutError: The run took more than its timeout of {timeout:g} s."
                    )
            return future.result()
        except ProcessExpired as error:
            raise exit_error("The simulator's process", error.exitcode) from None
        except BrokenExecutor:
            raise RunInterruptedError("The simulator's process died before the run.") from None

    def close(self) -> None:
        """End the children. Their runs get no outcome, and stay pending."""
        self._is_closed = True
        while self._idle:
            _end(*self._idle.pop())


def _new_pool(simulator: Simulator, prepare: Callable[[], Any] | None) -> Any:
    import cloudpickle
    import multiprocess  # In the standard library, a daemon such as Dask's worker has no children.
    from pebble import ProcessPool

    # A fork needs no pickling, and no second import of PyTorch. But CUDA fails in it once the
    # parent has so much as asked whether there is a GPU, and nothing says whether it has.
    can_fork = sys.platform == "linux" and not torch.cuda.device_count()
    parts = simulator, prepare
    # A function of the user's script must take its global variables along.
    load = (lambda: parts) if can_fork else partial(pickle.loads, cloudpickle.dumps(parts))
    context = multiprocess.get_context("fork" if can_fork else "spawn")
    return ProcessPool(1, initializer=_keep, initargs=[load], context=context)


def _end(pool: Any, pid: int) -> None:
    pool.stop()
    pool.join()
    if pid:
        supervisor.end_session(pid)


# In the child.


def _keep(load: Callable[[], Any]) -> None:
    _child["load"] = load


def _settle(parent: int) -> int:
    """Set the child up, and return its pid."""
    with suppress(AttributeError):  # Windows has no sessions.
        os.setsid()
    for number in supervisor.ENDING:  # Its exit code must show such a signal.
        signal.signal(number, signal.SIG_DFL)
    _child["supervisor"] = supervisor.start({"watched": [parent, os.getpid()]})
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork, and would be waited for.
    _child["simulator"], prepare = _child["load"]()
    if prepare is not None:
        prepare()
    return os.getpid()


def _do(call: Call) -> Run:
    try:
        return call.by(_child["simulator"])
    finally:
        for stream in (sys.stdout, sys.stderr):  # The child will be killed, not asked to exit.
            with suppress(Exception):
                stream.flush()
