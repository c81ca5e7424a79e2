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


def radius_of(tail: Tail) -> float:
    """Return the distance of the farthest half-spaces that matter."""
    log_mass = min(tail.found.log_mass, math.log(0.5)) + math.log(tuning.HALF_SPACE_SHARE)
    return min(-float(ndtri_exp(log_mass)), FARTHEST / 1.1)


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
        radius = radius_of(tail)
        d = len(copula.laws)
        runs = copula.lifted(torch.cat([sites, tried]))
        safe = copula.lifted(torch.cat([sites[~tail.holds(sites)], tried]))

        axes = copula.root[copula.is_random]
        spread = torch.special.ndtri(sobol(tuning.PROBE_DIRECTIONS, axes, seed=0))
        ways = torch.cat([axes, -axes, normalize(spread * copula.is_random, dim=-1)])
        worth = torch.full_like(ways[:, 0], 1 / tuning.PROBE_DIRECTIONS)
        worth[: 2 * d] = tuning.PROBE_WORTH
        reach = torch.cat([safe, 0 * ways[:1]]).matmul(ways.T).amax(0)
        is_open = (reach < radius) & ~tail.holds(copula(radius * ways))

        # A point farther out lies in more half-spaces, but strains the simulator and the model.
        length = min(max(0.9 * math.sqrt(d), 1.1), 2)
        ends = ways[: 2 * d][is_open[: 2 * d]]
        far = [length * ways[2 * d :], 1.1 * ways[: 2 * d], 1.1 * _combined(ends, int(length**2))]
        Z = (radius * torch.cat(far) @ copula.root.T).clamp(-1.1 * radius, 1.1 * radius)
        Z = Z.where(
            copula.is_random,
            spread[torch.arange(len(Z), device=Z.device) % tuning.PROBE_DIRECTIONS],
        )
        particles = tail.found.particles
        pool = torch.cat([copula.at_scores(Z), copula(torch.cat([tail.found.centres, particles]))])
        pool = _runnable(settings, pool)
        U = copula.lifted(pool)

        enters = (radius <= U @ ways.T) & is_open & ~tail.holds(pool).unsqueeze(-1)
        # In many inputs even the middle of the particles is about this far from each.
        particles = particles * copula.is_random
        near = math.sqrt(max(d, 2))
        is_unseen = (torch.cdist(particles, runs) > near).all(-1) & tail.holds(copula(particles))
        nears = (torch.cdist(U, particles) <= near) & is_unseen
        places = _cover(
            nears, worth.new_full((len(particles),), 1 / len(particles)), tuning.PROBE_MASS, most
        )
        half_spaces = _cover(enters, worth, tuning.PROBE_WORTH, most)
        return cls(
            pool[[*places, *half_spaces][:most]],
            float(ndtr(-float(reach[enters[half_spaces[0]]].median()))) if half_spaces else 0.0,
            float(is_unseen.double().mean()) if places else 0.0,
        )


def _combined(ends: Tensor, count: int) -> Tensor:
    """Return sums of ``count`` of these directions, in which several inputs are at an end."""
    if not len(ends):
        return ends
    picks = sobol(64, ends, seed=0, dim=len(ends)).argsort(-1)[:, :count]
    return ends[picks].sum(1)


def _runnable(settings: Settings, X: Tensor) -> Tensor:
    space = settings.space
    if (table := settings.candidates) is not None:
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
