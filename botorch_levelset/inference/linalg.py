"""Dense linear algebra shared by the inference methods."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from botorch_levelset.utils.tensors import folded

JITTER = 1e-10
"""The least noise variance of a site, as a share of its prior variance.

It is a floor that always applies, not a repair after a failure, so that the evidence of
noise-free data stays a smooth function of the hyperparameters.
"""


P = ParamSpec("P")
T = TypeVar("T")
_UNCHECKED: ContextVar[list[Tensor] | None] = ContextVar("unchecked", default=None)


@contextmanager
def unchecked_factors() -> Iterator[list[Tensor]]:
    """Let `noisy_cholesky` go on after its first try, and list whether each worked.

    A check stops a GPU, and hardly ever fails. The caller reads them all at once, and on a failure
    starts again without this.
    """
    token = _UNCHECKED.set(worked := list[Tensor]())
    try:
        yield worked
    finally:
        _UNCHECKED.reset(token)


def checked_once(function: Callable[P, T]) -> Callable[P, T]:
    """Apply `unchecked_factors` to a function that has no side effects."""

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        with unchecked_factors() as worked, suppress(torch.linalg.LinAlgError):
            result = function(*arguments, **options)
            if not worked or torch.stack(worked).all():
                return result
        return function(*arguments, **options)

    return wrapped


def _cholesky(covariance: Tensor, noise: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
    """Return the factor, and for each member of a batch whether it is one."""
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    diagonal = variance + torch.maximum(noise, jitter * variance)
    matrix = covariance.expand(*diagonal.shape, -1).clone()
    matrix.diagonal(dim1=-2, dim2=-1).copy_(diagonal)
    # The matrix is symmetric, and its transpose is already in LAPACK's column order.
    root, failed = torch.linalg.cholesky_ex(matrix.mT)
    return root, (failed == 0) & root.diagonal(dim1=-2, dim2=-1).isfinite().all(-1)


def steady_cholesky(covariance: Tensor, rounding: Tensor) -> Tensor:
    """Factor small matrices with no check. Any that fail a trial get an ample jitter."""
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    worked = _cholesky(covariance.detach(), torch.zeros_like(variance), JITTER)[1]
    ample = 1e-3 * variance + 1e3 * rounding
    return _cholesky(covariance, ample * ~worked.unsqueeze(-1), JITTER)[0]


def noisy_cholesky(covariance: Tensor, noise: Tensor) -> Tensor:
    """Factor ``covariance + diag(noise)``, with the least floor on the noise that works."""
    for power in range(8):
        root, worked = _cholesky(covariance, noise, JITTER * 10**power)
        if (unchecked := _UNCHECKED.get()) is not None:
            unchecked.append(worked.all())
            return root
        if worked.all():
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
    if matrix.dim() == vector.dim() + 1:
        return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)
    return inner(vector.unsqueeze(-2), matrix).squeeze(-2)


def log_diagonal(root: Tensor) -> Tensor:
    """Return the log determinant of a triangular matrix."""
    return root.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


def corrected(curvature: Tensor, step: Tensor, fall: Tensor) -> Tensor:
    """Make the curvature explain the ``P x m x 1`` fall of the gradient along a step (BFGS).

    It may at most halve, so that it stays positive and one odd step does little harm (Powell).
    """
    expected = curvature @ step
    wanted = step.mT @ expected + 1e-300
    found = step.mT @ fall
    fall = expected.lerp(fall, wanted / wanted.maximum(2 * (wanted - found)))
    curvature = torch.baddbmm(curvature, expected / wanted, expected.mT, alpha=-1)
    return curvature.baddbmm_(fall / found.maximum(wanted / 2), fall.mT)
