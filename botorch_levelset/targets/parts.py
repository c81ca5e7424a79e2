"""The parts of a target in words: the limits on one mean, or one limit on another summary."""

from dataclasses import dataclass, field
from functools import cached_property

from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.models.quantile import QuantileView
from botorch_levelset.space.expressions import Chance, Quantile
from botorch_levelset.space.formulas import Comparison, Condition
from botorch_levelset.targets import rules
from botorch_levelset.targets.base import Target
from botorch_levelset.targets.limits import Extreme, Limit, Subject, written
from botorch_levelset.views.quantity import Gap
from botorch_levelset.views.summarised import Summarised

Cuts = tuple[tuple[float, bool], ...]
"""Thresholds in rising order, as `Limit.edge` has them."""


@dataclass(frozen=True)
class Mean(Target):
    """The part that is about one output's mean."""

    cuts: Cuts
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
class Everywhere(Mean):
    """An output whose model must be good at all its values, though summaries of it have limits."""

    limits_on_output: tuple[float, ...] = ()


@dataclass(frozen=True)
class Percentile(Mean):
    """The part that is about one limit on a quantile."""

    share: float = 0.5

    @property
    def is_about_the_mean(self) -> bool:
        return False

    def view(self, model: Model) -> Model:
        return QuantileView(model, self.share, *self.cuts[0])

    @property
    def summary(self) -> Summarised:
        return Summarised.quantile(self.share)

    def __str__(self) -> str:
        return written(Quantile(self.output, self.share))


@dataclass(frozen=True)
class WorstCase(Mean):
    """The part that is about one limit on the least or the greatest mean output."""

    is_least: bool = True

    @property
    def summary(self) -> Summarised:
        return Summarised.extreme(self.is_least)

    def __str__(self) -> str:
        return written(Extreme(self.output, self.is_least))


@dataclass(frozen=True)
class Probability(Mean):
    """The part that is about one limit on the chance of a condition, on any number of outputs."""

    condition: Condition = field(kw_only=True)

    @cached_property
    def _limits(self) -> list[Limit]:
        return [Limit.read(each, "") for each in self.condition.comparisons()]

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(str(each.of) for each in self._limits))

    @property
    def is_about_the_mean(self) -> bool:
        return False

    def cuts_of(self, output: str) -> Cuts:
        return tuple(each.edge for each in self._limits if each.of == output)

    @property
    def summary(self) -> Summarised:
        gaps = [
            Gap(self.outputs.index(str(of)), 1 if above else -1, level, above != strict)
            for of, level, above, strict in self._limits
        ]
        return Summarised.chance(gaps, self._joined, self.thresholds[0])

    def _joined(self, gaps: Tensor) -> Tensor:
        in_order = iter(range(len(gaps)))

        def rule_of(each: Condition) -> rules.Rule:
            if isinstance(each, Comparison):
                return rules.Side(next(in_order), 0, True)
            return rules.joined(map(rule_of, each.parts), each.needs_all)

        return rules.depth(rule_of(self.condition), lambda side: gaps[side.part])

    def __str__(self) -> str:
        return written(Chance(self.condition))


def part_for(subject: Subject, cuts: Cuts) -> Mean:
    match subject:
        case Quantile(output, share):
            return Percentile(cuts, output, share)
        case Extreme(output, is_least):
            return WorstCase(cuts, output, is_least)
        case Chance(condition):
            first = Limit.read(condition.comparisons()[0], "")
            return Probability(cuts, str(first.of), condition=condition)
    return Mean(cuts, subject)
