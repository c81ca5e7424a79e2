"""The evidence that noise is skewed, so that a Student-t fit to its bulk is not its mean."""

import math

import torch
from torch import Tensor

from botorch_levelset._neighbours import nested_cells
from botorch_levelset._tensors import TINY
from botorch_levelset.inference.replicates import Replicates

LEAN = 0.25
"""How far from zero skewed noise puts the average lean of a run, in standard deviations."""


def log_factor_of_a_lean(U: Tensor, groups: Replicates, scaled: Tensor, df: float) -> Tensor:
    """Compare noise that is skewed, one way here and perhaps the other way there, with symmetric.

    Counts of outliers miss mild skew, which over many runs still moves the mean by more than its
    error. A run's *lean* ``v`` is its residual less the part that the fit balances. Over the ``m``
    runs of a cell, ``z = sum(v) / sqrt(sum(v^2))`` is about standard normal for symmetric noise,
    and has the variance ``1 + m LEAN^2`` for skewed noise. The cells may have any size, from all
    the space down to one site. ``scaled`` holds ``P x N`` residuals, in the scales of a
    Student-t fit with ``df`` degrees of freedom.
    """
    pull, bounded = scaled / (df + scaled.square()), scaled.clamp(-4, 4)
    along = (bounded * pull).sum(-1) / pull.square().sum(-1).clamp_min(TINY)
    lean = bounded - along.unsqueeze(-1) * pull
    at_sites = groups.sum(torch.stack([lean, lean.square(), torch.ones_like(lean)])).unsqueeze(-2)
    at_sites, cells = torch.broadcast_tensors(at_sites, nested_cells(U))  # 3 x P x levels x n
    in_cells = at_sites.new_zeros(*cells.shape[:-1], 2 * len(U)).scatter_add(-1, cells, at_sites)
    total, squares, count = in_cells
    # Where there is no noise, all the runs share the fit's error, which is too small to matter.
    usual = count * lean.square().mean(-1)[:, None, None]
    squared_z, excess = total.square() / (squares.maximum(usual / 2) + TINY), LEAN**2 * count
    by_level = (squared_z * excess / (1 + excess) - excess.log1p()).sum(-1) / 2
    return by_level.logsumexp(-1) - math.log(by_level.shape[-1])
