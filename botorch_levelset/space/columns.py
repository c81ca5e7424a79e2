"""Named inputs of several kinds, as the columns of a tensor."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_levelset.space.features import width_of
from botorch_levelset.space.parameters import Fixed, Parameter, Range
from botorch_levelset.utils.autograd import kept


@dataclass(frozen=True, eq=False)
class InputColumns:
    """What follows from each input's kind alone, whatever ties the inputs together."""

    names: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    bounds: Tensor  # 2 x d

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def inputs(self) -> dict[str, Parameter]:
        return dict(zip(self.names, self.parameters, strict=True))

    @property
    def is_named(self) -> bool:
        return self.names != default_names(self.dim)

    @property
    def is_plain(self) -> bool:
        """Whether the tensor of its bounds says all that there is to say about the inputs."""
        plain = (each in (Range(*each.limits), Fixed(each.limits[0])) for each in self.parameters)
        return not self.is_named and all(plain)

    def where(self, test: Callable[[Parameter], Any]) -> list[int]:
        """Return the columns whose parameters pass the test."""
        return [j for j, each in enumerate(self.parameters) if test(each)]

    @cached_property
    def fixed(self) -> list[int]:
        return self.where(lambda each: each.count == 1)

    @cached_property
    def _rescaled(self) -> list[int]:
        return self.where(lambda each: not each.is_linear)

    @cached_property
    def _stepped(self) -> list[int]:
        return self.where(lambda each: each.count)

    @kept
    def discrete(self) -> Tensor:
        """Whether each column has separate values, which a search relaxes and then rounds."""
        return self.bounds.new_tensor([bool(each.count) for each in self.parameters]).bool()

    @kept
    def box(self) -> Tensor:
        """The bounds, for code that needs a width in every column: a fixed input is given one."""
        lower, upper = self.bounds
        half = (lower == upper) * lower.abs().where(lower != 0, 1) / 2
        return torch.stack([lower - half, upper + half])

    def decoded(self, row: Sequence[float]) -> list[Any]:
        """Return a point's plain values."""
        return [each.decode(code) for each, code in zip(self.parameters, row, strict=True)]

    def _through(self, method: str, columns: Sequence[int], X: Tensor) -> Tensor:
        """Apply the parameters' method of that name to some columns."""
        if not columns:
            return X
        parts = list(X.unbind(-1))
        for j in columns:
            parts[j] = getattr(self.parameters[j], method)(parts[j])
        return torch.stack(parts, dim=-1)

    @property
    def switches(self) -> list[int]:
        """The columns with no values between those of two runs."""
        return self.where(lambda each: each.count == 2 or width_of(each) > 1)

    def lattice(self, most: int) -> Tensor | None:
        """Return every combination of values, if all inputs are discrete and there are so few."""
        if math.prod(each.count or most + 1 for each in self.parameters) > most:
            return None
        X = torch.cartesian_prod(*(each.codes(self.bounds) for each in self.parameters))
        return X.view(-1, self.dim)


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{axis}" for axis in range(count))
