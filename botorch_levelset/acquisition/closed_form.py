"""The fall of the variance, averaged over a box without integration points.

It is ``trace(A^-1 G)``, where ``G(x, x')`` is the box's average of ``c(x, z) c(x', z)``.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from botorch_levelset.acquisition.look_ahead import PendingBelief, Runs, present
from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.expansion import Expansion
from botorch_levelset.inference.linalg import unwhiten, whiten
from botorch_levelset.integration import Box
from botorch_levelset.kernels.box_integrals import BoxIntegrals

ROUNDING = 1e-4
"""The closed form is used if its rounding error is below this share of the largest value."""


class Gram(Protocol):
    def __call__(self, points: Points) -> Tensor:
        """Return ``G`` for ``... x q`` points, as ``... x q x q`` in the user's units."""


def average_fall(gram: Gram, runs: Runs) -> Tensor:
    """Return ``trace(A^-1 G)`` for a batch of runs, given the pending ones."""
    ahead = runs.belief
    if isinstance(ahead, PendingBelief):
        # Given the pending runs, c(x, .) is a combination of today's c(x, .) and c(X_pending, .).
        points, pending = present(runs.points), ahead.runs
        batch, q = points.X.shape[:-2], points.X.shape[-2]
        joint = torch.cat([pending.points.X.expand(*batch, -1, -1), points.X], dim=-2)
        own = torch.eye(q, dtype=joint.dtype, device=joint.device).expand(*batch, q, q)
        mix = torch.cat([-unwhiten(pending.root, runs.points.cache.explained), own], dim=-1)
        G = mix @ gram(pending.belief.at(joint)) @ mix.mT
    else:
        G = gram(runs.points)
    if G.shape[-1] == 1:
        return (G / runs.root.square())[..., 0, 0]
    return whiten(runs.root, whiten(runs.root, G).mT).diagonal(dim1=-2, dim2=-1).sum(-1)


@dataclass(frozen=True)
class ExactGram:
    """``G`` for a kernel whose products have integrals in closed form."""

    expansion: Expansion
    integrals: BoxIntegrals
    known: Tensor  # the averages of all products of k(s_i, .) and h_j

    @classmethod
    def of(cls, belief: Belief, bounds: Tensor) -> Self | None:
        """Return None if there is no closed form, or if rounding would spoil it."""
        expansion = Expansion.of(belief, bounds)
        if expansion is None:
            return None
        integrals = BoxIntegrals.of(expansion.belief.prior.covariance, expansion.box)
        if integrals is None:
            return None
        sites = expansion.belief.sites
        known = integrals.gram(sites)
        if expansion.trend_root is not None:
            side = _with_basis(expansion, integrals, sites)
            corner = torch.cat([side.mT, expansion.basis_squares.diag()], dim=-1)
            known = torch.cat([torch.cat([known, side], dim=-1), corner])
        gram = cls(expansion, integrals, known)
        return gram if gram._survives_rounding(bounds) else None

    def __call__(self, points: Points) -> Tensor:
        u, coefficients, trend = self.expansion.coefficients(points)
        sites = self.expansion.belief.sites
        others = torch.cat([u, sites.expand(*u.shape[:-2], -1, -1)], dim=-2)
        own, cross = self.integrals.products(u, others).split([u.shape[-2], len(sites)], dim=-1)
        if trend is not None:
            coefficients = torch.cat([coefficients, trend], dim=-1)
            cross = torch.cat([cross, _with_basis(self.expansion, self.integrals, u)], dim=-1)
        half = (coefficients @ self.known).sub(cross, alpha=2) @ coefficients.mT
        return own.add(half + half.mT, alpha=0.5) * self.expansion.belief.prior.outcomes.scale**4

    def _survives_rounding(self, bounds: Tensor) -> bool:
        """``G`` is of the order of the squared posterior variance, but its terms of the prior's."""
        belief = self.expansion.belief
        probes = Runs.at(belief, Box(bounds).draw(16, seed=0).X.unsqueeze(-2), replicates=1)
        size = 1 + self.expansion.coefficients(probes.points).sites.square().sum(-1)
        error = 2**-50 * size * self.known.diagonal()[: len(belief.sites)].max()
        error = error * belief.prior.outcomes.scale**4 / probes.root[..., 0].square()
        return bool(error.max() < ROUNDING * average_fall(self, probes).max())


def _with_basis(expansion: Expansion, integrals: BoxIntegrals, u: Tensor) -> Tensor:
    """Return the ``... x n x p`` averages of ``k(u, z) h(z)``."""
    mass, moments = integrals.moments(u)
    return torch.cat([mass.unsqueeze(-1), moments], dim=-1)[..., : len(expansion.basis_squares)]
