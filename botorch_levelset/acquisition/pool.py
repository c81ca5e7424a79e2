"""Candidates whose covariances with a criterion's integration points are kept from run to run.

A run, whether it is pending or has returned, takes a matrix of rank one from those covariances. So
ranking the candidates again needs no kernel and no solve with the sites.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._tensors import TINY
from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.acquisition.look_ahead import PendingBelief, planned_noise
from botorch_levelset.belief import Points
from botorch_levelset.belief.sites import SiteBelief


@dataclass(frozen=True)
class Pool:
    criterion: IntegratedCriterion
    points: Points  # P x N
    cross: Tensor  # P x N x M, before any pending run

    @classmethod
    @torch.no_grad()
    def of(cls, criterion: IntegratedCriterion, X: Tensor) -> Self:
        points = criterion.belief.at(X.unsqueeze(0))
        return cls(criterion, points, criterion.belief.covariance(points, criterion._present))

    @torch.no_grad()
    def given(self, model: Model) -> Self:
        """Carry all over to a model whose belief is this one's, `given` some more sites."""
        criterion, known = self.criterion.given(model), self.points.cache.removed.shape[-1]
        belief = criterion.belief
        assert isinstance(belief, SiteBelief)
        points = belief.carried(self.points)
        first, second = (each.cache.removed[..., known:] for each in (points, criterion._present))
        first = first * belief.variance_scale.unsqueeze(-1)
        cross = torch.baddbmm(self.cross, first, second.mT, alpha=-1)
        return replace(self, criterion=criterion, points=points, cross=cross)

    @torch.no_grad()
    def best(self, count: int, bonus: Tensor) -> tuple[Tensor, Tensor]:
        """Return that many candidates, the best first, with the criterion plus the bonus there.

        They are shortlisted as if each target's gain were linear in the fall of its variance, on
        the line through the gain from a run at the target itself. For `IMSE` that is exact.
        """
        criterion, points, cross = self.criterion, self.points, self.cross
        ahead, targets = criterion._ahead, criterion._targets
        if isinstance(ahead, PendingBelief):
            points = ahead.update(points)
            explained = points.cache.explained, targets.cache.explained.mT
            cross = torch.baddbmm(cross, *explained, alpha=-1)
        spread, own = (
            each.variance + planned_noise(ahead, each, criterion.replicates)
            for each in (points, targets)
        )
        most = targets.variance.square() / own
        slope = criterion._stakes.view_as(most) * criterion._share(targets, most, 1.0)
        squares = cross.square()
        rough = (squares @ (slope / most.clamp_min(TINY)).unsqueeze(-1))[..., 0] / spread
        rows = (rough.sum(0).clamp_min(TINY).log() + bonus).topk(min(count, len(bonus))).indices
        fall = (squares[:, rows] / spread[:, rows, None]).transpose(0, 1)
        heights = criterion._log_gain(fall.minimum(targets.variance), 1.0) + bonus[rows]
        heights, order = heights.sort(descending=True, stable=True)
        return self.points.X[0, rows[order]], heights
