"""One call of the simulator, here or on a worker."""

import math
import os
import platform
import random
import secrets
import signal
import subprocess
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import torch

from botorch_levelset.running.errors import (
    RunFailedError,
    RunInterruptedError,
    SetupError,
    UnusableError,
    exit_error,
)
from botorch_levelset.running.supervisor import ENDING
from botorch_levelset.storage.run import FINISHED, SECONDS, MissingOutputError, Run
from botorch_levelset.telling.outputs import WrongKindError, _numbers, outputs_of

Simulator = Callable[..., Any]

_under_way: dict[int, int] = {}
"""The process of each call that is being done, by its nonce. A fork inherits its parent's."""


def this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@dataclass(frozen=True)
class Call:
    """One call of the simulator, in plain values. A tensor would travel by shared memory."""

    run: Run
    codes: list[float]
    inputs: dict[str, Any]
    keywords: Mapping[str, Any] | None  # The simulator gets these, or else a tensor of the codes.
    dtype: torch.dtype
    device: torch.device
    gradients: bool
    outputs: tuple[str, ...]
    is_timed: bool = False
    driver: tuple[str, int] = field(default_factory=this_process)
    nonce: int = field(default_factory=lambda: secrets.randbits(63))  # Dask merges equal calls.

    def by(self, simulator: Simulator) -> Run:
        """Call a Python simulator, and return the run with its outcome."""
        with self._seeded():
            if self.keywords is not None:
                return self.outcome(partial(simulator, **self.keywords))
            x = torch.tensor(self.codes, dtype=self.dtype, device=self.device)
            return self.outcome(partial(simulator, x))

    @contextmanager
    def _seeded(self) -> Iterator[None]:
        """Seed a worker's global generators, as forked workers all inherit one state.

        That is left out while another thread has a run, which would then repeat this one's noise.
        """
        _under_way[self.nonce] = os.getpid()
        try:
            if this_process() != self.driver and [*_under_way.values()].count(os.getpid()) == 1:
                for seed in (random.seed, np.random.seed, torch.manual_seed):
                    seed(self.run.seed)
            yield
        finally:
            _under_way.pop(self.nonce, None)

    def outcome(self, simulate: Callable[[], Any]) -> Run:
        """Return the run as finished or failed. Raise if it is neither, or the simulator is bad."""
        start = perf_counter()
        return self.timed(self._outcome(simulate), start)

    def timed(self, run: Run, start: float) -> Run:
        """Add the seconds since then, if those are its cost."""
        if not self.is_timed or SECONDS in run.returned:
            return run
        return replace(run, extras={**run.extras, SECONDS: perf_counter() - start})

    def _outcome(self, simulate: Callable[[], Any]) -> Run:
        try:
            returned = simulate()
        except (KeyboardInterrupt, RunInterruptedError, SetupError, UnusableError):
            raise
        except RunFailedError as error:
            return self.run.failed(str(error))
        except BaseException as error:  # sys.exit too
            _raise_if_interrupted(error)
            message = "?"
            with suppress(Exception):
                message = str(error)
            return self.run.failed(f"{type(error).__name__}: {message}\n\n{traceback.format_exc()}")
        if returned is None:
            return self.run.failed("The simulator returned None.")
        value, grad = self._parts(returned)
        run = self.run.finished(outputs_of(value, self.outputs), self.outputs, grad)
        if run.status == FINISHED and not run.outputs:
            raise WrongKindError(str(MissingOutputError.of(self.outputs, run)))
        return run

    def _parts(self, returned: Any) -> tuple[Any, list[float] | None]:
        if not self.gradients or (isinstance(returned, float) and not math.isfinite(returned)):
            return returned, [0.0] * len(self.codes) if self.gradients else None
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise WrongKindError(
                "With gradients=True the simulator must return a pair (value, gradient), but it "
                f"returned {returned!r}."
            )
        if len(grad := _numbers(returned[1])) != len(self.codes):
            raise WrongKindError(
                f"The simulator's gradient must be {len(self.codes)} numbers, but is "
                f"{returned[1]!r}."
            )
        return returned[0], grad


def _raise_if_interrupted(error: BaseException) -> None:
    """Raise if a signal from outside is behind a simulator's exception."""
    if isinstance(error, subprocess.CalledProcessError):
        cause = exit_error("The simulator's program", error.returncode)
        if isinstance(cause, RunInterruptedError):
            raise cause from None
    # The script's own handler, as one that calls sys.exit, runs inside whatever it interrupts.
    handlers = [getattr(signal.getsignal(number), "__code__", None) for number in ENDING]
    if any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__)):
        raise error
