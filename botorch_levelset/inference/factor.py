"""The form that every inference method ends in: a GP prior conditioned on Gaussian sites."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_levelset.inference.linalg import (
    dot,
    inner,
    log_diagonal,
    noisy_cholesky,
    times,
    unwhiten,
    whiten,
)

MAX_WIDENING = 20.0
"""Sites of negative precision may multiply the variance in any direction by at most this.

Where a mode is about to vanish, its curvature tends to zero, and the Laplace variance and
evidence to infinity. Uncapped, a fit of the hyperparameters is drawn to those places.
"""


@dataclass(frozen=True)
class Factor:
    """The matrix ``R`` in the posterior covariance ``k(x, x') - k(x)^T R k(x')``.

    It is held as ``R = (L L^T)^-1 - C^T C``. ``L`` factors the sites of positive precision, which
    remove variance. The few rows of ``C`` give some back, for sites of negative precision or for
    an estimated trend.
    """

    root: Tensor  # L, batch x n x n
    widening: Tensor | None = None  # C, batch x r x n
    capped: bool = False  # whether MAX_WIDENING applies

    def solve(self, vector: Tensor) -> Tensor:
        """Return ``R vector``."""
        result = unwhiten(self.root, whiten(self.root, vector.unsqueeze(-2))).squeeze(-2)
        if self.widening is None:
            return result
        return result - times(self.widening.mT, times(self.widening, vector))

    def dense(self) -> Tensor:
        """Return ``R``."""
        # The inverse is symmetric, and its transpose has the row order of the other matrices.
        inverse = torch.cholesky_inverse(self.root).mT
        return inverse if self.widening is None else inverse.sub_(self.widening.mT @ self.widening)

    def explained(self, cross: Tensor) -> Tensor:
        """Return ``k^T R k`` for each row ``k`` of ``cross``."""
        removed = whiten(self.root, cross).square().sum(-1)
        if self.widening is None:
            return removed
        return removed - inner(cross, self.widening).square().sum(-1)


@dataclass(frozen=True)
class Solution:
    """A posterior with mean ``m(x) + h(x)^T trend + k(x)^T weights``.

    With ``T = trend_root``, the variance given back at ``x`` is ``|C k(x) - T h(x)|^2``.
    """

    factor: Factor
    weights: Tensor  # batch x n
    trend: Tensor | None = None  # batch x p
    trend_root: Tensor | None = None  # batch x p x p
    noise: Tensor | None = None  # batch x n: the sites' variances, where they are observations

    def moments(self, cross: Tensor, basis: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean of quantities with those rows of ``k`` and ``h``, less their prior mean.

        Two more sets of rows follow, whose inner products are taken from their covariance, and
        added to it.
        """
        mean = dot(cross, self.weights)
        removed = whiten(self.factor.root, cross)
        widening = self.factor.widening
        added = removed[..., :0] if widening is None else inner(cross, widening)
        if basis is None or self.trend is None or self.trend_root is None:
            return mean, removed, added
        return mean + dot(basis, self.trend), removed, added - inner(basis, self.trend_root)


def factor_sites(K: Tensor, precision: Tensor) -> tuple[Factor, Tensor]:
    """Factor ``R = (I + W K)^-1 W`` for precisions ``W`` of any sign, with ``log det(I + W K)``.

    The prior is conditioned on the positive sites, giving a covariance ``S``, and then on the
    negative ones ``N``. With ``D = sqrt(-W_N)``, that adds
    ``S(x, N) D (I - D S_NN D)^-1 D S(N, x')``, where the inverted matrix is positive definite at
    any maximum of the posterior. Both steps are therefore Cholesky factorisations.
    """
    variance = K.diagonal(dim1=-2, dim2=-1)
    # A site without positive precision gets so much noise that it drops out of the first step.
    noise = 1 / torch.maximum(precision, 1e-30 / variance.detach())
    root = noisy_cholesky(K, noise)
    log_det = 2 * log_diagonal(root) - noise.log().sum(-1)

    negative = (precision < 0).reshape(-1, K.shape[-1]).any(0).nonzero()[:, 0]
    if len(negative) == 0:
        return Factor(root), log_det
    depth = (-precision[..., negative]).clamp_min(1e-100).sqrt().unsqueeze(-1)  # D, batch x r x 1
    whitened = whiten(root, K[..., negative, :])
    S = K[..., negative.unsqueeze(-1), negative] - whitened @ whitened.mT
    loss = depth * S * depth.mT
    selection = negative.unsqueeze(-1) == torch.arange(K.shape[-1], device=K.device)
    residual = depth * (selection.to(K) - unwhiten(root, whitened))  # maps k(x) to D S(N, x)
    limit = 1 - 1 / MAX_WIDENING
    identity = torch.eye(len(negative), dtype=K.dtype, device=K.device)
    capped = bool(torch.linalg.cholesky_ex(limit * identity - loss).info.any())
    if capped:  # Weaken the negative sites, in those directions alone that are over the limit.
        values, vectors = torch.linalg.eigh(loss.detach())
        shrink = (vectors * (limit / values.clamp_min(limit)).sqrt().unsqueeze(-2)) @ vectors.mT
        loss = shrink @ loss @ shrink
        residual = shrink @ residual
    second_root = torch.linalg.cholesky(identity - loss)
    widening = torch.linalg.solve_triangular(second_root, residual, upper=False)
    return Factor(root, widening, capped), log_det + 2 * log_diagonal(second_root)
