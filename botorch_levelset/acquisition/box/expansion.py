"""A belief's covariance as a combination of known functions of ``z``, to integrate over a box.

In the model's units, ``c(x, z) = k(x, z) - sum_i a_i(x) k(s_i, z) - b(x) . h(z)``, where ``s_i``
are the sites, pending runs included, and ``h`` is the trend's basis.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.acquisition.look_ahead import PendingBelief
from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.sites import SiteBelief, site_belief
from botorch_levelset.inference.linalg import unwhiten
from botorch_levelset.kernels.trend import LinearBasis, constant_basis


class Coefficients(NamedTuple):
    u: Tensor  # ... x q x d: x, transformed
    sites: Tensor  # ... x q x n: a(x)
    trend: Tensor | None  # ... x q x p: b(x), with a linear basis centred on the box


@dataclass(frozen=True)
class Expansion:
    """The expansion of one belief over one box."""

    belief: SiteBelief
    box: Tensor  # 2 x d, transformed
    trend_root: Tensor | None  # T, for the basis (1, u - centre of the box) or its first column
    sites: Tensor  # n x d, transformed
    pending: tuple[Tensor, Coefficients] | None = None  # their Cholesky factor, and their own terms

    @classmethod
    def of(cls, given: Belief, bounds: Tensor) -> Self | None:
        """Return None unless the box stays a box, and the trend is at most linear."""
        belief = site_belief(given)
        if belief is None or not belief.prior.inputs.is_affine:
            return None
        if belief.solution.weights.dim() > 1:
            return None  # It has particles.
        if belief.inflation != 1 or belief.solution.weights.shape[-1] != len(belief.sites):
            return None  # The look-ahead is not the plain one, or some sites are slopes.
        inputs = belief.prior.inputs
        basis = belief.prior.basis
        root = belief.solution.trend_root
        bounds = bounds.double()
        if isinstance(basis, LinearBasis):
            assert root is not None
            at_centre = root @ basis(bounds.mean(0, keepdim=True)).mT
            root = torch.cat([at_centre, root[:, 1:] * inputs.scale], dim=-1)
        elif basis not in (None, constant_basis):
            return None
        return cls(belief, inputs(bounds), root, belief.sites)

    def given(self, ahead: PendingBelief | None) -> Self:
        """Count the pending runs of ``ahead`` as sites."""
        if ahead is None:
            return self
        terms = self._today(ahead.runs.points)
        sites = torch.cat([self.sites, terms.u])
        return replace(self, sites=sites, pending=(ahead.runs.root, terms))

    def coefficients(self, points: Points) -> Coefficients:
        """Given pending runs, ``c(x, .)`` loses a mix of today's ``c(X_pending, .)``."""
        if self.pending is None:
            return self._today(points)
        root, pending = self.pending
        u, sites, trend = self._today(points.cache.points)
        mix = unwhiten(root, points.cache.explained)
        sites = torch.cat([sites - mix @ pending.sites, mix], dim=-1)
        if trend is not None and pending.trend is not None:
            trend = trend - mix @ pending.trend
        return Coefficients(u, sites, trend)

    def _today(self, points: Points) -> Coefficients:
        features = points.cache
        factor = self.belief.solution.factor
        sites = unwhiten(factor.root, features.removed)
        if features.added is not None:
            sites = sites - features.added @ factor.widening
        trend = None if self.trend_root is None else features.added @ self.trend_root
        return Coefficients(features.u, sites, trend)

    @property
    def basis_squares(self) -> Tensor:
        """The box's averages of ``h_j^2``. The centred basis functions are orthogonal."""
        assert self.trend_root is not None
        squares = torch.cat([self.box.new_ones(1), self.box.diff(dim=0)[0].square() / 12])
        return squares[: len(self.trend_root)]
