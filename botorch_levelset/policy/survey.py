"""Where a model of a small probability is sure, but no run has tested it.

A model can be sure and wrong where it has no run. So in standard normal space, two of its claims
need a run as evidence. If it calls a far half-space safe, a safe run must lie in that. And if it
puts much of the probability in one place, a run must lie near there.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from scipy.special import ndtr, ndtri_exp
from torch import Tensor
from torch.nn.functional import normalize

from botorch_levelset import tuning
from botorch_levelset.integration.normal import Copula
from botorch_levelset.level_set.tail import Tail
from botorch_levelset.policy.settings import Settings
from botorch_levelset.space.uncertain import FARTHEST
from botorch_levelset.utils.tensors import sobol

MARGIN = 1.1
"""Probes lie this factor beyond the radius, so that they are well inside their half-spaces."""


def radius_of(tail: Tail) -> float:
    """Return the distance of the farthest half-spaces that matter."""
    log_mass = min(tail.found.log_mass, math.log(0.5)) + math.log(tuning.HALF_SPACE_SHARE)
    return min(-float(ndtri_exp(log_mass)), FARTHEST / MARGIN)


def distance_penalty(copula: Copula, radius: float, X: Tensor) -> Tensor:
    """Return a log penalty on points farther than the radius in standard normal space.

    A criterion likes the leverage of far runs, where a simulator is least likely to work, or to
    behave as it does near the set.
    """
    return -10 * (copula.scores(X).abs() - radius).clamp_min(0).square().sum(-1)


@dataclass(frozen=True)
class Survey:
    """The runs that are still worth making, and what could be wrong until they are made.

    Attributes:
        probes: Those runs, the most telling first.
        hidden: The probability of a half-space that no run has entered.
        unseen: The share of the estimate that no run is near.
    """

    probes: Tensor
    hidden: float
    unseen: float

    @classmethod
    @torch.no_grad()
    def of(cls, tail: Tail, settings: Settings, sites: Tensor, tried: Tensor, most: int) -> Self:
        """Find up to ``most`` runs. Points that were ``tried``, or will be, need no second try."""
        copula = tail.copula
        sites, tried = map(settings.at_the_answer, (sites, tried))
        safe_runs = torch.cat([sites[~tail.holds(sites)], tried])
        half_spaces = _HalfSpaces.of(tail, copula.lifted(safe_runs))
        in_the_set = copula(torch.cat([tail.found.centres, tail.found.particles]))
        pool = _runnable(settings, torch.cat([half_spaces.candidates(copula), in_the_set]))
        U = copula.lifted(pool)

        runs = copula.lifted(torch.cat([sites, tried]))
        for_mass, unseen = _probes_of_mass(tail, U, runs, most)
        for_half_spaces, hidden = half_spaces.probes(U, ~tail.holds(pool), most)
        return cls(pool[[*for_mass, *for_half_spaces][:most]], hidden, unseen)


@dataclass(frozen=True)
class _HalfSpaces:
    """The half-spaces ``u . direction >= radius`` of standard normal space.

    Attributes:
        directions: Both ways along each of the ``d`` random inputs, and then Sobol directions.
        draws: The standard normal points from which the latter come.
        reach: How far the safe runs have gone in each direction.
        is_untested: Whether the model calls it safe, though no safe run lies in it.
    """

    radius: float
    directions: Tensor
    draws: Tensor
    reach: Tensor
    is_untested: Tensor

    @classmethod
    def of(cls, tail: Tail, safe_runs: Tensor) -> Self:
        copula = tail.copula
        radius = radius_of(tail)
        axes = copula.root[copula.is_random]
        draws = torch.special.ndtri(sobol(tuning.PROBE_DIRECTIONS, axes, seed=0))
        directions = torch.cat([axes, -axes, normalize(draws * copula.is_random, dim=-1)])
        reach = torch.cat([safe_runs, 0 * directions[:1]]).matmul(directions.T).amax(0)
        is_untested = (reach < radius) & ~tail.holds(copula(radius * directions))
        return cls(radius, directions, draws, reach, is_untested)

    def candidates(self, copula: Copula) -> Tensor:
        """Return inputs that lie in them: one for each, and some with several inputs at an end."""
        d = len(copula.laws)
        axes, others = self.directions.tensor_split([2 * d])
        # A point farther out lies in more half-spaces, but strains the simulator and the model.
        length = min(max(0.9 * math.sqrt(d), MARGIN), 2)
        corners = _combined(axes[self.is_untested[: 2 * d]], int(length**2))
        far = self.radius * torch.cat([length * others, MARGIN * axes, MARGIN * corners])
        Z = (far @ copula.root.T).clamp(-MARGIN * self.radius, MARGIN * self.radius)
        rows = torch.arange(len(Z), device=Z.device) % len(self.draws)
        return copula.at_scores(Z.where(copula.is_random, self.draws[rows]))

    def probes(self, U: Tensor, is_safe: Tensor, most: int) -> tuple[list[int], float]:
        """Return the rows of ``U`` that test most of them, and the mass that the first may find."""
        worth = torch.full_like(self.reach, 1 / len(self.draws))
        worth[: -len(self.draws)] = tuning.PROBE_WORTH  # Each input's end is worth a probe alone.
        enters = (self.radius <= U @ self.directions.T) & self.is_untested & is_safe.unsqueeze(-1)
        rows = _cover(enters, worth, tuning.PROBE_WORTH, most)
        return rows, float(ndtr(-float(self.reach[enters[rows[0]]].median()))) if rows else 0.0


def _probes_of_mass(tail: Tail, U: Tensor, runs: Tensor, most: int) -> tuple[list[int], float]:
    """Return the rows of ``U`` that are near most of the probability that no run is near yet, and
    the share of it that is so far from all runs."""
    copula = tail.copula
    draws = tail.found.particles * copula.is_random
    # In many inputs even the middle of the draws is about this far from each.
    near = math.sqrt(max(len(copula.laws), 2))
    is_unseen = (torch.cdist(draws, runs) > near).all(-1) & tail.holds(copula(draws))
    covers = (torch.cdist(U, draws) <= near) & is_unseen
    rows = _cover(covers, torch.full_like(draws[:, 0], 1 / len(draws)), tuning.PROBE_MASS, most)
    return rows, float(is_unseen.double().mean()) if rows else 0.0


def _combined(ends: Tensor, count: int) -> Tensor:
    """Return sums of ``count`` of these directions, in which several inputs are at an end."""
    if not len(ends):
        return ends
    picks = sobol(64, ends, seed=0, dim=len(ends)).argsort(-1)[:, :count]
    return ends[picks].sum(1)


def _runnable(settings: Settings, X: Tensor) -> Tensor:
    space = settings.designs
    if (table := settings.listed_designs) is not None:
        return table[space.distances(X, table.double()).argmin(-1).unique()]
    X = space.nearest(X)
    return X[space.may_run(X)]


def _cover(covers: Tensor, worth: Tensor, least: float, most: int) -> list[int]:
    """Pick rows by greedy weighted set cover of the columns."""
    rows: list[int] = []
    while len(rows) < most and len(covers):
        gain, row = (covers.double() @ worth).max(0)
        if gain < least:
            break
        rows.append(int(row))
        worth = worth * ~covers[row]
    return rows
