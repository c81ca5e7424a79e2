"""What a model expects of a run's output. For a classifier that is a label, not a latent value."""

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._tensors import bisected, in_chunks
from botorch_levelset.belief import Belief, Points, belief_of
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.laplace import LinkedGP


@torch.no_grad()
def output_moments(model: Model, X: Tensor) -> Tensor:
    """Return the mean output at ``N x d`` inputs, its variance, and one run's noise: ``3 x N``."""
    belief = belief_of(model)

    def evaluate(chunk: Tensor) -> Tensor:
        return moments_at(model, belief, belief.at(chunk.unsqueeze(0))).T

    return in_chunks(evaluate, X, belief.width).T


@torch.no_grad()
def output_quantile(model: Model, X: Tensor, level: float) -> Tensor:
    """Return that quantile of the mean output at ``N x d`` inputs."""
    belief = belief_of(model)

    def evaluate(chunk: Tensor) -> Tensor:
        if isinstance(belief, MixtureBelief):
            return model.posterior(chunk[:, None]).quantile(chunk.new_tensor(level)).flatten()
        mean, std = belief.marginals(chunk)

        def cdf(f: Tensor) -> Tensor:  # The posterior may be a Student-t, or have particles.
            return belief.law.cdf((f[:, None] - mean) / std) @ belief.weights

        f = bisected(cdf, level, (mean - 100 * std).amin(-1), (mean + 100 * std).amax(-1))
        return model.mean_output(f) if isinstance(model, LinkedGP) else f

    return in_chunks(evaluate, X.double(), belief.width)


def moments_at(model: Model, belief: Belief, points: Points) -> Tensor:
    """Return those moments for ``P x N`` points of the model's belief."""
    if isinstance(belief, MixtureBelief):
        means, variances, _ = belief.output_moments(points)
        noise = belief.output_variance(points)
    elif isinstance(model, LinkedGP):
        means, variances, noise = model._output_moments(points)
    else:
        means, variances, is_ours = points.mean, points.variance, isinstance(model, SiteGP)
        noise = model._observation_noise(belief, points) if is_ours else belief.noise(points)
    mean = belief.weights @ means
    variance = belief.weights @ (variances + (means - mean).clamp(-1e150, 1e150).square())
    return torch.stack([mean, variance, belief.weights @ noise])
