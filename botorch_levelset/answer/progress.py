"""How the answer has settled as the runs came in."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from botorch.models.model import Model

from botorch_levelset.answer import averages, interval
from botorch_levelset.level_set.volume import UnresolvedWarning
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.surrogate import Surrogate


@dataclass(frozen=True)
class Progress:
    """The set's volume with its interval, or else a surface's expected error, by number of runs."""

    runs: list[int]
    estimate: list[float]
    interval: tuple[list[float], list[float]] | None
    is_probability: bool

    @classmethod
    def of(cls, failures: Failures, models: Sequence[Model], steps: int) -> Self:
        """``models`` are those of all the results of each part. Each is also given fewer.

        Its fit stays, and the regions without results are those known now.
        """
        settings = failures.settings
        parts = failures.results.by_model(settings.target)
        last = max(map(len, parts))
        surrogates = [Surrogate(each) for each in settings.modelled]
        first = settings.initial_runs * settings.first_replicates
        if first >= last:  # There is only the start to show.
            first = min(max(last // 2, (settings.space.dim + 2) * settings.first_replicates), last)
        sizes = sorted({round(first + (last - first) * i / (steps - 1)) for i in range(steps)})

        def given(size: int) -> Sequence[Model]:
            rows = zip(surrogates, models, parts, strict=True)
            return [s.rebuilt(fit, own[: max(len(own) * size // last, 1)]) for s, fit, own in rows]

        fits = [*map(given, sizes[:-1]), models]
        if not settings.target.is_set:
            means = (
                each[0] if settings.target.objective else settings.target.views(each)[0]
                for each in fits
            )
            errors = [averages.average_variance(settings, each) ** 0.5 for each in means]
            return cls(sizes, errors, None, is_probability=False)
        sets = (interval.estimate_of(failures, each, num_points=8192) for each in fits)
        with warnings.catch_warnings(action="ignore", category=UnresolvedWarning):
            volumes = [interval.reported_volume(failures, each, 0.95) for each in sets]
        ends = [each.lower for each in volumes], [each.upper for each in volumes]
        estimates = [each.estimate for each in volumes]
        return cls(sizes, estimates, ends, settings.distribution is not None)

    @property
    def label(self) -> str:
        if self.interval is None:
            return "expected root mean squared error"
        return "probability of the set" if self.is_probability else "share of the space in the set"

    @property
    def log_limits(self) -> tuple[float, float] | None:
        """Those of a log axis, if the set is rare. The first intervals all but reach zero."""
        if self.interval is None or not (self.is_probability or 0 < self.estimate[-1] < 0.01):
            return None
        least = max(min(self.interval[0]) / 1.5, min(self.estimate) / 100, 1e-17)
        return least, max(min(1.5 * max(self.interval[1]), 1), 10 * least)
