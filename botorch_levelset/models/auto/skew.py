"""Whether a candidate has lost the mean by explaining outliers away.

A Student-t fit follows the bulk of the noise, which is its mean only if the outliers balance. A fit
behind a link can take each outlier for a narrow peak.
"""

import math

import torch
from scipy.special import ndtri
from torch import Tensor

from botorch_levelset._neighbours import Tree
from botorch_levelset.inference.lean import log_factor_of_a_lean
from botorch_levelset.inference.quasi_likelihood import DF, Linearisation
from botorch_levelset.models.auto.outputs import Outputs
from botorch_levelset.models.auto.scores import with_t_tails

EVERYWHERE, NEARBY = 0.1, 0.03
"""The prior chances that heavy-tailed noise is skewed: in all the space, or about one site."""
DOUBT = 0.2
"""A chance below this is the prior's alone, and counts as none. One glitch would otherwise leave a
tenth of the weight with candidates that it has wrecked."""
POCKET = 0.005
"""At most this share of data sets would show a pocket of outliers by chance."""
REACH = 0.2
"""The width of a neighbourhood, as a share of the unit cube's diagonal."""


def chance_of_skew(state: Linearisation, squared_scale: Tensor) -> Tensor:
    """Return the chance that each Student-t member's noise leans to one side somewhere."""
    runs, groups = state.runs, state.runs.groups
    if not runs.noises.is_heavy.any():
        return torch.zeros_like(state.f[:, 0])
    scaled = state.residuals * groups.spread(squared_scale).rsqrt()
    # A run becomes an outlier gradually.
    votes = (scaled - scaled.clamp(-1.5, 1.5)).clamp(-2, 2) / 2
    sides = groups.sum(torch.stack([votes.clamp_min(0), (-votes).clamp_min(0)]))
    centres = runs.U[:: math.ceil(len(runs.U) / 1000)]
    near = torch.cdist(runs.U, centres).square_().div_(-2 * REACH**2 * runs.U.shape[-1]).exp_()
    chance = _chance(sides.sum(-1), EVERYWHERE).maximum(_chance(sides @ near, NEARBY).amax(-1))
    lean = log_factor_of_a_lean(runs.U, groups, scaled, DF)
    chance = chance.maximum(_posterior(lean, EVERYWHERE))
    z = scaled.sign() * with_t_tails(scaled.square(), DF)
    chance = chance.maximum(in_pockets(runs.U, groups.sum(z) / groups.counts).any(-1))
    return _beyond_doubt(chance) * runs.noises.is_heavy[:, 0]


def in_pockets(U: Tensor, z: Tensor) -> Tensor:
    """Return which of ``n`` inputs are outliers on one side together with their two nearest, beyond
    what chance gives among so many. ``z`` holds ``P x n`` normal scores."""
    least = max(-float(ndtri((POCKET / (2 * len(U))) ** (1 / 3))), 2.5)
    rows, found = (z.abs() > least).any(0).nonzero()[:, 0], torch.zeros_like(z, dtype=torch.bool)
    if len(rows) >= 3:
        around = z[:, Tree(U).nearest(U[rows], 3)]
        found[:, rows] = (around > least).all(-1) | (around < -least).all(-1)
    return found


def chance_of_rare_events(state: Linearisation, y: Outputs, left_out: Tensor) -> Tensor:
    """Return the chance that lone extremes which a member did not foresee are part of the mean.

    ``left_out`` is its ``P x N`` latent prediction of each run from the others. A straight link
    with light-tailed noise averages over them, and so has none to answer for, unless its fit goes
    most of the way up to them as if they were narrow peaks.
    """
    links, kinds, signs = state.runs.links, state.runs.noises, y.lone_extremes.sign()
    is_missed = signs * (links.output(left_out) - y.centre) < 0
    is_peak = (state.runs.groups.spread(state.f) - left_out) / (state.runs.latent - left_out) > 0.5
    is_missed &= (links.power != 1) | kinds.is_heavy | kinds.is_exact | is_peak
    sides = torch.stack([is_missed & (signs > 0), is_missed & (signs < 0)]).sum(-1).double()
    return _beyond_doubt(_chance(sides, DOUBT)) * is_missed.any(-1)


def _beyond_doubt(chance: Tensor) -> Tensor:
    return ((chance - DOUBT) / (1 - DOUBT)).clamp_min(1e-9)


def _chance(sides: Tensor, prior: float) -> Tensor:
    """Compare even odds for an outlier's side with unknown ones, given the counts on each side."""
    total = sides.sum(0)
    log_factor = (sides + 1).lgamma().sum(0) - (total + 2).lgamma() + total * math.log(2)
    return _posterior(log_factor, prior)


def _posterior(log_factor: Tensor, prior: float) -> Tensor:
    return (log_factor + math.log(prior / (1 - prior))).sigmoid()
