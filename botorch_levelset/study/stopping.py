"""Whether a study has learned enough to stop."""

from dataclasses import dataclass
from typing import Self

from botorch_levelset._checks import as_probability
from botorch_levelset.level_set import Volume
from botorch_levelset.study.answers import average_variance, interim_volume
from botorch_levelset.study.campaign import Campaign


@dataclass(frozen=True)
class Goal:
    """A tolerance on the set's volume, the target of `ASK` for a surface, or neither."""

    campaign: Campaign
    tolerance: float | None
    target: float | None

    @classmethod
    def of(cls, campaign: Campaign, tolerance: float | None) -> Self:
        is_set, rule = campaign.settings.target.is_set, campaign.settings.replicates
        if tolerance is not None:
            tolerance = as_probability("tolerance", tolerance)
            if not is_set:
                raise ValueError(
                    "tolerance is for a level set's volume, but there is no threshold."
                )
        return cls(campaign, tolerance, None if is_set or isinstance(rule, int) else rule.target)

    @property
    def name(self) -> str | None:
        if self.tolerance is not None:
            return "the tolerance"
        return None if self.target is None else "the target of ASK"

    def is_met(self) -> bool:
        if self.name is None:
            return False
        campaign = self.campaign
        surrogate, results, settings = (
            campaign.planner().surrogate,
            campaign.results,
            campaign.settings,
        )
        runs, start = len(results), settings.initial_runs * settings.first_replicates
        # A model of few points can be sure and wrong. Let chosen runs test it first.
        if self.target is not None:
            if runs >= start and runs not in campaign.on_target:
                met = average_variance(settings, surrogate.fit_to(results).model) <= self.target
                campaign.on_target = [*campaign.on_target, runs] if met else []
            return len(campaign.on_target) > 2
        if self.tolerance is None or runs < 1.5 * start:
            return False
        model = surrogate.fit_to(results).model
        # A small sample is far quicker, and mostly shows already that the interval is too wide.
        rough = interim_volume(settings, model, num_points=2048)
        if rough.resolved and _spread(rough, 5 * rough.sampling_error) > self.tolerance:
            return False
        volume = interim_volume(settings, model)
        return volume.resolved and _spread(volume) <= self.tolerance


def _spread(volume: Volume, less: float = 0.0) -> float:
    """Return half of the interval's width over the volume, or over a smaller complement."""
    return (volume.upper - volume.lower - less) / 2 / min(volume.estimate, 1 - volume.estimate)
