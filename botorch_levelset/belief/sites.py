"""The fast path: a belief that reads the factorisation of a GP conditioned on sites."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from gpytorch.means import ConstantMean, Mean
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.belief.base import Belief, Level, Points
from botorch_levelset.belief.transforms import Affine, InputMap
from botorch_levelset.inference.factor import Factor, Solution
from botorch_levelset.inference.linalg import JITTER, dot, inner, noisy_cholesky, unwhiten, whiten
from botorch_levelset.kernels.covariance import Covariance
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.copies import frozen_copy
from botorch_levelset.utils.tensors import folded, in_chunks

SCREENED_FROM, SURE = 1000, 8.0
"""From so many sites on, a point that is this many standard deviations from a level is far."""


@dataclass(frozen=True)
class Prior:
    """A GP prior, with the transforms of its inputs and outputs.

    ``f(x) = offset + scale * (mean(u) + basis(x)^T beta + g(u))`` with ``u = inputs(x)``.

    ``g`` is a centred GP, ``beta`` has a flat prior, and ``outcomes`` holds the offset and scale.
    """

    inputs: InputMap
    outcomes: Affine
    covariance: Covariance
    mean: Callable[[Tensor], Tensor] | None = None
    basis: Callable[[Tensor], Tensor] | None = None

    def between(self, A: Tensor, B: Tensor) -> Tensor:
        """Return the covariance of ``g`` between transformed inputs."""
        return self.towards(B)(A)

    def towards(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        """Return `between` with its second argument fixed, for repeated use."""
        batch_dims = max(self.covariance.batch_dims, B.dim() - 2)
        return partial(folded, self.covariance.towards(B), batch_dims=batch_dims)


def frozen_mean(mean: Mean) -> Callable[[Tensor], Tensor]:
    """Return a prior mean that later changes to the module do not reach."""
    if type(mean) is ConstantMean:  # The usual one, at a tenth of the cost of calling a module.
        return _Constant(mean.constant.detach().double().clone().unsqueeze(-1))
    return frozen_copy(mean)


@dataclass(frozen=True)
class _Constant:
    value: Tensor  # batch x 1

    def __call__(self, u: Tensor) -> Tensor:
        return self.value


@dataclass(frozen=True)
class SiteFeatures:
    """What a `SiteBelief` caches about points, so that covariances are two products.

    The posterior covariance is ``k(u, u') - removed . removed' + added . added'``.
    """

    prior: Prior
    u: Tensor
    removed: Tensor
    added: Tensor | None

    @kept
    def prior_covariance(self) -> Callable[[Tensor], Tensor]:
        return self.prior.towards(self.u)


@dataclass(frozen=True, kw_only=True, eq=False)
class SiteBelief(Belief):
    """A prior conditioned on Gaussian sites at the transformed inputs ``sites``."""

    prior: Prior
    sites: Tensor
    to_sites: Callable[[Tensor], Tensor]
    solution: Solution
    noise_model: Callable[[Points], Tensor]
    variance_scale: Tensor  # batch x 1: takes the covariance to the user's units

    @classmethod
    def of(
        cls,
        prior: Prior,
        X: Tensor,
        solution: Solution,
        noise: Callable[[Points], Tensor],
        **fields: Any,
    ) -> Self:
        """Make the belief of a GP with sites at ``X``, or with ``weights`` of a batch of such."""
        sites = prior.inputs.of_runs(X)
        variance_scale = prior.outcomes.scale.square()
        variance = prior.covariance.diagonal(sites).mean() * variance_scale.mean()
        return cls(
            train_X=X,
            resolution=JITTER * variance.detach(),
            prior=prior,
            sites=sites,
            solution=solution,
            noise_model=noise,
            variance_scale=variance_scale,
            **{"weights": X.new_ones(1), "to_sites": prior.towards(sites), **fields},
        )

    @property
    def width(self) -> int:
        return len(self.weights) * self.solution.weights.shape[-1]

    def at(self, X: Tensor) -> Points:
        mean, u, cross, basis = self._located(X := X.double())
        variance, features = self._condition(u, cross, self.prior.covariance.diagonal(u), basis)
        return Points(X, mean, variance.expand_as(mean), features)

    def marginals_near(self, X: Tensor, levels: Sequence[Level]) -> tuple[Tensor, Tensor]:
        """The first quarter of the sites bounds the variance, for a sixteenth of the work."""
        count = self.solution.weights.shape[-1]
        if count < SCREENED_FROM or X.requires_grad or count != self.sites.shape[-2]:
            return self.marginals(X)
        head = self.solution.factor.root[..., : count // 4, : count // 4].contiguous()

        def bounded(chunk: Tensor) -> Tensor:
            mean, u, cross, basis = self._located(chunk.double().unsqueeze(0))
            variance = self._condition(u, cross, self.prior.covariance.diagonal(u), basis, head)[0]
            return torch.stack([mean.mT, variance.expand_as(mean).sqrt().mT], dim=-1)

        mean, std = in_chunks(bounded, X, self.width).unbind(-1)
        scores = torch.stack([(mean.mT - level).abs() / std.mT for level in levels])
        if len(rows := (scores.amin((0, 1)) < SURE).nonzero()[:, 0]):
            std = std.index_put((rows,), self.marginals(X[rows])[1])
        return mean, std

    def _mean_at(self, X: Tensor) -> Tensor:
        return self._located(X.double())[0]

    def _located(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Return the mean, the kernel's inputs, their covariance with the sites, and the basis."""
        prior = self.prior
        u = prior.inputs(X)
        basis = None if prior.basis is None else prior.basis(X)
        mean = self._moved(cross := self.to_sites(u), basis)
        if prior.mean is not None:
            mean = mean + prior.mean(u)
        return torch.addcmul(prior.outcomes.offset, prior.outcomes.scale, mean), u, cross, basis

    def _moved(self, cross: Tensor, basis: Tensor | None) -> Tensor:
        """Return what the sites and the trend add to the prior mean."""
        mean = dot(cross, self.solution.weights)
        if basis is None:
            return mean
        assert self.solution.trend is not None
        return mean + dot(basis, self.solution.trend)

    def _condition(
        self,
        u: Tensor,
        cross: Tensor,
        variance: Tensor,
        basis: Tensor | None,
        head: Tensor | None = None,
    ) -> tuple[Tensor, SiteFeatures]:
        """Return the posterior variance, from the prior ``variance`` and ``cross``.

        With the leading block ``head`` of the factor, only those sites remove any.
        """
        solution = self.solution
        factor = self.solution.factor
        root = factor.root if head is None else head
        removed = whiten(root, cross[..., : root.shape[-1]])
        added = None if factor.widening is None else inner(cross, factor.widening)
        if basis is not None:
            assert added is not None
            assert solution.trend_root is not None
            added = added - inner(basis, solution.trend_root)

        variance = variance - torch.linalg.vecdot(removed, removed)
        if added is not None:
            variance = variance + torch.linalg.vecdot(added, added)
        # At a noise-free site the difference above is rounding error, of either sign.
        variance = (self.variance_scale * variance).clamp_min(self.least_variance)
        return variance, SiteFeatures(self.prior, u, removed, added)

    def _prior_covariance(self, first: SiteFeatures, second: SiteFeatures) -> Tensor:
        return second.prior_covariance(first.u)

    def covariance(self, a: Points, b: Points) -> Tensor:
        first = a.cache
        second = b.cache
        covariance = self._prior_covariance(first, second) - inner(first.removed, second.removed)
        if first.added is not None:
            covariance = covariance + inner(first.added, second.added)
        return self.variance_scale.unsqueeze(-1) * covariance

    def noise(self, points: Points) -> Tensor:
        return self.noise_model(points).expand_as(points.mean)

    # Latent units. Here they are the user's, and a subclass may put a link between the two.

    def latent(self, y: Tensor) -> Tensor:
        """Map outputs to each particle's latent units."""
        return y

    def linked(self, f: Tensor) -> Tensor:
        """Map each particle's latent values to the units of the model's ``posterior``."""
        return f

    def scatter(self, points: Points) -> Tensor:
        """Return the squared scale of one run's noise, in latent units."""
        return self.noise(points) + self.resolution

    def sites_for_residuals(self) -> Points:
        """Return the predictions at the sites from which the runs' residuals are measured."""
        assert self.train_X is not None
        return self.at(self.train_X.unsqueeze(0))

    # More sites, for a prior with no trend and outcomes that are not transformed.

    def given(self, new: Points, y: Tensor, noise: Tensor) -> Self:
        """Observe ``y`` with that noise at ``1 x k x d`` points. The factor gains ``k`` rows."""
        solution = self.solution
        u = new.cache.u[0]
        removed = new.cache.removed
        assert self.train_X is not None
        assert solution.noise is not None
        assert solution.factor.widening is None
        noise = noise.maximum(JITTER * self.prior.covariance.diagonal(u))
        corner = noisy_cholesky(self.covariance(new, new) / self.variance_scale[..., None], noise)
        last = Factor(corner).solve(y - new.mean)
        first = solution.weights - unwhiten(solution.factor.root, last[:, None] @ removed)[:, 0]
        rows = pad(solution.factor.root, (0, len(u))), torch.cat([removed, corner], dim=-1)
        weights = torch.cat([first, last], -1)
        noise = torch.cat([solution.noise, noise], -1)
        sites = torch.cat([self.sites, u])
        return replace(
            self,
            train_X=torch.cat([self.train_X, new.X[0]]),
            sites=sites,
            to_sites=self.prior.towards(sites),
            solution=Solution(Factor(torch.cat(rows, dim=-2)), weights, noise=noise),
        )

    def carried(self, points: Points) -> Points:
        """Bring points up to date that were evaluated before some of the sites were `given`."""
        features = points.cache
        n = points.cache.removed.shape[-1]
        side, corner = self.solution.factor.root[..., n:, :].tensor_split([n], dim=-1)
        cross = features.prior_covariance(self.sites[None, n:]) - side @ features.removed.mT
        more = torch.linalg.solve_triangular(corner, cross, upper=False)
        mean = points.mean + (self.solution.weights[:, None, n:] @ corner @ more)[:, 0]
        variance = points.variance - self.variance_scale * more.square().sum(-2)
        carried = replace(features, removed=torch.cat([features.removed, more.mT], dim=-1))
        vars(carried)["prior_covariance"] = features.prior_covariance
        return Points(points.X, mean, variance.clamp_min(self.least_variance), carried)

    def carried_covariance(self, before: Tensor, a: Points, b: Points, sites: int) -> Tensor:
        first, second = (each.cache.removed[..., sites:] for each in (a, b))
        return torch.baddbmm(before, first * self.variance_scale.unsqueeze(-1), second.mT, alpha=-1)


def site_belief(belief: Belief) -> SiteBelief | None:
    """Return the belief if it is a prior with Gaussian sites, and not just a model's posterior."""
    return belief if isinstance(belief, SiteBelief) else None
