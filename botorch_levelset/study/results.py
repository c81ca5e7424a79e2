"""The runs of a study that have returned."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates


@dataclass(frozen=True)
class Results:
    X: Tensor  # n x d
    Y: Tensor  # n x 1
    grad: Tensor | None  # n x d

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: slice) -> Self:
        grad = None if self.grad is None else self.grad[rows]
        return type(self)(self.X[rows], self.Y[rows], grad)

    def __add__(self, more: Self) -> Self:
        grad = None if self.grad is None or more.grad is None else torch.cat([self.grad, more.grad])
        return type(self)(torch.cat([self.X, more.X]), torch.cat([self.Y, more.Y]), grad)

    @cached_property
    def _groups(self) -> Replicates:
        return Replicates.find(self.X)

    @property
    def replicates_differ(self) -> bool:
        """Whether two runs of one input have different outputs, which proves noise."""
        return bool((self.Y[self._groups.first_row][self._groups.site] != self.Y).any())

    @cached_property
    def sites(self) -> Tensor:
        """The distinct inputs, in order of first appearance."""
        return self.X[self._groups.first_row] if len(self) else self.X
