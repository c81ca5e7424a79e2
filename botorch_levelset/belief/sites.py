"""The fast path: a belief that reads the factorisation of a GP conditioned on sites."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset._tensors import folded
from botorch_levelset.belief.base import Belief, Points
from botorch_levelset.belief.transforms import Affine
from botorch_levelset.inference.factor import Solution
from botorch_levelset.inference.linalg import JITTER, inner, whiten
from botorch_levelset.kernels.covariance import Covariance


@dataclass(frozen=True)
class Prior:
    """``f(x) = offset + scale * (mean(u) + basis(x)^T beta + g(u))`` with ``u = inputs(x)``.

    ``g`` is a centred GP, ``beta`` has a flat prior, and ``outcomes`` holds the offset and scale.
    """

    inputs: Callable[[Tensor], Tensor]
    outcomes: Affine
    covariance: Covariance
    mean: Callable[[Tensor], Tensor] | None = None
    basis: Callable[[Tensor], Tensor] | None = None

    def between(self, A: Tensor, B: Tensor) -> Tensor:
        """Return the covariance of ``g`` between transformed inputs."""
        batch_dims = max(self.covariance.batch_dims, B.dim() - 2)
        return folded(lambda rows: self.covariance(rows, B), A, batch_dims)


@dataclass(frozen=True)
class ConstantNoise:
    """The same noise variance everywhere, in the user's units."""

    variance: Tensor  # batch x 1

    def __call__(self, points: Points) -> Tensor:
        return self.variance


class _Features(NamedTuple):
    """The posterior covariance is ``k(u, u') - removed . removed' + added . added'``."""

    u: Tensor
    removed: Tensor
    added: Tensor | None


@dataclass(frozen=True, kw_only=True, eq=False)
class SiteBelief(Belief):
    """A prior conditioned on Gaussian sites at the transformed inputs ``sites``."""

    prior: Prior
    sites: Tensor
    solution: Solution
    noise_model: Callable[[Points], Tensor]

    @classmethod
    def of(
        cls, prior: Prior, X: Tensor, solution: Solution, noise: Callable[[Points], Tensor]
    ) -> Self:
        """Make the belief of a single GP with sites at ``X``."""
        sites = prior.inputs(X)
        variance = prior.covariance.diagonal(sites).mean() * prior.outcomes.scale.square().mean()
        return cls(
            weights=X.new_ones(1),
            train_X=X,
            resolution=JITTER * variance.detach(),
            prior=prior,
            sites=sites,
            solution=solution,
            noise_model=noise,
        )

    def at(self, X: Tensor) -> Points:
        prior, solution, factor = self.prior, self.solution, self.solution.factor
        X = X.double()
        u = prior.inputs(X)
        cross = prior.between(u, self.sites)
        mean = inner(cross, solution.weights.unsqueeze(-2)).squeeze(-1)
        removed = whiten(factor.root, cross)
        added = None if factor.widening is None else inner(cross, factor.widening)
        if prior.mean is not None:
            mean = mean + prior.mean(u)
        if prior.basis is not None:
            assert added is not None
            assert solution.trend is not None
            assert solution.trend_root is not None
            basis = prior.basis(X)
            mean = mean + inner(basis, solution.trend.unsqueeze(-2)).squeeze(-1)
            added = added - inner(basis, solution.trend_root)

        variance = prior.covariance.diagonal(u) - torch.linalg.vecdot(removed, removed)
        if added is not None:
            variance = variance + torch.linalg.vecdot(added, added)
        scale = prior.outcomes.scale
        # At a noise-free site the difference above is rounding error, of either sign.
        variance = (scale.square() * variance).clamp_min(1e-3 * self.resolution)
        mean = torch.addcmul(prior.outcomes.offset, scale, mean)
        return Points(X, mean, variance.expand_as(mean), _Features(u, removed, added))

    def covariance(self, a: Points, b: Points) -> Tensor:
        first, second = a.cache, b.cache
        covariance = self.prior.between(first.u, second.u) - inner(first.removed, second.removed)
        if first.added is not None:
            covariance = covariance + inner(first.added, second.added)
        return self.prior.outcomes.scale.square().unsqueeze(-1) * covariance

    def noise(self, points: Points) -> Tensor:
        return self.noise_model(points).expand_as(points.mean)
