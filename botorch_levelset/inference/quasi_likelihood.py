"""Any link with any noise, as a Gaussian regression that is solved a few times over.

About the present fit ``f``, a run ``y`` is worth the observation ``f + (y - mean) / slope``. At the
fixed point the residuals of the outputs themselves balance, so the fit is of their mean, whatever
the link (Wedderburn; Breslow and Clayton). Student-t noise adds a weight for each run. A label, or
an output on a plateau, tells only a side, and is matched by expectation propagation. So are the
runs of a member whose noise has a stated law: see `law_sites`.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.inference.ep import matching_factors
from botorch_levelset.inference.law_members import LawMembers
from botorch_levelset.inference.law_sites import LawSites
from botorch_levelset.inference.links import Links, along_tangent
from botorch_levelset.inference.newton import Observations, Solved, Solver
from botorch_levelset.inference.noise_laws import NoiseLaw
from botorch_levelset.inference.probit import PLAIN, Labels
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.utils.autograd import kept

DF = 3.5
"""The degrees of freedom of heavy-tailed noise. The fit depends little on them."""
T_COST = (DF + 3) / (DF + 1)
"""One over the Fisher information of such noise, in squared scales."""
FIRM = 4.0
"""A run on a plateau ends at least this many standard deviations beyond its edge."""
DAMPING = 0.7
"""The share of a move that is taken. All sites move at once, so whole moves can swing."""


@dataclass(frozen=True)
class Noises:
    """What each of ``P`` members takes the noise to be. Each field is ``P x 1``, of bools."""

    is_exact: Tensor  # The link is then simply applied to the outputs.
    is_smooth: Tensor  # exact, with no roughness either
    is_heavy: Tensor
    saturates: Tensor  # An output on the link's floor or ceiling says only that f is beyond it.
    is_binary: Tensor
    laws: tuple[NoiseLaw | None, ...] = ()  # P, where the noise has more than a mean and a variance

    @kept
    def has_heavy(self) -> bool:
        return bool(self.is_heavy.any())


def noise_features(links: Links, U: Tensor, f: Tensor) -> Tensor:
    """Return what the log of the noise, in latent units, is linear in: ``... x P x n x (2 + 2 d)``.

    They are one, the log of the link's slope, and each input with its square. A coefficient of -2
    for the second is noise of one size in the outputs. With a log link, -1 is the noise of counts
    and 0 is proportional noise.
    """
    return _features(steepness(links, links.log_slope(f)), input_features(U))


def _features(steepness: Tensor, of_inputs: Tensor) -> Tensor:
    slope = steepness.unsqueeze(-1)
    return torch.cat([torch.ones_like(slope), slope, of_inputs.expand(*steepness.shape, -1)], -1)


def steepness(links: Links, log_slope: Tensor) -> Tensor:
    return (log_slope - links.middle_log_slope).clamp(-12, 12)


def input_features(U: Tensor) -> Tensor:
    centred = U.clamp(0, 1) - 0.5
    return torch.cat([centred, 4 * centred.square() - 1 / 3], dim=-1)


@dataclass(frozen=True)
class Runs:
    """The rows of data, as ``P`` members see them."""

    U: Tensor  # n x d
    y: Tensor  # N
    variance: Tensor | None  # N, where it is known
    groups: Replicates
    links: Links
    noises: Noises

    @kept
    def average(self) -> Tensor:
        return self.groups.sum(self.y / self.groups.spread(self.groups.counts))

    @kept
    def latent(self) -> Tensor:
        return self.links.latent(self.y)

    @kept
    def latent_average(self) -> Tensor:
        return self.links.latent(self.average)

    @kept
    def input_features(self) -> Tensor:
        return input_features(self.U)

    @kept
    def is_scattered(self) -> Tensor:
        return ~(self.noises.is_exact | self.noises.is_binary)

    @kept
    def with_laws(self) -> LawMembers | None:
        return LawMembers.of(self.noises.laws, self.links)

    @kept
    def sides(self) -> Tensor | None:
        """How many runs say that ``f`` is above an edge, and below one: ``P x 2 x n``."""
        noises = self.noises
        links = self.links
        groups = self.groups
        if not (noises.saturates | noises.is_binary).any():
            return None
        rows = torch.stack([self.y >= links.ceiling, self.y <= links.floor], dim=1)
        counts = groups.sum(rows.double())
        on_plateau = (counts == groups.counts) & noises.saturates.unsqueeze(-1)
        return counts.where(noises.is_binary.unsqueeze(-1), on_plateau)

    @kept
    def is_linear(self) -> bool:
        """Whether every member's observations are the same about any fit."""
        is_straight = self.noises.is_exact | ((self.links.power == 1) & ~self.noises.is_heavy)
        return bool(is_straight.all()) and self.sides is None and self.with_laws is None

    @kept
    def labels(self) -> Labels:
        return self.links.labels if self.noises.is_binary.any() else PLAIN

    @kept
    def edges(self) -> Tensor:
        ends = self.links.latent(torch.cat([self.links.ceiling, self.links.floor], dim=-1))
        return ends.where(self.noises.saturates, 0).unsqueeze(-1)

    def start(self, coefficients: Tensor, f: Tensor | None = None) -> "Linearisation":
        """Linearise about ``f``, or about the outputs moved off any end where a link is flat."""
        if f is None:
            f = self.links.latent(self.links.off_the_ends(self.average))
            f = f.masked_fill(self.noises.is_binary, 0)
        factors = None
        if self.sides is not None:
            centre = self.edges + f.new_tensor([[0.5], [-0.5]])
            factors = torch.stack([torch.ones_like(centre), centre]).expand(-1, -1, -1, f.shape[-1])
        sites = None
        if self.with_laws is not None:
            sites = LawSites.start(self.with_laws, self.y, self.groups, f, coefficients)
        return Linearisation(self, f, torch.ones_like(self.latent), factors, sites)


@dataclass(frozen=True)
class Linearisation:
    runs: Runs
    f: Tensor  # P x n
    weights: Tensor  # P x N: one, but for heavy tails
    factors: Tensor | None  # 2 x P x 2 x n: the precision and shift of one run that tells a side
    law_sites: LawSites | None = None

    @kept
    def tangent(self) -> tuple[Tensor, Tensor]:
        return self.runs.links.tangent(self.f)

    @kept
    def residuals(self) -> Tensor:
        """``P x N``, in latent units."""
        runs = self.runs
        spread = self.runs.groups.spread
        residuals = along_tangent(runs.y, *map(spread, self.tangent))
        return (runs.latent - spread(self.f)).where(runs.noises.is_exact, residuals)

    @kept
    def observations(self) -> Observations:
        runs = self.runs
        groups = self.runs.groups
        noises = self.runs.noises
        weights = self.weights
        log_slope = self.tangent[1]
        if runs.variance is not None:
            weights = (2 * groups.spread(log_slope) - runs.variance.log()).clamp(-40, 40).exp()
        total = groups.sum(weights)
        step = groups.sum(weights * self.residuals) / total
        scatter = groups.sum(weights * (self.residuals - groups.spread(step)).square())

        # Where a link bends, its tangent can overshoot by decades. A shorter step with more weight
        # has the same fixed point.
        if not runs.links.are_straight:
            average = runs.latent_average
            if runs.variance is not None:
                average = runs.links.latent(groups.sum(weights / groups.spread(total) * runs.y))
            reach = 2 * (average - self.f).abs() + 1e-3
            excess = (step.abs() / reach).clamp_min(1).where(runs.links.power != 1, 1)
            step = step / excess
            total = total * excess
        y = self.f + step
        noise = total.reciprocal().where(~noises.is_exact, ~noises.is_smooth)
        is_scattered = runs.is_scattered
        features = _features(steepness(runs.links, log_slope), runs.input_features)
        if self.factors is not None and runs.sides is not None:
            told = runs.sides.sum(1) > 0
            precision, shift = (runs.sides * self.factors).sum(-2)
            precision = precision + 1e-8
            shift = shift + 1e-8 * self.f
            y = (shift / precision).where(told, y)
            noise = (1 / precision).where(told, noise)
            features = features * ~told.unsqueeze(-1)
            is_scattered = is_scattered & ~told
        of_laws = None
        if (sites := self.law_sites) is not None:
            has_law = sites.members.mask
            of_laws = sites.slope
            y = sites.y.where(has_law, y)
            noise = sites.noise.where(has_law, noise)
            features = features * ~has_law.unsqueeze(-1)
            is_scattered = is_scattered & ~has_law
        freedom = (groups.counts - 1) * is_scattered
        return Observations(y, noise, features, scatter * is_scattered, freedom, of_laws)

    def refined(self, solved: Solved, coefficients: Tensor, ahead: Tensor | None = None) -> Self:
        """Linearise again, about the solution for these observations at those coefficients.

        ``ahead`` are the coefficients that the next solve will have, if they differ.
        """
        runs = self.runs
        mean, variance = solved.posterior
        is_straight = runs.noises.is_exact | (runs.links.power == 1)
        moved = replace(self, f=mean.where(is_straight, self.f.lerp(mean, DAMPING)))
        if runs.noises.has_heavy:
            scale = runs.groups.spread(self.observations.factor(coefficients))
            residuals = runs.latent - runs.groups.spread(mean)  # Their link is straight.
            squares = (residuals.square() + runs.groups.spread(variance)) / scale
            moved = replace(
                moved, weights=((DF + 1) / (DF + squares)).where(runs.noises.is_heavy, 1)
            )
        if self.factors is not None and runs.sides is not None:
            centre, doubt = solved.left_out
            rest = torch.stack([1 / doubt, centre / doubt]) + (runs.sides * self.factors).sum(-2)
            cavity = rest.unsqueeze(-2) - self.factors * (runs.sides > 0)
            slack = runs.noises.is_binary.unsqueeze(-1).double()
            wanted, _ = matching_factors(cavity, slack, 1e3 * cavity[0], runs.edges, runs.labels)
            moved = replace(moved, factors=self.factors.lerp(wanted.nan_to_num(0, 0, 0), DAMPING))
        if self.law_sites is not None:
            sites = self.law_sites.matched(solved, coefficients if ahead is None else ahead)
            moved = replace(moved, f=sites.f.where(sites.members.mask, moved.f), law_sites=sites)
        return moved

    def solved(self, solve: Solver, coefficients: Tensor) -> Solved:
        data = self.observations
        return solve(data.y, data.noise * data.factor(coefficients))

    def settled(self, solve: Solver, coefficients: Tensor, steps: int) -> Self:
        """Solve and linearise in turn, at fixed hyperparameters, until the fit stands still."""
        state = self
        before = self.f
        for step in range(0 if self.runs.is_linear else steps):
            solved = state.solved(solve, coefficients)
            state = state.refined(solved, coefficients)
            mean, variance = solved.posterior
            if step and ((mean - before).square() < 0.01 * variance + 1e-12).all():
                break
            before = mean
        return state

    def firmed(self, solved: Solved) -> Observations:
        """Return the observations, with each site on a plateau put well beyond its edge.

        The normal that stands for a truncated one still has a tenth of its mass on the wrong side,
        which would leave doubt at runs that were made. Observing the mean removes it, and moves
        nothing.
        """
        runs = self.runs
        data = self.observations
        mean, variance = solved.posterior
        assert runs.sides is not None
        depth = ((mean.unsqueeze(1) - runs.edges).abs() * runs.sides).sum(1)
        wanted = (FIRM / depth.clamp_min(1e-6)).square() - 1 / variance
        extra = wanted.clamp_min(0) * ((runs.sides.sum(1) > 0) & runs.noises.saturates)
        share = extra * data.noise / (1 + extra * data.noise)
        return replace(data, y=data.y.lerp(mean, share), noise=data.noise * (1 - share))
