"""Which combinations of sides make up a set, and its chance if the parts are independent.

A part's ``k`` thresholds cut its values into ``k + 1`` cells, numbered from the lowest.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import pairwise

import torch
from botorch.utils.safe_math import logdiffexp
from torch import Tensor

NEVER = -1e300
"""The log of no chance. Minus infinity would make gradients NaN."""


@dataclass(frozen=True)
class Side:
    """A part's value is above one of its thresholds, or below it."""

    part: int
    edge: int
    above: bool


@dataclass(frozen=True)
class Clause:
    rules: tuple["Side | Clause", ...]
    needs_all: bool


Rule = Side | Clause | bool


def joined(rules: Iterable[Rule], needs_all: bool) -> Rule:
    """Return all of the rules, or any of them, without what is settled already."""
    kept = [each for each in dict.fromkeys(rules) if each is not needs_all]
    unsettled = tuple(each for each in kept if not isinstance(each, bool))
    if len(unsettled) < len(kept):
        return not needs_all
    return needs_all if not kept else kept[0] if len(kept) == 1 else Clause(unsettled, needs_all)


def negated(rule: Rule) -> Rule:
    if isinstance(rule, Clause):
        return joined(map(negated, rule.rules), not rule.needs_all)
    return not rule if isinstance(rule, bool) else Side(rule.part, rule.edge, not rule.above)


def given(rule: Rule, part: int, cell: int) -> Rule:
    """Return what is left of a rule once a part is known to be in that cell."""
    if isinstance(rule, Clause):
        return joined((given(each, part, cell) for each in rule.rules), rule.needs_all)
    if isinstance(rule, Side) and rule.part == part:
        return (cell > rule.edge) == rule.above
    return rule


def decisive(rule: Rule, part: int, edge: int) -> Rule:
    """Return the rule on the other parts under which the answer changes at this threshold."""
    below, above = (given(rule, part, cell) for cell in (edge, edge + 1))
    ways = (joined([a, negated(b)], needs_all=True) for a, b in ((below, above), (above, below)))
    return joined(ways, needs_all=False)


def depth(rule: Rule, of_side: Callable[[Side], Tensor]) -> Tensor:
    """Return the least of the sides' values where all are needed, and the greatest where any is."""
    if isinstance(rule, Side):
        return of_side(rule)
    assert isinstance(rule, Clause)
    pick = torch.minimum if rule.needs_all else torch.maximum
    return reduce(pick, (depth(each, of_side) for each in rule.rules))


def holds(rule: Rule, gaps: Sequence[Sequence[Tensor]], ties: Sequence[Sequence[bool]]) -> Tensor:
    """Return where a rule holds, given each part's gaps from its thresholds, and whether a gap of
    zero counts as above each."""

    def of_side(side: Side) -> Tensor:
        gap = gaps[side.part][side.edge]
        return (gap >= 0 if ties[side.part][side.edge] else gap > 0) == side.above

    return depth(rule, of_side)


def log_cells(sides: Sequence[tuple[Tensor, Tensor]]) -> list[Tensor]:
    """Return the log chance of each cell, from those of being above and below each threshold.

    The chance between two comes from the smaller tails, which have the digits.
    """
    cells = [sides[0][1]]
    for (over, under), (next_over, next_under) in pairwise(sides):
        larger, smaller = (
            torch.where(over < next_under, *pair)
            for pair in ((over, next_under), (next_over, under))
        )
        cells.append(logdiffexp(smaller.minimum(larger * (1 + 1e-12) - 1e-12), larger))
    return [*cells, sides[-1][0]]


def log_chances(rule: Rule, cells: Sequence[Sequence[Tensor]]) -> tuple[Tensor, Tensor]:
    """Return the log chances that a rule holds and that it fails, each as a sum of products.

    One part is settled at a time, and equal remainders are met once, so a series or a parallel
    system costs a term for each part.
    """
    sure = torch.zeros_like(cells[0][0])

    @cache
    def expanded(rest: Rule, part: int) -> tuple[Tensor, Tensor]:
        if isinstance(rest, bool):
            return (sure, sure + NEVER) if rest else (sure + NEVER, sure)
        rests = [given(rest, part, cell) for cell in range(len(cells[part]))]
        if all(each == rests[0] for each in rests):
            return expanded(rests[0], part + 1)
        terms = [
            [cell + chance for chance in expanded(each, part + 1)]
            for cell, each in zip(cells[part], rests, strict=True)
        ]
        holds, fails = (reduce(torch.logaddexp, each) for each in zip(*terms, strict=True))
        return holds, fails

    try:
        return expanded(rule, 0)
    finally:
        expanded.cache_clear()  # It is in a cycle, and would keep the tensors until a collection.


def sides_of(rule: Rule) -> list[Side]:
    if isinstance(rule, Clause):
        return [side for each in rule.rules for side in sides_of(each)]
    return [rule] if isinstance(rule, Side) else []


def log_greatest_risk(rule: Rule, log_miss: Callable[[Side], Tensor]) -> Tensor:
    """Return the log of the greatest chance that a rule fails, however its sides depend on one
    another (Fréchet's bound), from that of each side."""
    if isinstance(rule, Side):
        return log_miss(rule)
    assert isinstance(rule, Clause)
    pick = torch.logaddexp if rule.needs_all else torch.minimum
    return reduce(pick, (log_greatest_risk(each, log_miss) for each in rule.rules))
