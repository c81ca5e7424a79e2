"""Monotonicity by virtual observations of a slope's sign (Riihimäki and Vehtari 2010).

The virtual points are not state. Each belief places them afresh, so they follow from the data and
the hyperparameters alone.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Normalize
from torch import Tensor
from torch.nn.functional import one_hot

from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.inference import ep, exact
from botorch_levelset.inference.factor import Solution
from botorch_levelset.kernels.slopes import SlopeCovariance, Slopes, check_differentiable
from botorch_levelset.kernels.trend import constant_basis
from botorch_levelset.models.base import SiteGP
from botorch_levelset.utils.tensors import joined, sobol_to_the_faces

SLACK = 1e-12
"""The paper's ``eta^2``: how far a slope, in the model's units, may be on the wrong side."""

MARGIN = 0.8
"""A slope is in violation if its mean is not this many standard deviations on the right side.

A virtual observation leaves it at one at least, so a larger margin could never be met.
"""

CANDIDATES, MAX_ROUNDS, MAX_VIRTUAL = 1024, 16, 300


@dataclass(frozen=True)
class JointPrior:
    """The Gaussian regression on values and slopes that EP ends in."""

    K: Tensor
    noise: Tensor
    y: Tensor
    basis: Tensor | None
    sites: ep.Sites

    def solve(self) -> Solution:
        return exact.solve(self.K, self.noise, self.y, self.basis)


@dataclass(frozen=True)
class _ToSites:
    """The prior covariance of values with the sites, and then with the virtual slopes."""

    values: Callable[[Tensor], Tensor]
    covariance: SlopeCovariance
    virtual: Slopes

    def __call__(self, u: Tensor) -> Tensor:
        return joined([self.values(u), self.covariance.with_values(u, self.virtual)], dim=-1)


def slopes_of_basis(prior: Prior, slopes: Slopes) -> Tensor | None:
    """Return those of the trend's basis functions, by central differences."""
    if (basis := prior.basis) is None:
        return None
    if basis is constant_basis:
        return torch.zeros_like(slopes.points[..., :1])
    inputs = prior.inputs
    step = 1e-3 * one_hot(slopes.axes, slopes.points.shape[-1]).double()
    ahead, behind = (
        basis(inputs.offset + inputs.scale * (slopes.points + s)) for s in (step, -step)
    )
    return (ahead - behind) / 2e-3


class MonotoneSiteGP(SiteGP):
    """Adds slope constraints to a model, which supplies `_joint`."""

    def _constrain(self, directions: Mapping[int, int]) -> None:
        d = self.data.X.shape[-1]
        if not isinstance(directions, Mapping) or not directions:
            raise ValueError(
                "directions must map the index of each monotone input to +1 (rising) or -1 "
                f"(falling), such as {{0: +1}}, but is {directions!r}."
            )
        for axis, sign in directions.items():
            if not isinstance(axis, Integral) or not 0 <= int(axis) < d:
                raise ValueError(
                    f"directions names input {axis!r}, but the inputs are 0 to {d - 1}."
                )
            if sign not in (1, -1):
                raise ValueError(f"directions[{axis}] must be +1 or -1, but is {sign!r}.")
        if self.kernel_inputs().shape[-1] != d:
            raise UnsupportedError(
                "directions name the inputs by their columns, so the input transform must keep "
                f"all {d} in place. Encode the inputs yourself."
            )
        check_differentiable(self.covar_module)
        self.directions = {int(axis): int(sign) for axis, sign in sorted(directions.items())}

    @abstractmethod
    def _joint(self, prior: Prior, K: Tensor, virtual: Slopes, start: Tensor | None) -> JointPrior:
        """Run EP, given the prior covariance of the sites and the virtual slopes."""

    def _signs(self, slopes: Slopes) -> Tensor:
        signs = [self.directions.get(axis, 0) for axis in range(slopes.points.shape[-1])]
        return slopes.points.new_tensor(signs)[slopes.axes]

    def _counts(self, slopes: Slopes) -> Tensor:
        signs = self._signs(slopes)
        return torch.stack([signs > 0, signs < 0]).double()

    def _approximate(
        self, prior: Prior, virtual: Slopes, start: Tensor | None = None
    ) -> JointPrior:
        sites = prior.inputs.of_runs(self.data.sites)
        covariance = SlopeCovariance.of(prior.covariance)
        cross = covariance.with_values(sites, virtual)
        upper = joined([prior.between(sites, sites), cross], dim=-1)
        lower = joined([cross.mT, covariance.between(virtual, virtual)], dim=-1)
        return self._joint(prior, joined([upper, lower], dim=-2), virtual, start)

    def _candidates(self, prior: Prior) -> Slopes:
        """Cover the data and the box of a ``Normalize``. The first few are at the centre."""
        sites = prior.inputs.of_runs(self.data.sites).detach().flatten(end_dim=-2)
        lower, upper = sites.aminmax(dim=0)
        if isinstance(getattr(self, "input_transform", None), Normalize):
            lower, upper = lower.clamp_max(0), upper.clamp_min(1)
        # Slopes are least known on the faces, so some of the points are pushed onto them.
        unit = sobol_to_the_faces(CANDIDATES, sites, seed=0)
        unit[0] = 0.5
        axes = torch.tensor(list(self.directions), device=sites.device)
        points = torch.lerp(lower, upper, unit).repeat_interleave(len(axes), dim=0)
        return Slopes(points, axes.repeat(CANDIDATES))

    def _centre(self, candidates: Slopes) -> Slopes:
        return candidates[torch.arange(len(self.directions), device=candidates.axes.device)]

    @torch.no_grad()
    def _violations(
        self, prior: Prior, virtual: Slopes, solution: Solution, candidates: Slopes
    ) -> Slopes:
        """Return the worst violations, leaving out those that a worse one would largely mend."""
        sites = prior.inputs.of_runs(self.data.sites)
        covariance = SlopeCovariance.of(prior.covariance)
        blocks = [
            covariance.with_values(sites, candidates).mT,
            covariance.between(candidates, virtual),
        ]
        cross = joined(blocks, dim=-1)
        prior_variance = covariance.diagonal(candidates)
        mean, removed, added = solution.moments(cross, slopes_of_basis(prior, candidates))
        variance = prior_variance - removed.square().sum(-1) + added.square().sum(-1)
        variance = variance.maximum(1e-9 * prior_variance)
        z = self._signs(candidates) * mean * variance.rsqrt()
        z = z.reshape(-1, len(candidates)).amin(0)
        worst = z.argsort(stable=True)[: min(int((z < MARGIN).sum()), 256)]
        found = candidates[worst]
        std = variance[..., worst].sqrt()
        if len(found) == 0:
            return found
        removed = removed[..., worst, :]
        added = added[..., worst, :]
        joint = covariance.between(found, found) - removed @ removed.mT + added @ added.mT
        signed_std = self._signs(found) * std
        correlation = joint / (signed_std.unsqueeze(-1) * signed_std.unsqueeze(-2))
        correlation = correlation.reshape(-1, len(found), len(found)).mean(0)
        return found[correlation.tril(-1).amax(-1) < 0.7]

    def _place(self, prior: Prior) -> tuple[Slopes, JointPrior, Solution]:
        """Add virtual observations until no slope is in violation."""
        candidates = self._candidates(prior)
        virtual = self._centre(candidates)
        start = None
        for remaining in reversed(range(MAX_ROUNDS)):
            joint = self._approximate(prior, virtual, start)
            solution = joint.solve()
            new = self._violations(prior, virtual, solution, candidates)
            if not len(new) or not remaining or len(virtual) >= MAX_VIRTUAL:
                break
            virtual = virtual + new
            start = torch.nn.functional.pad(joint.sites.factors, (0, len(new)))
        return virtual, joint, solution

    def _monotone_belief(self, prior: Prior, **options: Any) -> SiteBelief:
        virtual, joint, solution = self._place(prior)
        joint.sites.warn_unless_converged(
            f"Check the data against the directions {self.directions}."
        )
        sites = prior.inputs.of_runs(self.data.sites)
        covariance = SlopeCovariance.of(prior.covariance)
        to_sites = _ToSites(prior.towards(sites), covariance, virtual)
        return SiteBelief.of(prior, self.data.sites, solution, to_sites=to_sites, **options)

    def _joint_evidence(self) -> Tensor:
        """Return the log probability of the sites and the virtual signs, which stay in place."""
        if "virtual" not in self._memo:
            with torch.no_grad():
                self._memo["virtual"] = self._place(self.site_prior(frozen=True))[0]
        prior = self.site_prior(frozen=False)
        joint = self._approximate(prior, self._memo["virtual"], self.last_mode)
        self.last_mode = joint.sites.factors if joint.sites.converged else None
        gaussian = exact.log_evidence(joint.K, joint.noise, joint.y, joint.basis)
        return gaussian + joint.sites.log_constant

    def fit_stages(self) -> Iterator[bool]:
        # Where the violations are depends on the hyperparameters, so first fit nearly without them.
        self.last_mode = None
        self._memo = {"virtual": self._centre(self._candidates(self.site_prior(frozen=True)))}
        yield True
        self._memo = {}
        self.last_mode = None
        yield False
