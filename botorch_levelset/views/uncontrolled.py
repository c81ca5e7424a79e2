"""The inputs that nobody controls, and how they turn a design into a run."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.special import ndtr

from botorch_levelset.integration.laws import Law, is_law, law_of
from botorch_levelset.space.parameters import Parameter, Range, parameter_of

Variation = Law | Parameter
"""A law, or a range or a choice whose values are equally likely."""

KINDS = "environment", "deviations", "tolerances"


def variations_of(kind: str, given: Any) -> dict[Any, Variation]:
    """Read one of the `KINDS`: for each input a law, or a pair ``(lower, upper)``."""
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"{kind} must be a dict from each input to its law, such as scipy.stats.norm(0, 1), or "
            f"to a pair (lower, upper), but is {reprlib.repr(given)}."
        )
    given = given or {}
    found = {
        name: law_of(name, each) if is_law(each) else parameter_of(name, each)
        for name, each in given.items()
    }
    for name, each in found.items():
        if kind != "environment" and not isinstance(each, Law | Range):
            raise ValueError(
                f"{kind} must give {name!r} a law or a pair (lower, upper), but has "
                f"{reprlib.repr(given[name])}. For 5% either way, a tolerance is (0.95, 1.05)."
            )
    return found


def is_bounded(variation: Variation) -> bool:
    return not isinstance(variation, Law) or variation.is_bounded


def limits_of(variation: Variation, reach: float) -> tuple[float, float]:
    """Return its least and its greatest value: for a law with tails, at that normal score."""
    if not isinstance(variation, Law):
        return variation.limits
    if variation.is_bounded:
        return variation.values[0], variation.values[-1]
    lower, upper = variation.at(torch.tensor([-reach, reach], dtype=torch.float64, device="cpu"))
    return float(lower), float(upper)


@dataclass(frozen=True)
class Uncontrolled:
    """By the column of a run: the environment, and what is added to or multiplies a chosen value.

    A design has the columns that are not in the environment, in their order. Each variation is a
    function of one standard normal score, and they are independent.

    Attributes:
        columns: How many inputs a run has.
        reach: Scores of a law with tails are cut off here.
    """

    columns: int
    environment: Mapping[int, Variation]
    deviations: Mapping[int, Variation]
    tolerances: Mapping[int, Variation]
    reach: float

    @cached_property
    def variations(self) -> list[tuple[str, int, Variation]]:
        """The kind, the column and the variation of each score. Factors act before sums."""
        kinds = "environment", "tolerances", "deviations"
        return [(kind, j, each) for kind in kinds for j, each in getattr(self, kind).items()]

    def __len__(self) -> int:
        return len(self.variations)

    @cached_property
    def chosen(self) -> list[int]:
        """The columns of a run that its design has too."""
        return [j for j in range(self.columns) if j not in self.environment]

    @property
    def has_steps(self) -> bool:
        """Whether any of them takes separate values."""
        return any(not isinstance(each, Law) and each.count for *_, each in self.variations)

    def check(self, names: Sequence[Any]) -> None:
        """Refuse what cannot be both. ``names`` are those of a run's columns."""
        for kind, j, _ in self.variations:
            if kind != "environment" and j in self.environment:
                raise ValueError(
                    f"{names[j]!r} is in the environment, so it has no chosen value for {kind} to "
                    "act on. Give it one law in the environment that includes them."
                )
        if not self.chosen:
            raise ValueError(
                "Every input is in the environment, which leaves no design. For the probability of "
                "a set under those laws, pass them as the distribution."
            )

    def runs(self, X: Tensor, U: Tensor) -> Tensor:
        """Return the runs of ``... x d`` designs at ``... x k`` scores, ignoring spare scores."""
        shape = torch.broadcast_shapes(X.shape[:-1], U.shape[:-1])
        columns = dict(zip(self.chosen, X.double().unbind(-1), strict=True))
        for (kind, j, variation), u in zip(self.variations, U.unbind(-1), strict=False):
            value = self._value(variation, u)
            if kind != "environment":
                value = columns[j] * value if kind == "tolerances" else columns[j] + value
            columns[j] = value
        return torch.stack([columns[j].expand(shape) for j in range(self.columns)], dim=-1)

    def designs(self, Z: Tensor, U: Tensor) -> Tensor:
        """Undo `runs`."""
        columns = list(
            Z.double().expand(*torch.broadcast_shapes(Z.shape[:-1], U.shape[:-1]), -1).unbind(-1)
        )
        for (kind, j, variation), u in reversed([*zip(self.variations, U.unbind(-1), strict=True)]):
            value = self._value(variation, u)
            columns[j] = columns[j] / value if kind == "tolerances" else columns[j] - value
        return torch.stack([columns[j] for j in self.chosen], dim=-1)

    def _value(self, variation: Variation, u: Tensor) -> Tensor:
        if not isinstance(variation, Law):
            return variation.quantile(ndtr(u))
        u = u if variation.is_bounded else u.clamp(-self.reach, self.reach)
        if not variation.is_normal:
            return variation.at(u)
        (low, high), (least, most) = variation.scores, variation.values
        return least + (u - low) * ((most - least) / (high - low))

    def evenly(self) -> Self:
        """Return the same inputs with no preference among their values, for a worst case."""
        changes: dict[str, Any] = {
            kind: {
                j: Range(*limits_of(each, self.reach)) if isinstance(each, Law) else each
                for j, each in getattr(self, kind).items()
            }
            for kind in KINDS
        }
        return replace(self, **changes)


def check_bounded(uncontrolled: Uncontrolled, names: Sequence[Any]) -> None:
    """Refuse a worst case over a law with tails."""
    for kind, j, variation in uncontrolled.variations:
        if not is_bounded(variation):
            raise ValueError(
                f"worst needs bounded inputs, but {kind} gives {names[j]!r} the law {variation}, "
                "which has no end. Give it a pair (lower, upper), or ask for a quantile or a "
                "probability."
            )
