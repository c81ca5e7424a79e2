"""A distribution of the inputs, in a space that may have whole, fixed and unordered ones."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_levelset._tensors import sobol
from botorch_levelset.integration import Distributions, Mapped, Measure, Sample
from botorch_levelset.integration.distribution import InputDistribution
from botorch_levelset.space.space import Space


@dataclass(frozen=True)
class Weighted:
    """The distribution covers the ordered inputs. Each value of a category is equally likely."""

    space: Space
    distribution: Any

    @property
    def _covered(self) -> list[int]:
        return self.space.where(lambda each: each.is_ordered)

    def _of_covered(self) -> InputDistribution:
        return InputDistribution.of(self.distribution, self.space.bounds[:, self._covered].double())

    def check(self) -> None:
        space = self.space
        if any(row.is_equality for each in space.constraints for row in each.linear):
            raise ValueError(
                "A distribution gives no weight to the points that keep an equality. Leave one of "
                "its inputs out, and compute it in the simulator."
            )
        for j, value in zip(self._covered, self._of_covered().median.tolist(), strict=True):
            lower, upper = space.parameters[j].limits
            if not lower <= value <= upper:
                raise ValueError(
                    "The bounds must hold most of the distribution, but the median of "
                    f"{space.names[j]!r} is {value:g}, outside ({lower:g}, {upper:g}). Check the "
                    "units and the order."
                )

    @property
    def of_codes(self) -> Distributions:
        """Its density at whole points, by which a local criterion weighs them."""
        if len(self._covered) == self.space.dim:
            return self.distribution
        return _Padded(self._of_covered(), self._covered, self.space.dim, in_cube=False)

    @property
    def measure(self) -> Distributions:
        if not self.space.discrete.any():
            return self.distribution
        return Mapped(_Padded(self._of_covered(), self._covered, self.space.dim), self._placed)

    def _placed(self, X: Tensor) -> Tensor:
        columns = zip(self.space.parameters, X.unbind(-1), strict=True)
        return torch.stack(
            [p.rounded(x) if p.is_ordered else p.quantile(x) for p, x in columns], -1
        )


@dataclass(frozen=True)
class _Padded:
    """A measure on some columns, with the rest uniform between 0 and 1, or else just flat."""

    measure: Measure
    columns: list[int]
    dim: int
    in_cube: bool = True

    def _filled(self, X: Tensor, seed: int) -> Tensor:
        # Columns of two Sobol sequences would be in step, so these come from later dimensions.
        U = sobol(len(X), X, seed, dim=X.shape[-1] + self.dim)[:, X.shape[-1] :]
        return U.index_copy(-1, X.new_tensor(self.columns).long(), X)

    def points(self, count: int, seed: int) -> Tensor:
        return self._filled(self.measure.points(count, seed), seed)

    def draw(self, count: int, seed: int) -> Sample:
        sample = self.measure.draw(count, seed)
        return Sample(self._filled(sample.X, seed), sample.weights)

    def _cut(self, X: Tensor, log_density: Tensor) -> Tensor:
        rest = X[:, [j for j in range(self.dim) if j not in self.columns and self.in_cube]]
        return log_density.where(((rest >= 0) & (rest <= 1)).all(-1), -torch.inf)

    def log_density(self, X: Tensor) -> Tensor:
        return self._cut(X, self.measure.log_density(X[:, self.columns]))

    def log_draw_density(self, X: Tensor) -> Tensor:
        return self._cut(X, self.measure.log_draw_density(X[:, self.columns]))
