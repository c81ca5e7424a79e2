"""Smooth stand-ins for being surely in the set, which an optimiser can follow.

They only propose designs. Whether one is sure enough is always decided by its probability.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.belief import Belief
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.space import Space
from botorch_levelset.targets import rules
from botorch_levelset.views.belief import as_view

STEP = 1e-5
"""Of a finite difference, in the unit cube."""
FARTHEST = 10.0
"""A particle counts as at most this many times its function's size from a threshold."""

Moments = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps ``J x N x d`` designs to ``J x N x P`` means and standard deviations."""


def moments_near(belief: Belief, X: Tensor) -> Moments:
    """Return the belief's marginals, or for a view a smooth stand-in near ``N x d`` designs."""
    view = as_view(belief)
    return partial(_marginals, belief) if view is None else view.nearby(X)


def _marginals(belief: Belief, X: Tensor) -> tuple[Tensor, Tensor]:
    mean, std = belief.marginals(X.flatten(end_dim=1))
    return mean.unflatten(0, X.shape[:2]), std.unflatten(0, X.shape[:2])


@dataclass(frozen=True)
class Margins:
    """One number for each clause that a design must meet, and each inequality of the space.

    It is positive if the clause holds by ``caution`` standard deviations, and has a size of one.
    """

    excursion: Excursion | None
    space: Space
    moments: list[Moments]

    @classmethod
    def near(cls, excursion: Excursion | None, space: Space, X: Tensor) -> Self:
        parts = () if excursion is None else excursion.parts
        return cls(excursion, space, [moments_near(part.belief, X) for part in parts])

    @classmethod
    def exact(cls, excursion: Excursion, space: Space) -> Self:
        return cls(excursion, space, [partial(_marginals, part.belief) for part in excursion.parts])

    def __call__(self, X: Tensor, caution: float) -> Tensor:
        """Map ``J x N x d`` designs to ``J x N x C`` margins."""
        return torch.stack(
            [*self._of_the_set(X, caution), *self._of_the_space(X), 1 + 0 * X[..., 0]], -1
        )

    def _of_the_set(self, X: Tensor, caution: float) -> list[Tensor]:
        if self.excursion is None or isinstance(rule := self.excursion.readings[0], bool):
            return []
        found = [each(X) for each in self.moments]
        parts = self.excursion.parts

        def of_side(side: rules.Side) -> Tensor:
            part = parts[side.part]
            mean, std = (each / part.spread for each in found[side.part])
            level = torch.as_tensor(part.levels[side.edge], dtype=mean.dtype, device=X.device)
            level = level.flatten() / part.spread
            gaps = (mean - level).clamp(-FARTHEST, FARTHEST)
            gap = gaps @ part.belief.weights
            variance = (std.square() + (gaps - gap.unsqueeze(-1)).square()) @ part.belief.weights
            return (gap if side.above else -gap) - caution * variance.sqrt()

        is_all = isinstance(rule, rules.Clause) and rule.needs_all
        return [rules.depth(each, of_side) for each in (rule.rules if is_all else [rule])]  # type: ignore[union-attr]

    def _of_the_space(self, X: Tensor) -> list[Tensor]:
        """Linear rows come one by one, equalities as two. Each is scaled by its size on the box."""
        found = []
        widths = self.space.box.double().diff(dim=0)[0]
        for constraint in self.space.constraints:
            for coefficients, limit, is_equality in constraint.linear:
                row = X.new_tensor(coefficients)
                slack = (limit - X @ row) / (row.abs() @ widths)
                found += [slack + 1e-9, 1e-9 - slack] if is_equality else [slack - 1e-9]
            if not constraint.is_linear:
                size = constraint.margin(self.space.bounds.double()).abs().clamp(1e-12, 1e12).max()
                margin = constraint.margin(X.flatten(end_dim=1)).view(X.shape[:2]) / size
                found.append(margin.clamp(-FARTHEST, FARTHEST) - 1e-7)
        return found


def with_slopes(
    function: Callable[[Tensor], Tensor], space: Space, X: Tensor, columns: list[int]
) -> tuple[Tensor, Tensor]:
    """Return a function's ``N x C`` values at designs, and its ``N x C x m`` slopes in some columns
    of the unit cube. It takes ``J x N x d`` designs."""
    U = space.to_unit(X)[:, columns]
    steps = torch.where(U > 0.5, -STEP, STEP + 0 * U)
    moved = X.repeat(len(columns) + 1, 1, 1)
    for k, j in enumerate(columns):
        ahead = space.to_unit(X)
        ahead[:, j] += steps[:, k]
        moved[k + 1, :, j] = space.from_unit(ahead)[:, j]
    values = function(moved)
    slopes = (values[1:] - values[:1]).permute(1, 2, 0) / steps.unsqueeze(1)
    return values[0], slopes.nan_to_num(0, 0, 0)
