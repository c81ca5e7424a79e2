"""Candidates whose covariances with a criterion's integration points are kept from run to run.

A run, whether it is pending or has returned, takes a matrix of rank one from those covariances. So
ranking the candidates again needs no kernel and no solve with the sites.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.belief import Points
from botorch_levelset.search.ranking import IntegratedRanking, PoolVariances


@dataclass(frozen=True)
class KeptPool:
    criterion: IntegratedCriterion
    points: Points  # P x N
    cross: Tensor  # P x N x M, before any pending run

    @classmethod
    @torch.no_grad()
    def of(cls, criterion: IntegratedCriterion, X: Tensor) -> Self:
        points = criterion.belief.observed.at(X.unsqueeze(0))
        return cls(criterion, points, criterion.belief.cross(points, criterion.targets_now))

    @torch.no_grad()
    def given(self, model: Model) -> Self:
        """Update the pool for a model whose belief is this one's, `given` some more sites."""
        criterion = self.criterion.given(model)
        belief = criterion.belief
        sites = self.points.cache.removed.shape[-1]
        points = belief.carried(self.points)
        cross = belief.carried_covariance(self.cross, points, criterion.targets_now, sites)
        return replace(self, criterion=criterion, points=points, cross=cross)

    @torch.no_grad()
    def best(self, count: int, bonus: Tensor) -> tuple[Tensor, Tensor]:
        """Return that many candidates, the best first, with the criterion plus the bonus there."""
        criterion = self.criterion
        points = self.points
        cross = self.cross
        integral = criterion.loss_integral(runs=1, most=len(criterion.weights))
        if criterion.pending_belief is not None:
            points = criterion.pending_belief.observed.update(points)
            explained = points.cache.explained, integral.targets.cache.explained.mT
            cross = torch.baddbmm(cross, *explained, alpha=-1)
        ranking = IntegratedRanking(integral, PoolVariances(criterion, points, q=0), cross)
        rows, heights = ranking.shortlist(count, bonus)
        heights, order = (heights + criterion.log_loss).sort(descending=True, stable=True)
        return self.points.X[0, rows[order]], heights
