"""A table of samples as a measure."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.integration.measure import Sample
from botorch_levelset.utils.tensors import sobol


@dataclass(frozen=True)
class Rows:
    """Each row is equally likely. A draw takes row ``i`` about ``count * merit_i`` times."""

    X: Tensor  # N x d, float64
    merit: Tensor | None = None

    def favouring(self, log_integrand: Tensor) -> Self:
        return replace(self, merit=0.8 * log_integrand.softmax(0) + 0.2 / len(self.X))

    def draw(self, count: int, seed: int) -> Sample:
        even = torch.full_like(self.X[:, 0], 1 / len(self.X))
        if len(self.X) <= count:
            return Sample(self.X, even)
        merit = even if self.merit is None else self.merit
        # One mark in each of equal stretches. Equal steps could fall in with a pattern in the rows.
        shifts = sobol(count, even, seed, dim=1)[:, 0]
        marks = (torch.arange(count, device=even.device) + shifts) / count
        rows, times = torch.searchsorted(merit.cumsum(0)[:-1], marks).unique(return_counts=True)
        return Sample(self.X[rows], times * (even / merit)[rows] / count)

    def points(self, count: int, seed: int) -> Tensor:
        return self.draw(count, seed).X

    def log_density(self, X: Tensor) -> Tensor:
        """It has none, so a local criterion weighs all places alike."""
        return torch.zeros_like(X[:, 0])

    log_draw_density = log_density
