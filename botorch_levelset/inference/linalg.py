"""Dense linear algebra shared by the inference methods."""

from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_levelset._tensors import folded

JITTER = 1e-10
"""The least noise variance of a site, as a share of its prior variance.

It is a floor that always applies, not a repair after a failure, so that the evidence of
noise-free data stays a smooth function of the hyperparameters.
"""


def noisy_cholesky(covariance: Tensor, noise: Tensor) -> Tensor:
    """Factor ``covariance + diag(noise)``, with the least floor on the noise that works."""
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    for power in range(8):
        diagonal = variance + torch.maximum(noise, JITTER * 10**power * variance)
        matrix = covariance.expand(*diagonal.shape, -1).clone()
        matrix.diagonal(dim1=-2, dim2=-1).copy_(diagonal)
        # The matrix is symmetric, and its transpose is already in LAPACK's column order.
        root, failed = torch.linalg.cholesky_ex(matrix.mT)
        if not failed.any() and root.diagonal(dim1=-2, dim2=-1).isfinite().all():
            return root
    raise NotPSDError(
        "The covariance matrix is not positive definite, even with a jitter of 0.1% of its "
        "diagonal. Check that the kernel is valid and that its inputs and hyperparameters are "
        "finite."
    )


def whiten(root: Tensor, rows: Tensor) -> Tensor:
    """Return ``root^-1 r`` for each row ``r`` of ``rows``, as rows."""
    return folded(
        lambda flat: torch.linalg.solve_triangular(root, flat.mT, upper=False).mT,
        rows,
        root.dim() - 2,
    )


def unwhiten(root: Tensor, rows: Tensor) -> Tensor:
    """Return ``root^-T r`` for each row ``r``. After `whiten`, it completes a Cholesky solve."""
    return folded(
        lambda flat: torch.linalg.solve_triangular(root.mT, flat.mT, upper=True).mT,
        rows,
        root.dim() - 2,
    )


def inner(A: Tensor, B: Tensor) -> Tensor:
    """Return ``A B^T``, without copying ``B`` along batch dimensions that only ``A`` has."""
    return A @ B.mT if B.dim() == 2 else folded(lambda flat: flat @ B.mT, A, B.dim() - 2)


def dot(rows: Tensor, vector: Tensor) -> Tensor:
    """Return each row's product with the vector, without copying it along batch dimensions."""
    return rows @ vector if vector.dim() == 1 else inner(rows, vector.unsqueeze(-2)).squeeze(-1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return the matrix-vector product, for batches of either."""
    return inner(vector.unsqueeze(-2), matrix).squeeze(-2)


def log_diagonal(root: Tensor) -> Tensor:
    """Return the log determinant of a triangular matrix."""
    return root.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


class _KnownGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: tuple[Tensor, ...], *_: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        scaled = [g * grad.view(*grad.shape, *[1] * (g.dim() - grad.dim())) for g in ctx.gradients]
        return None, None, *scaled


def with_gradients(value: Tensor, *pairs: tuple[Tensor, Tensor]) -> Tensor:
    """Attach closed-form derivatives to a value, as pairs ``(x, d value / d x)``.

    The derivative of a log determinant is one inverse. Autograd through the Cholesky factor
    reaches the same matrix with about five times the work.
    """
    wanted = [pair for pair in pairs if pair[0].requires_grad]
    return _KnownGradients.apply(value, tuple(g for _, g in wanted), *(x for x, _ in wanted))
