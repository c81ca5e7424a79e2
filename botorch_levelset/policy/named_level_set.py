"""A level set that knows its inputs by name."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from botorch.models.model import Model
from scipy.special import betaincinv
from torch import Tensor

from botorch_levelset.level_set import LevelSet, UnresolvedWarning, Volume
from botorch_levelset.level_set.failing import FailingRegion
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.models.surprise import Surprises
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.survey import Survey

CUT_OFF = 0.05
"""Mass outside the bounds matters from this share of the estimate on."""


class NamedLevelSet(LevelSet):
    """A `LevelSet` that also takes points as dicts, lists of dicts and data frames.

    Attributes:
        names: The columns of points that are given as a tensor.
        metric: The name of the output.
    """

    def __init__(
        self,
        model: Model,
        failures: Failures,
        read: Callable[[Any], Tensor],
        metric: str,
        forecasts: Sequence[Surprises | None] = (),
        **options: Any,
    ) -> None:
        settings = failures.settings
        options.update(distribution=settings.measure, failed=failures.failed)
        options.setdefault("failures", settings.failures)
        self._space, self.names, self.metric = settings.space, settings.space.names, metric
        self._settings, self._forecasts, self._failures = settings, forecasts, failures
        super().__init__(model, settings.target, settings.space.box, **options)
        self._set = replace(self._set, read=read)

    def _failing_regions(self) -> list[FailingRegion]:
        return self._failures.likely

    @property
    def _is_even(self) -> bool:
        return self._settings.distribution is None

    def _check(self) -> Check:
        return Check.of_parts(self._views, self._set.target, self._forecasts, self.names)

    def _within_reach(self, confidence: float) -> Volume:
        """Return the volume with the doubt that more runs could remove, and any unknown part."""
        volume, tail, sites = super()._volume(confidence), self._tail, self._set.sites
        if tail is None or sites is None or self._settings.criterion != "auto":
            return volume
        failed = self._failures.failed.to(sites)
        survey = Survey.of(tail, self._settings, sites, failed, most=1)
        less = survey.unseen * (volume.lower if tail.sign > 0 else 1 - volume.upper)
        return volume.widened(*(less, survey.hidden)[:: tail.sign])

    def _volume(self, confidence: float) -> Volume:
        volume, weighted = self._within_reach(confidence), self._settings.weighted
        if weighted is None:
            return volume
        if weighted.rows is not None:  # Another table from the same source would differ.
            size, tail = len(weighted.rows.X), (1 - confidence) / 2
            count = volume.estimate * size
            ends = betaincinv(
                [count + 1e-9, count + 1], [size - count + 1, size - count + 1e-9], [tail, 1 - tail]
            )
            own = volume.estimate - volume.lower, volume.upper - volume.estimate
            gaps = abs(ends - volume.estimate)
            volume = volume.widened(*(math.hypot(a, b) - a for a, b in zip(own, gaps, strict=True)))
        if (cut := self.cut_off(volume)) is not None:
            warnings.warn(cut, UnresolvedWarning, stacklevel=3)
        return volume.widened(*[sum(weighted.outside.values())] * 2)

    def cut_off(self, volume: Volume) -> str | None:
        """Say so if the bounds keep runs from a share of the distribution that matters."""
        outside = {} if self._settings.weighted is None else self._settings.weighted.outside
        rarer = min(volume.estimate, 1 - volume.estimate)
        if (mass := sum(outside.values())) <= max(CUT_OFF * rarer, 1e-11):
            return None
        return (
            f"The distribution has a mass of {mass:.2g} outside the bounds, most of it for "
            f"{max(outside, key=outside.__getitem__)}, where no run can go. That matters beside "
            f"an estimate of {rarer:.2g}, so the interval allows for it. Widen the bounds with "
            "revise, or leave them out."
        )
