"""Hamiltonian moves of many particles at once, tuned from the particles themselves."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_levelset.inference.dual_gp import LogDensity
from botorch_levelset.utils.progress import advanced

ACCEPTANCE = 0.7
"""The step size is steered towards this chance of acceptance."""


class Moved(NamedTuple):
    positions: Tensor
    step: float
    acceptance: float


def _evaluate(density: LogDensity, positions: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        positions = positions.detach().requires_grad_()
        value = density(positions)
        (slope,) = torch.autograd.grad(value.sum(), positions)
    return value.detach(), slope.nan_to_num(0, 0, 0).clamp(-1e100, 1e100)


def _metric_root(slopes: Tensor) -> Tensor:
    """Return ``S``, with ``S S^T`` the inverse of the mean curvature, which is ``E[g g^T]``."""
    # One more slope of size one, as under the prior of z, so that very few still give a metric.
    pull = ((slopes.square().sum(0) + 1) / (len(slopes) + 1)).sqrt()
    unit = slopes / pull
    identity = torch.ones_like(pull).diag()
    # Shrunk towards its diagonal, as there may be fewer slopes than coordinates.
    root = torch.linalg.cholesky((unit.mT @ unit + len(pull) * identity) / sum(slopes.shape))
    return torch.linalg.solve_triangular(root.mT, identity, upper=True) / pull.unsqueeze(-1)


def _by_half(matrices: list[Tensor], rows: Tensor) -> Tensor:
    half = len(rows) // 2
    return torch.cat([rows[:half] @ matrices[0], rows[half:] @ matrices[1]])


def move(density: LogDensity, positions: Tensor, step: float, moves: int, leapfrogs: int) -> Moved:
    """Make ``moves`` transitions that each leave the density as it is."""
    value, slope = _evaluate(density, positions)
    # A metric made from a particle's own slopes would shrink the sample. So each half of the
    # particles uses the other's. Resampling leaves copies next to each other, in one half.
    first = torch.arange(len(positions), device=positions.device) < len(positions) // 2
    slopes = [slope]
    owners = [first]
    rates: list[float] = []
    for _ in range(moves):
        seen = torch.cat(slopes)
        by_first = torch.cat(owners)
        roots = _metric_root(seen[~by_first]), _metric_root(seen[by_first])
        kick, drift = (partial(_by_half, [S.mT if turn else S for S in roots]) for turn in (0, 1))
        # Each particle has its own step, so that one in a narrow place gets to move too.
        size = step * (1.6 * torch.rand_like(positions[:, :1]) - 1).exp()
        momentum = torch.randn_like(positions)
        energy = momentum.square().sum(-1) / 2 - value
        trial = positions
        trial_slope = slope
        path = []
        for leap in range(leapfrogs):
            advanced(len(rates) * leapfrogs + leap, moves * leapfrogs, "steps")
            momentum = momentum + size / 2 * kick(trial_slope)
            trial = trial + size * drift(momentum)
            trial_value, trial_slope = _evaluate(density, trial)
            momentum = momentum + size / 2 * kick(trial_slope)
            path.append(trial_slope)
        gain = energy - (momentum.square().sum(-1) / 2 - trial_value)
        chance = gain.clamp_max(0).exp().nan_to_num(0)
        taken = torch.rand_like(chance) < chance
        slopes += [each[taken] for each in path[1::2]]
        owners += [first[taken]] * len(path[1::2])
        positions = trial.where(taken.unsqueeze(-1), positions)
        value = trial_value.where(taken, value)
        slope = trial_slope.where(taken.unsqueeze(-1), slope)
        rates.append(float(chance.mean()))
        step *= math.exp(1.5 * (rates[-1] - ACCEPTANCE))
    return Moved(positions, step, sum(rates) / moves)
