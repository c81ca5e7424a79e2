"""Whether a study has learned enough to stop."""

import math
from dataclasses import dataclass
from typing import Self

from botorch_levelset.answer.interval import estimate_of, reducible_volume
from botorch_levelset.answer.no_results import SETTLE
from botorch_levelset.campaign.campaign import Campaign
from botorch_levelset.level_set import Volume
from botorch_levelset.utils.checks import as_probability

CONFIRMING = 2
"""A probability's interval must stay narrow enough for this many more runs."""
CANCELLING = 6
"""Errors along a contour cancel, but by less than this factor. A larger doubt needs no look."""


@dataclass
class Goal:
    """A tolerance on the set's volume, the target of `ASK` for a surface, or neither."""

    campaign: Campaign
    tolerance: float | None
    target: float | None
    _next_look: float = 0.0  # in runs

    @classmethod
    def of(cls, campaign: Campaign, tolerance: float | None) -> Self:
        is_set = campaign.settings.target.is_set
        rule = campaign.settings.replicates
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

    def shortfall(self, budget: int) -> str:
        """Say that the budget has ended first, and why if no budget would do."""
        message = f"The budget of {budget} runs ended before {self.name} was met."
        if self.tolerance is not None and self.campaign.failures.leave_a_part_unknown:
            message += f" The interval spans a region in which no run gives a result. {SETTLE}"
        return message

    def is_met(self) -> bool:
        if self.name is None:
            return False
        campaign = self.campaign
        campaign.refreshed().planner()  # It reads what other processes have found.
        settings = campaign.settings
        runs = len(campaign.results)
        # A model of few points can be sure and wrong. Let chosen runs test it first.
        start = settings.initial_runs * settings.first_replicates
        if runs >= (1.5 if self.target is None else 1) * start and runs not in campaign.on_target:
            holds = self._holds(is_rough=True)
            campaign.on_target = [*campaign.on_target, runs] if holds else []
        held = campaign.on_target
        if self.target is not None:
            return len(held) > 2
        confirming = 0 if settings.copula is None else CONFIRMING
        return bool(held) and held[-1] - held[0] >= confirming and self._holds(is_rough=False)

    def _holds(self, is_rough: bool) -> bool:
        """Whether the goal holds now.

        A rough look is far quicker, and mostly shows already that the interval is too wide.
        """
        campaign = self.campaign
        planner = self.campaign.planner()
        runs = len(campaign.results)
        most = min(CANCELLING * (self.tolerance or 1), 0.9)
        if runs < self._next_look or (self.tolerance is not None and planner.doubt > most):
            return False
        if not campaign.settings.has_model_for(campaign.results):
            return False
        settings = campaign.settings
        answer = campaign.answer
        if self.tolerance is None:
            return self.target is not None and answer.imse() <= self.target
        options = {"num_points": 2048} if is_rough else {}
        estimate = estimate_of(campaign.failures, answer.models, **options)
        volume = reducible_volume(campaign.failures, estimate, 0.95)
        excess = 1.0 if is_rough and settings.copula is None else 16.0
        if volume.resolved:
            excess = _spread(volume, 5 * volume.sampling_error * is_rough) / self.tolerance
        if excess > 1 and settings.copula is not None:  # A look costs several times a proposal.
            self._next_look = runs * (1 + min(0.04 * math.log2(excess), 0.12))
        return excess <= 1 and (is_rough or answer.check.passed)


def _spread(volume: Volume, less: float = 0.0) -> float:
    """Return half of the interval's width over the volume, or over a smaller complement."""
    rarer = max(min(volume.estimate, 1 - volume.estimate), 1e-300)
    return (volume.upper - volume.lower - less) / 2 / rarer
