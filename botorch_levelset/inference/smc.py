"""Weighted particles that follow a posterior as rows arrive (sequential Monte Carlo)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.inference import hamiltonian
from botorch_levelset.inference.dual_gp import DualGP, LogDensity
from botorch_levelset.inference.replicates import Replicates

MOVES = 2
LEAST_ESS = 0.5
"""Rows that would leave a smaller share of effective particles are let in by degrees."""
MOST_STAGES = 100
"""After so many, the rest comes at once. The particles then count as stuck."""


@dataclass(frozen=True)
class Particles:
    """A weighted sample of the posterior given the first ``rows`` rows."""

    positions: Tensor  # P x D
    weights: Tensor  # P, which sum to one
    rows: int = 0
    rejuvenations: int = 0
    step: float = 0.3  # of the next Hamiltonian move
    acceptance: float = 1.0  # in the last rejuvenation

    @classmethod
    def equal(cls, positions: Tensor) -> Self:
        return cls(positions, torch.full_like(positions[:, 0], 1 / len(positions)))

    def to(self, device: torch.device) -> Self:
        return replace(self, positions=self.positions.to(device), weights=self.weights.to(device))

    def as_tensors(self) -> dict[str, Tensor]:
        counters = self.rows, self.rejuvenations, self.step, self.acceptance
        history = self.weights.new_tensor(counters)
        return {"positions": self.positions, "weights": self.weights, "history": history}

    @classmethod
    def from_tensors(cls, saved: Mapping[str, Tensor]) -> Self:
        rows, rejuvenations, *tuning = saved["history"].tolist()
        return cls(saved["positions"], saved["weights"], int(rows), int(rejuvenations), *tuning)

    def quantile(self, level: float) -> Tensor:
        """Return the weighted quantile of each coordinate."""
        values, order = self.positions.sort(0)
        below = (self.weights[order].cumsum(0) < level).sum(0, keepdim=True)
        return values.gather(0, below.clamp_max(len(values) - 1))[0]

    def merged(self) -> Self:
        """Join the copies that resampling has made and no move has parted."""
        groups = Replicates.find(self.positions[:, :1])
        return replace(
            self, positions=self.positions[groups.first_row], weights=groups.sum(self.weights)
        )

    @property
    def ess(self) -> float:
        """The effective sample size, ``1 / sum(weights^2)``."""
        return 1 / float(self.weights.square().sum())

    def reweighted(self, log_factors: Tensor) -> Self:
        logs = (self.weights.log() + log_factors).nan_to_num(-math.inf, -math.inf, -math.inf)
        return replace(self, weights=logs.softmax(0)) if logs.isfinite().any() else self

    def resampled(self) -> Self:
        """Return equally weighted copies, drawn systematically."""
        count = len(self.weights)
        marks = (
            torch.arange(count, device=self.weights.device) + self.weights.new_empty(()).uniform_()
        )
        ends = self.weights.cumsum(0)
        picks = torch.searchsorted(ends, marks / count * ends[-1], right=True).clamp_max(count - 1)
        equal = torch.full_like(self.weights, 1 / count)
        return replace(self, positions=self.positions[picks], weights=equal)


Rejuvenate = Callable[[LogDensity, Particles], Particles]


def by_moves(density: LogDensity, particles: Particles, moves: int = MOVES) -> Particles:
    """Resample, and part the copies by Hamiltonian moves."""
    particles = particles.resampled()
    moved = hamiltonian.move(density, particles.positions, particles.step, moves)
    return replace(particles, **moved._asdict(), rejuvenations=particles.rejuvenations + 1)


@torch.no_grad()
def absorb(
    model: DualGP, particles: Particles, threshold: float, nuts: Rejuvenate | None = None
) -> Particles:
    """Update the particles with the model's further rows.

    Each weight is multiplied by the particle's predictive density of the rows. If the effective
    share of particles falls to ``threshold``, they are rejuvenated. Without ``nuts``, surprising
    rows come in by stages, with a rising power on their likelihood and moves in between.
    """
    known = particles.rows
    count = len(particles.weights)
    particles = replace(particles, positions=model.extended(particles.positions))

    def tempered(power: float) -> LogDensity:
        return partial(model.log_density, sites=model.sites(known, power))

    power = 0.0
    for stage in range(MOST_STAGES + 1):
        raised = partial(_raised, tempered, particles, tempered(power)(particles.positions))
        ahead = raised(1.0)
        reached = 1.0
        enough = LEAST_ESS * raised(power).ess
        if nuts is None and ahead.ess < enough and stage < MOST_STAGES:
            reached = _largest_power(raised, power, enough)
            ahead = raised(reached)
        particles = ahead
        power = reached
        if power == 1:
            break
        particles = by_moves(tempered(power), particles, moves=1)
    if stage or not known or particles.ess <= threshold * count * (1 + 1e-12):
        # After stages with one move each, it takes more to forget where the particles came from.
        moves = MOVES * min(1 + stage // 3, 5)
        particles = (nuts or partial(by_moves, moves=moves))(tempered(1.0), particles)
    if stage == MOST_STAGES or not tempered(1.0)(particles.positions).isfinite().any():
        particles = replace(particles, acceptance=0.0)
    return replace(particles, rows=len(model.y))


def _raised(
    tempered: Callable[[float], LogDensity], particles: Particles, before: Tensor, power: float
) -> Particles:
    return particles.reweighted(tempered(power)(particles.positions) - before)


def _largest_power(raised: Callable[[float], Particles], power: float, enough: float) -> float:
    """Return about the largest power that leaves enough particles, by bisecting its log rise."""
    low, high = math.log(1e-9 + 0.02 * power), math.log(1 - power)
    low = min(low, high)
    while high - low > 0.2:
        middle = (low + high) / 2
        is_safe = raised(power + math.exp(middle)).ess >= enough
        low, high = (middle, high) if is_safe else (low, middle)
    return min(power + math.exp(low), 1.0)
