"""What a study has learned, and whether that is enough to stop."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from botorch.models.model import Model

from botorch_levelset._checks import as_probability
from botorch_levelset.belief import belief_of
from botorch_levelset.integration import measure_of
from botorch_levelset.level_set import LevelSet, MisfitWarning, UnresolvedWarning, Volume
from botorch_levelset.models import AutoGP
from botorch_levelset.models.outputs import output_moments
from botorch_levelset.policy.named_level_set import NamedLevelSet
from botorch_levelset.policy.settings import Settings
from botorch_levelset.space import tables
from botorch_levelset.study.campaign import Campaign


def level_set(settings: Settings, model: Model, **options: Any) -> LevelSet:
    read = partial(tables.points, settings.space)
    return NamedLevelSet(model, settings, read, "output", **options)


def interim_volume(settings: Settings, model: Model, **options: Any) -> Volume:
    """Return the volume without the warnings, which are for the answer that the user asks for."""
    with warnings.catch_warnings():
        for category in (UnresolvedWarning, MisfitWarning):
            warnings.simplefilter("ignore", category)
        return level_set(settings, model, **options).volume()


def average_variance(settings: Settings, model: Model) -> float:
    bounds = settings.space.bounds
    measure = measure_of(bounds, settings.measure, bounds)
    assert measure is not None
    sample, belief = measure.draw(2048, seed=0), belief_of(model)
    if isinstance(model, AutoGP):
        variance = output_moments(model, sample.X)[1]
    else:
        (mean, std), weights = belief.marginals(sample.X), belief.weights
        variance = (std.square() + (mean - (mean @ weights).unsqueeze(-1)).square()) @ weights
    return float(variance @ sample.weights / sample.weights.sum())


@dataclass(frozen=True)
class Goal:
    """A tolerance on the set's volume, the target of `ASK` for a surface, or neither."""

    campaign: Campaign
    tolerance: float | None
    target: float | None

    @classmethod
    def of(cls, campaign: Campaign, tolerance: float | None) -> Self:
        is_set, rule = campaign.settings.threshold is not None, campaign.settings.replicates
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
        campaign, settings = self.campaign, self.campaign.settings
        surrogate, results = campaign.planner().surrogate, campaign.ledger.results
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
