"""What a model expects of a run's output. For a classifier that is a label, not a latent value."""

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._tensors import in_chunks
from botorch_levelset.belief import belief_of
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.probit import ProbitGP


@torch.no_grad()
def output_moments(model: Model, X: Tensor) -> Tensor:
    """Return the mean output at ``N x d`` inputs, its variance, and one run's noise: ``3 x N``."""
    if isinstance(model, ProbitGP):
        p, variance = model._label_moments(X)
        return torch.stack([p, variance, p * (1 - p) - variance])
    belief = belief_of(model)

    def evaluate(chunk: Tensor) -> Tensor:
        points = belief.at(chunk.unsqueeze(0))
        noise = model._observation_noise(belief, points) if is_ours else belief.noise(points)
        mean = belief.weights @ points.mean
        variance = belief.weights @ (points.variance + (points.mean - mean).square())
        return torch.stack([mean, variance, belief.weights @ noise], dim=-1)

    is_ours = isinstance(model, SiteGP)
    return in_chunks(evaluate, X, belief.width).T
