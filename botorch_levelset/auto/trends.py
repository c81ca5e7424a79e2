"""A plane or a parabola in each input, and perhaps a pocket, under a candidate's kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.auto.kernels import KERNELS
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.auto.pocket import Pocket
from botorch_levelset.auto.table import Candidate

STEEP = 3.0
"""Labels are not standardised, and a sharp boundary has a slope of many probits."""


@dataclass(frozen=True)
class Trends:
    """The features of a trend, whose coefficients are standard normal.

    They are one, ``x`` and ``x^2 / 2``, for inputs in their own units, standardised. A sum of loads
    is a plane there, whatever their laws.

    The plane's inputs are also made uncorrelated, so that it may be steep across a narrow design.
    """

    own_units: Callable[[Tensor], Tensor]
    centre: Tensor  # d
    spread: Tensor  # d
    whitening: Tensor  # d x d
    sizes: Tensor  # P x 1 x (1 + degree d): zero where a candidate lacks that power
    pocket: Pocket | None
    has_pocket: Tensor  # P x 1 x 1

    @classmethod
    def of(cls, candidates: Sequence[Candidate], y: Outputs) -> Self | None:
        degrees = [KERNELS[each.kernel].shape.trend for each in candidates]
        if not any(degrees):
            return None
        X = y.own_units(y.U)
        size = STEEP if y.is_binary else 1.0
        sizes = [[size * (k <= each) / k for k in range(1, max(degrees) + 1)] for each in degrees]
        centre = X.mean(0)
        spread = X.std(0, correction=0)
        spread = spread.where(spread > 0, torch.inf)
        x = (X - centre) / spread
        variances, directions = torch.linalg.eigh(x.mT @ x / len(x))
        # Where the runs have no width at all, as for a mixture's sum, there is nothing to scale.
        stretch = variances.where(variances > 1e-10, 1).clamp_max(1).rsqrt()
        has_pocket = [KERNELS[each.kernel].shape.has_pocket for each in candidates]
        by_power = X.new_tensor(sizes)
        # The kernel has a constant too, but its variance may all but vanish, except for labels.
        constant = by_power[:, :1] * (not y.is_binary)
        return cls(
            y.own_units,
            centre,
            spread,
            directions * stretch @ directions.mT,
            torch.cat([constant, by_power.repeat_interleave(X.shape[-1], -1)], -1)[:, None],
            y.pocket if any(has_pocket) else None,
            X.new_tensor(has_pocket).view(-1, 1, 1),
        )

    def __call__(self, U: Tensor) -> Tensor:
        x = ((self.own_units(U) - self.centre) / self.spread).clamp(-1e3, 1e3)
        powers = [torch.ones_like(x[..., :1]), x @ self.whitening]
        if self.sizes.shape[-1] > 1 + x.shape[-1]:
            powers.append(x * x)
        trend = self.sizes * torch.cat(powers, -1)
        if self.pocket is None:
            return trend
        return torch.cat([trend, self.has_pocket * self.pocket(U)], -1)
