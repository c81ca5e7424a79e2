"""Regions in which no run gives a result, and what they count as."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from botorch_levelset.level_set.part import Part
from botorch_levelset.models.holder import BeliefHolder
from botorch_levelset.models.success import Success
from botorch_levelset.targets import Target
from botorch_levelset.targets.rules import Clause, Rule, Side, joined, sides_of
from botorch_levelset.utils.checks import check_choice
from botorch_levelset.views.belief import as_view
from botorch_levelset.views.source import Source
from botorch_levelset.views.summarised import Summarised
from botorch_levelset.views.uncontrolled import Uncontrolled

FAILURES = "unknown", "outside", "inside"

SUSPECTED, LIKELY, ESTABLISHED = -1.0, 1.0, 3.0
"""Log odds of a region against chance. From the first on, a study makes runs to find out. From the
second the answer allows for the region, and from the third it no longer allows for chance."""
MATTERS = 0.1
"""Failing runs matter to a summary from this part of its own share on: 5% of them for a mean."""


def check_failures(failures: object) -> None:
    try:
        check_choice("failures", failures, FAILURES)
    except ValueError as error:
        raise ValueError(
            f"{error} It says what a place counts as where no run gives a result. For results "
            "that stand for a failed run, there is failure_values."
        ) from None


@dataclass(frozen=True)
class FailingRegion:
    """A region in which runs give no result, for the target's ``parts`` of those indices.

    With a ``sign`` their result is infinite instead, and so is a mean over some of them.
    """

    success: Success
    parts: Collection[int]
    sign: int = 0

    def part(self, uncontrolled: Uncontrolled | None, share: float = 0.5) -> Part:
        """Return what is negative where enough of a design's runs are in it to move a summary."""
        if not uncontrolled:
            return Part(self.success.region, (0.0,))
        summary = Summarised.quantile(share * MATTERS) if share else Summarised.extreme(True)
        model = BeliefHolder(self.success.region)
        return Part(summary.belief([model], uncontrolled, 0, with_noise=False), (0.0,))

    @property
    def is_suspected(self) -> bool:
        return self.success.log_odds > SUSPECTED

    @property
    def is_likely(self) -> bool:
        return self.success.log_odds > LIKELY

    @property
    def is_established(self) -> bool:
        return bool(self.sign) or self.success.log_odds > ESTABLISHED

    @property
    def is_in_question(self) -> bool:
        return self.is_likely and not self.is_established


def with_failing(
    parts: Sequence[Part], target: Target, regions: Sequence[FailingRegion], failures: str
) -> tuple[list[Part], list[FailingRegion], list[Part]]:
    """Return the target's parts, the regions that need a part of their own, and those parts.

    Over uncontrolled inputs, only some of a design's runs fail. If those count as outside or
    inside, a quantile or a worst case takes them in. For any other part the design itself is in
    the region once a share of them that would matter is.
    """
    parts = list(parts)
    if not any(views := [as_view(part.belief) for part in parts]):
        return parts, list(regions), [each.part(None) for each in regions]
    sides = {side.part: side for side in sides_of(target.rule)}
    uncontrolled = next(filter(None, views)).uncontrolled
    left, more = [], []
    for region in regions:
        model = BeliefHolder(region.success.region)
        counts = failures == "outside" or (failures == "inside" and region.is_established)
        others = []
        for k in region.parts:
            view = as_view(parts[k].belief)
            if view is None or view.quantity.is_output or not counts or k not in sides:
                others.append(k)
                continue
            part = target.parts[k]
            is_low = sides[k].above == (failures == "outside")
            source = Source.of(model, with_noise=False)
            parts[k] = Part(
                view.overruled(source, part.thresholds[0], part.ties[0], is_low), (0.0,)
            )
        if others:
            left.append(replace(region, parts=others))
            more.append(
                region.part(uncontrolled, min(target.parts[k].summary.share for k in others))
            )
    return parts, left, more


def bounding_rules(
    rule: Rule, regions: Sequence[FailingRegion], first: int, failures: str
) -> tuple[Rule, Rule]:
    """Return the rules of the narrowest set and of the widest that the regions allow.

    The regions are further parts, numbered from ``first``, that are below their level inside. The
    two differ where regions count as unknown, or may yet be chance.
    """
    every = dict(enumerate(regions, first))
    sure = {k: region for k, region in every.items() if region.is_established}
    narrowest, widest = (_where_void(rule, every, holds) for holds in (False, True))
    if failures == "outside":
        return narrowest, _where_void(rule, sure, holds=False)
    if failures == "inside":
        return _where_void(rule, sure, holds=True), widest
    return narrowest, widest


def chance_of_widest(regions: Sequence[FailingRegion], failures: str) -> float:
    """Return the probability that the wider of the two `bounding_rules` is the right one."""
    log_odds = [each.success.log_odds for each in regions if not each.is_established]
    if failures == "unknown" or not log_odds:
        return 0.5
    is_real = 1 / (1 + math.exp(-min(log_odds)))
    return is_real if failures == "inside" else 1 - is_real


def _where_void(rule: Rule, regions: Mapping[int, FailingRegion], holds: bool) -> Rule:
    """Return the rule with each comparison set to ``holds`` inside its failing regions."""
    if isinstance(rule, Clause):
        return joined((_where_void(each, regions, holds) for each in rule.rules), rule.needs_all)
    if isinstance(rule, bool):
        return rule
    void: Rule = rule
    for k, region in regions.items():
        if rule.part in region.parts:
            there = rule.above == (region.sign > 0) if region.sign else holds
            void = joined([void, Side(k, 0, above=not there)], needs_all=not there)
    return void
