"""Covariances of a GP's partial derivatives, for radial kernels.

With ``k = g(r)``, ``g1 = -g'(r) / r``, ``g2 = -g1'(r) / r`` and ``e = (a - b) / lengthscale^2``::

    cov(f(a), d_j f(b))     = g1 e_j
    cov(d_i f(a), d_j f(b)) = g1 [i = j] / lengthscale_i^2 - g2 e_i e_j
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_levelset.kernels.covariance import (
    Covariance,
    RadialCovariance,
    covariance_of,
    radial_covariance,
    unscaled,
)
from botorch_levelset.kernels.profiles import Profile, matern12, matern32, matern52, rbf

DERIVATIVES: dict[Profile, list[tuple[Profile, float, float]]] = {
    rbf: [(rbf, 1, 1), (rbf, 1, 1)],
    matern52: [(matern32, math.sqrt(3 / 5), 5 / 3), (matern12, math.sqrt(1 / 5), 25 / 3)],
}
"""``g1`` and ``g2`` are profiles themselves, with these factors on lengthscale and variance."""


def check_differentiable(kernel: Kernel) -> None:
    k = radial_covariance(covariance_of(kernel, frozen=True))
    if k is None or k.profile not in DERIVATIVES:
        base = unscaled(kernel)[0]
        name = type(base).__name__ + (f"(nu={base.nu})" if hasattr(base, "nu") else "")
        raise UnsupportedError(
            f"The model needs the kernel's derivatives, which {name} does not offer. Use RBFKernel "
            "or MaternKernel(nu=2.5) on all inputs, with or without a ScaleKernel."
        )


@dataclass(frozen=True)
class Slopes:
    """Partial derivatives: at each of ``v`` points, the one along its own axis."""

    points: Tensor  # ... x v x d
    axes: Tensor  # v

    @classmethod
    def every(cls, points: Tensor) -> Self:
        """Return the gradients at ``... x n x d`` points, one after the other."""
        n, d = points.shape[-2:]
        return cls(points.repeat_interleave(d, -2), torch.arange(d, device=points.device).repeat(n))

    def __len__(self) -> int:
        return len(self.axes)

    def __getitem__(self, index: Tensor) -> Self:
        return type(self)(self.points[index], self.axes[index])

    def __add__(self, other: Self) -> Self:
        return type(self)(
            torch.cat([self.points, other.points]), torch.cat([self.axes, other.axes])
        )


@dataclass(frozen=True)
class SlopeCovariance:
    k: RadialCovariance
    g1: RadialCovariance
    g2: RadialCovariance

    @classmethod
    def of(cls, covariance: Covariance) -> Self:
        k = radial_covariance(covariance)
        assert k is not None
        g1, g2 = (
            RadialCovariance(profile, k.lengthscale * length, k.variance * variance)
            for profile, length, variance in DERIVATIVES[k.profile]
        )
        return cls(k, g1, g2)

    def _precision(self, slopes: Slopes) -> Tensor:
        """Return ``1 / lengthscale^2`` along each slope's axis, as ``batch x 1 x v``."""
        every_axis = self.k.lengthscale.expand(
            *self.k.lengthscale.shape[:-1], slopes.points.shape[-1]
        )
        return every_axis[..., slopes.axes] ** -2

    def _offsets(self, A: Tensor, slopes: Slopes) -> Tensor:
        own = slopes.points[..., torch.arange(len(slopes), device=A.device), slopes.axes]
        return (A[..., slopes.axes] - own.unsqueeze(-2)) * self._precision(slopes)

    def with_values(self, A: Tensor, slopes: Slopes) -> Tensor:
        """Return the ``... x m x v`` covariance of the values at ``A`` with the slopes."""
        return self.g1(A, slopes.points) * self._offsets(A, slopes)

    def between(self, s: Slopes, t: Slopes) -> Tensor:
        """Return the covariance of two sets of slopes."""
        aligned = (s.axes.unsqueeze(-1) == t.axes) * self._precision(t)
        bent = self._offsets(s.points, t) * self._offsets(t.points, s).mT
        return self.g1(s.points, t.points) * aligned + self.g2(s.points, t.points) * bent

    def diagonal(self, slopes: Slopes) -> Tensor:
        return (self.g1.variance * self._precision(slopes)).squeeze(-2)

    def with_gradients(self, A: Tensor, B: Tensor, both: bool) -> Tensor:
        """Return the covariance of the values at ``A`` with each value and gradient at ``B``.

        With ``both``, each point of ``A`` has its gradient too.
        """
        at_B = Slopes.every(B)
        rows = _interleaved(self.k(A, B), self.with_values(A, at_B))
        if not both:
            return rows
        at_A = Slopes.every(A)
        slope_rows = _interleaved(self.with_values(B, at_A).mT, self.between(at_A, at_B))
        return _interleaved(rows.mT, slope_rows.mT).mT

    def variances(self, A: Tensor) -> Tensor:
        """Return the variance of each value and each partial derivative at ``A``."""
        slopes = self.diagonal(Slopes.every(A))
        return _interleaved(self.k.diagonal(A).expand(*slopes.shape[:-1], A.shape[-2]), slopes)


def _interleaved(values: Tensor, slopes: Tensor) -> Tensor:
    """Follow each of ``n`` columns of values with its ``d`` columns of slopes."""
    slopes = slopes.unflatten(-1, (values.shape[-1], -1))
    return torch.cat([values.unsqueeze(-1), slopes], dim=-1).flatten(-2)
