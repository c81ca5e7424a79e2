"""Rows that share an input, merged into one site without loss."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.tensors import sums_by


@dataclass(frozen=True)
class Replicates:
    """Which rows belong to which distinct input. Sites are in order of first appearance."""

    site: Tensor  # for each of the N rows, its site
    first_row: Tensor  # for each of the n sites, its first row

    @classmethod
    def find(cls, X: Tensor, keep_apart: int = 0) -> Self:
        """Group the rows of ``batch x N x d`` inputs that are equal in every batch member.

        The last ``keep_apart`` rows each get their own site, as rows that need a gradient must.
        """
        rows = torch.arange(X.shape[-2], device=X.device)
        if len(rows) == 1:
            return cls(rows, rows)
        label = (rows - (len(rows) - keep_apart - 1)).clamp_min(0)
        # Column by column, because torch.unique(dim=0) compares rows one pair at a time.
        for column in X.detach().movedim(-2, -1).reshape(-1, len(rows)):
            label = label * len(rows) + column.unique(return_inverse=True)[1]
            distinct, label = label.unique(return_inverse=True)
            if len(distinct) == len(rows):
                return cls(rows, rows)
        first = torch.zeros_like(distinct).scatter_reduce(
            0, label, rows, "amin", include_self=False
        )
        first_row, site = first[label].unique(return_inverse=True)
        return cls(site, first_row)

    def __len__(self) -> int:
        return self.first_row.shape[0]

    @cached_property
    def _are_single(self) -> bool:
        return self.site.shape == self.first_row.shape

    @kept
    def counts(self) -> Tensor:
        """The number of rows at each site, in float64."""
        return self.sum(torch.ones_like(self.site, dtype=torch.float64))

    def in_blocks(self, size: int) -> Self:
        """Split each site's rows, in order, into groups of that size. The last takes any rest."""
        order = self.site.argsort(stable=True)
        counts = self.counts.long()
        rank = order.argsort() - (counts.cumsum(0) - counts)[self.site]
        block = (rank // size).minimum((counts // size - 1).clamp_min(0)[self.site])
        return self.find(torch.stack([self.site, block], dim=-1))

    def mean(self, values: Tensor) -> Tensor:
        return self.sum(values) / self.counts

    def sum(self, values: Tensor) -> Tensor:
        """Add up ``batch x N`` values over each site's rows, giving ``batch x n``."""
        return values if self._are_single else sums_by(self.site, values, len(self))

    def spread(self, values: Tensor) -> Tensor:
        """Repeat ``batch x n`` values for each site's rows, giving ``batch x N``."""
        return values if self._are_single else values[..., self.site]


@dataclass(frozen=True)
class Averages:
    """Sufficient statistics of rows ``y_i ~ N(f(site of i), noise * v_i)``.

    The density of the rows is that of each site's weighted average, ``N(f, noise * variance)``,
    times a factor for the scatter about the averages that does not involve ``f``.
    """

    mean: Tensor  # batch x n
    variance: Tensor  # batch x n
    site_scatter: Tensor  # batch x n: the sum of (y_i - mean)^2 / v_i
    freedom: Tensor  # batch: noisy rows less noisy sites
    log_volume: Tensor  # batch: the sum of log v_i less the sum of log variance

    @classmethod
    def of(cls, replicates: Replicates, y: Tensor, v: Tensor) -> Self:
        """Merge rows with relative variances ``v``. Exact rows (``v = 0``) override the others."""
        noisy_row = v > 0
        noisy_site = replicates.sum((~noisy_row).to(y)) == 0
        precision = noisy_row / v.where(noisy_row, 1.0)
        weight = precision.where(replicates.spread(noisy_site), (~noisy_row).to(y))
        total = replicates.sum(weight)
        mean = replicates.sum(weight * y) / total
        return cls(
            mean=mean,
            variance=noisy_site / total,
            site_scatter=replicates.sum(precision * (y - replicates.spread(mean)).square()),
            freedom=(noisy_row.sum(-1) - noisy_site.sum(-1)).to(y),
            log_volume=v.where(noisy_row, 1.0).log().sum(-1) + (noisy_site * total.log()).sum(-1),
        )

    @kept
    def scatter(self) -> Tensor:
        return self.site_scatter.sum(-1)

    def log_scatter_density(self, noise: Tensor) -> Tensor:
        """Return the log of the scatter's factor, for a ``batch`` of noise variances."""
        return -0.5 * (
            self.freedom * (2 * math.pi * noise).log() + self.log_volume + self.scatter / noise
        )
