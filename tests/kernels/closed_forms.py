"""Textbook correlations that autograd can follow, and a quadrature rule."""

import numpy as np
import torch

from botorch_levelset.kernels.profiles import matern12, matern32, matern52, rbf
from tests.helpers import tensor

PROFILES = {"rbf": rbf, "matern12": matern12, "matern32": matern32, "matern52": matern52}

FORMS = {
    rbf: lambda r: (-(r**2) / 2).exp(),
    matern12: lambda r: (-r).exp(),
    matern32: lambda r: (1 + 3**0.5 * r) * (-(3**0.5) * r).exp(),
    matern52: lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * (-(5**0.5) * r).exp(),
}


def correlation(profile, A, B, is_product=False):
    """Between all pairs of rows, which are in lengthscales."""
    squares = (A.unsqueeze(-2) - B.unsqueeze(-3)).square()
    squares = squares if is_product else squares.sum(-1, keepdim=True)
    return FORMS[profile](squares.clamp_min(1e-40).sqrt()).prod(-1)


def averaging_rule(edges, count):
    """Gauss's nodes between each pair of rising edges, with weights that sum to one."""
    nodes, weights = map(tensor, np.polynomial.legendre.leggauss(count))
    widths = edges.diff()[:, None]
    weights = (widths * weights).flatten()
    return (edges[:-1, None] + widths * (nodes + 1) / 2).flatten(), weights / weights.sum()


def bent_by_definition(U, bend):
    inside = U.clamp(0, 1)
    return (torch.exp(bend * (inside - 0.5)) - 1) / bend + U - inside
