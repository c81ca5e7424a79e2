"""The scores of a pool of candidates, kept up to date as runs are added.

A run at ``x`` takes ``a(z) a(z')`` from every covariance, with
``a = c(., x) / sqrt(c(x, x) + noise(x))``. So the scores of the whole pool follow each choice by a
few matrix-vector products. Nothing is factored, and nothing is read back from the device.
"""

import torch
from torch import Tensor

from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.acquisition.hints import LossIntegral
from botorch_levelset.acquisition.look_ahead import PlannedRuns, planned_noise, with_variance
from botorch_levelset.belief import Points
from botorch_levelset.utils.tensors import TINY, in_chunks

SHORTLIST = 16
"""An integrated criterion scores this many candidates exactly, at each choice."""
REFRESH = 16
"""Its linear stand-in is made afresh after this many choices."""


class PoolVariances:
    """The ``P x N`` posterior variances of the candidates, updated by rank one for each run."""

    def __init__(self, criterion: Criterion, points: Points, q: int) -> None:
        self.asked = criterion.ahead
        self.belief = self.asked.observed
        self.replicates = criterion.replicates
        self.points = points
        self.X = X = points.X[0]
        self.noise = planned_noise(self.belief, self.points, self.replicates)
        self.variance = self.points.variance.clone()
        self.count = 0
        self.steps = self.variance.new_empty(len(self.variance), q, len(X))

    def take(self, index: Tensor) -> Tensor:
        """Add a run, and return the ``P x 1`` standard deviation of its output."""
        earlier = self.steps[:, : self.count]
        column = self.belief.covariance(self.belief.at(self.X[None, index]), self.points)
        column = torch.baddbmm(column, earlier[..., index].mT, earlier, alpha=-1)[:, 0]
        spread = (self.variance[:, index] + self.noise[:, index]).sqrt()
        # Rounding must not let a run explain more than a variance has.
        limit = self.variance.sqrt()
        self.steps[:, self.count] = a = (column / spread).clamp(-limit, limit)
        self.variance = (self.variance - a.square()).clamp_min(self.belief.least_variance)
        self.count += 1
        return spread


class LocalRanking:
    """Ranks the pool by a criterion that scores each candidate by its own variance."""

    def __init__(self, criterion: Criterion, pool: PoolVariances) -> None:
        self.each = criterion.point_scores
        self.pool = pool
        # The whole pool as one batch, which needs no factor, as its variances are given.
        points = pool.belief.at(pool.X[None, None])
        self.runs = PlannedRuns(pool.belief, points, points, pool.noise[None], root=pool.noise[:0])

    def best(self, bonus: Tensor) -> Tensor:
        return (self.each(self.runs, self.pool.variance[None])[0] + bonus).argmax(0, keepdim=True)

    def take(self, index: Tensor) -> None:
        self.pool.take(index)


class IntegratedRanking:
    """Ranks the pool by ``sum_z slope(z) c(x, z)^2 / (c(x, x) + noise(x))``, and its top exactly.

    That stand-in takes each target's gain as linear in the fall of its variance, which for `IMSE`
    it is. A run with ``a`` at the candidates and ``b`` at the targets changes the sum by
    ``a^2 (slope b) . b - 2 a C (slope b)``, where ``C`` holds the ``P x N x M`` covariances.
    """

    def __init__(
        self, integral: LossIntegral, pool: PoolVariances, cross: Tensor | None = None
    ) -> None:
        """Score the pool once.

        ``cross`` is ``C``, if that is known. It is overwritten once many runs are taken.
        """
        belief = pool.belief
        targets = integral.targets
        self.integral = integral
        self.pool = pool
        self.log_weights = belief.weights.log().unsqueeze(-1) + integral.weights.log()
        self.variance = targets.variance.expand_as(self.log_weights)
        # A summary has no run of its own, so the most that one could do is to settle it.
        is_direct = pool.asked is belief
        self.noise = planned_noise(belief, targets, pool.replicates) if is_direct else 0.0

        def rows(X: Tensor) -> Tensor:
            return pool.asked.cross(belief.at(X.unsqueeze(0)), targets).transpose(0, 1)

        # As of the last refresh. The runs since then are held apart, so that a step only reads it.
        if cross is None:
            width = self.variance.numel() * pool.asked.nodes
            cross = in_chunks(rows, pool.X, width).transpose(0, 1)
        self.cross = cross
        self.b = self.variance.new_empty(len(self.variance), 0, len(integral.weights))
        self.trust = torch.zeros_like(pool.variance[0])  # log of exact / stand-in, when last seen
        self._refresh()

    @property
    def a(self) -> Tensor:
        """The runs since the last refresh, at the candidates, as ``b`` has them at the targets."""
        return self.pool.steps[:, self.pool.count - self.b.shape[1] : self.pool.count]

    def _gains(self, fall: Tensor) -> Tensor:
        """Map ``K x P x M`` falls to each target's part of the gain, in the refresh's unit."""
        targets = with_variance(self.integral.targets, self.variance)
        stakes = (self.log_weights + self.integral.log_loss(targets) - self.log_unit).exp()
        return stakes * self.integral.share(targets, fall, 1.0)

    def _refresh(self) -> None:
        for cross, a, b in zip(self.cross, self.a, self.b, strict=True):
            cross.addmm_(a.mT, b, alpha=-1)
        self.b, targets = self.b[:, :0], with_variance(self.integral.targets, self.variance)
        self.log_unit = (self.log_weights + self.integral.log_loss(targets)).logsumexp((0, 1))
        # The line meets the true gain at the largest fall: that from a run at the target itself.
        fall = self.variance.square() / (self.variance + self.noise)
        self.slope = self._gains(fall.unsqueeze(0))[0] / fall.clamp_min(TINY)
        self.sums = in_chunks(
            lambda rows: torch.einsum("npm,pm->np", rows.square(), self.slope),
            self.cross.transpose(0, 1),
            self.variance.numel(),
        ).mT

    def _rows(self, indices: Tensor) -> Tensor:
        return torch.baddbmm(self.cross[:, indices], self.a[..., indices].mT, self.b, alpha=-1)

    def best(self, bonus: Tensor) -> Tensor:
        rows, heights = self.shortlist(SHORTLIST, bonus)
        return rows[heights.argmax(0, keepdim=True)]

    def shortlist(self, count: int, bonus: Tensor) -> tuple[Tensor, Tensor]:
        """Return that many rows, and for each the log share of the loss it removes, plus bonus."""
        spread = self.pool.variance + self.pool.noise
        rough = (self.sums / spread).sum(0).clamp_min(TINY).log()
        top = (rough + self.trust + bonus).topk(min(count, len(bonus))).indices
        fall = (self._rows(top).square() / spread[:, top, None]).transpose(0, 1)
        exact = self._gains(fall.minimum(self.variance)).sum((1, 2)).clamp_min(TINY).log()
        self.trust[top] = (exact - rough[top]).clamp(-3, 3)
        return top, exact + bonus[top]

    def take(self, index: Tensor) -> None:
        row = self._rows(index)[:, 0]
        earlier = self.a
        limit = self.variance.sqrt()
        b = (row / self.pool.take(index)).clamp(-limit, limit)
        a = self.pool.steps[:, self.pool.count - 1]
        pull = (self.slope * b).unsqueeze(-2)
        direct = torch.stack(
            [cross @ each[0] for cross, each in zip(self.cross, pull, strict=True)]
        )
        along = direct - (pull @ self.b.mT @ earlier)[:, 0]
        self.sums = self.sums + a * (a * (pull @ b.unsqueeze(-1))[..., 0] - 2 * along)
        self.variance = (self.variance - b.square()).clamp_min(self.pool.asked.least_variance)
        self.b = torch.cat([self.b, b.unsqueeze(-2)], dim=-2)
        if self.b.shape[1] == REFRESH:
            self._refresh()
