"""Gaussian sites for runs whose noise has a stated law, by expectation propagation.

Each site is given the mean and the variance that its runs give its *cavity*: the posterior there
from all the other sites. Those moments come from quadrature.

The runs fix the bulk of the noise far better than its tail, and the mean depends on both. So a
change ``c`` of the law's parameters moves each site's value by ``-shifts . c``. That couples the
parameters to the fit in Newton's method, and gives all the sites one shared error.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.inference.law_members import COUNT, Group, Information, LawMembers
from botorch_levelset.inference.newton import LawSlope, Solved
from botorch_levelset.inference.noise_laws import Parameters
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.utils.autograd import kept

NODES, REACH = 21, 4.6
"""The quadrature has so many nodes, within this many standard deviations."""
WEAKEST = 0.02
"""A site has at least this share of its expected precision. Where the density is not log-concave,
matching the moments would make it negative."""
DAMPING = 0.8
"""The share of a move that is taken. All sites move at once, so whole moves can swing."""


@dataclass(frozen=True)
class LawSites:
    """``P x n`` sites. The rows of members that have no law mean nothing."""

    members: LawMembers
    runs: Tensor  # N outputs
    groups: Replicates
    coefficients: Tensor  # P x k: the parameters that the sites were matched at
    information: Information
    f: Tensor  # the posterior mean at the sites
    y: Tensor
    noise: Tensor
    scores: Tensor | None = None  # 5 x P x n: each site's evidence's slopes in f and the parameters

    @classmethod
    def start(
        cls, members: LawMembers, runs: Tensor, groups: Replicates, f: Tensor, coefficients: Tensor
    ) -> Self:
        """Take ``f`` for the bulk at each site, loosely, so that no outlier is followed."""
        information = members.information(coefficients)
        f = f.clamp(-3, 3)
        f = f + members.excess(f, coefficients).clamp(-3, 3)
        noise = information.noise(f).clamp(0.1, 10) / groups.counts
        return cls(members, runs, groups, coefficients, information, f, f, noise)

    def matched(self, solved: Solved, coefficients: Tensor) -> Self:
        """Match the moments again, given the solve with these sites, at new parameters."""
        members = self.members
        information = self.information
        moved = torch.zeros_like(self.f)
        centre, doubt = solved.left_out
        mean, variance = solved.posterior
        if not coefficients.equal(self.coefficients):  # The bulk stays, and the mean moves.
            moved = members.excess(mean, coefficients) - members.excess(mean, self.coefficients)
            information = members.information(coefficients)
        centre = centre + moved
        mean = mean + moved
        f, log_weights = _nodes(centre, doubt, mean, variance)
        found = members.each(lambda group: self._moments(group, f, log_weights, coefficients))
        mean = found[0]
        tilted = found[1]
        scores = found[2:]

        # The grid cannot show a variance far below its own spacing. The next one will be finer.
        tilted = tilted.maximum(variance / 8)
        least = WEAKEST * self.groups.counts / information.noise(mean)
        precision = (1 / tilted - 1 / doubt).maximum(least)
        pull = (mean - centre) / doubt
        share = 1.0 if self.scores is None else DAMPING
        shift = ((self.y + moved) / self.noise).lerp(precision * mean + pull, share)
        precision = (1 / self.noise).lerp(precision, share)
        y = (shift / precision).nan_to_num(0, 0, 0)
        noise = (1 / precision).nan_to_num(1e6, 1e6)
        scores = torch.cat([pull[None], scores]).nan_to_num(0, 0, 0)
        mean = mean.nan_to_num(0, 0, 0)
        return type(self)(
            members, self.runs, self.groups, coefficients, information, mean, y, noise, scores
        )

    def _moments(
        self, group: Group, f: Tensor, log_weights: Tensor, coefficients: Tensor
    ) -> Tensor:
        """Return the mean and the variance of cavity times likelihood at each site, on top of the
        derivatives of its log normaliser in the parameters."""
        f = group.own(f)
        with torch.inference_mode(False), torch.enable_grad():
            # Autograd cannot keep an index that was made in inference mode.
            groups = replace(self.groups, site=self.groups.site.clone())
            # A copy for each site gives all their derivatives in one pass.
            copies = torch.stack(group.parameters(coefficients)).repeat(1, 1, len(groups))
            parameters = Parameters(*groups.spread(copies.requires_grad_()))
            y = group.outputs(self.runs)
            rows = group.law.log_density(y, groups.spread(group.stretch * f), parameters)
            log_likelihood = groups.sum(rows)
            weights = (group.own(log_weights) + log_likelihood.detach()).softmax(0)
            (scores,) = torch.autograd.grad(log_likelihood, copies, weights)
        mean = (weights * f).sum(0, keepdim=True)
        return torch.cat([mean, (weights * (f - mean).square()).sum(0, keepdim=True), scores])

    @kept
    def slope(self) -> LawSlope:
        """What the runs say about the parameters, apart from what moves the sites."""
        matrices = self.information.at(self.f) * self.groups.counts[:, None, None]
        cross = matrices[..., 0, 1:].mT
        shifts = cross / (matrices[..., 0, 0].unsqueeze(1) + 1e-6)
        information = matrices[..., 1:, 1:].sum(1) - shifts @ cross.mT
        if self.scores is None:  # Nothing is matched yet, so the parameters stay where they are.
            return LawSlope(shifts.new_zeros(len(shifts), COUNT), information, 0 * shifts)
        pull = self.scores[0].unsqueeze(1)
        scores = self.scores[1:].transpose(0, 1)
        gradient = (scores - shifts * pull).sum(-1) * self.members.mask
        return LawSlope(gradient, information, shifts)


def _nodes(centre: Tensor, doubt: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return nodes and log weights that integrate against the cavity ``N(centre, doubt)``.

    They are evenly spaced about the last posterior ``N(mean, variance)``, which may be far narrower
    or far out, and ever wider apart from there until they cover the cavity.
    """
    std = doubt.sqrt()
    unit = 2 * variance.sqrt()
    low = ((centre - REACH * std - mean) / unit).clamp_max(-REACH / 2).asinh()
    high = ((centre + REACH * std - mean) / unit).clamp_min(REACH / 2).asinh()
    steps = torch.linspace(0, 1, NODES, dtype=mean.dtype, device=mean.device).view(-1, 1, 1)
    t = low + (high - low) * steps
    f = mean + unit * t.sinh()
    return f, t.cosh().log() - ((f - centre) / std).square() / 2
