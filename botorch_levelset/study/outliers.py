"""What a model's residuals say about outliers, and whether it is safe to discount them."""

import math

from torch import Tensor

from botorch_levelset.models.base import SiteGP
from botorch_levelset.study.results import Results

SKEW = 1.7, 2.0
"""The z-scores of the outliers' count and of their weight from which they are one-sided. They turn
down about 7% of samples of t3 noise, and nearly all of 60 log-normal or exponential ones."""
SKEW_SHOWS = 60
"""With fewer runs those scores often miss skew, so each side must also have had an outlier. With
more, the bar rises like the fourth root of the runs: true skew outgrows it, and chance does not."""
GROSS = 25.0
"""A mean square of the residuals, in squared medians, that would swamp a Gaussian model. That is
worse than a bias, so a few one-sided outliers are then taken for chance."""


def residuals_of(model: SiteGP, results: Results) -> Tensor:
    """Return each run's distance from the mean, in standard deviations of the noise."""
    belief, rows = model.belief(), results.groups
    points = belief.at(results.sites)
    return (results.Y[:, 0] - rows.spread(points.mean)) / rows.spread(belief.noise(points)).sqrt()


def skew_of(model: SiteGP, results: Results) -> str | None:
    """Return the side that the outliers are mostly on, unless they are balanced."""
    residuals = residuals_of(model, results)
    scaled = residuals / residuals.abs().median().clamp_min(1e-300)
    plenty = len(scaled) / SKEW_SHOWS
    # Under symmetry each score is about standard normal.
    if scaled.square().mean() > GROSS:
        lean, is_telling = scaled.sum() / scaled.norm() / SKEW[1], True
    else:
        votes = (scaled - scaled.clamp(-2, 2)).clamp(-3, 3)
        count = votes.sum() / votes.norm().clamp_min(1e-300)
        # Against t3 noise's variance, 5.1 squared medians: outliers would hide in the sample's own.
        weight = scaled.sum() / math.sqrt(5.1 * len(scaled))
        lean = max(count / SKEW[0], weight / SKEW[1], key=abs)
        is_telling = plenty >= 1 or bool(scaled.min() < -4 and scaled.max() > 4)
    if is_telling and abs(lean) < max(1, plenty**0.25):
        return None
    return "high" if lean > 0 else "low"
