"""The inputs of a study, and the rows that users tell it."""

import reprlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from botorch_levelset._checks import check_bounds, check_device, check_finite, shape_of
from botorch_levelset._tensors import exact_distances
from botorch_levelset.integration.distribution import Distributions, InputDistribution
from botorch_levelset.models.data import check_gradients

Bounds = Tensor | Mapping[str, Sequence[float]]

SAME_POINT = 1e-2
"""A told point answers an asked one if no input differs by more than this share of its range."""


@dataclass(frozen=True)
class Space:
    """A box with named inputs. Its dtype and device are those of the whole study."""

    names: tuple[str, ...]
    bounds: Tensor  # 2 x d

    @classmethod
    def of(cls, bounds: Bounds) -> Self:
        if not isinstance(bounds, Mapping):
            check_bounds(bounds)
            return cls(tuple(f"x{axis}" for axis in range(len(bounds.T))), bounds.detach().clone())
        ranges = []
        for name, limits in bounds.items():
            try:
                lower, upper = map(float, limits)
            except (TypeError, ValueError):
                raise ValueError(
                    f"The bounds of {name!r} must be a pair (lower, upper), but are {limits!r}."
                ) from None
            ranges.append((lower, upper))
        box = torch.tensor(ranges, dtype=torch.float64, device="cpu").view(-1, 2).T.contiguous()
        check_bounds(box, names=tuple(bounds))
        return cls(tuple(bounds), box)

    @property
    def dim(self) -> int:
        return len(self.names)

    def from_unit(self, U: Tensor) -> Tensor:
        lower, upper = self.bounds.to(U)
        return torch.lerp(lower, upper, U)

    def to_unit(self, X: Tensor) -> Tensor:
        lower, upper = self.bounds.to(X)
        return (X - lower) / (upper - lower)

    def check_covers(self, distribution: Distributions) -> None:
        median = InputDistribution.of(distribution, self.bounds.double()).median
        for name, value, (lower, upper) in zip(self.names, median, self.bounds.T, strict=True):
            if not lower <= value <= upper:
                raise ValueError(
                    f"The bounds must hold most of the distribution, but the median of {name!r} is "
                    f"{value:g}, outside ({lower:g}, {upper:g}). Check the units and the order."
                )

    def points(self, X: Any, name: str = "X") -> Tensor:
        """Check one point or several, and return them as ``n x d``."""
        X = self._tensor(name, X)
        if X.shape == (self.dim,):
            X = X.unsqueeze(0)
        if X.dim() != 2 or X.shape[-1] != self.dim:
            raise ValueError(
                f"{name} must have shape n x {self.dim}, one row for each run, but has shape "
                f"{shape_of(X)}."
            )
        check_finite(name, X)
        return X

    def rows(self, X: Any, Y: Any) -> tuple[Tensor, Tensor]:
        """Check results, and return them as ``n x d`` and ``n x 1``."""
        X, Y = self.points(X), self._tensor("Y", Y)
        if Y.numel() != len(X) or Y.shape not in ((), (len(X),), (len(X), 1)):
            raise ValueError(
                f"Y must hold one output for each of the {len(X)} row(s) of X, but has shape "
                f"{shape_of(Y)}."
            )
        check_finite("Y", Y)
        outside = (self.to_unit(X) - 0.5).abs() > 0.5 + SAME_POINT
        if outside.any():
            name = self.names[int(outside.any(0).nonzero()[0])]
            warnings.warn(
                f"{int(outside.any(-1).sum())} run(s) are outside the bounds, of {name!r} for one, "
                f"and are kept. Check the units, and that the columns are {self.names}.",
                InputDataWarning,
                stacklevel=3,
            )
        return X, Y.reshape(-1, 1)

    def gradients(self, grad: Any, X: Tensor) -> Tensor:
        """Check the gradients of the runs at ``n x d`` inputs."""
        grad = self._tensor("grad", grad)
        grad = grad.view(1, -1) if grad.dim() < 2 and len(X) == 1 else grad
        check_gradients("grad", grad, X)
        return grad

    def _tensor(self, name: str, values: Any) -> Tensor:
        if isinstance(values, Tensor):
            check_device(name, values, "the study", self.bounds.device)
            return values.detach().to(self.bounds)
        try:
            if isinstance(values, list | tuple):
                values = [row.tolist() if isinstance(row, Tensor) else row for row in values]
            return self.bounds.new_tensor(np.array(values, dtype=float, order="C"))
        except (TypeError, ValueError) as error:
            found = reprlib.repr(values)
            raise TypeError(f"{name} must be an array of numbers, but is {found}.") from error

    def distances(self, A: Tensor, B: Tensor) -> Tensor:
        """Return the distances between points, in the unit cube."""
        return exact_distances(self.to_unit(A), self.to_unit(B))

    def without(self, asked: Tensor, told: Tensor) -> Tensor:
        """Return the asked points that remain when each told one has answered its nearest."""
        for row in told:
            if not len(asked):
                break
            gap, nearest = (self.to_unit(asked) - self.to_unit(row)).abs().amax(-1).min(0)
            if gap <= SAME_POINT:
                asked = torch.cat([asked[:nearest], asked[nearest + 1 :]])
        return asked
