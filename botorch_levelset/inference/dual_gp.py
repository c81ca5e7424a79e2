"""The posterior density of two GPs, for the mean and for the log noise (Huang and Wong, 2.1).

A position is a row of unconstrained hyperparameters, then one ``z`` for each site. The log noise
is ``v = noise_mean + L z``, where ``L L^T`` is its prior covariance. So ``z`` is standard normal
under the prior, and a new site adds one entry to it without moving the other sites' noise.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, Transform, biject_to, constraints

from botorch_levelset.inference.linalg import JITTER, log_diagonal, times, whiten
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.kernels.covariance import RadialCovariance
from botorch_levelset.kernels.profiles import Profile
from botorch_levelset.utils.autograd import kept, with_gradients
from botorch_levelset.utils.tensors import chunk_elements

LogDensity = Callable[[Tensor], Tensor]
"""Maps ``P x D`` positions to ``P`` values, minus infinity where it cannot be computed."""

NUGGET = 1e-6
"""Added to the log noise's correlation matrix, which is often singular."""


@dataclass(frozen=True)
class DualSites:
    """Rows merged by input, each with a weight: a power on its likelihood."""

    count: Tensor  # n
    mean: Tensor  # n
    scatter: Tensor  # n


@dataclass(frozen=True)
class DualGP:
    """A zero-mean GP whose log noise is a second GP, or a constant if that has no priors."""

    profile: Profile
    priors: Mapping[str, Distribution]  # each with a batch shape of (1,) or (d,)
    inputs: Tensor  # n x d
    replicates: Replicates
    y: Tensor  # N

    @property
    def latent(self) -> bool:
        return "noise_outputscale" in self.priors

    @kept
    def _sizes(self) -> list[int]:
        return [prior.batch_shape[0] for prior in self.priors.values()]

    @kept
    def _transforms(self) -> list[Transform]:
        # For the half line, biject_to composes the exponential with a slow identity.
        half_lines = constraints.positive, constraints.nonnegative
        supports = [prior.support for prior in self.priors.values()]
        return [ExpTransform() if each in half_lines else biject_to(each) for each in supports]

    @property
    def hyper_count(self) -> int:
        return sum(self._sizes)

    def draw(self, count: int) -> Tensor:
        """Draw positions from the prior."""
        pairs = zip(self.priors.values(), self._transforms, strict=True)
        raw = [transform.inv(prior.sample((count,)).double()) for prior, transform in pairs]
        return self.extended(torch.cat(raw, dim=-1).clamp(-200, 200).to(self.y))

    def extended(self, positions: Tensor) -> Tensor:
        """Draw the noise of the sites that the positions do not cover yet, given the others'."""
        missing = self.hyper_count + self.latent * len(self.inputs) - positions.shape[-1]
        return torch.cat([positions, positions.new_empty(len(positions), missing).normal_()], -1)

    def at_sites(self, sites: Tensor) -> Self:
        """Return the model of those sites' rows alone, with sites and rows in that order."""
        rank = torch.full_like(self.replicates.first_row, len(sites))
        rank[sites] = torch.arange(len(sites), device=sites.device)
        ranks, rows = rank[self.replicates.site].sort(stable=True)
        kept = ranks < len(sites)
        groups = Replicates.find(ranks[kept, None].double())
        return replace(self, inputs=self.inputs[sites], replicates=groups, y=self.y[rows[kept]])

    def from_order(self, sites: Tensor, positions: Tensor) -> Tensor:
        """Turn positions of the model `at_sites`, for all of them, into this one's."""
        if not self.latent:
            return positions
        theta = self.hyperparameters(positions)
        raw, z = positions.tensor_split([self.hyper_count], dim=-1)
        v = times(self.at_sites(sites).noise_root(theta), z)[:, sites.argsort()]
        return torch.cat([raw, whiten(self.noise_root(theta), v.unsqueeze(-2))[:, 0]], -1)

    def hyperparameters(self, positions: Tensor) -> dict[str, Tensor]:
        raw = positions[:, : self.hyper_count].split(self._sizes, dim=-1)
        return {
            name: transform(each)
            for name, transform, each in zip(self.priors, self._transforms, raw, strict=True)
        }

    def covariance(self, theta: Mapping[str, Tensor], prefix: str = "") -> RadialCovariance:
        lengthscale = theta[f"{prefix}lengthscale"]
        variance = theta[f"{prefix}outputscale"]
        return RadialCovariance(self.profile, lengthscale.unsqueeze(-2), variance.unsqueeze(-1))

    @kept
    def _gaps(self) -> Tensor:
        """The ``d x n^2`` squared differences between the sites."""
        return (self.inputs.T.unsqueeze(-1) - self.inputs.T.unsqueeze(-2)).square().flatten(1)

    @kept
    def _identity(self) -> Tensor:
        return torch.eye(len(self.inputs), dtype=torch.float64, device=self.y.device)

    def _root(self, lengthscale: Tensor, nugget: Tensor | float) -> tuple[Tensor, Tensor]:
        """Factor the correlation matrix plus a diagonal, and return the profile's slopes too.

        A particle that fails gets NaN, and leaves the others alone.
        """
        n = len(self.inputs)
        correlation, slope = self.profile((lengthscale**-2 @ self._gaps).view(-1, n, n))
        # The slope may be the same tensor, but its diagonal only ever meets gaps of zero.
        correlation.diagonal(dim1=-2, dim2=-1).add_(nugget)
        root, failed = torch.linalg.cholesky_ex(correlation.mT)
        root[:, 0, 0].masked_fill_(failed > 0, math.nan)
        return root, slope

    def _in_lengthscale(self, in_correlation: Tensor, slope: Tensor, lengthscale: Tensor) -> Tensor:
        return in_correlation.mul_(slope).flatten(1) @ self._gaps.T / lengthscale**3

    def noise_root(self, theta: Mapping[str, Tensor]) -> Tensor:
        """Return ``L``."""
        root, _ = self._root(theta["noise_lengthscale"], NUGGET)
        return root * theta["noise_outputscale"].sqrt().unsqueeze(-1)

    def log_noise(self, theta: Mapping[str, Tensor], positions: Tensor) -> Tensor:
        if not self.latent:
            return theta["noise_mean"].expand(-1, len(self.inputs))
        return theta["noise_mean"] + times(self.noise_root(theta), positions[:, self.hyper_count :])

    def sites(self, known: int = 0, power: float = 1.0) -> DualSites:
        """Merge the rows. Those after the first ``known`` count with the weight ``power``."""
        weights = torch.ones_like(self.y)
        merge = self.replicates
        weights[known:] = max(power, 1e-15)
        count = merge.sum(weights)
        mean = merge.sum(weights * self.y) / count
        return DualSites(count, mean, merge.sum(weights * (self.y - merge.spread(mean)).square()))

    def log_density(self, positions: Tensor, sites: DualSites) -> Tensor:
        """Return the log prior plus the log likelihood, with the mean integrated out."""
        sane = (positions.detach().abs() < 230).all(-1, keepdim=True)  # A trajectory can blow up.
        positions = positions.where(sane, 0)
        theta = self.hyperparameters(positions)
        raw = positions[:, : self.hyper_count].split(self._sizes, dim=-1)
        z = positions[:, self.hyper_count :]
        terms = [z.square() / -2]
        for (name, prior), transform, x in zip(
            self.priors.items(), self._transforms, raw, strict=True
        ):
            terms += [prior.log_prob(theta[name]), transform.log_abs_det_jacobian(x, theta[name])]
        variables = {**theta, "z": z}
        value, slopes = self._in_cache(variables, sites, positions.requires_grad)
        value = with_gradients(value, *((variables[name], slope) for name, slope in slopes.items()))
        total = torch.cat(terms, dim=-1).sum(-1) + value
        return total.where(sane[:, 0] & total.isfinite(), -math.inf)

    @torch.no_grad()
    def _in_cache(
        self, theta: Mapping[str, Tensor], sites: DualSites, with_slopes: bool
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return `_log_likelihood`, by so few particles at a time that their matrices stay near."""
        names = [name for name in theta if with_slopes and theta[name].numel()]

        def evaluate(rows: Tensor) -> Tensor:
            own = {name: each[rows] for name, each in theta.items()}
            value, slopes = self._log_likelihood(own, sites, with_slopes)
            return torch.cat([value.unsqueeze(-1), *(slopes[name] for name in names)], -1)

        rows = torch.arange(len(theta["z"]), device=self.y.device)
        size = max(chunk_elements(rows.device) // len(self.inputs) ** 2, 4)
        found = torch.cat([*map(evaluate, rows.split(size))])
        value, *slopes = found.split([1, *(theta[name].shape[-1] for name in names)], -1)
        return value[:, 0], dict(zip(names, slopes, strict=True))

    def _log_likelihood(
        self, theta: Mapping[str, Tensor], sites: DualSites, with_slopes: bool
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return ``log N(averages; 0, outputscale A)`` plus the scatter's term, and its slopes.

        ``A`` is the correlation matrix plus ``diag(exp(v) / (count outputscale))``. A sampler
        spends nearly all its time here, and autograd would take twice as long.
        """
        solve = partial(torch.linalg.solve_triangular, upper=False)
        variance = theta["outputscale"]
        v = theta["noise_mean"].expand(-1, len(self.inputs))
        if self.latent:
            noise_root, noise_slope = self._root(theta["noise_lengthscale"], NUGGET)
            spread = theta["noise_outputscale"].sqrt()
            v = v + spread * (noise_root @ theta["z"].unsqueeze(-1))[..., 0]
        noise = v.exp()
        nugget = noise / (sites.count * variance)
        root, slope = self._root(theta["lengthscale"], nugget + JITTER)
        white = solve(root, (sites.mean * variance.rsqrt()).unsqueeze(-1))
        by_site = (
            (white[..., 0].square() + variance.log() + sites.count.log())
            + ((sites.count - 1) * v + sites.scatter / noise)
            + math.log(math.tau) * sites.count
        )
        value = by_site.sum(-1) / -2 - log_diagonal(root)
        if not with_slopes:
            return value, {}

        a = solve(root.mT, white, upper=True)
        in_A = torch.cholesky_inverse(root).mT.addcmul_(a, a.mT, value=-1).mul_(-0.5)
        in_log_nugget = in_A.diagonal(dim1=-2, dim2=-1) * nugget
        in_v = in_log_nugget + (sites.scatter / noise - (sites.count - 1)) / 2
        in_log_variance = (white[..., 0].square() - 1) / 2 - in_log_nugget
        slopes = {
            "noise_mean": in_v.sum(-1, keepdim=True),
            "outputscale": in_log_variance.sum(-1, keepdim=True) / variance,
            "lengthscale": self._in_lengthscale(in_A, slope, theta["lengthscale"]),
        }
        if self.latent:
            in_z = spread * (noise_root.mT @ in_v.unsqueeze(-1))[..., 0]
            # Back through the factor: L^-T T L^-1, where T is the lower triangle of in_z z^T with
            # half its diagonal. As that has rank one, T L^-1 is a running sum.
            inverse = solve(noise_root, self._identity)
            columns = inverse.mT * theta["z"].unsqueeze(-2)
            columns = columns.cumsum(-1).sub_(columns, alpha=0.5).mul_(in_z.unsqueeze(-2))
            slopes |= {
                "z": in_z,
                "noise_outputscale": (in_z * theta["z"]).sum(-1, keepdim=True) / (2 * spread**2),
                "noise_lengthscale": self._in_lengthscale(
                    solve(noise_root, columns, left=False), noise_slope, theta["noise_lengthscale"]
                ),
            }
        return value, slopes
