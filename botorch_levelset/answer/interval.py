"""The interval that a study reports for its set's volume: the model's own, widened three times.

`SetEstimate.volume` has the posterior's doubt, the error of integration, pockets that may hide
between the runs, and any region without results. A study knows of three more sources of doubt.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from botorch.models.model import Model
from scipy.special import betaincinv

from botorch_levelset.level_set.estimate import SetEstimate
from botorch_levelset.level_set.volume import UnresolvedWarning, Volume
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.survey import Survey

CUT_OFF = 0.05
"""Mass outside the bounds is worth a warning from this share of the estimate on."""


def reported_volume(failures: Failures, estimate: SetEstimate, confidence: float) -> Volume:
    """Return the volume with every widening."""
    volume = reducible_volume(failures, estimate, confidence)
    if (weighted := failures.settings.weighted) is None:
        return volume
    if weighted.rows is not None:
        volume = _with_error_of_table(volume, len(weighted.rows.X), confidence)
    if (note := cut_off_note(failures.settings, volume)) is not None:
        warnings.warn(note, UnresolvedWarning, stacklevel=3)
    outside = sum(weighted.outside.values())  # No run can tell which side that mass is on.
    return volume.widened(outside, outside)


def reducible_volume(failures: Failures, estimate: SetEstimate, confidence: float) -> Volume:
    """Return the volume without the doubt that comes from the distribution itself.

    For a probability, it is widened by the mass in the directions that no run has probed.
    """
    settings = failures.settings
    volume = estimate.volume(confidence)
    tail = estimate.tail
    sites = estimate.excursion.sites
    if tail is None or sites is None or settings.criterion != "auto":
        return volume
    survey = Survey.of(tail, settings, sites, failures.failed.to(sites), most=1)
    if tail.sign > 0:
        return volume.widened(survey.unseen * volume.lower, survey.hidden)
    return volume.widened(survey.hidden, survey.unseen * (1 - volume.upper))


def _with_error_of_table(volume: Volume, size: int, confidence: float) -> Volume:
    """Add, in quadrature, the Clopper-Pearson interval of a distribution given by samples."""
    count = volume.estimate * size
    tail = (1 - confidence) / 2
    ends = betaincinv(
        [count + 1e-9, count + 1], [size - count + 1, size - count + 1e-9], [tail, 1 - tail]
    )
    own = volume.estimate - volume.lower, volume.upper - volume.estimate
    gaps = abs(ends - volume.estimate)
    return volume.widened(*(math.hypot(a, b) - a for a, b in zip(own, gaps, strict=True)))


def cut_off_note(settings: Settings, volume: Volume) -> str | None:
    """Say so if the bounds keep runs from a share of the distribution that matters."""
    outside = {} if settings.weighted is None else settings.weighted.outside
    rarer = min(volume.estimate, 1 - volume.estimate)
    if (mass := sum(outside.values())) <= max(CUT_OFF * rarer, 1e-11):
        return None
    return (
        f"The distribution has a mass of {mass:.2g} outside the bounds, most of it for "
        f"{max(outside, key=outside.__getitem__)}, where no run can go. That matters beside "
        f"an estimate of {rarer:.2g}, so the interval allows for it. Widen the bounds with "
        "revise, or leave them out."
    )


def estimate_of(failures: Failures, models: Sequence[Model], **options: Any) -> SetEstimate:
    """Return the set by these models. ``num_points`` and ``seed`` go to `SetEstimate`."""
    settings = failures.settings
    box = settings.designs.box
    estimate = SetEstimate.of(models, settings.target, box, settings.measure, **options)
    # A space with constraints or integers has a measure too, but its volumes are still shares.
    estimate = replace(estimate, is_share=settings.distribution is None)
    return estimate.with_regions(failures.counted, settings.failures)
