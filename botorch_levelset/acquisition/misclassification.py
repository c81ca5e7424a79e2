"""How the doubt about one point's side of the level falls with its variance.

Throughout, ``distance`` is ``|mean - level| / std``, and ``F`` is the cdf of the belief's law.
"""

from functools import cache

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor

from botorch_levelset.belief import Level, Points
from botorch_levelset.belief.law import StandardLaw
from botorch_levelset.utils.autograd import with_gradients
from botorch_levelset.utils.tensors import chunk_elements

RULE = [(float(node), float(weight)) for node, weight in zip(*roots_sh_legendre(10), strict=True)]
"""Gauss-Legendre quadrature for Owen's T function: its error is below 1e-6 up to distance 6."""

LEAST_LEFT = 1e-14
"""The least share of a variance that runs can leave. At zero, gradients are infinite."""


@cache
def _rule(device: torch.device) -> Tensor:
    """Copy it once, as a copy to a GPU waits for all the work before it."""
    with torch.inference_mode(False):
        return torch.tensor(RULE, dtype=torch.float64, device=device)


def distance_to(level: Level, points: Points) -> Tensor:
    return (points.mean - level).abs() * points.variance.rsqrt()


def error_share(law: StandardLaw, distance: Tensor, left: Tensor) -> Tensor:
    """Return ``1 - F(-distance / sqrt(left)) / F(-distance)``.

    It is the share of the error probability that goes, if the mean stays and the variance is
    multiplied by ``left``.
    """
    # At distance zero nothing goes. The floor still ranks points if the mean is flat on the level.
    distance = distance.clamp(1e-11, law.horizon)
    return 1 - law.cdf(-distance * left.clamp_min(LEAST_LEFT).rsqrt()) / law.cdf(-distance)


def log_indicator_variance(law: StandardLaw, distance: Tensor) -> Tensor:
    """Return ``log p (1 - p)``, with ``p = F(distance)``."""
    return law.log_cdf(distance) + law.log_cdf(-distance)


def indicator_variance_share(
    law: StandardLaw, distance: Tensor, left: Tensor, fall: Tensor
) -> Tensor:
    """Return the expected fall of ``p (1 - p)``, as a share of its present value.

    The variance goes from ``left`` to ``left - fall`` times the present one. With a share ``v``
    left, the expectation of ``p (1 - p)`` is twice Owen's T function::

        1 / pi * integral from 0 to t of exp(-distance^2 (1 + u^2) / 2) / (1 + u^2) du,

    where ``t = sqrt(v / (2 - v))``; for another law, the exponential is its ``log_outside``. The
    fall is the integral between the two ends. Only ``fall`` carries a gradient.
    """
    distance = distance.clamp_max(law.horizon)
    squared = distance.square()
    log_present = log_indicator_variance(law, distance)

    def integrand(u: Tensor) -> Tensor:
        radius = u.square_().add_(1)
        return law.log_outside(squared * radius).sub_(log_present).exp_().div_(radius)

    with torch.no_grad():
        after = (left - fall).clamp_min_(LEAST_LEFT)
        upper, lower = (left / (2 - left)).sqrt(), (after / (2 - after)).sqrt()
        # upper - lower, in a form that keeps its digits when the fall is small.
        length = 2 * fall.minimum(left) / ((2 - left) * (2 - after) * (upper + lower))
        share = length.new_zeros(length.shape)
        rule = _rule(length.device)
        # As many nodes at once as keep the work in the cache.
        for part in rule.split(max(chunk_elements(fall.device) // (2 * length.numel()), 1)):
            heights = integrand(
                torch.addcmul(lower, part[:, :1].view(-1, *[1] * lower.dim()), length)
            )
            share.view(-1).addmv_(heights.flatten(1).T, part[:, 1])
        share = share.mul_(length / torch.pi)
        if not fall.requires_grad:
            return share
        slope = (
            integrand(lower.clone())
            * (after > LEAST_LEFT)
            / (torch.pi * lower * (2 - after).square())
        )
    return with_gradients(share, (fall, slope))
