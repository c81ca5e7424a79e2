"""Labels under a belief: their chances, their noise, and rates of guesses and lapses."""

from torch import Tensor

from botorch_levelset.belief.base import Belief, Points
from botorch_levelset.inference.probit import Labels
from botorch_levelset.utils.checks import as_number


def are_labels(Y: Tensor) -> bool:
    """Whether all values are 0 or 1, or all are -1 or 1."""
    return bool(((Y == 1) | (Y == 0)).all() or (Y.abs() == 1).all())


def checked_rates(guess: float, lapse: float) -> tuple[float, float]:
    guess = as_number("guess", guess)
    lapse = as_number("lapse", lapse)
    if min(guess, lapse) < 0 or guess + lapse >= 1:
        raise ValueError(
            "guess and lapse are chances of at least zero whose sum is below one, but are "
            f"{guess:g} and {lapse:g}."
        )
    return guess, lapse


def check_between_rates(threshold: float, guess: float, lapse: float) -> None:
    """Refuse a success probability that no input can reach, or that none can fall below."""
    if (guess or lapse) and not guess < threshold < 1 - lapse:
        raise ValueError(
            f"The threshold must be above the guess rate, {guess:g}, and below one less the lapse "
            f"rate, {1 - lapse:g}, as every success probability is, but it is {threshold:g}. "
            f"Halfway is {(guess + 1 - lapse) / 2:g}."
        )


def success_score(points: Points) -> Tensor:
    """Return ``m / sqrt(1 + s^2)``, whose normal cdf is the posterior chance of a success."""
    return points.mean * (1 + points.variance).rsqrt()


def success_chance(belief: Belief, points: Points) -> Tensor:
    assert belief.labels is not None
    return belief.labels.chance(success_score(points))


def matched_noise(labels: Labels, points: Points) -> Tensor:
    """Return the noise variance at which a Gaussian run teaches as much as a label does.

    Unlike (4.11), it knows that a label teaches something where the mean is large but unsure.
    """
    share = labels.information(success_score(points)).clamp_min(1e-100)
    return (1 + points.variance) / share - points.variance
