"""Questions in words: limits on outputs and on their summaries, joined by and, or and not."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch

from botorch_levelset.space.expressions import read_condition
from botorch_levelset.space.formulas import Comparison, Condition
from botorch_levelset.targets.base import Target
from botorch_levelset.targets.limits import Limit, in_words
from botorch_levelset.targets.parts import part_for
from botorch_levelset.targets.rules import NEVER, Rule, Side, joined, log_chances

MOST_COMPARISONS = 32


class _Understood(NamedTuple):
    parts: tuple[Target, ...]
    rule: Rule
    limits: dict[Side, Limit]


def _understood(condition: Condition, text: str, splits: bool) -> _Understood:
    """A belief about anything but a mean serves one limit, so those parts need to be split."""
    limits = [Limit.read(each, text).simplest for each in condition.comparisons()]

    def part_of(limit: Limit) -> Target:
        cuts = tuple(sorted({each.edge for each in limits if each.of == limit.of}))
        return part_for(limit.of, (limit.edge,) if splits and not limit.is_on_a_mean else cuts)

    parts = tuple(dict.fromkeys(map(part_of, limits)))
    as_written: dict[Side, Limit] = {}

    def rule_of(each: Condition) -> Rule:
        if not isinstance(each, Comparison):
            return joined(map(rule_of, each.parts), each.needs_all)
        limit = (written := Limit.read(each, text)).simplest
        k = parts.index(part_of(limit))
        edges = [*zip(parts[k].thresholds, (not tie for tie in parts[k].ties), strict=True)]
        as_written[side := Side(k, edges.index(limit.edge), limit.above)] = written
        return side

    return _Understood(parts, rule_of(condition), as_written)


@dataclass(frozen=True)
class Joint(Target):
    """Any condition on several parts, each with a belief of its own."""

    text: str

    @property
    def is_joint(self) -> bool:
        return True

    @classmethod
    def of(cls, condition: Condition, text: str) -> Self:
        """Check a condition, and write it in a standard way."""
        if (count := len(condition.comparisons())) > MOST_COMPARISONS:
            raise ValueError(
                f"A target may have {MOST_COMPARISONS} comparisons, but has {count}. Let the "
                "simulator return the least of several margins."
            )

        parts, rule, _ = _understood(condition, text, splits=False)
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        cells = [[zero] * (len(part.thresholds) + 1) for part in parts]
        for chance, how in zip(log_chances(rule, cells), ("never", "always"), strict=True):
            if chance < NEVER / 2:
                raise ValueError(f"The target {text!r} {how} holds, whatever the outputs are.")
        return cls(in_words(condition, text))

    @cached_property
    def _read(self) -> _Understood:
        return _understood(read_condition(self.text, names=None), self.text, splits=True)

    @property
    def parts(self) -> tuple[Target, ...]:
        return self._read.parts

    @property
    def rule(self) -> Rule:
        return self._read.rule

    @property
    def limits(self) -> dict[Side, Limit]:
        """Each side that the rule names, as it was written."""
        return self._read.limits

    def in_words(self, side: Side) -> str:
        return str(self.limits[side])

    @property
    def thresholds(self) -> tuple[float, ...]:
        """It has none of its own: they are its parts'."""
        return ()

    def __repr__(self) -> str:
        return repr(self.text)

    def __str__(self) -> str:
        return f"where {self.text}"
