"""The belief of weighted particles: a batch of GPs, each with its own noise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_levelset.belief.base import Points
from botorch_levelset.belief.noise import ConstantNoise, LatentNoise
from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.inference import exact
from botorch_levelset.inference.dual_gp import NUGGET, DualGP
from botorch_levelset.inference.factor import Factor
from botorch_levelset.inference.linalg import unwhiten
from botorch_levelset.inference.smc import Particles


@dataclass(frozen=True)
class ParticleNoise:
    """Each particle's draw of the noise at a new point, given its noise at the sites.

    A particle uses one normal score for all points, so that a criterion is smooth.
    """

    field: LatentNoise
    scores: Tensor  # P x 1

    def __call__(self, points: Points) -> Tensor:
        mean, variance = self.field.log_moments(points.X)
        return (mean + self.scores * variance.clamp_min(1e-12).sqrt()).exp()

    def mean(self, points: Points) -> Tensor:
        mean, variance = self.field.log_moments(points.X)
        return (mean + variance / 2).exp()


def particle_belief(prior: Prior, X: Tensor, model: DualGP, particles: Particles) -> SiteBelief:
    """Condition each particle on the sites at ``X``. Only the transforms of ``prior`` count."""
    alive = particles.weights > 0
    positions = particles.positions[alive]
    weights = particles.weights[alive]
    theta = model.hyperparameters(positions)
    sites = model.sites()
    u = model.inputs
    prior = replace(prior, covariance=model.covariance(theta))
    noise = model.log_noise(theta, positions).exp() / sites.count
    solution = exact.solve(prior.between(u, u), noise, sites.mean.expand_as(noise))
    solution = replace(solution, noise=None)  # Leaving a run out would change the weights too.
    level = theta["noise_mean"] + 2 * prior.outcomes.scale.log()
    if not model.latent:
        return SiteBelief.of(prior, X, solution, ConstantNoise(level.exp()), weights=weights)

    root = model.noise_root(theta)
    z = positions[:, model.hyper_count :]
    field = LatentNoise(
        inputs=prior.inputs,
        to_sites=replace(prior, covariance=model.covariance(theta, "noise_")).towards(u),
        prior_variance=(1 + NUGGET) * theta["noise_outputscale"],
        level=level,
        weights=unwhiten(root, z.unsqueeze(-2)).squeeze(-2),
        factor=Factor(root),
    )
    # Multiples of the golden ratio spread the scores evenly over any run of neighbouring particles.
    turns = 0.5 + 0.6180339887498949 * torch.arange(len(z), dtype=z.dtype, device=z.device)
    scores = torch.special.ndtri(turns.frac()).unsqueeze(-1)
    return SiteBelief.of(prior, X, solution, ParticleNoise(field, scores), weights=weights)
