"""Training data: checked once, kept in the user's units, grouped into sites."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.utils.checks import (
    check_device,
    check_finite,
    check_floating,
    check_nonnegative,
    check_points,
    check_row_count,
    shape_of,
)
from botorch_levelset.utils.tensors import joined


def check_rows(X: Tensor, Y: Tensor, Yvar: Tensor | None, names: tuple[str, str, str]) -> None:
    """Check ``... x n x d`` inputs with their ``... x n x 1`` outputs and variances."""
    X_name, Y_name, Yvar_name = names
    check_points(X_name, X, None)
    check_row_count(X.shape[-2])
    columns = {Y_name: Y} if Yvar is None else {Y_name: Y, Yvar_name: Yvar}
    for name, column in columns.items():
        check_floating(name, column)
        check_device(name, column, X_name, X.device)
        if column.dtype != X.dtype:
            raise TypeError(
                f"{name} has dtype {column.dtype}, but {X_name} has {X.dtype}. "
                "Give both one dtype, preferably float64."
            )
        if column.dim() < 2 or column.shape[-2] != X.shape[-2]:
            raise ValueError(
                f"{name} must have shape {X.shape[-2]} x 1, one row for each row of {X_name}, but "
                f"has shape {shape_of(column)}. A vector needs .unsqueeze(-1)."
            )
        if column.shape[-1] != 1:
            raise ValueError(
                f"{name} must hold one output, but has {column.shape[-1]} columns. Build one model "
                "for each output, and join them in a ModelListGP if need be."
            )
    check_finite(X_name, X)
    check_finite(Y_name, Y)
    if Yvar is not None:
        check_nonnegative(f"The variance {Yvar_name}", Yvar)


def check_gradients(name: str, grad: Tensor, X: Tensor) -> None:
    check_floating(name, grad)
    check_device(name, grad, "the inputs", X.device)
    if grad.shape != X.shape:
        raise ValueError(
            f"{name} must have the shape of the inputs, {shape_of(X)}: one gradient for each run. "
            f"It has shape {shape_of(grad)}."
        )
    check_finite(name, grad)


@dataclass(frozen=True)
class Data:
    """The rows that a model is conditioned on. Their batch shapes broadcast."""

    X: Tensor  # batch x N x d
    Y: Tensor  # batch x N x 1
    Yvar: Tensor | None  # batch x N x 1
    replicates: Replicates
    grad: Tensor | None = None  # batch x N x d

    @classmethod
    def of(
        cls, X: Tensor, Y: Tensor, Yvar: Tensor | None = None, grad: Tensor | None = None
    ) -> Self:
        """Check and copy a model's training data."""
        check_rows(X, Y, Yvar, ("train_X", "train_Y", "train_Yvar"))
        if not X.numel():
            raise ValueError(f"train_X must not be empty, but has shape {shape_of(X)}.")
        for name, column in (("train_Y", Y), ("train_Yvar", Yvar)):
            if column is not None and column.shape[:-2] != X.shape[:-2]:
                raise ValueError(
                    f"{name} must have the batch shape of train_X, but their shapes are "
                    f"{shape_of(column)} and {shape_of(X)}."
                )
        if grad is not None:
            check_gradients("train_grad", grad, X)
        return cls(X, Y, Yvar, Replicates.find(X), grad).map(lambda tensor: tensor.detach().clone())

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.X.shape[:-2], self.Y.shape[:-2])

    @property
    def sites(self) -> Tensor:
        """The distinct inputs, ``batch x n x d`` in float64."""
        return self.X[..., self.replicates.first_row, :].double()

    @property
    def requires_grad(self) -> bool:
        return any(t is not None and t.requires_grad for t in (self.X, self.Y, self.Yvar))

    def extended(self, X: Tensor, Y: Tensor, Yvar: Tensor | None, grad: Tensor | None) -> Self:
        """Return these rows followed by new ones."""
        if self.Yvar is not None and Yvar is not None:
            Yvar = joined([self.Yvar, Yvar], dim=-2)
        if self.grad is not None and grad is not None:
            grad = joined([self.grad, grad.to(self.grad)], dim=-2)
        keep_apart = X.shape[-2] if X.requires_grad else 0
        X = joined([self.X, X], dim=-2)
        return type(self)(
            X, joined([self.Y, Y], dim=-2), Yvar, Replicates.find(X, keep_apart), grad
        )

    def at_sites(self, sites: Tensor) -> Self:
        """Return the rows of some of the sites, for data with no batch and no gradients."""
        rows = torch.isin(self.replicates.site, sites)
        X = self.X[rows]
        Yvar = None if self.Yvar is None else self.Yvar[rows]
        return type(self)(X, self.Y[rows], Yvar, Replicates.find(X))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Copy, move or convert every tensor."""
        return type(self)(
            function(self.X),
            function(self.Y),
            None if self.Yvar is None else function(self.Yvar),
            Replicates(function(self.replicates.site), function(self.replicates.first_row)),
            None if self.grad is None else function(self.grad),
        )
