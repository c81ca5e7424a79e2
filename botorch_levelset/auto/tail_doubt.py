"""The doubt about the size of a tail, shared out among a candidate's particles.

Runs that have hardly met a tail rule out a lighter one, but not a far heavier one. So the doubt
about the mean is lopsided. One combination of a law's parameters moves the mean. A candidate's
particles are spread along it, and each one's posterior is widened by the doubt that is left.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset import tuning
from botorch_levelset.inference.law_members import COUNT, LawMembers
from botorch_levelset.inference.law_sites import LawSites
from botorch_levelset.inference.linalg import times


class TailDoubt(NamedTuple):
    """The doubt about the noise's tail, for each of ``P`` particles: zero without a law."""

    steps: Tensor  # P x k: added to its coefficients of the noise
    shifts: Tensor  # P x n: added to its sites
    covariance: Tensor  # P x n x n: of an error that its sites share

    @classmethod
    def of(
        cls, sites: LawSites, prior_precision: Tensor, parent: list[int], members: LawMembers
    ) -> Self:
        """Spread each candidate's doubt about its tail over its particles.

        ``parent`` holds each particle's candidate, in rising order. ``members`` are the laws of the
        particles, and ``sites`` those of the candidates.
        """
        slope = sites.slope
        coefficients = sites.coefficients
        precision = slope.information + prior_precision[:, :COUNT].diag_embed()
        by_site = torch.linalg.solve_ex(precision, slope.shifts).result.nan_to_num(0, 0, 0)
        weights = (-sites.noise.log()).softmax(-1)
        # One standard deviation along the direction that raises the sites most, on average.
        step = -times(by_site, weights)
        step = step / (-step * times(slope.shifts, weights)).sum(-1, True).clamp_min(1e-30).sqrt()
        moves = -times(slope.shifts.mT, step)
        step = pad(step, (0, coefficients.shape[-1] - COUNT))

        # The move is lognormal, with the log standard deviation that matches its two sides.
        excess = partial(sites.members.excess, sites.f)
        down, middle, up = (excess(coefficients + z * step) for z in (-1, 0, 1))
        sides = (torch.stack([middle - down, up - middle]) * weights).sum(-1, keepdim=True)
        skew = (sides[1] / sides[0]).log().nan_to_num(0, 0, 0).clamp(-1, 1)
        skew = skew.where(skew.abs() > 1e-3, 1e-3)[parent]

        # A particle stands at the mean of its share of that, and has the share's variance.
        z, left = _places(parent, moves)
        z = z + skew * left / 2
        size = (2 * skew * z).exp() * (skew.square() * left).expm1() / skew.square()
        along = ((size - 1) * moves[parent]).unsqueeze(-1) * moves[parent].unsqueeze(-2)
        covariance = (slope.shifts.mT @ by_site)[parent] + along

        # The excess of the mean over the bulk is followed exactly, so that the bulk stays put.
        steps = z * step[parent]
        linear = moves - (excess(coefficients + 1e-4 * step) - middle) / 1e-4
        moved = members.excess(sites.f[parent], coefficients[parent] + steps) - middle[parent]
        return cls(steps, (moved + z * linear[parent]).nan_to_num(0, 0, 0), covariance)


def _places(parent: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
    """Return each particle's normal score, and the variance that its candidate's scores lack."""
    ranks = like.new_tensor([[i - parent.index(each)] for i, each in enumerate(parent)])
    counts = like.new_tensor([[parent.count(each)] for each in parent])
    z = tuning.TAIL_SPREAD * torch.special.ndtri((ranks + 0.5) / counts)
    are_kin = like.new_tensor([[a == b for a in parent] for b in parent])
    return z, 1 - are_kin @ z.square() / counts
