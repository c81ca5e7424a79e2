"""What a model expects of a run's output. For a classifier that is a label, not a latent value."""

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._tensors import in_chunks
from botorch_levelset.belief import belief_of
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.laplace import LinkedGP


@torch.no_grad()
def output_moments(model: Model, X: Tensor) -> Tensor:
    """Return the mean output at ``N x d`` inputs, its variance, and one run's noise: ``3 x N``."""
    belief = belief_of(model)

    def evaluate(chunk: Tensor) -> Tensor:
        points = belief.at(chunk.unsqueeze(0))
        if isinstance(model, LinkedGP):
            means, variances, noise = model._output_moments(points)
        else:
            means, variances, is_ours = points.mean, points.variance, isinstance(model, SiteGP)
            noise = model._observation_noise(belief, points) if is_ours else belief.noise(points)
        mean = belief.weights @ means
        variance = belief.weights @ (variances + (means - mean).square())
        return torch.stack([mean, variance, belief.weights @ noise], dim=-1)

    return in_chunks(evaluate, X, belief.width).T
