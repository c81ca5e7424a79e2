"""``G`` from a kernel's sine series (Zhu and Li, Theorem 2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_levelset.acquisition.box.expansion import Coefficients, Expansion
from botorch_levelset.belief import Points
from botorch_levelset.kernels.sines import SineAxis, outer
from botorch_levelset.kernels.spectral import density_of

MAX_SINES, MAX_PER_INPUT = 2**19, 8192


@dataclass(frozen=True)
class SineGram:
    """``G = h^T W (G_1 x ... x G_d) W h`` with ``h = phi(x) - Phi^T a(x)``, plus trend terms."""

    expansion: Expansion
    axes: list[SineAxis]
    density: Tensor  # M: the diagonal of W
    # Phi has a row of M entries for each site. It is kept as two factors.
    first: Tensor  # n x m_1
    others: Tensor  # n x (M / m_1)
    with_basis: Tensor | None  # M x p: the box's averages of phi h

    @classmethod
    def of(cls, expansion: Expansion, m: Sequence[int], L: Tensor) -> Self:
        """Take ``m[i]`` sines along input ``i``, on ``L[i]`` times the box's half-width."""
        sites = expansion.sites
        size = math.prod(m)
        if size > MAX_SINES or max(m) > MAX_PER_INPUT or len(sites) * size > 2**27 * m[0]:
            raise UnsupportedError(
                f"A basis of {' x '.join(map(str, m))} sines is too large to hold in memory: the "
                f"limits are {MAX_PER_INPUT:,} on one input and at most {MAX_SINES:,} in all. Use "
                "IMSE, whose cost does not grow like m^d, or a higher tolerance or a smaller m."
            )
        centre = expansion.box.mean(0)
        B = expansion.box.diff(dim=0)[0].abs() / 2
        axes = [SineAxis(*each) for each in zip(centre, B, L * B, m, strict=True)]
        omega = torch.cartesian_prod(*(axis.frequencies for axis in axes)).view(size, -1)
        factors = [axis(column) for axis, column in zip(axes, sites.T, strict=True)]
        if len(axes) == 1:
            factors.insert(0, torch.ones_like(sites))
        with_basis = None
        if expansion.trend_root is not None:
            moments = [axis.moments() for axis in axes]
            columns = range(-1, len(expansion.trend_root) - 1)  # the constant, then each input
            with_basis = torch.stack(
                [outer([pair[i == j] for i, pair in enumerate(moments)]) for j in columns], dim=-1
            )
        density = density_of(expansion.belief.prior.covariance, omega)
        return cls(
            expansion, axes, density, factors[0].mT.contiguous().mT, outer(factors[1:]), with_basis
        )

    @property
    def width(self) -> int:
        return len(self.density) + self.first.numel()

    def share_of_variance(self) -> Tensor:
        """Return the series' variance at the centre of the box, over the kernel's."""
        centre = self.expansion.box.mean(0, keepdim=True)
        sines = outer([axis(x) for axis, x in zip(self.axes, centre[0], strict=True)])
        return (
            sines.square() @ self.density / self.expansion.belief.prior.covariance.diagonal(centre)
        )

    @cached_property
    def _Phi(self) -> Tensor:
        return outer([self.first, self.others])

    def _at_sites(self, a: Tensor) -> Tensor:
        """Return ``Phi^T a`` by the smaller intermediate: ``Phi``, or ``a`` times a factor."""
        if a.shape[:-1].numel() >= self.others.shape[-1]:
            return a @ self._Phi
        return ((a.unsqueeze(-2) * self.first.mT) @ self.others).flatten(-2)

    def __call__(self, points: Points) -> Tensor:
        return self.of_terms(self.expansion.coefficients(points))

    def of_terms(self, terms: Coefficients) -> Tensor:
        u, a, trend = terms
        own = outer([axis(column) for axis, column in zip(self.axes, u.unbind(-1), strict=True)])
        series = self.density * (own - self._at_sites(a))  # ... x q x M

        # The Kronecker product, one input at a time. Each step turns the last input to the front.
        mixed = series
        for axis in reversed(self.axes):
            mixed = (mixed.unflatten(-1, (-1, axis.m)) @ axis.gram).mT.flatten(-2)
        G = mixed @ series.mT
        if trend is not None and self.with_basis is not None:
            half = (trend * self.expansion.basis_squares - 2 * series @ self.with_basis) @ trend.mT
            G = G + (half + half.mT) / 2
        return G * self.expansion.belief.variance_scale**2
