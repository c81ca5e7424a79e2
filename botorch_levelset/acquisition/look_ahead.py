"""What runs will do to the variance, which is known before their outputs are.

After runs at ``X``, the covariance of ``z`` and ``z'`` falls by ``c(z, X) A^-1 c(X, z')``, where
``A = c(X, X) + diag(noise(X) / replicates)``. Where a run returns its gradient too, ``X``
stands for all its outputs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.law import inflation_after
from botorch_levelset.inference.linalg import inner, noisy_cholesky, steady_cholesky, whiten

Replication = int | Callable[[Tensor], Tensor]
"""How many times a point is run: a count, or a function of the noise variance there."""


def _count(belief: Belief, points: Points, replicates: Replication) -> Tensor | int:
    return replicates(belief.user_noise(points)) if callable(replicates) else replicates


def planned_noise(belief: Belief, points: Points, replicates: Replication) -> Tensor:
    """Return the variance of the average of each point's runs."""
    # Without the floor, a repeat of an exact run would divide rounding error by itself.
    return (belief.noise(points) / _count(belief, points, replicates)).clamp_min(belief.resolution)


@dataclass(frozen=True)
class PlannedRuns:
    """A batch of ``q`` planned runs with ``k`` outputs each, and the Cholesky factor of ``A``.

    The points are those of what ``belief`` has `observed`.
    """

    belief: Belief
    points: Points
    outputs: Points
    noise: Tensor  # ... x q: the variance of each point's average value
    root: Tensor  # ... x q k x q k

    @classmethod
    def at(cls, asked: Belief, X: Tensor, replicates: Replication, once: bool = False) -> Self:
        """Runs that are planned only ``once`` are worth a check of their factor."""
        belief = asked.observed
        points = belief.at(X)
        outputs = belief.outputs(points)
        noise = planned_noise(belief, points, replicates)
        if outputs.mean.shape[-1] == 1:
            return cls(asked, points, points, noise, (points.variance + noise).sqrt().unsqueeze(-1))
        A = belief.covariance(outputs, outputs)
        diagonal = noise
        if outputs is not points:
            joint = belief.output_noise(points, _count(belief, points, replicates))
            A = A + joint
            diagonal = joint.diagonal(dim1=-2, dim2=-1).clamp_min(belief.resolution)
        A = A.diagonal_scatter(outputs.variance + diagonal, dim1=-2, dim2=-1)
        root = noisy_cholesky(A, 0 * diagonal) if once else steady_cholesky(A, belief.resolution)
        return cls(asked, points, outputs, noise, root)

    def explained(self, targets: Points) -> Tensor:
        """Return ``L^-1 c(X, z)`` for each of the ``M`` targets, as ``... x q k x M``."""
        cross = self.belief.cross(self.outputs, targets)
        if cross.shape[-2] == 1:
            return cross / self.root
        return torch.linalg.solve_triangular(self.root, cross, upper=False)

    def variance_fall(self, targets: Points) -> Tensor:
        """Return ``c(z, X) A^-1 c(X, z)`` for each target, as ``... x M``."""
        squares = self.explained(targets).square()
        return squares.squeeze(-2) if squares.shape[-2] == 1 else squares.sum(-2)

    @cached_property
    def _falls(self) -> Tensor:
        """Entry ``i, j`` is what run ``i`` takes from the variance at point ``j``, in its turn."""
        q = self.noise.shape[-1]
        return self.explained(self.points).square().unflatten(-2, (q, -1)).sum(-2)

    def variance_in_turn(self) -> Tensor:
        """Return the variance at each point, given the runs before it in the batch."""
        falls = self.root.mT.square() if self.outputs is self.points else self._falls
        return (self.points.variance - falls.triu(1).sum(-2)).clamp_min(self.belief.least_variance)

    def share_left(self, variance: Tensor) -> Tensor:
        """Return the share of that variance that the point's own run leaves."""
        if self.outputs is self.points:
            return self.noise / (variance + self.noise)
        return (1 - self._falls.diagonal(dim1=-2, dim2=-1) / variance).clamp_min(1e-12)


class _Before(NamedTuple):
    points: Points
    explained: Tensor  # L^-1 c(X_pending, z), as rows


@dataclass(frozen=True, kw_only=True, eq=False)
class PendingBelief(Belief):
    """A belief with the covariance that it will have once some runs are in, and today's mean."""

    runs: PlannedRuns
    scale: float  # the inflation that they bring

    @classmethod
    def of(cls, belief: Belief, X: Tensor, replicates: Replication) -> Self:
        return cls(
            scale=1.0
            if callable(replicates)
            else inflation_after(belief.law, belief.inflation, len(X) * replicates),
            weights=belief.weights,
            train_X=belief.train_X,
            resolution=belief.resolution,
            law=belief.law,
            runs=PlannedRuns.at(belief, X, replicates, once=True),
        )

    @property
    def pending(self) -> int:
        return self.runs.points.X.shape[-2]

    @property
    def nodes(self) -> int:
        return self.runs.belief.nodes

    def update(self, before: Points) -> Points:
        """Carry points over from the present belief."""
        belief, outputs = self.runs.belief, self.runs.outputs
        is_direct = belief.observed is belief  # The second argument is the one that is prepared.
        cross = (
            belief.covariance(before, outputs) if is_direct else belief.cross(outputs, before).mT
        )
        explained = whiten(self.runs.root, cross)
        variance = (before.variance - explained.square().sum(-1)).clamp_min(self.least_variance)
        return Points(before.X, before.mean, self._scaled(variance), _Before(before, explained))

    def _scaled(self, variance: Tensor) -> Tensor:
        return variance if self.scale == 1 else self.scale * variance

    def at(self, X: Tensor) -> Points:
        return self.update(self.runs.belief.at(X))

    def covariance(self, a: Points, b: Points) -> Tensor:
        before = self.runs.belief.covariance(a.cache.points, b.cache.points)
        return self._scaled(before - inner(a.cache.explained, b.cache.explained))

    @property
    def observed(self) -> Self:
        return self if self.runs.belief.observed is self.runs.belief else self._observed

    @cached_property
    def _observed(self) -> Self:
        source = self.runs.belief.observed
        runs = replace(self.runs, belief=source)
        return replace(self, runs=runs, train_X=source.train_X, resolution=source.resolution)

    def cross(self, runs: Points, targets: Points) -> Tensor:
        before = self.runs.belief.cross(runs.cache.points, targets.cache.points)
        return self._scaled(before - inner(runs.cache.explained, targets.cache.explained))

    def outputs(self, points: Points) -> Points:
        outputs = self.runs.belief.outputs(points.cache.points)
        return points if outputs is points.cache.points else self.update(outputs)

    def output_noise(self, points: Points, replicates: Tensor | int) -> Tensor:
        return self.runs.belief.output_noise(points.cache.points, replicates)

    def noise(self, points: Points) -> Tensor:
        return self._scaled(self.runs.belief.noise(points.cache.points))

    def user_noise(self, points: Points) -> Tensor:
        return self.runs.belief.user_noise(points.cache.points)


def present(points: Points) -> Points:
    """Return the points as they are before any pending run."""
    return points.cache.points if isinstance(points.cache, _Before) else points


def with_variance(points: Points, variance: Tensor) -> Points:
    """Return the points as further pending runs leave them, for scores that need no covariance."""
    return Points(points.X, points.mean, variance, _Before(present(points), variance[..., :0]))
