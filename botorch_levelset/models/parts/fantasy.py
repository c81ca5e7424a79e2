"""A mixture given imagined runs, for BoTorch's look-ahead criteria."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_levelset.belief import Points
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.inference.linalg import dot, noisy_cholesky, whiten
from botorch_levelset.models.parts.mixture_posterior import output_posterior
from botorch_levelset.models.parts.noise_process import VaryingNoise


class Fantasy(Model):
    """Each particle takes the ``batch x q`` runs as Gaussian ones. The weights stay as they are."""

    num_outputs = 1
    _supports_cache_root = False

    def __init__(self, belief: MixtureBelief, X: Tensor, Y: Tensor, noise: Tensor | None) -> None:
        super().__init__()
        self.likelihood = VaryingNoise().to(X).requires_grad_(False)  # A list of models needs one.
        self._belief = belief
        self._runs = belief.at(X.unsqueeze(-3))
        self._shape = torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2])
        runs = self._runs
        variance = belief.noise(self._runs)
        if noise is not None:
            variance = noise.mT * (-2 * belief.log_slope(runs)).exp()
        covariance = belief.covariance(runs, runs).diagonal_scatter(runs.variance, 0, -2, -1)
        self._root = noisy_cholesky(covariance, variance.clamp_min(belief.resolution))
        y = Y.mT.double()
        gap = belief.links.latent(y) - runs.mean
        residual = belief.links.residual(y, runs.mean)
        # The tangent is unbiased under noise, and the link itself is right without it.
        surprise = gap.where(
            belief.run_noise.kinds.is_exact | (2 * gap.abs() < residual.abs()), residual
        )
        self._surprise = whiten(self._root, surprise.unsqueeze(-2)).squeeze(-2)

    @property
    def batch_shape(self) -> torch.Size:
        return self._shape

    def posterior(
        self,
        X: Tensor,
        output_indices: Any = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        belief = self._belief
        points = belief.at(X.unsqueeze(-3))
        explained = whiten(self._root, belief.covariance(points, self._runs))
        covariance = partial(_left, belief, points, explained)
        mean = points.mean + dot(explained, self._surprise)
        variance = (points.variance - explained.square().sum(-1)).clamp_min(belief.least_variance)
        points = replace(points, mean=mean, variance=variance.expand_as(mean))
        posterior = output_posterior(belief, points, covariance, observation_noise, X)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)


def _left(belief: MixtureBelief, points: Points, explained: Tensor) -> Tensor:
    return belief.covariance(points, points) - explained @ explained.mT
