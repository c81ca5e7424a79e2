"""How well a candidate predicts each run from the others, on the question that is asked.

Every score is the log probability of an interval of outputs, so that links, noises, counts and
plateaus are all judged in the user's units.
"""

import torch
from torch import Tensor
from torch.special import log_ndtr

from botorch_levelset.inference.links import Links
from botorch_levelset.inference.probit import both_signs
from botorch_levelset.inference.quasi_likelihood import DF, Noises
from botorch_levelset.models.auto.outputs import Outputs

LIGHT_DF = 12.0
"""Every prediction is given tails this heavy. Under normal ones, a single run that surprises all
the candidates would decide between them."""
NEAR = 0.25
"""The share of the runs, nearest to the threshold, whose values count. The rest give a side."""


def normal_score(
    t: Tensor,
    mean: Tensor,
    variance: Tensor,
    noise: Tensor,
    links: Links,
    kinds: Noises,
    coefficients: Tensor,
) -> Tensor:
    """Return the ``z`` for which a run is below the output ``t`` with probability ``Phi(z)``.

    The doubt about the latent function alone gives one score, and the noise alone another. They
    combine as ``z^-2 = z_1^-2 + z_2^-2``, which is exact for a straight link and rises with ``t``
    for any. Noise that grows with the mean is skewed as in an exponential family, like counts and
    gamma variables, and Wilson and Hilferty's cube root makes it nearly normal.
    """
    curvature = links.log_slope(torch.stack([mean - 1e-3, mean + 1e-3])).diff(dim=0)[0] / 2e-3
    limit = noise.clamp_min(1e-12).rsqrt()
    growth = (curvature * (1 + coefficients[:, 1:2] / 2).clamp(0, 1)).clamp(-limit, limit)
    median, bounded = mean - growth * noise / 3, t.clamp(-1e306, 1e306)
    gap, residual = links.latent(bounded) - median, links.residual(bounded, median)
    ratio = 1 + growth * residual
    root = ratio.sign() * ratio.abs() ** (1 / 3)
    residual = 3 * residual / (root.square() + root + 1)  # 3 (root - 1) / growth, with its digits
    squared = 1 / (variance / (gap.square() + 1e-100) + noise / (residual.square() + 1e-100))
    z = gap.sign() * with_t_tails(squared, torch.where(kinds.is_heavy, DF, LIGHT_DF).double())
    return z.masked_fill(t <= links.floor, -30).masked_fill(t >= links.ceiling, 30)


def with_t_tails(squared: Tensor, df: Tensor | float) -> Tensor:
    """Return the normal score of a Student-t value, given its square (Wallace's approximation)."""
    return ((df - 0.5) * (squared / df).log1p()).sqrt()


def log_between(low: Tensor, high: Tensor) -> Tensor:
    """Return ``log(Phi(high) - Phi(low))``, from the nearer tail."""
    low, high = (-high).where(low > 0, low), (-low).where(low > 0, high)
    upper = log_ndtr(high)
    return (upper + (-(log_ndtr(low) - upper).expm1()).clamp_min(1e-300).log()).clamp_min(-60)


def intervals(y: Outputs) -> Tensor:
    """Return the ``2 x N`` ends of what each run is asked to predict.

    That is its value, as finely as the outputs go. For a run on a plateau, or far from the
    threshold, it is only that it lies out there: Diks, Panchenko and van Dijk's censored score.
    """
    values, (floor, ceiling) = y.y, y.plateaus
    half = (1e-6 * (values - y.centre).abs()).clamp_min(y.resolution)
    low = (values - half).masked_fill(values == floor, -torch.inf)
    high = (values + half).masked_fill(values == ceiling, torch.inf)
    if y.threshold is not None:
        reach = y.distance(y.centre, NEAR) + y.resolution
        lower, upper = y.centre - reach, y.centre + reach
        is_low, is_high = values < lower, values > upper
        low = low.masked_fill(is_low, -torch.inf).masked_fill(is_high, upper)
        high = high.masked_fill(is_low, lower).masked_fill(is_high, torch.inf)
    return torch.stack([low, high])


def score(
    y: Outputs,
    mean: Tensor,
    variance: Tensor,
    noise: Tensor,
    links: Links,
    kinds: Noises,
    coefficients: Tensor,
) -> Tensor:
    """Map ``P x N`` latent predictions of the runs to ``P`` scores."""
    if y.is_binary:
        success, failure = links.labels.log_chances(
            both_signs(mean * (1 + variance).rsqrt())
        ).unbind(1)
        return success.where(y.y == 1, failure).sum(-1)
    low, high = normal_score(
        intervals(y).unsqueeze(1), mean, variance, noise, links, kinds, coefficients
    )
    return log_between(low, high).sum(-1)
