"""Gaussian noise: simple kriging, and universal kriging with a flat prior on the trend."""

import math

import torch
from torch import Tensor

from botorch_levelset.inference.factor import Factor, Solution
from botorch_levelset.inference.linalg import (
    JITTER,
    log_diagonal,
    noisy_cholesky,
    times,
    unwhiten,
    whiten,
)
from botorch_levelset.utils.autograd import with_gradients


def solve(K: Tensor, noise: Tensor, y: Tensor, basis: Tensor | None = None) -> Solution:
    """Condition on ``y ~ N(H beta, A)``, with ``A = K + diag(noise)`` and ``H = basis``.

    The trend is the generalised least-squares one, with covariance ``(H^T A^-1 H)^-1 = T^T T``.
    """
    root = noisy_cholesky(K, noise)
    noise = torch.maximum(noise, JITTER * K.diagonal(dim1=-2, dim2=-1))
    if basis is None:
        factor = Factor(root)
        return Solution(factor, factor.solve(y), noise=noise)
    # QR, because the normal equations would square the condition number of a polynomial basis.
    Q, R = torch.linalg.qr(whiten(root, basis.mT).mT)
    identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
    trend_root = torch.linalg.solve_triangular(R.mT, identity, upper=False)
    widening = unwhiten(root, Q.mT)
    trend = times(trend_root.mT, times(widening, y))
    weights = Factor(root).solve(y - times(basis, trend))
    return Solution(Factor(root, widening), weights, trend, trend_root, noise)


def evidence_terms(
    K: Tensor, noise: Tensor, y: Tensor, basis: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return ``y^T R y`` and ``log det A + log det(H^T A^-1 H)``, with gradients.

    Their derivatives in ``A`` are ``-a a^T``, with ``a = R y``, and ``R``.
    """
    with torch.no_grad():
        solution = solve(K, noise, y, basis)
        factor = solution.factor
        weights = solution.weights
        log_det = 2 * log_diagonal(factor.root)
        residual = y
        if basis is not None and solution.trend is not None and solution.trend_root is not None:
            log_det = log_det - 2 * log_diagonal(solution.trend_root)
            residual = y - times(basis, solution.trend)
        misfit = (weights * residual).sum(-1)
    if not torch.is_grad_enabled():
        return misfit, log_det

    # Where the jitter stands in for the noise, it follows the prior variance and must be
    # differentiated too: without noise, that is a large part of the gradient.
    variance = K.diagonal(dim1=-2, dim2=-1)
    jitter = JITTER * variance
    noise = torch.maximum(noise, jitter)
    R = factor.dense()
    in_K = [(K, weights.unsqueeze(-1) * -weights.unsqueeze(-2))] if K.requires_grad else []
    return (
        with_gradients(misfit, *in_K, (noise, -weights.square()), (y, 2 * weights)),
        with_gradients(log_det, (K, R), (noise, R.diagonal(dim1=-2, dim2=-1))),
    )


def log_evidence(K: Tensor, noise: Tensor, y: Tensor, basis: Tensor | None = None) -> Tensor:
    """Return the log density of ``y``, with the trend integrated out (restricted likelihood)."""
    misfit, log_det = evidence_terms(K, noise, y, basis)
    freedom = y.shape[-1] - (0 if basis is None else basis.shape[-1])
    return -0.5 * (misfit + log_det + freedom * math.log(2 * math.pi))
