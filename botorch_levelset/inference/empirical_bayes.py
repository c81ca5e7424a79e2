"""Particles whose hyperparameters are held at the posterior median: Huang and Wong's LA-EB."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_levelset.inference.dual_gp import DualGP
from botorch_levelset.inference.smc import Particles, by_moves


@torch.no_grad()
def at_median(model: DualGP, particles: Particles) -> Particles:
    """Return a sample of the noise given the median hyperparameters.

    The paper weighs prior draws, of which one soon has all the weight. Here they are moved.
    """
    median = particles.quantile(0.5)[: model.hyper_count].unsqueeze(0)
    if not model.latent:
        return replace(particles, positions=median, weights=median.new_ones(1))
    sites = model.sites()
    theta = model.hyperparameters(median)

    # Start from each particle's own noise, as nearly as the median kernel can express it.
    noise = model.log_noise(model.hyperparameters(particles.positions), particles.positions)
    L = model.noise_root(theta)[0]
    z = particles.positions[:, model.hyper_count :]
    pull = L.mT * sites.count / 2
    z = torch.linalg.solve(
        pull @ L + torch.ones_like(sites.count).diag(),
        pull @ (noise - theta["noise_mean"]).mT + z.mT,
    ).mT

    def with_median(z: Tensor) -> Tensor:
        return torch.cat([median.expand(len(z), -1), z], dim=-1)

    start = replace(particles, positions=z)
    moved = by_moves(lambda z: model.log_density(with_median(z), sites), start, moves=1)
    return replace(moved, positions=with_median(moved.positions))
