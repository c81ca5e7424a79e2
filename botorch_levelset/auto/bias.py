"""Whether a candidate's law of the noise is wrong in a way that moves its mean.

Most candidates balance the residuals themselves, and find the mean under any noise. Those with a
Student-t or another stated law are more precise if it is right, and biased if it is not.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.auto import scores
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.inference.law_sites import LawSites
from botorch_levelset.inference.lean import log_factor_of_a_lean, student_t_leans
from botorch_levelset.inference.quasi_likelihood import DF, Linearisation

SHARES = 0.005, 0.05, 0.5
FAR_OUT, FOLLOWING = 4.0, 0.7
"""A run is far out at so many median distances from the median, and that share may follow it."""


def chance_of_bias(
    state: Linearisation, coefficients: Tensor, y: Outputs, log_chances: Tensor
) -> Tensor:
    """Return the probability that each member's noise law biases its mean.

    It is zero only for those that assume no law.

    ``log_chances`` are the ``P x N`` scores of the runs, each predicted from the other inputs.
    """
    runs = state.runs
    sites = state.law_sites
    assumes = runs.noises.is_heavy if sites is None else runs.noises.is_heavy | sites.members.mask
    if not assumes.any():
        return torch.zeros_like(state.f[:, 0])
    squared_scale = runs.groups.spread(state.observations.factor(coefficients))
    leans = student_t_leans(state.residuals * squared_scale.rsqrt(), DF)
    if sites is not None:
        leans = _leans_under_laws(state, sites).where(sites.members.mask, leans)
    if runs.noises.has_heavy:
        # Symmetric tails add nothing to the mean. They answer only for runs that the fit ignores.
        f = runs.groups.spread(state.f)
        symmetric = replace(runs.noises, laws=())
        fitted = scores.score(
            y, f, squared_scale / 1e3, squared_scale, runs.links, symmetric, coefficients
        )
        log_chances = fitted.where(runs.noises.is_heavy, log_chances)
    log_factor = torch.logaddexp(
        log_factor_of_a_lean(runs.U, runs.groups, leans), _log_factor_of_structure(y, log_chances)
    )
    log_odds = log_factor + math.log(tuning.BIAS_PRIOR / (1 - tuning.BIAS_PRIOR))
    chance = (log_odds.sigmoid().nan_to_num(1) - tuning.BIAS_IGNORED_BELOW) / (
        1 - tuning.BIAS_IGNORED_BELOW
    )
    return chance.clamp(1e-9, 1 - 1e-9) * assumes[:, 0]


def _log_factor_of_structure(y: Outputs, log_chances: Tensor) -> Tensor:
    """Return the evidence that runs repeat their neighbours more than independent noise would.

    A law with a tail can take a narrow dip for outliers, or the far side of a jump for shocks. The
    alternative is that some of the `SHARES` of the runs are a neighbour's output, a little blurred.
    Or else that most runs beside a far-out neighbour are out there too, give or take a tenth.
    """
    neighbours = y.of_neighbours
    ends = scores.intervals(y).unsqueeze(-1)

    def chances(blur: Tensor) -> Tensor:
        return scores.log_between(*((ends - neighbours) / blur).clamp(-40, 40)).exp()

    gaps = (neighbours[:, 0] - y.y).abs()
    blur = gaps[gaps > 0].median().nan_to_num(y.resolution)
    distances = (neighbours - y.median).abs()
    of_far = FOLLOWING * (distances > FAR_OUT * y.distance(y.median, 0.5)).double()
    shares = [*(share + 0 * of_far for share in SHARES), of_far]
    kernels = [*[chances(blur)] * len(SHARES), chances(blur + distances / 10)]
    terms = [
        torch.logaddexp((1 - share.mean(-1)).log(), (share * kernel).mean(-1).log() - log_chances)
        for share, kernel in zip(shares, kernels, strict=True)
    ]
    # Two runs that are each other's neighbours count twice.
    return (torch.stack(terms).sum(-1) / 2).logsumexp(0) - math.log(len(terms))


def _leans_under_laws(state: Linearisation, sites: LawSites) -> Tensor:
    """Return the part of each residual that its law's score does not explain, standardised.

    A residual and a pull have the covariance one, so the slope is one over the information.
    """
    spread = state.runs.groups.spread
    members = sites.members
    noise = sites.information.noise(state.f)
    variance = (members.variance(state.f, sites.coefficients).log() - 2 * state.tangent[1]).exp()
    pull = members.pull(state.runs.y, spread(state.f), sites.coefficients)
    # A gamma law's pull is the residual itself, which leaves only rounding.
    unexplained = (variance - noise).maximum(variance / 4)
    return (state.residuals - spread(noise) * pull) * spread(unexplained).rsqrt()
