"""One call of the simulator, here or on a worker."""

import math
import os
import platform
import random
import reprlib
import secrets
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from botorch_levelset.storage.run import FINISHED, Estimate, MissingOutputError, Run, plain
from botorch_levelset.targets import OUTPUT

Simulator = Callable[..., Any]


class WrongKindError(TypeError):
    """The simulator has returned something that is no result."""


class RunFailedError(RuntimeError):
    """A simulator's own account of a failed run. It needs no traceback."""


class UnusableError(RunFailedError):
    """A failure that casts doubt on the simulator itself, and not on the run's inputs."""


class StoppedError(InterruptedError):
    """A run was given up, and has no outcome."""


def this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@dataclass(frozen=True)
class Call:
    """All that a worker needs, in plain values: a tensor would travel by shared memory."""

    run: Run
    codes: list[float]
    keywords: Mapping[str, Any] | None  # The simulator gets these, or else a tensor of the codes.
    dtype: torch.dtype
    device: torch.device
    gradients: bool
    outputs: tuple[str, ...]
    driver: tuple[str, int] = field(default_factory=this_process)
    nonce: int = field(default_factory=lambda: secrets.randbits(63))  # Dask merges equal calls.

    def by(self, simulator: Simulator) -> Run:
        """Return the run with its outcome. Only a fault of the simulator as a whole raises."""
        if this_process() != self.driver:  # Forked workers all inherit one random state.
            for seed in (random.seed, np.random.seed, torch.manual_seed):
                seed(self.run.seed)
        try:
            if self.keywords is not None:
                returned = simulator(**self.keywords)
            else:
                returned = simulator(torch.tensor(self.codes, dtype=self.dtype, device=self.device))
        except (KeyboardInterrupt, StoppedError, UnusableError):
            raise
        except RunFailedError as error:
            return self.run.failed(str(error))
        except BaseException as error:  # sys.exit too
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


def outputs_of(returned: Any, wanted: Sequence[str]) -> dict[str, Any]:
    """Read a number, an `Estimate`, or a dict. Its numbers become estimates, and the rest plain."""
    named = returned if isinstance(returned, Mapping) else {OUTPUT: returned}
    outputs: dict[str, Any] = {}
    for name, value in named.items():
        numbers = [math.nan] if value is None else _numbers(value)
        is_wanted = name in wanted or len(named) == 1
        # A float would change a list of one, or a long identifier.
        is_other = isinstance(value, list | tuple) or (
            isinstance(value, int) and abs(value) > 2**53
        )
        if isinstance(value, Estimate):
            outputs[str(name)] = value
        elif len(numbers) == 1 and (is_wanted or not is_other):
            outputs[str(name)] = Estimate(numbers[0], None)
        elif not is_wanted or (len(wanted) > 1 and len(named) > 1):
            outputs[str(name)] = plain(value)
        elif len(wanted) > 1:
            raise WrongKindError(
                f"The simulator must return a dict with {list(wanted)}, but returned "
                f"{reprlib.repr(returned)}."
            )
        else:
            is_pair = isinstance(value, tuple | list) and len(value) == 2
            advice = " For a gradient too, pass gradients=True. For a standard error, an Estimate."
            raise WrongKindError(
                f"The simulator's output must be one number, but is {reprlib.repr(value)}."
                f"{advice * is_pair}"
            )
    return outputs


def _numbers(value: Any) -> list[float]:
    is_complex = isinstance(value, complex) or "complex" in str(getattr(value, "dtype", ""))
    if is_complex or isinstance(value, np.timedelta64 | np.datetime64) or np.ma.is_masked(value):
        return []
    try:
        return torch.as_tensor(value, dtype=torch.float64, device="cpu").flatten().tolist()
    except (TypeError, ValueError, RuntimeError, OverflowError):
        return []
