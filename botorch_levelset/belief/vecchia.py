"""The belief of one GP at many sites, read from the neighbours of each point."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_levelset.belief.base import Points
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.belief.sites import SiteFeatures
from botorch_levelset.inference.linalg import inner
from botorch_levelset.inference.vecchia import Conditioned


@dataclass(frozen=True)
class _Shared(SiteFeatures):
    share: Tensor  # of the remainder's standard deviation, which the neighbours leave


@dataclass(frozen=True, kw_only=True, eq=False)
class VecchiaBelief(MixtureBelief):
    """A mixture of one particle, whose `solution` is that of the inducing points.

    Two points' remainders keep the correlation that they had before their neighbours were seen.
    That makes every covariance matrix valid, and is exact where neighbours tell little. Elsewhere
    it ties errors together over too long a range: a sum, such as a volume, seems less sure than it
    is, and a difference between near points more so.
    """

    conditioned: Conditioned
    neighbours: int

    @property
    def width(self) -> int:
        return 4 * len(self.conditioned.w) + self.neighbours

    def at(self, X: Tensor) -> Points:
        X = X.double()
        u = self.prior.inputs(X)
        shape = torch.broadcast_shapes(u.shape[:-1], (1, 1))
        mean, left, removed, added = (
            each.view(*shape, *each.shape[1:])
            for each in self.conditioned.at(u.flatten(end_dim=-2), self.neighbours)
        )
        left = left.clamp_min(self.least_variance)
        before = self.prior.covariance.diagonal(u) - torch.linalg.vecdot(removed, removed)
        features = _Shared(self.prior, u, removed, added, (left / before.maximum(left)).sqrt())
        mean = mean + 0 * u.sum(-1)  # A point that is not a number has neighbours all the same.
        return Points(X, mean, left + torch.linalg.vecdot(added, added), features)

    def _mean_at(self, X: Tensor) -> Tensor:
        return self.at(X).mean

    def covariance(self, a: Points, b: Points) -> Tensor:
        first = a.cache
        second = b.cache
        remainder = self._prior_covariance(first, second) - inner(first.removed, second.removed)
        shares = first.share.unsqueeze(-1) * second.share.unsqueeze(-2)
        return shares * remainder + inner(first.added, second.added)

    def left_out(self) -> Points:
        assert self.train_X is not None
        points = self.at(self.train_X[:1])
        mean, variance = self.conditioned.solved.left_out
        return Points(self.train_X, mean, variance, replace(points.cache, u=self.sites))
