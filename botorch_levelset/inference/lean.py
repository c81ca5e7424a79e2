"""The evidence that a fit to the bulk of the noise has lost its mean.

A fit by a likelihood balances the runs' *pulls*, the slopes of their log densities. That finds the
mean only if the noise has the law that the likelihood assumes. A run's *lean* is its residual less
the part that the fit balances. Under the right law it is zero on average, everywhere.
"""

import math

import torch
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.utils.neighbours import nested_cells
from botorch_levelset.utils.tensors import TINY, sums_by

LEAN = 0.25
"""How far from zero a wrong law puts the average lean of a run, in standard deviations."""


def student_t_leans(scaled: Tensor, df: float) -> Tensor:
    """Return standardised leans, given ``P x N`` residuals in the scales of a Student-t fit.

    That law is symmetric, so residuals can be cut off, and a glitch counts as one outlier.
    """
    pull = scaled / (df + scaled.square())
    bounded = scaled.clamp(-4, 4)
    along = (bounded * pull).sum(-1) / pull.square().sum(-1).clamp_min(TINY)
    lean = bounded - along.unsqueeze(-1) * pull
    return lean * (lean.square().mean(-1, keepdim=True) + TINY).rsqrt()


def log_factor_of_a_lean(U: Tensor, groups: Replicates, leans: Tensor) -> Tensor:
    """Compare runs that lean, one way here and perhaps the other way there, with runs that do not.

    Over the ``m`` runs of a cell, ``z = sum(v) / sqrt(sum(v^2))`` is about standard normal under
    the right law, and has the variance ``1 + m LEAN^2`` under a wrong one. The cells may have any
    size, from all the space down to one site. ``leans`` holds the ``P x N`` standardised ``v``.
    """
    terms = torch.stack([leans, leans.square(), torch.ones_like(leans)])
    at_sites = groups.sum(terms)
    in_cells = [sums_by(cells, at_sites, 2 * len(U)) for cells in nested_cells(U)]
    total, squares, count = torch.stack(in_cells, -2)  # each P x levels x cells
    # Where there is no noise, all the runs share the fit's error, which is too small to matter.
    squared_z = total.square() / (squares.maximum(count / 2) + TINY)
    excess = LEAN**2 * count
    by_level = (squared_z * excess / (1 + excess) - excess.log1p()).sum(-1) / 2
    return by_level.logsumexp(-1) - math.log(by_level.shape[-1])
