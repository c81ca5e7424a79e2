"""The belief of a GP whose runs return the gradient with the value.

Values and slopes come point by point: ``f(x_1), d_1 f(x_1), ..., d_d f(x_1), f(x_2), ...``.
Slopes are taken in the transformed inputs, so that all have about the size of the values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_levelset.belief.base import Points
from botorch_levelset.belief.sites import Prior, SiteBelief, SiteFeatures
from botorch_levelset.kernels.slopes import SlopeCovariance
from botorch_levelset.utils.autograd import kept


def basis_with_slopes(prior: Prior, X: Tensor) -> Tensor | None:
    """Return the ``... x n (1 + d) x p`` values and slopes of the trend's basis."""
    if prior.basis is None:
        return None
    steps = prior.inputs.scale.unsqueeze(-1) * torch.eye(X.shape[-1], device=X.device)
    slopes = [
        torch.func.jvp(prior.basis, (X.contiguous(),), (step.expand_as(X).contiguous(),))[1]
        for step in steps.unbind(-2)
    ]
    return torch.stack([prior.basis(X), *slopes], dim=-2).flatten(-3, -2)


def block_diagonal(blocks: Tensor) -> Tensor:
    """Map ``... x n x k x k`` to ``... x n k x n k``."""
    return blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)


@dataclass(frozen=True)
class _WithSlopes(SiteFeatures):
    """The features of points that stand for their value and their gradient."""


@dataclass(frozen=True, kw_only=True, eq=False)
class GradientBelief(SiteBelief):
    """A `SiteBelief` in which each site, and each planned run, has ``1 + d`` outputs."""

    run_covariance: Callable[[Tensor], Tensor]  # ... x q x d inputs to ... x q x (1 + d) x (1 + d)

    @kept
    def _slopes(self) -> SlopeCovariance:
        return SlopeCovariance.of(self.prior.covariance)

    @property
    def width(self) -> int:
        return super().width * (1 + self.sites.shape[-1])

    def outputs(self, points: Points) -> Points:
        u = points.cache.u
        basis = basis_with_slopes(self.prior, points.X)
        cross = self._slopes.with_gradients(u, self.sites, both=True)
        variance, features = self._condition(u, cross, self._slopes.variances(u), basis)
        # No look-ahead reads the mean, so it has no offset.
        mean = self.prior.outcomes.scale * self._moved(cross, basis)
        return Points(points.X, mean, variance, _WithSlopes(**vars(features)))

    def output_noise(self, points: Points, replicates: Tensor | int) -> Tensor:
        count = replicates if isinstance(replicates, int) else replicates[..., None, None]
        return block_diagonal(self.run_covariance(points.X) / count)

    def _prior_covariance(self, first: SiteFeatures, second: SiteFeatures) -> Tensor:
        if isinstance(second, _WithSlopes):
            return self._slopes.with_gradients(first.u, second.u, isinstance(first, _WithSlopes))
        if isinstance(first, _WithSlopes):
            return self._slopes.with_gradients(second.u, first.u, both=False).mT
        return super()._prior_covariance(first, second)
