"""What runs will do to the variance, which is known before their outputs are.

After runs at ``X``, the covariance of ``z`` and ``z'`` falls by ``c(z, X) A^-1 c(X, z')``, where
``A = c(X, X) + diag(noise(X) / replicates)``.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.belief import Belief, Points
from botorch_levelset.inference.linalg import inner, noisy_cholesky, whiten


@dataclass(frozen=True)
class Runs:
    """A batch of planned runs, with the Cholesky factor of ``A``."""

    belief: Belief
    points: Points
    noise: Tensor  # ... x q: the variance of each point's average output
    root: Tensor  # ... x q x q

    @classmethod
    def at(cls, belief: Belief, X: Tensor, replicates: int) -> Self:
        points = belief.at(X)
        # Without the floor, a repeat of an exact run would divide rounding error by itself.
        noise = (belief.noise(points) / replicates).clamp_min(belief.resolution)
        if X.shape[-2] == 1:
            return cls(belief, points, noise, (points.variance + noise).sqrt().unsqueeze(-1))
        covariance = belief.covariance(points, points)
        covariance = covariance.diagonal_scatter(points.variance + noise, dim1=-2, dim2=-1)
        return cls(belief, points, noise, noisy_cholesky(covariance, torch.zeros_like(noise)))

    def variance_fall(self, targets: Points) -> Tensor:
        """Return ``c(z, X) A^-1 c(X, z)`` for each of the ``M`` targets, as ``... x M``."""
        cross = self.belief.covariance(self.points, targets)  # ... x q x M
        if cross.shape[-2] == 1:
            return (cross / self.root).square().squeeze(-2)
        return torch.linalg.solve_triangular(self.root, cross, upper=False).square().sum(-2)

    def variance_in_turn(self) -> Tensor:
        """Return the variance at each point, given the runs before it in the batch."""
        variance = self.points.variance - self.root.tril(-1).square().sum(-1)
        return variance.clamp_min(self.belief.least_variance)


class _Before(NamedTuple):
    points: Points
    explained: Tensor  # L^-1 c(X_pending, z), as rows


@dataclass(frozen=True, kw_only=True, eq=False)
class PendingBelief(Belief):
    """A belief with the covariance that it will have once some runs are in, and today's mean."""

    runs: Runs

    @classmethod
    def of(cls, belief: Belief, X: Tensor, replicates: int) -> Self:
        return cls(
            weights=belief.weights,
            train_X=belief.train_X,
            resolution=belief.resolution,
            law=belief.law,
            runs=Runs.at(belief, X, replicates),
        )

    @property
    def pending(self) -> int:
        return self.runs.points.X.shape[-2]

    def update(self, before: Points) -> Points:
        """Carry points over from the present belief."""
        explained = whiten(self.runs.root, self.runs.belief.covariance(before, self.runs.points))
        variance = (before.variance - explained.square().sum(-1)).clamp_min(self.least_variance)
        return Points(before.X, before.mean, variance, _Before(before, explained))

    def at(self, X: Tensor) -> Points:
        return self.update(self.runs.belief.at(X))

    def covariance(self, a: Points, b: Points) -> Tensor:
        before = self.runs.belief.covariance(a.cache.points, b.cache.points)
        return before - inner(a.cache.explained, b.cache.explained)

    def noise(self, points: Points) -> Tensor:
        return self.runs.belief.noise(points.cache.points)


def present(points: Points) -> Points:
    """Return the points as they are before any pending run."""
    return points.cache.points if isinstance(points.cache, _Before) else points
