"""A belief's covariance as a combination of known functions of ``z``, to integrate over a box.

In the model's units, ``c(x, z) = k(x, z) - sum_i a_i(x) k(s_i, z) - b(x) . h(z)``, where ``s_i``
are the sites and ``h`` is the trend's basis.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.belief.base import Belief, Points
from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.belief.transforms import Affine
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

    @classmethod
    def of(cls, belief: Belief, bounds: Tensor) -> Self | None:
        """Return None unless the box stays a box, and the trend is at most linear."""
        if not isinstance(belief, SiteBelief) or not isinstance(belief.prior.inputs, Affine):
            return None
        if belief.inflation != 1 or belief.solution.weights.shape[-1] != len(belief.sites):
            return None  # The look-ahead is not the plain one, or some sites are slopes.
        inputs, basis, root = belief.prior.inputs, belief.prior.basis, belief.solution.trend_root
        bounds = bounds.double()
        if isinstance(basis, LinearBasis):
            assert root is not None
            at_centre = root @ basis(bounds.mean(0, keepdim=True)).mT
            root = torch.cat([at_centre, root[:, 1:] * inputs.scale], dim=-1)
        elif basis not in (None, constant_basis):
            return None
        return cls(belief, inputs(bounds), root)

    def coefficients(self, points: Points) -> Coefficients:
        features, factor = points.cache, self.belief.solution.factor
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
