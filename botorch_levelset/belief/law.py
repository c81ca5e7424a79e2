"""The shape of a belief's marginals, apart from their mean and variance."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Protocol

import torch
from torch import Tensor


class Law(Protocol):
    """A spherical distribution of ``(Z_1, Z_2, ...)`` with zero mean and unit variances."""

    @property
    def horizon(self) -> float:
        """The distance from the mean at which tail probabilities come near to underflow."""

    def cdf(self, z: Tensor) -> Tensor:
        """Return ``P(Z_1 <= z)``."""

    def log_cdf(self, z: Tensor) -> Tensor:
        """Return its log, also beyond the horizon."""

    def log_outside(self, squared_radius: Tensor) -> Tensor:
        """Return ``log P(Z_1^2 + Z_2^2 > squared_radius)``. It may overwrite its argument."""

    def quantile(self, probability: float) -> float:
        """Return the ``z`` with ``P(Z_1 <= z) = probability``."""


@dataclass(frozen=True)
class Normal:
    horizon: float = 30.0

    def cdf(self, z: Tensor) -> Tensor:
        # torch.special.ndtr goes by 1 + erf, which is zero below z = -8.3.
        return 0.5 * (z * -(0.5**0.5)).erfc()

    def log_cdf(self, z: Tensor) -> Tensor:
        return torch.special.log_ndtr(z)

    def log_outside(self, squared_radius: Tensor) -> Tensor:
        return squared_radius.mul_(-0.5)

    def quantile(self, probability: float) -> float:
        return NormalDist().inv_cdf(probability)
