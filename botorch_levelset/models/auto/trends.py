"""A plane, or a parabola in each input, under a candidate's kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.models.auto.outputs import Outputs
from botorch_levelset.models.auto.table import KERNELS, Candidate

STEEP = 3.0
"""Labels are not standardised, and a sharp boundary has a slope of many probits."""


@dataclass(frozen=True)
class Trends:
    """Features whose coefficients are standard normal: ``x`` and ``x^2 / 2``, for inputs in their
    own units, standardised. A sum of loads is a plane there, whatever their laws."""

    own_units: Callable[[Tensor], Tensor]
    centre: Tensor  # d
    spread: Tensor  # d
    sizes: Tensor  # P x 1 x (degree d): zero where a candidate lacks that power

    @classmethod
    def of(cls, candidates: Sequence[Candidate], y: Outputs) -> Self | None:
        degrees = [KERNELS[each.kernel].trend for each in candidates]
        if not any(degrees):
            return None
        X, size = y.own_units(y.U), STEEP if y.is_binary else 1.0
        sizes = [[size * (k <= each) / k for k in range(1, max(degrees) + 1)] for each in degrees]
        spread = X.std(0, correction=0)
        return cls(
            y.own_units,
            X.mean(0),
            spread.where(spread > 0, torch.inf),
            X.new_tensor(sizes).repeat_interleave(X.shape[-1], -1)[:, None],
        )

    def __call__(self, U: Tensor) -> Tensor:
        x = ((self.own_units(U) - self.centre) / self.spread).clamp(-1e3, 1e3)
        return self.sizes * (
            x if self.sizes.shape[-1] == x.shape[-1] else torch.cat([x, x * x], -1)
        )
