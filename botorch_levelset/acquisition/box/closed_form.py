"""The fall of the variance, averaged over a box without integration points.

It is ``trace(A^-1 G)``, where ``G(x, x')`` is the box's average of ``c(x, z) c(x', z)``.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from torch import Tensor

from botorch_levelset.acquisition.box.expansion import Expansion
from botorch_levelset.acquisition.look_ahead import PendingBelief, PlannedRuns
from botorch_levelset.belief import Belief, Points
from botorch_levelset.inference.linalg import whiten
from botorch_levelset.kernels.box_integrals import BoxIntegrals
from botorch_levelset.utils.tensors import joined

ROUNDING = 1e-4
"""The closed form is used if its rounding error is below this share of the largest value."""


class Gram(Protocol):
    def __call__(self, points: Points, /) -> Tensor:
        """Return ``G`` for ``... x q`` points, as ``... x q x q`` in the user's units."""


def average_fall(gram: Gram, runs: PlannedRuns) -> Tensor:
    """Return ``trace(A^-1 G)`` for a batch of runs."""
    G = gram(runs.points)
    if G.shape[-1] == 1:
        return (G / runs.root.square())[..., 0, 0]
    return whiten(runs.root, whiten(runs.root, G).mT).diagonal(dim1=-2, dim2=-1).sum(-1)


@dataclass(frozen=True)
class ExactGram:
    """``G`` for a kernel whose products have integrals in closed form."""

    expansion: Expansion
    integrals: BoxIntegrals
    known: Tensor  # the averages of all products of h_j and k(s_i, .), in that order

    @classmethod
    def of(cls, belief: Belief, bounds: Tensor) -> Self | None:
        """Return None if there is no closed form."""
        expansion = Expansion.of(belief, bounds)
        if expansion is None:
            return None
        integrals = BoxIntegrals.of(expansion.belief.prior.covariance, expansion.box)
        if integrals is None:
            return None
        known = integrals.gram(expansion.sites)
        if expansion.trend_root is not None:
            side = _with_basis(expansion, integrals, expansion.sites)
            known = _bordered(expansion.basis_squares.diag(), torch.cat([side, known], dim=-1))
        return cls(expansion, integrals, known)

    def given(self, ahead: PendingBelief | None) -> Self:
        """Count the pending runs of ``ahead`` as sites."""
        if ahead is None or not ahead.pending:
            return self
        gram = replace(self, expansion=self.expansion.given(ahead))
        rows = gram._products(gram.expansion.sites[-ahead.pending :], gram.expansion.sites)
        return replace(gram, known=_bordered(self.known, rows))

    def _products(self, u: Tensor, others: Tensor) -> Tensor:
        """Return the averages of ``k(u, .)`` times each ``h_j``, then times ``k(others, .)``."""
        products = self.integrals.products(u, others)
        if self.expansion.trend_root is None:
            return products
        return torch.cat([_with_basis(self.expansion, self.integrals, u), products], dim=-1)

    def __call__(self, points: Points) -> Tensor:
        u, coefficients, trend = self.expansion.coefficients(points)
        products = self._products(u, joined([self.expansion.sites, u], dim=-2))
        cross, own = products.split([len(self.known), u.shape[-2]], dim=-1)
        if trend is not None:
            coefficients = torch.cat([trend, coefficients], dim=-1)
        half = (coefficients @ self.known).sub(cross, alpha=2) @ coefficients.mT
        return own.add(half + half.mT, alpha=0.5) * self.expansion.belief.variance_scale**2

    def survives_rounding(self, probes: PlannedRuns) -> bool:
        """``G`` is of the order of the squared posterior variance, but its terms of the prior's."""
        expansion = self.expansion
        size = 1 + expansion.coefficients(probes.points).sites.square().sum(-1, keepdim=True)
        error = 2**-50 * size * self.known.diagonal()[-len(expansion.sites) :].max()
        error = error * (expansion.belief.variance_scale / probes.root).square()
        return bool(error.max() < ROUNDING * average_fall(self, probes).max())


def _bordered(matrix: Tensor, rows: Tensor) -> Tensor:
    """Extend a symmetric matrix by its further rows."""
    return torch.cat([torch.cat([matrix, rows[:, : len(matrix)].mT], dim=-1), rows])


def _with_basis(expansion: Expansion, integrals: BoxIntegrals, u: Tensor) -> Tensor:
    """Return the ``... x n x p`` averages of ``k(u, z) h(z)``."""
    mass, moments = integrals.moments(u)
    return torch.cat([mass.unsqueeze(-1), moments], dim=-1)[..., : len(expansion.basis_squares)]
