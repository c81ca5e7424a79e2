"""One call of the simulator, here or on a worker."""

import os
import platform
import random
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_levelset.storage.run import Run

Simulator = Callable[[Tensor], Any]


def this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@dataclass(frozen=True)
class Attempt:
    """All that a worker needs, in plain values: a tensor would travel by shared memory."""

    run: Run
    dtype: torch.dtype
    device: torch.device
    gradients: bool
    driver: tuple[str, int]
    entropy: int  # It also makes each call unique, as Dask runs identical ones only once.

    def by(self, simulator: Simulator) -> Run:
        """Return the run with its outcome. Only a value of the wrong kind raises."""
        if this_process() != self.driver:  # Forked workers all inherit one random state.
            random.seed(self.entropy)
            np.random.seed(divmod(self.entropy, 2**32))
            torch.manual_seed(self.entropy)
        try:
            returned = simulator(torch.tensor(self.run.x, dtype=self.dtype, device=self.device))
        except Exception as error:
            return self.run.failed(f"{type(error).__name__}: {error}\n\n{traceback.format_exc()}")
        return self.run.ended(*self._outputs(returned))

    def _outputs(self, returned: Any) -> tuple[float, list[float] | None]:
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        if not self.gradients:
            advice = " For a gradient too, pass gradients=True." * is_pair
            return self._numbers("output must be one number", returned, 1, advice)[0], None
        if not is_pair:
            if isinstance(returned, float) and not np.isfinite(returned):
                return returned, None
            raise TypeError(
                "With gradients=True the simulator must return a pair (value, gradient), but it "
                f"returned {returned!r}."
            )
        d = len(self.run.x)
        return (
            self._numbers("output must be one number", returned[0], 1)[0],
            self._numbers(f"gradient must be {d} numbers", returned[1], d),
        )

    def _numbers(self, rule: str, value: Any, count: int, advice: str = "") -> list[float]:
        try:
            numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu").flatten().tolist()
        except (TypeError, ValueError, RuntimeError):
            numbers = []
        if len(numbers) != count:
            raise TypeError(f"The simulator's {rule}, but is {value!r}.{advice}")
        return numbers
