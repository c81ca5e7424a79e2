"""The kinds of input. Each is one column of a tensor, whose numbers are called its codes."""

import math
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from botorch_levelset.utils.checks import as_number, check_flag

MAX_VALUES = 200
"""A `Categorical` has at most this many. The model learns a little about each."""


class Parameter(ABC):
    """One input. A subclass is a frozen dataclass, which a study's file can then hold.

    The defaults are those of a real number that is spread evenly on its own scale, so a new scale
    needs only `limits`, `warped` and `unwarped`. Methods on tensors work entry by entry.
    """

    kinds: ClassVar[dict[str, type["Parameter"]]] = {}
    is_ordered: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        Parameter.kinds[cls.__name__] = cls

    def checked(self, name: str) -> "Parameter":
        """Return the parameter in its standard form, or say what is wrong with it."""
        return self

    @property
    @abstractmethod
    def limits(self) -> tuple[float, float]:
        """The least and the greatest code."""

    # Its scale.

    @property
    def is_linear(self) -> bool:
        """Whether `warped` changes nothing, so that it can be skipped."""
        return False

    def warped(self, x: Tensor) -> Tensor:
        """Put codes on the scale on which distances are measured. It must rise."""
        return x

    def unwarped(self, t: Tensor) -> Tensor:
        return t

    def span(self, like: Tensor) -> Tensor:
        """Return the two places on that scale that become 0 and 1 in the unit cube."""
        return self.warped(like.new_tensor(self.limits))

    # Its values.

    @property
    def count(self) -> int | None:
        """How many values it has, unless it is continuous."""
        return None

    def codes(self, like: Tensor) -> Tensor:
        """Return the codes of all those values, rising, with the dtype and device of ``like``."""
        raise NotImplementedError(f"{type(self).__name__} does not list its values.")

    def rounded(self, x: Tensor) -> Tensor:
        """Return the nearest codes that stand for values."""
        return x

    def quantile(self, u: Tensor) -> Tensor:
        """Map uniform draws to codes, each value with its share."""
        low, high = self.span(u)
        return self.unwarped(low.lerp(high, u)).clamp(*self.limits)

    def cdf(self, x: Tensor) -> Tensor:
        """Return the share of the values that are at most ``x``."""
        low, high = self.span(x)
        return (self.warped(x.clamp(*self.limits)) - low) / (high - low)

    # What users read and write.

    @property
    def rule(self) -> str:
        """What `encode` and `admits` ask of a value, for an error message."""
        return "a number that its scale can take"

    @property
    def labels(self) -> Sequence[Any]:
        """What the codes 0, 1, ... stand for, if the values are not numbers."""
        return ()

    def admits(self, x: Tensor) -> Tensor:
        """Return whether a model can take each code. It may be outside the limits."""
        return self.warped(x).isfinite()

    def encode(self, value: Any) -> float:
        """Return the code of a plain value, or raise a `ValueError` or a `TypeError`."""
        return float(value)

    def decode(self, code: float) -> Any:
        return code


@dataclass(frozen=True)
class Range(Parameter):
    """A number between two bounds: on a log scale, whole, or in steps from the lower bound.

    Example:
        >>> from botorch_levelset import Range, Study
        >>> bounds = {"rate": Range(1e-4, 1, log=True), "dose": Range(0, 5, step=2.5)}
        >>> sorted(set(Study(bounds, seed=0).ask_table(20)["dose"]))
        [0.0, 2.5, 5.0]
    """

    lower: float
    upper: float
    _: KW_ONLY
    log: bool = False
    integer: bool = False
    step: float | None = None

    def checked(self, name: str) -> Parameter:
        check_flag("log", self.log)
        check_flag("integer", self.integer)
        lower, upper = float(self.lower), float(self.upper)
        step = None if self.step is None else as_number(f"The step of {name!r}", self.step)
        if not math.isfinite(upper - lower):
            raise ValueError(f"bounds must be finite, but {name!r} has {lower:g} and {upper:g}.")
        if lower > upper:
            raise ValueError(
                f"bounds must have each lower bound below its upper bound, but input {name!r} runs "
                f"from {lower:g} to {upper:g}. Swap them."
            )
        if self.log and lower <= 0:
            raise ValueError(f"A log scale needs positive bounds, but {name!r} has {self}.")
        if self.integer and (lower % 1 or upper % 1 or (step or 0) % 1):
            raise ValueError(f"An integer input needs whole bounds, but {name!r} has {self!r}.")
        if step is not None:
            steps = (upper - lower) / step if step > 0 else math.inf
            if steps > 1e15 or not math.isclose(steps, round(steps), rel_tol=1e-9):
                raise ValueError(
                    f"The step of {name!r} must be positive and lead from {lower:g} to {upper:g} "
                    f"in a whole number of steps, but is {step:g}. Change it, or the upper bound."
                )
        flags = {"log": bool(self.log), "integer": bool(self.integer)}
        checked = Range(lower, upper, step=step, **flags)
        return checked if lower < upper else Fixed(checked.decode(lower))

    @property
    def limits(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def is_linear(self) -> bool:
        return not self.log

    def warped(self, x: Tensor) -> Tensor:
        return x.clamp_min(torch.finfo(x.dtype).tiny).log() if self.log else x

    def unwarped(self, t: Tensor) -> Tensor:
        return t.exp() if self.log else t

    @property
    def _stride(self) -> float:
        """The gap between two values: zero if there is none."""
        return self.step or float(self.integer)

    @property
    def count(self) -> int | None:
        return round((self.upper - self.lower) / self._stride) + 1 if self._stride else None

    def codes(self, like: Tensor) -> Tensor:
        steps = torch.arange(self.count or 0, dtype=like.dtype, device=like.device)
        return self.rounded(self.lower + self._stride * steps)

    def rounded(self, x: Tensor) -> Tensor:
        if self.step is None:
            return x.round() if self.integer else x
        x = self.lower + self.step * ((x - self.lower) / self.step).round()
        # Three steps of 0.1 must give the 0.3 that a user would type.
        decimals = max(-int(Decimal(repr(v)).as_tuple().exponent) for v in (self.lower, self.step))
        x = x.round(decimals=max(decimals, 0)) if decimals <= 12 else x
        return x.where((x - self.upper).abs() > self.step / 2, self.upper)

    @property
    def _widened(self) -> "Range":
        """The continuous range of all that rounds to a value, so that the ends get their share."""
        lower, upper = self.lower - self._stride / 2, self.upper + self._stride / 2
        return Range(max(lower, self.lower / 2) if self.log else lower, upper, log=self.log)

    def quantile(self, u: Tensor) -> Tensor:
        if not self._stride:
            return super().quantile(u)
        return self.rounded(self._widened.quantile(u).clamp(*self.limits))

    def cdf(self, x: Tensor) -> Tensor:
        if not self._stride:
            return super().cdf(x)
        nearest = self.rounded(x.clamp(*self.limits))
        return self._widened.cdf(nearest + self._stride * (0.5 - (nearest > x).to(x)))

    @property
    def rule(self) -> str:
        return "positive, as it has a log scale" if self.log else "a number"

    def admits(self, x: Tensor) -> Tensor:
        return x > 0 if self.log else x.isfinite()

    def decode(self, code: float) -> Any:
        is_whole = self._stride and not (self._stride % 1 or self.lower % 1 or code % 1)
        return int(code) if is_whole else code

    def __str__(self) -> str:
        steps = "" if self.step is None else f", in steps of {self.step:g}"
        kinds = ", log scale" * self.log + ", integer" * self.integer + steps
        return f"{self.lower:g} to {self.upper:g}{kinds}"


@dataclass(frozen=True)
class Categorical(Parameter):
    """One of some values that have no order, such as materials.

    In a tensor, numbers stand for themselves, and any other values are 0, 1, ... in this order.

    Example:
        >>> from botorch_levelset import Categorical, Study
        >>> study = Study({"metal": Categorical(["steel", "brass"]), "load": (0, 5)}, seed=0)
        >>> sorted(set(study.ask_table(10)["metal"]))
        ['brass', 'steel']
    """

    values: Sequence[Any]
    is_ordered = False

    def checked(self, name: str) -> Parameter:
        if isinstance(self.values, str | bytes | set | frozenset) or not hasattr(
            self.values, "__len__"
        ):
            raise TypeError(
                f"The values of {name!r} must be a list, but are {reprlib.repr(self.values)}."
            )
        if not 0 < len(self.values) <= MAX_VALUES:
            raise ValueError(
                f"{name!r} must have from 1 to {MAX_VALUES} values, but has {len(self.values):,}."
            )
        values = tuple(_plain(name, value) for value in self.values)
        if len(set(values)) < len(values):
            raise ValueError(f"The values of {name!r} must all differ, but are {list(values)}.")
        return replace(self, values=values) if len(values) > 1 else Fixed(values[0])

    @property
    def labels(self) -> Sequence[Any]:
        return () if all(isinstance(value, Real) for value in self.values) else self.values

    @property
    def _codes(self) -> list[float]:
        return sorted(map(float, range(len(self.values)) if self.labels else self.values))

    @property
    def limits(self) -> tuple[float, float]:
        return self._codes[0], self._codes[-1]

    @property
    def count(self) -> int:
        return len(self.values)

    def codes(self, like: Tensor) -> Tensor:
        return like.new_tensor(self._codes)

    def position(self, x: Tensor) -> Tensor:
        """Return the place of the nearest code among all of them."""
        codes = self.codes(x)
        return torch.bucketize(x.detach().contiguous(), (codes[1:] + codes[:-1]) / 2)

    def warped(self, x: Tensor) -> Tensor:
        return self.position(x).to(x)

    def unwarped(self, t: Tensor) -> Tensor:
        return self.codes(t)[t.detach().round().long().clamp(0, self.count - 1)]

    def span(self, like: Tensor) -> Tensor:
        return like.new_tensor([-0.5, self.count - 0.5])

    def rounded(self, x: Tensor) -> Tensor:
        return self.codes(x)[self.position(x)]

    def quantile(self, u: Tensor) -> Tensor:
        return self.codes(u)[(self.count * u).long().clamp(0, self.count - 1)]

    def cdf(self, x: Tensor) -> Tensor:
        return torch.bucketize(x.contiguous(), self.codes(x), right=True).to(x) / self.count

    @property
    def rule(self) -> str:
        return f"one of {list(self.values)}"

    def admits(self, x: Tensor) -> Tensor:
        return self.rounded(x) == x

    def encode(self, value: Any) -> float:
        """A sheet turns ``"01"`` into 1 and ``"true"`` into True, so those match too. If no value
        could have become a number, a number is taken for a code, as `Study.ask` returns."""
        same = [each for each in self.values if each == value]
        if not same and not (self.labels and isinstance(value, str) and _read(value) == value):
            same = [each for each in self.values if _read(each) == _read(value)]
        if len(same) == 1:
            return float(self.labels.index(same[0]) if self.labels else same[0])
        is_code = isinstance(value, Real) and not isinstance(value, bool)
        if self.labels and not (
            is_code and all(isinstance(_read(v), str | None) for v in self.labels)
        ):
            raise ValueError(value)
        return float(value)

    def decode(self, code: float) -> Any:
        if self.labels:
            return self.labels[round(code)]
        return next((value for value in self.values if value == code), code)

    def __str__(self) -> str:
        return self.rule


@dataclass(frozen=True)
class Ordered(Categorical):
    """A choice whose values lie on a line. Each has an equal share, however they are spaced."""

    log: bool = False
    is_ordered = True

    def checked(self, name: str) -> Parameter:
        return self  # A line may have any number of values.

    @property
    def is_linear(self) -> bool:
        return not self.log

    def warped(self, x: Tensor) -> Tensor:
        return Range(*self.limits, log=self.log).warped(x)

    def unwarped(self, t: Tensor) -> Tensor:
        return Range(*self.limits, log=self.log).unwarped(t)

    span = Parameter.span

    def admits(self, x: Tensor) -> Tensor:
        return Range(*self.limits, log=self.log).admits(x)


@dataclass(frozen=True, init=False)
class Fixed(Categorical):
    """An input that is held at one value. Earlier runs at other numbers still teach the model."""

    def __init__(self, value: Any = None, values: Sequence[Any] | None = None) -> None:
        object.__setattr__(self, "values", (value,) if values is None else tuple(values))

    def warped(self, x: Tensor) -> Tensor:
        return (x - self.limits[0]) / (abs(self.limits[0]) or 1)

    def admits(self, x: Tensor) -> Tensor:
        return super().admits(x) if self.labels else x.isfinite()

    @property
    def rule(self) -> str:
        return f"{self.values[0]!r}, at which it is fixed"

    def __str__(self) -> str:
        return f"fixed at {self.values[0]!r}"


def parameter_of(name: str, given: Any) -> Parameter:
    """Read one entry of a study's ``bounds``."""
    if isinstance(given, Real | str):
        given = Fixed(given)
    try:
        found = given if isinstance(given, Parameter) else Range(*given)
        if isinstance(found, Range):
            found = replace(found, lower=float(found.lower), upper=float(found.upper))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"The bounds of {name!r} must be a pair (lower, upper), a Range, a Categorical or one "
            f"fixed value, but are {reprlib.repr(given)}."
        ) from None
    return found.checked(name)


def _read(value: Any) -> Any:
    """Return what a reader of sheets would make of a text."""
    if not isinstance(value, str):
        return value
    with suppress(ValueError):
        return float(value)
    return {"true": True, "false": False, "": None}.get(value.strip().lower(), value)


def _plain(name: str, value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int | float) and abs(value) <= (2**53 if type(value) is int else 1e300):
        return value
    raise ValueError(
        f"The values of {name!r} must be texts, finite numbers, True, False or None, but one is "
        f"{reprlib.repr(value)}. Give it a name, and look that up in the simulator."
    )
