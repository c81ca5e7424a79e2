"""The two plain questions, and how a user's arguments name them."""

import math
from dataclasses import dataclass
from numbers import Real

from botorch_levelset.space.expressions import read_condition
from botorch_levelset.space.formulas import Comparison
from botorch_levelset.targets.base import OUTPUT, Target
from botorch_levelset.targets.joint import Joint
from botorch_levelset.targets.limits import Limit
from botorch_levelset.utils.checks import as_number, check_flag


@dataclass(frozen=True)
class Threshold(Target):
    level: float
    above: bool = True
    output: str = OUTPUT
    strict: bool = False

    @property
    def thresholds(self) -> tuple[float, ...]:
        return (self.level,)

    @property
    def ties(self) -> list[bool]:
        return [self.above != self.strict]

    def __str__(self) -> str:
        mean = "the mean" if self.output == OUTPUT else f"the mean of {self.output}"
        words = ("below", "above") if self.strict else ("at most", "at least")
        return f"where {mean} is {words[self.above]} {self.level:g}"


@dataclass(frozen=True)
class Surface(Target):
    above: bool = True  # for the day that it gets a threshold
    output: str = OUTPUT

    @property
    def thresholds(self) -> tuple[float, ...]:
        return ()

    def __str__(self) -> str:
        return "the whole surface" + f" of {self.output}" * (self.output != OUTPUT)


def target_of(target: str | Target | None, threshold: float | None, above: bool) -> Target:
    check_flag("above", above)
    if target is None:
        if threshold is None:
            return Surface(bool(above))
        return Threshold(as_number("threshold", threshold), bool(above))
    if threshold is not None or not above:
        raise ValueError(
            f"Pass target, or threshold and above, but not both. target is {target!r}."
        )
    if isinstance(target, str | Joint):
        return _read(target if isinstance(target, str) else target.text)
    if not isinstance(target, Target):
        raise TypeError(f'target must be a text such as "wait <= 30", but is {target!r}.')
    check_flag("above", target.above)
    levels = target.thresholds
    are_numbers = all(isinstance(each, Real) and math.isfinite(each) for each in levels)
    if not (are_numbers and sorted({*levels}) == [*levels] and isinstance(target.output, str)):
        raise ValueError(f"A target needs rising thresholds and a named output, but is {target!r}.")
    return target


def _read(text: str) -> Target:
    condition = read_condition(text, names=None)
    if isinstance(condition, Comparison):
        output, level, above, strict = Limit.read(condition, text)
        if isinstance(output, str):
            return Threshold(level, above, output, strict)
    return Joint.of(condition, text)
