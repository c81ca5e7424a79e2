"""The plain questions, and how a user's arguments name them."""

import math
import re
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from botorch_levelset.space.expressions import read_condition, read_names
from botorch_levelset.space.formulas import Comparison
from botorch_levelset.targets.base import OUTPUT, Target
from botorch_levelset.targets.joint import MOST_COMPARISONS, Joint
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


@dataclass(frozen=True)
class Surfaces(Target):
    """The whole surfaces of several outputs."""

    names: tuple[str, ...]

    def __post_init__(self) -> None:
        vars(self)["names"] = tuple(self.names)  # A file gives a list back.

    @property
    def thresholds(self) -> tuple[float, ...]:
        return ()

    @property
    def parts(self) -> tuple[Target, ...]:
        return tuple(Surface(output=name) for name in self.names)

    def __repr__(self) -> str:
        return repr([*self.names])

    def __str__(self) -> str:
        return f"the whole surfaces of {', '.join(self.names[:-1])} and {self.names[-1]}"


def _surfaces(names: Sequence[str]) -> Target:
    if not 0 < len(names) <= MOST_COMPARISONS or not all(isinstance(k, str) for k in names):
        raise TypeError(
            f"A list as the target must have the names of 1 to {MOST_COMPARISONS} outputs, but is "
            f"{reprlib.repr(names)}."
        )
    if conditions := [name for name in names if re.search("[<>]", name)]:
        raise TypeError(f"target has {conditions[0]!r} in a list. Join limits with and, as a text.")
    first, *others = dict.fromkeys(names)
    return Surfaces((first, *others)) if others else Surface(output=first)


def target_of(
    target: str | Sequence[str] | Target | None, threshold: float | None, above: bool
) -> Target:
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
    if isinstance(target, list | tuple):
        return _surfaces(target)
    if not isinstance(target, Target):
        raise TypeError(f'target must be a text such as "wait <= 30", but is {target!r}.')
    check_flag("above", target.above)
    levels = target.thresholds
    are_numbers = all(isinstance(each, Real) and math.isfinite(each) for each in levels)
    if not (are_numbers and sorted({*levels}) == [*levels] and isinstance(target.output, str)):
        raise ValueError(f"A target needs rising thresholds and a named output, but is {target!r}.")
    return target


def _read(text: str) -> Target:
    if "<" not in text and ">" not in text and (names := read_names(text)):
        return _surfaces(names)
    condition = read_condition(text, names=None)
    if isinstance(condition, Comparison):
        output, level, above, strict = Limit.read(condition, text)
        if isinstance(output, str):
            return Threshold(level, above, output, strict)
    return Joint.of(condition, text)
