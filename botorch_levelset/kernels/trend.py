"""The basis functions of a constant and of a linear trend."""

from dataclasses import dataclass

import torch
from torch import Tensor


def constant_basis(X: Tensor) -> Tensor:
    return torch.ones_like(X[..., :1])


@dataclass(frozen=True)
class LinearBasis:
    """``(1, x - centre)``. Centring keeps the columns apart when inputs are far from zero."""

    centre: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        return torch.cat([constant_basis(X), X - self.centre], dim=-1)
