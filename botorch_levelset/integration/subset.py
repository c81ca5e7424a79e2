"""Finding a rare set in standard normal space, and a way to sample it.

Subset simulation on the model (after Bect, Li and Vazquez) walks particles to the set, however far
it is. Their own estimate has an error of ten percent or more, so they only seed an importance
sampler, whose fresh draws are unbiased and whose error is known.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.special import ndtri

from botorch_levelset.integration.focus import effective_size
from botorch_levelset.integration.gaussians import Gaussians
from botorch_levelset.integration.normal import StandardNormal
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import sobol

Field = Callable[[Tensor], Tensor]

SURVIVORS, LEVELS, MOVES = 0.12, 17, 5
"""Each level keeps that share of the particles, so all of them reach down to 2e-16."""
PARTICLES, FEW_PARTS = 256, 6
PATIENCE = 4
"""A proposal that is still poor gets this many more rounds."""


def subset_simulation(margin: Field, like: Tensor, count: int, seed: int) -> Tensor:
    """Return draws given ``margin >= 0``, or given the highest level that they can reach."""
    generator = torch.Generator(like.device).manual_seed(seed)
    U = ndtri(sobol(count, like, seed))
    heights = margin(U)
    stride = 0.6
    last = -math.inf
    for _ in range(LEVELS):
        level = min(float(heights.quantile(1 - SURVIVORS, interpolation="lower")), 0.0)
        if level <= last or level == last == 0:
            break
        survivors = (heights >= level).nonzero()[:, 0]
        last = level
        rows = survivors[torch.arange(count, device=U.device) % len(survivors)]
        U = U[rows]
        heights = heights[rows]
        for _ in range(MOVES):
            # This move leaves the normal measure as it is, in any dimension (Crank and Nicolson's).
            noise = torch.randn(U.shape, generator=generator, device=U.device).double()
            moved = math.sqrt(1 - stride**2) * U + stride * noise
            is_in = (new := margin(moved)) >= level
            U = moved.where(is_in.unsqueeze(-1), U)
            heights = new.where(is_in, heights)
            stride = min(stride * math.exp(float(is_in.double().mean()) - 0.4), 1)
    return U


@outside_inference_mode
def anchors_of(margin: Field, U: Tensor) -> Tensor:
    """Return the nearest points of the set's tangent planes, for those of ``U`` that are inside.

    In many inputs the particles of two parts are hardly farther apart than those of one, but these
    points are. Those that are too far out to matter, or near another, are left out.
    """
    with torch.enable_grad():
        heights = margin(U := U.clone().requires_grad_())
        slope = torch.autograd.grad(heights.sum(), U)[0].nan_to_num(0, 0, 0)
    U = U.detach()
    heights = heights.detach()
    lengths = (torch.linalg.vecdot(slope, U) - heights) / (slope.square().sum(-1) + 1e-300)
    feet = (lengths.unsqueeze(-1) * slope)[(heights >= 0) & (lengths > 0)]
    feet = feet[margin(1.1 * feet) >= 0] if len(feet) else feet  # A curved set need not reach them.
    norms, order = feet.norm(dim=-1).sort(stable=True)
    return distinct(feet[order][norms <= norms[:1] + 1.5], apart=1.5)


def distinct(U: Tensor, apart: float) -> Tensor:
    """Keep each point that is farther than that from all those kept before it."""
    kept = U[:0]
    while len(U):
        kept = torch.cat([kept, U[:1]])
        U = U[(U - U[0]).norm(dim=-1) > apart]
    return kept


@dataclass(frozen=True)
class Found:
    """A rare set.

    Attributes:
        measure: The standard normal, with a proposal that covers the set.
        particles: Equally weighted draws from the set.
        centres: The middles of its parts, and their anchors.
        log_mass: A rough log of its probability.
        size: How many equal draws that rests on.
    """

    measure: StandardNormal
    particles: Tensor
    centres: Tensor
    log_mass: float
    size: float

    @classmethod
    def near(
        cls,
        particles: Tensor,
        anchors: Tensor,
        log_chance: Field,
        count: int,
        rounds: int,
        seed: int,
    ) -> Self:
        """Adapt a proposal to ``log_chance`` times the measure, starting at the particles.

        Some draws always come from near the ``anchors``, so that no part of the set is lost.
        """

        def fitted(U: Tensor, weights: Tensor) -> tuple[Gaussians, Gaussians]:
            fit = Gaussians.fitted(
                U, weights, anchors if len(anchors) <= FEW_PARTS else anchors[:0]
            )
            safe = fit.cautious()
            share = 0.2 if len(anchors) <= FEW_PARTS else 0.5
            return fit, safe.mixed(Gaussians.around(anchors), share) if len(anchors) else safe

        even = torch.full_like(particles[:, 0], 1 / len(particles))
        proposal = fitted(particles, even)[1].mixed(Gaussians.broad(particles), 0.3)
        # A fit rests on two draws for each input, lest a few heavy ones be all that it follows.
        wanted = min(max(2 * particles.shape[-1], 24), count / 8)
        for step in range(rounds + PATIENCE):
            pilot = StandardNormal(proposal).draw(count, child(seed, "pilot", step))
            log_terms = pilot.weights.log() + log_chance(pilot.X)
            flattened = (log_terms - log_terms.max()).nan_to_num(0).clamp_min(-1e12)
            size = float(effective_size(flattened))
            while effective_size(flattened) < wanted:
                flattened = 0.7 * flattened
            fit, proposal = fitted(pilot.X, flattened.softmax(0))
            if step + 1 >= rounds and size >= wanted / 2:
                break
        log_terms = log_terms.clamp_min(-1e200)
        marks = (torch.arange(PARTICLES, device=even.device) + 0.5) / PARTICLES
        rows = torch.searchsorted(log_terms.softmax(0).cumsum(0)[:-1], marks.double())
        log_mass = float(log_terms.logsumexp(0))
        return cls(
            StandardNormal(proposal),
            pilot.X[rows],
            torch.cat([fit.centres, anchors]),
            log_mass,
            size,
        )
