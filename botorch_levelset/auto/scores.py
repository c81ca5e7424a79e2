"""How well a candidate predicts each run from the others, on the question that is asked.

Every score is the log probability of an interval of outputs, so that links, noises, counts and
plateaus are all judged in the user's units.
"""

import torch
from torch import Tensor
from torch.special import log_ndtr

from botorch_levelset import tuning
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.inference.law_members import LawMembers
from botorch_levelset.inference.links import Links
from botorch_levelset.inference.probit import both_signs
from botorch_levelset.inference.quasi_likelihood import DF, Noises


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
    gamma variables, and Wilson and Hilferty's cube root makes it nearly normal. A stated law of
    the noise is integrated instead.
    """
    curvature = links.log_slope(torch.stack([mean - 1e-3, mean + 1e-3])).diff(dim=0)[0] / 2e-3
    limit = noise.clamp_min(1e-12).rsqrt()
    growth = (curvature * (1 + coefficients[:, 1:2] / 2).clamp(0, 1)).clamp(-limit, limit)
    median = mean - growth * noise / 3
    bounded = t.clamp(-1e306, 1e306)
    gap = links.latent(bounded) - median
    residual = links.residual(bounded, median)
    ratio = 1 + growth * residual
    root = ratio.sign() * ratio.abs() ** (1 / 3)
    residual = 3 * residual / (root.square() + root + 1)  # 3 (root - 1) / growth, with its digits
    squared = 1 / (variance / (gap.square() + 1e-100) + noise / (residual.square() + 1e-100))
    side = gap.sign()
    if (members := LawMembers.of(kinds.laws, links)) is not None:
        by_law = members.normal_score(bounded, mean, variance, coefficients)
        side = by_law.sign().where(members.mask, side)
        squared = by_law.square().where(members.mask, squared)
    z = side * with_t_tails(squared, torch.where(kinds.is_heavy, DF, tuning.PREDICTIVE_DF).double())
    return z.masked_fill(t <= links.floor, -30).masked_fill(t >= links.ceiling, 30)


def with_t_tails(squared: Tensor, df: Tensor | float) -> Tensor:
    """Return the normal score of a Student-t value, given its square (Wallace's approximation)."""
    return ((df - 0.5) * (squared / df).log1p()).sqrt()


def log_between(low: Tensor, high: Tensor) -> Tensor:
    """Return ``log(Phi(high) - Phi(low))``, from the nearer tail."""
    low, high = (-high).where(low > 0, low), (-low).where(low > 0, high)
    upper = log_ndtr(high)
    return (upper + (-(log_ndtr(low) - upper).expm1()).clamp_min(1e-300).log()).clamp_min(-60)


def value_intervals(y: Outputs) -> Tensor:
    """Return the ``2 x N`` ends of each run's value, as finely as the outputs go.

    A run on a plateau says only that the function lies out there.
    """
    values = y.y
    floor, ceiling = y.plateaus
    half = (1e-6 * (values - y.centre).abs()).clamp_min(y.resolution)
    low = (values - half).masked_fill(values == floor, -torch.inf)
    return torch.stack([low, (values + half).masked_fill(values == ceiling, torch.inf)])


def intervals(y: Outputs) -> Tensor:
    """Return the ``2 x N`` ends of what each run is asked to predict.

    That is its value, or far from the threshold only its side: Diks, Panchenko and van Dijk's
    censored score. But the tail of the noise moves the mean. So wherever runs may scatter across
    the threshold, as their neighbours show, a value counts however far out it is.
    """
    values = y.y
    low, high = value_intervals(y)
    if y.threshold is not None:
        reach = y.distance(y.centre, tuning.SCORED_BY_VALUE) + y.resolution
        lower, upper = y.centre - reach, y.centre + reach
        is_low = values < lower
        is_high = values > upper
        if not y.deterministic and y.threshold not in y.plateaus:  # That edge is no mean.
            least, most = y.of_neighbours.aminmax(dim=-1)
            is_low &= most + (most - least) < y.centre
            is_high &= least - (most - least) > y.centre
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
    """Map ``P x N`` latent predictions of the runs to their log probabilities."""
    if y.is_binary:
        success, failure = links.labels.log_chances(
            both_signs(mean * (1 + variance).rsqrt())
        ).unbind(1)
        return success.where(y.y == 1, failure)
    ends = intervals(y)
    low, high = normal_score(ends.unsqueeze(1), mean, variance, noise, links, kinds, coefficients)
    if y.deterministic:
        return log_between(low, high)
    size = (y.y - y.centre).abs() + y.distance(y.centre, 0.5)
    as_a_glitch = tuning.GLITCH_CHANCE * (ends.diff(dim=0)[0] / size).nan_to_num(0, 0, 0).clamp_max(
        1
    )
    return log_between(low, high).logaddexp(as_a_glitch.log())
