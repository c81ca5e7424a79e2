"""The general path: a belief that asks a BoTorch model for its posterior each time."""

from dataclasses import dataclass

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.transforms import is_ensemble
from gpytorch.likelihoods import _GaussianLikelihoodBase
from torch import Tensor

from botorch_levelset._tensors import folded, joined
from botorch_levelset.belief.base import Belief, Points

BLOCK = 512
"""A joint posterior costs the square of its size, so long lists of points go in blocks."""


@dataclass(frozen=True, kw_only=True, eq=False)
class PosteriorBelief(Belief):
    """The belief of any single-output model with a Gaussian posterior, or an ensemble of such."""

    model: Model
    dtype: torch.dtype

    @property
    def width(self) -> int:
        return super().width + len(self.weights) * BLOCK

    def _posterior(self, X: Tensor, observation_noise: bool = False) -> GPyTorchPosterior:
        if is_ensemble(self.model) and X.dim() > 2:
            X = X[..., 0, :, :]  # An ensemble inserts its own particle dimension here.
        posterior = self.model.posterior(X.to(self.dtype), observation_noise=observation_noise)
        if not isinstance(posterior, GPyTorchPosterior):
            raise UnsupportedError(
                f"The posterior must be Gaussian, but {type(self.model).__name__} returns a "
                f"{type(posterior).__name__}. Use a GP model."
            )
        return posterior

    def _moments(self, X: Tensor, observation_noise: bool) -> tuple[Tensor, Tensor]:
        def evaluate(rows: Tensor) -> Tensor:
            blocks = [self._posterior(block, observation_noise) for block in rows.split(BLOCK, -2)]
            return torch.cat([torch.cat([p.mean, p.variance], -1) for p in blocks], -2).double()

        mean, variance = folded(evaluate, X, int(is_ensemble(self.model))).unbind(-1)
        return mean, variance

    def at(self, X: Tensor) -> Points:
        mean, variance = self._moments(X, observation_noise=False)
        return Points(X.double(), mean, variance.clamp_min(self.least_variance))

    def covariance(self, a: Points, b: Points) -> Tensor:
        if a is b:
            return self._posterior(a.X).distribution.covariance_matrix.double()

        def cross(rows: Tensor, columns: Tensor) -> Tensor:
            joint = joined([rows, columns], dim=-2)
            matrix = self._posterior(joint).distribution.covariance_matrix
            return matrix[..., : rows.shape[-2], rows.shape[-2] :].double()

        return folded(
            lambda rows: torch.cat([cross(rows, block) for block in b.X.split(BLOCK, -2)], -1),
            a.X,
            max(b.X.dim() - 2, int(is_ensemble(self.model))),
        )

    def noise(self, points: Points) -> Tensor:
        likelihood = getattr(self.model, "likelihood", None)
        if likelihood is not None and not isinstance(likelihood, _GaussianLikelihoodBase):
            raise UnsupportedError(
                f"A criterion needs the noise of the next run, which {type(self.model).__name__} "
                f"with a {type(likelihood).__name__} does not give. Use a Gaussian likelihood, or "
                "a model from botorch_levelset.models."
            )
        return (self._moments(points.X, observation_noise=True)[1] - points.variance).clamp_min(0)
