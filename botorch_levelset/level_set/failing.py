"""Regions in which no run gives a result, and what they count as."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from botorch_levelset._checks import check_choice
from botorch_levelset.models.success import Success
from botorch_levelset.targets.rules import Clause, Rule, Side, joined

READINGS: Mapping[str, tuple[bool, ...]] = {
    "unknown": (False, True),
    "outside": (False,),
    "inside": (True,),
}
"""For each value of ``failures``, what a comparison may come to where it has no result."""

ESTABLISHED = math.log(5)
"""A region enters the answer once the runs favour it over chance by these odds."""
SUSPECTED = -1.0
"""From these log odds on, a study makes runs to find out."""


def check_failures(failures: object) -> None:
    try:
        check_choice("failures", failures, READINGS)
    except ValueError as error:
        raise ValueError(
            f"{error} It says what a place counts as where no run gives a result. For results "
            "that stand for a failed run, there is failure_values."
        ) from None


@dataclass(frozen=True)
class FailingRegion:
    """Where runs give no result for some of a target's ``parts``, by their numbers."""

    success: Success
    parts: Collection[int]

    @property
    def is_established(self) -> bool:
        return self.success.log_odds > ESTABLISHED

    @property
    def is_suspected(self) -> bool:
        return self.success.log_odds > SUSPECTED

    @property
    def is_in_question(self) -> bool:
        """Whether it is likelier than not, but not yet in the answer."""
        return self.success.log_odds > 0 and not self.is_established


def with_regions(rule: Rule, regions: Sequence[FailingRegion], first: int, holds: bool) -> Rule:
    """Return the rule in which a comparison ``holds``, or not, wherever it has no result.

    The regions are further parts, numbered from ``first``, that are below their level inside.
    """
    if isinstance(rule, Clause):
        rules = (with_regions(each, regions, first, holds) for each in rule.rules)
        return joined(rules, rule.needs_all)
    if isinstance(rule, bool):
        return rule
    own = (first + k for k, region in enumerate(regions) if rule.part in region.parts)
    return joined([rule, *(Side(k, 0, above=not holds) for k in own)], needs_all=not holds)
