"""The fall of the variance, averaged over a box without integration points.

It is ``trace(A^-1 G)``, where ``G(x, x')`` is the box's average of ``c(x, z) c(x', z)``.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from botorch_levelset._tensors import joined
from botorch_levelset.acquisition.look_ahead import PendingBelief, Runs
from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.expansion import Expansion
from botorch_levelset.inference.linalg import unwhiten, whiten
from botorch_levelset.kernels.box_integrals import BoxIntegrals

ROUNDING = 1e-4
"""The closed form is used if its rounding error is below this share of the largest value."""


class Gram(Protocol):
    def __call__(self, points: Points) -> Tensor:
        """Return ``G`` for ``... x q`` points, as ``... x q x q`` in the user's units."""


def _in_present_terms(runs: Runs) -> tuple[Points, Tensor | None]:
    """Given pending runs, ``c(x, .)`` is a mix of today's ``c(X_pending, .)`` and ``c(x, .)``."""
    if not isinstance(runs.belief, PendingBelief):
        return runs.points, None
    X, pending = runs.points.X, runs.belief.runs
    own = torch.eye(X.shape[-2], dtype=X.dtype, device=X.device)
    mix = joined([-unwhiten(pending.root, runs.points.cache.explained), own], dim=-1)
    return pending.belief.at(joined([pending.points.X, X], dim=-2)), mix


def average_fall(gram: Gram, runs: Runs) -> Tensor:
    """Return ``trace(A^-1 G)`` for a batch of runs, given the pending ones."""
    points, mix = _in_present_terms(runs)
    G = gram(points) if mix is None else mix @ gram(points) @ mix.mT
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
        """Return None if there is no closed form."""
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
        return cls(expansion, integrals, known)

    def __call__(self, points: Points) -> Tensor:
        u, coefficients, trend = self.expansion.coefficients(points)
        sites = self.expansion.belief.sites
        others = joined([u, sites], dim=-2)
        own, cross = self.integrals.products(u, others).split([u.shape[-2], len(sites)], dim=-1)
        if trend is not None:
            coefficients = torch.cat([coefficients, trend], dim=-1)
            cross = torch.cat([cross, _with_basis(self.expansion, self.integrals, u)], dim=-1)
        half = (coefficients @ self.known).sub(cross, alpha=2) @ coefficients.mT
        return own.add(half + half.mT, alpha=0.5) * self.expansion.belief.variance_scale**2

    def survives_rounding(self, probes: Runs) -> bool:
        """``G`` is of the order of the squared posterior variance, but its terms of the prior's."""
        belief, (points, mix) = self.expansion.belief, _in_present_terms(probes)
        size = 1 + self.expansion.coefficients(points).sites.square().sum(-1, keepdim=True)
        if mix is not None:
            size = mix.square() @ size
        error = 2**-50 * size * self.known.diagonal()[: len(belief.sites)].max()
        error = error * (belief.variance_scale / probes.root).square()
        return bool(error.max() < ROUNDING * average_fall(self, probes).max())


def _with_basis(expansion: Expansion, integrals: BoxIntegrals, u: Tensor) -> Tensor:
    """Return the ``... x n x p`` averages of ``k(u, z) h(z)``."""
    mass, moments = integrals.moments(u)
    return torch.cat([mass.unsqueeze(-1), moments], dim=-1)[..., : len(expansion.basis_squares)]
