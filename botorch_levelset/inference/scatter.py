"""What replicates of a run with several outputs say about their noise."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.inference.linalg import JITTER
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.inference.smoothing import Smoother
from botorch_levelset.utils.autograd import kept


def untied(squares: Tensor, freedom: Tensor) -> Tensor:
    """Raise the sums of squares of identical replicates, which would send the noise to zero.

    Discrete outputs tie by chance, so a tie counts as half the least scatter that was seen. Only
    if every site ties are the runs taken as exact.
    """
    exact = JITTER * freedom
    tied = squares <= 1e-15 * exact
    least = squares.where(~tied, torch.inf).amin(-1, keepdim=True).nan_to_num(posinf=0)
    return exact + squares.where(~tied | (freedom == 0), least / 2)


@dataclass(frozen=True)
class Scatter:
    """The averages of ``k`` outputs at all sites, and their scatter at ``r`` replicated ones."""

    mean: Tensor  # batch x n x k
    X: Tensor  # batch x r x d
    freedom: Tensor  # r: the runs less one
    products: Tensor  # batch x r x k x k: sums of products of deviations from the average

    @classmethod
    def of(cls, replicates: Replicates, sites: Tensor, rows: Tensor) -> Self:
        """Merge ``batch x N x k`` rows."""
        mean = replicates.sum(rows.mT) / replicates.counts
        deviations = rows.mT - replicates.spread(mean)
        products = replicates.sum(deviations.unsqueeze(-2) * deviations.unsqueeze(-3))
        freedom = replicates.counts - 1
        some = freedom > 0
        return cls(mean.mT, sites[..., some, :], freedom[some], products[..., some].movedim(-1, -3))

    @kept
    def squares(self) -> Tensor:
        """The ``k x batch x r`` sums of squares, with a floor for identical replicates."""
        return untied(self.products.diagonal(dim1=-2, dim2=-1).movedim(-1, 0), self.freedom)


@dataclass(frozen=True)
class Correlation:
    """The correlation matrix of a run's outputs, averaged over the replicated sites nearby."""

    smoother: Smoother
    samples: Tensor  # batch x r x k x k: each site's covariance, in units of the smoothed variances
    freedom: Tensor  # r

    @classmethod
    def of(cls, scatter: Scatter, std: Tensor) -> Self:
        """``std`` holds the ``batch x r x k`` smoothed standard deviations."""
        samples = scatter.products / (std.unsqueeze(-1) * std.unsqueeze(-2))
        samples = samples / scatter.freedom[:, None, None]
        off_diagonal = samples.triu(1).flatten(-2)
        return cls(Smoother.of(scatter.X, off_diagonal, scatter.freedom), samples, scatter.freedom)

    def __call__(self, X: Tensor) -> Tensor:
        """Map ``... x m x d`` inputs to ``... x m x k x k``."""
        weights = self.smoother.weights(X)
        k = self.samples.shape[-1]
        average = (weights @ self.samples.flatten(-2)).unflatten(-1, (k, k))
        # A few runs can show any correlation, even a perfect one. Add k runs that show none.
        prior_share = k * (weights.square() @ self.freedom.reciprocal())[..., None, None]
        average = average + prior_share * torch.eye(k, device=X.device)
        scale = average.diagonal(dim1=-2, dim2=-1).rsqrt()
        return scale.unsqueeze(-1) * average * scale.unsqueeze(-2)
