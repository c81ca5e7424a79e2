"""Questions in words: comparisons of outputs and their quantiles, joined by and, or and not."""

from dataclasses import dataclass
from functools import cached_property
from keyword import iskeyword
from typing import NamedTuple, Self

import torch
from botorch.models.model import Model

from botorch_levelset.models.quantile import QuantileView
from botorch_levelset.space.expressions import Quantile, read_condition
from botorch_levelset.space.formulas import Comparison, Condition
from botorch_levelset.targets.base import Target
from botorch_levelset.targets.rules import NEVER, Rule, Side, joined, log_chances
from botorch_levelset.utils.checks import as_number

MOST_COMPARISONS = 32
SENSES = {(True, False): ">=", (True, True): ">", (False, False): "<=", (False, True): "<"}


class Limit(NamedTuple):
    """One comparison with a number."""

    of: str | Quantile
    level: float
    above: bool
    strict: bool

    @classmethod
    def read(cls, comparison: Comparison, text: str) -> Self:
        terms = comparison.difference.linear({}) or {}
        constant = terms.pop(None, 0.0)
        if comparison.sense in ("==", "!=") or len(terms) != 1 or not all(terms.values()):
            raise ValueError(
                "Each part of a target must compare one output with a number by <, <=, > or >=, as "
                f'"wait <= 30" does, but the target is {text!r}. To compare two outputs, let the '
                "simulator return their difference."
            )
        ((name, factor),) = terms.items()
        level = as_number("The target's threshold", 0 - constant / factor)
        above = (">" in comparison.sense) == (factor > 0)
        return cls(name, level, above, "=" not in comparison.sense)

    @property
    def edge(self) -> tuple[float, bool]:
        """The level, and whether values that equal it are below the edge. Edges sort in order."""
        return self.level, self.above == self.strict

    def __str__(self) -> str:
        level = repr(self.level).removesuffix(".0")
        return f"{_written(self.of)} {SENSES[self.above, self.strict]} {level}"


def _written(name: str | Quantile) -> str:
    if isinstance(name, Quantile):
        return f"quantile({_written(name.output)}, {name.share!r})"
    return name if name.isidentifier() and name.isascii() and not iskeyword(name) else f"`{name}`"


@dataclass(frozen=True)
class Mean(Target):
    """The part of a joint target that is about one output's mean."""

    cuts: tuple[tuple[float, bool], ...]  # as `Limit.edge` has them
    output: str

    @property
    def thresholds(self) -> tuple[float, ...]:
        return tuple(level for level, _ in self.cuts)

    @property
    def ties(self) -> list[bool]:
        return [not is_below for _, is_below in self.cuts]

    def __str__(self) -> str:
        return self.output


@dataclass(frozen=True)
class Percentile(Mean):
    """The part that is about one limit on a quantile."""

    share: float = 0.5

    @property
    def is_about_the_mean(self) -> bool:
        return False

    def view(self, model: Model) -> Model:
        return QuantileView(model, self.share, *self.cuts[0])

    def __str__(self) -> str:
        return _written(Quantile(self.output, self.share))


def _understood(
    condition: Condition, text: str, splits_quantiles: bool
) -> tuple[tuple[Target, ...], Rule]:
    """Return the parts and the rule. A quantile's model serves one limit, so it needs splitting."""
    limits = [Limit.read(each, text) for each in condition.comparisons()]

    def part_of(limit: Limit) -> Mean:
        cuts = tuple(sorted({each.edge for each in limits if each.of == limit.of}))
        if isinstance(limit.of, Quantile):
            return Percentile((limit.edge,) if splits_quantiles else cuts, *limit.of)
        return Mean(cuts, limit.of)

    parts = tuple(dict.fromkeys(map(part_of, limits)))

    def rule_of(each: Condition) -> Rule:
        if not isinstance(each, Comparison):
            return joined(map(rule_of, each.parts), each.needs_all)
        part = part_of(limit := Limit.read(each, text))
        return Side(parts.index(part), part.cuts.index(limit.edge), limit.above)

    return parts, rule_of(condition)


@dataclass(frozen=True)
class Joint(Target):
    """Any condition on several parts, each with a model of its own."""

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

        def written(each: Condition, outer: bool | None) -> str:
            if isinstance(each, Comparison):
                return str(Limit.read(each, text))
            word = " and " if each.needs_all else " or "
            words = word.join(written(part, each.needs_all) for part in each.parts)
            return words if outer in (None, each.needs_all) else f"({words})"

        parts, rule = _understood(condition, text, splits_quantiles=False)
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        cells = [[zero] * (len(part.thresholds) + 1) for part in parts]
        for chance, how in zip(log_chances(rule, cells), ("never", "always"), strict=True):
            if chance < NEVER / 2:
                raise ValueError(f"The target {text!r} {how} holds, whatever the outputs are.")
        return cls(written(condition, None))

    @cached_property
    def _read(self) -> tuple[tuple[Target, ...], Rule]:
        return _understood(read_condition(self.text, names=None), self.text, splits_quantiles=True)

    @property
    def parts(self) -> tuple[Target, ...]:
        return self._read[0]

    @property
    def rule(self) -> Rule:
        return self._read[1]

    @property
    def thresholds(self) -> tuple[float, ...]:
        """It has none of its own: they are its parts'."""
        return ()

    def __repr__(self) -> str:
        return repr(self.text)

    def __str__(self) -> str:
        return f"where {self.text}"
