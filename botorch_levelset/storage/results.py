"""The runs of a study that have returned."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates


@dataclass(frozen=True)
class Results:
    X: Tensor  # n x d
    Y: Tensor  # n x 1
    grad: Tensor | None = None  # n x d
    Yvar: Tensor | None = None  # n x 1: the noise variances, where the runs report them

    def __len__(self) -> int:
        return len(self.X)

    @property
    def _columns(self) -> tuple[Any, ...]:
        return self.X, self.Y, self.grad, self.Yvar

    def __getitem__(self, rows: slice) -> Self:
        kept: list[Any] = [None if column is None else column[rows] for column in self._columns]
        return type(self)(*kept)

    def __add__(self, more: Self) -> Self:
        pairs = zip(self._columns, more._columns, strict=True)
        both: list[Any] = [None if a is None or b is None else torch.cat([a, b]) for a, b in pairs]
        return type(self)(*both)

    @cached_property
    def groups(self) -> Replicates:
        return Replicates.find(self.X)

    @property
    def replicates_differ(self) -> bool:
        """Whether two runs of one input have different outputs, which proves noise."""
        return bool((self.Y[self.groups.first_row][self.groups.site] != self.Y).any())

    @cached_property
    def sites(self) -> Tensor:
        """The distinct inputs, in order of first appearance."""
        return self.X[self.groups.first_row] if len(self) else self.X
