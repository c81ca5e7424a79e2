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
FIRST_SITES = 8
LEAST_ESS = 0.5
"""Rows that would leave a smaller share of effective particles are let in by degrees."""
SLACK, MOST_TRIES = 0.8, 6
"""A stage may miss that share by this factor, and its power is tried at most so many times."""
LEAPFROGS, STAGE_LEAPFROGS = 10, 5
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

    def resampled(self, count: int | None = None) -> Self:
        """Return equally weighted copies, drawn systematically: by default as many as there are."""
        count = count or len(self.weights)
        marks = (
            torch.arange(count, device=self.weights.device) + self.weights.new_empty(()).uniform_()
        )
        ends = self.weights.cumsum(0)
        picks = torch.searchsorted(ends, marks / count * ends[-1], right=True)
        positions = self.positions[picks.clamp_max(len(ends) - 1)]
        return replace(
            self, positions=positions, weights=torch.full_like(marks, 1 / count).to(ends)
        )


Rejuvenate = Callable[[LogDensity, Particles], Particles]


def by_moves(
    density: LogDensity, particles: Particles, moves: int = MOVES, leapfrogs: int = LEAPFROGS
) -> Particles:
    """Resample, and part the copies by Hamiltonian moves."""
    particles = particles.resampled()
    moved = hamiltonian.move(density, particles.positions, particles.step, moves, leapfrogs)
    return replace(particles, **moved._asdict(), rejuvenations=particles.rejuvenations + 1)


@torch.no_grad()
def from_the_prior(model: DualGP, count: int) -> Particles:
    """Return particles for all the rows, by way of random shares of the sites that double.

    Most of the way from the prior is then made with small matrices.
    """
    order = torch.randperm(len(model.inputs), device=model.y.device)
    sizes = [len(order)]
    while sizes[-1] >= 2 * FIRST_SITES:
        sizes.append(sizes[-1] // 2)
    particles = Particles.equal(model.at_sites(order[: sizes[-1]]).draw(count))
    for size in reversed(sizes):
        some = model.at_sites(order[:size])
        particles = absorb(
            some, particles, 1.0, most_moves=MOVES if size < len(order) else 2 * MOVES
        )
    return replace(particles, positions=model.from_order(order, particles.positions))


@torch.no_grad()
def absorb(
    model: DualGP,
    particles: Particles,
    threshold: float,
    nuts: Rejuvenate | None = None,
    most_moves: int = 5 * MOVES,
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
        before = tempered(power)(particles.positions)
        reached = 1.0
        factors = tempered(reached)(particles.positions) - before
        enough = LEAST_ESS * particles.reweighted(0 * before).ess
        if nuts is None and stage < MOST_STAGES:
            for _ in range(MOST_TRIES):
                if particles.reweighted(factors).ess >= SLACK * enough:
                    break
                reached = power + (reached - power) * _largest_share(particles, factors, enough)
                factors = tempered(reached)(particles.positions) - before
        particles = particles.reweighted(factors)
        power = reached
        if power == 1:
            break
        particles = by_moves(tempered(power), particles, moves=1, leapfrogs=STAGE_LEAPFROGS)
    if stage or not known or particles.ess <= threshold * count * (1 + 1e-12):
        # After stages with one move each, it takes more to forget where the particles came from.
        moves = min(MOVES * (1 + stage // 3), most_moves)
        particles = (nuts or partial(by_moves, moves=moves))(tempered(1.0), particles)
    if stage == MOST_STAGES or not tempered(1.0)(particles.positions).isfinite().any():
        particles = replace(particles, acceptance=0.0)
    return replace(particles, rows=len(model.y))


def _largest_share(particles: Particles, factors: Tensor, enough: float) -> float:
    """Return about the largest share of those log factors that leaves enough particles.

    They are nearly in proportion to the rise of the power, so this takes no new densities.
    """
    shares = torch.logspace(0, -6, 100, dtype=factors.dtype, device=factors.device)
    logs = particles.weights.log() + shares.unsqueeze(-1) * factors
    sizes = 1 / logs.nan_to_num(-math.inf, -math.inf, -math.inf).softmax(-1).square().sum(-1)
    return float(shares.where(sizes >= enough, shares[-1]).max())
