"""Probability measures on the inputs, and weighted samples that stand for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self, TypeGuard, runtime_checkable

import torch
from torch import Tensor

from botorch_levelset.utils.checks import (
    check_device,
    check_finite,
    check_floating,
    check_nonnegative,
    check_points,
    shape_of,
)
from botorch_levelset.utils.tensors import sobol


@dataclass(frozen=True)
class Sample:
    """Points such that ``sum(weights * h(X))`` estimates the mean of ``h`` under a measure."""

    X: Tensor  # N x d, float64
    weights: Tensor  # N

    @classmethod
    def weighed(cls, X: Tensor, log_density: Tensor, log_intensity: Tensor) -> Self:
        """Weigh points that were drawn with that intensity, and drop those outside the support."""
        inside = log_density.isfinite()
        return cls(X[inside], (log_density - log_intensity)[inside].exp())

    @classmethod
    def given(cls, X: Tensor, weights: Tensor | None, like: Tensor | None) -> Self:
        """Check the user's integration points, and scale their weights to sum to one."""
        check_points("integration_points", X, like)
        if X.dim() != 2 or not len(X):
            raise ValueError(
                f"integration_points must have shape M x d with M >= 1, but has {shape_of(X)}."
            )
        check_finite("integration_points", X)
        if weights is None:
            weights = X.new_ones(len(X))
        check_floating("weights", weights)
        check_device("weights", weights, "integration_points", X.device)
        if weights.shape != (len(X),):
            raise ValueError(
                f"weights must have shape {len(X)}, one for each integration point, but has shape "
                f"{shape_of(weights)}."
            )
        check_nonnegative("weights", weights)
        if not weights.any():
            raise ValueError("weights must have a positive sum, but all of them are zero.")
        weights = weights.detach().double()
        return cls(X.detach().to(torch.float64, copy=True), weights / weights.sum())


@runtime_checkable
class Measure(Protocol):
    """A probability measure with a density."""

    def points(self, count: int, seed: int) -> Tensor:
        """Draw about ``count`` points that cover the whole measure."""

    def draw(self, count: int, seed: int) -> Sample:
        """Return such points with their weights."""

    def log_density(self, X: Tensor) -> Tensor:
        """Return the log density at ``N x d`` inputs: minus infinity outside the support."""

    def log_draw_density(self, X: Tensor) -> Tensor:
        """Return the log density that `points` draws from."""


@dataclass(frozen=True)
class Box:
    """The uniform measure on a box."""

    bounds: Tensor  # 2 x d

    @classmethod
    def unit(cls, like: Tensor) -> Self:
        """Return the unit cube, with the inputs and the device of ``like``."""
        return cls(like.new_tensor([[0], [1]], dtype=torch.float64).expand(2, like.shape[-1]))

    def to_unit(self, X: Tensor) -> Tensor:
        lower, upper = self.bounds.double()
        return (X - lower) / (upper - lower)

    def from_unit(self, U: Tensor) -> Tensor:
        lower, upper = self.bounds.double()
        return torch.lerp(lower, upper, U)

    def points(self, count: int, seed: int) -> Tensor:
        return self.from_unit(sobol(count, self.bounds, seed))

    # As the plainest of spaces.
    embedded = to_unit
    spread = points
    constraints = ()

    def nearest(self, X: Tensor) -> Tensor:
        return X

    def may_run(self, X: Tensor) -> Tensor:
        return torch.ones_like(X[..., 0], dtype=torch.bool)

    def draw(self, count: int, seed: int) -> Sample:
        X = self.points(count, seed)
        return Sample(X, X.new_full((count,), 1 / count))

    def log_density(self, X: Tensor) -> Tensor:
        lower, upper = self.bounds.double()
        inside = ((lower <= X) & (upper >= X)).all(-1)
        return torch.where(inside, -(upper - lower).log().sum(), -torch.inf)

    def log_draw_density(self, X: Tensor) -> Tensor:
        return self.log_density(X)


@dataclass(frozen=True)
class Mapped:
    """The measure of ``place(u)``, for ``u`` from another: inputs on a log scale, or whole ones.

    Integers have no density, so importance sampling takes place among the ``u``.
    """

    base: Measure
    place: Callable[[Tensor], Tensor]

    def points(self, count: int, seed: int) -> Tensor:
        return self.place(self.base.points(count, seed))

    def draw(self, count: int, seed: int) -> Sample:
        sample = self.base.draw(count, seed)
        return Sample(self.place(sample.X), sample.weights)


Domain = Measure | Mapped
"""What an integral is taken over."""


def is_domain(given: object) -> TypeGuard[Domain]:
    """Whether it is a measure already, and not a distribution as a user gives it."""
    return isinstance(given, Measure | Mapped)


def unmapped(domain: Domain) -> tuple[Measure, Callable[[Tensor], Tensor] | None]:
    """Return the measure that has a density, and the map from there to the inputs, if any."""
    return (domain.base, domain.place) if isinstance(domain, Mapped) else (domain, None)
