"""The trend of universal kriging, as a user names it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_levelset.kernels.trend import LinearBasis, constant_basis
from botorch_levelset.utils.checks import check_finite, shape_of

Trend = str | Callable[[Tensor], Tensor]
"""``"zero"``, ``"constant"``, ``"linear"``, or a map from ``... x n x d`` to ``... x n x p``."""


@dataclass(frozen=True)
class _UserBasis:
    """The user's function, called in the dtype of their data."""

    function: Callable[[Tensor], Tensor]
    dtype: torch.dtype

    def __call__(self, X: Tensor) -> Tensor:
        return self.function(X.to(self.dtype)).double()


def basis_of(trend: Trend, X: Tensor) -> Callable[[Tensor], Tensor] | None:
    """Return the basis functions of a trend, for a model with training inputs ``X``."""
    if callable(trend):
        return _UserBasis(trend, X.dtype)
    if trend == "zero":
        return None
    if trend == "constant":
        return constant_basis
    if trend == "linear":
        return LinearBasis(X.detach().flatten(end_dim=-2)[0].double())
    raise ValueError(
        f'trend must be "zero", "constant", "linear" or a basis function, but is {trend!r}.'
    )


def check_trend(trend: Trend, X: Tensor) -> None:
    """Check that the rows ``X`` determine the trend's coefficients."""
    function = basis_of(trend, X)
    if function is None:
        return
    basis = function(X.double())
    if basis.shape[:-1] != X.shape[:-1]:
        raise ValueError(
            f"The trend must map n x d inputs to n x p basis values, but it maps shape "
            f"{shape_of(X)} to {shape_of(basis)}."
        )
    check_finite("The trend's basis", basis)
    unit_columns = torch.nn.functional.normalize(basis, dim=-2, eps=1e-300)
    rank = int(torch.linalg.matrix_rank(unit_columns).min())
    if rank < basis.shape[-1]:
        raise ValueError(
            f"The trend has {basis.shape[-1]} basis functions, but the training inputs determine "
            f"only {rank} coefficients. Add distinct inputs, or use a simpler trend."
        )
