"""A GP for any likelihood that can be written down for one run."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.sampling import MCSampler
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean
from scipy.optimize import bisect
from scipy.special import roots_hermitenorm
from torch import Tensor

from botorch_levelset.belief import Points
from botorch_levelset.belief.sites import Prior
from botorch_levelset.inference.data import Data
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models.laplace import LinkedGP
from botorch_levelset.models.parts.noise_process import VaryingNoise
from botorch_levelset.utils.checks import check_tensor
from botorch_levelset.utils.copies import frozen_copy

REACH = 5.0
"""A fantasy's output stands for a latent value within this of the mean."""


@dataclass(frozen=True)
class _Rows:
    """A site likelihood whose derivatives come from autograd."""

    y: Tensor
    replicates: Replicates
    log_prob: Callable[[Tensor, Tensor], Tensor]
    information: Callable[[Tensor], Tensor]

    def log_density(self, f: Tensor) -> Tensor:
        return self.log_prob(self.y, self.replicates.spread(f)).sum(-1)

    def derivatives(self, f: Tensor) -> tuple[Tensor, Tensor]:
        f = f + 0 * self.y[..., :1]  # Each member of a batch needs its own, or they would add up.
        slope = torch.func.grad(lambda f: self.log_density(f).sum())
        # Each site's slope depends on its own value alone, so their sum has the diagonal.
        return slope(f), -torch.func.grad(lambda f: slope(f).sum())(f)

    def safe_precision(self, f: Tensor) -> Tensor:
        # A step of more than one in f could overflow a likelihood such as exp(f).
        fisher = self.replicates.counts * self.information(f)
        return fisher.maximum(self.derivatives(f)[0].abs()).clamp_min(1e-12)

    def relaxations(self) -> list[Self]:
        return []


class PointwiseGP(LinkedGP):
    """A subclass describes one output at a latent value: its density, information and moments.

    Args:
        train_X: ``batch x n x d`` inputs.
        train_Y: ``batch x n x 1`` outputs. They are not transformed.
        covar_module: The kernel of the latent function. The default is Matérn-5/2.
        input_transform: The default maps the range of ``train_X`` to the unit cube.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        covar_module: Kernel | None = None,
        input_transform: InputTransform | None = DEFAULT,
    ) -> None:
        super().__init__(Data.of(train_X, train_Y), covar_module, input_transform, None)
        self._check_rows("train_Y", train_Y)
        self.mean_module = ConstantMean(batch_shape=self.batch_shape).to(train_X)
        self.likelihood = VaryingNoise().to(train_X).requires_grad_(False)  # BoTorch needs one.

    @classmethod
    def check_outputs(cls, name: str, Y: Tensor) -> None:
        """Refuse outputs that the likelihood rules out. By default it takes any."""

    def _check_rows(self, name: str, Y: Tensor) -> None:
        self.check_outputs(name, Y)

    def _with_rows(self, X: Tensor, Y: Tensor, noise: Tensor | None, grad: Tensor | None) -> Self:
        check_tensor("Y", Y)
        self._check_rows("Y", Y)
        return super()._with_rows(X, Y, noise, grad)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Return a batch of models, given outputs at ``X`` with the right mean and variance.

        They are normal, but kept to the range of `mean_output`. A count need not be whole.
        """
        if observation_noise is not None or not X.shape[-2]:
            return super().fantasize(X, sampler, observation_noise)
        latent = self.posterior(X, observation_noise=True)
        scores = ((sampler(latent) - latent.mean) * latent.variance.rsqrt())[..., 0]
        points = self.belief().at(X)
        mean, variance, noise = self.output_moments_at(points)
        limits = (self.mean_output(points.mean + side * REACH) for side in (-1, 1))
        Y = (mean + scores * (variance + noise).sqrt()).clamp(*limits)
        return super()._with_rows(X, Y.unsqueeze(-1).to(X), None, None)

    @abstractmethod
    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        """Return ``log p(y | f)``, entry by entry."""

    @abstractmethod
    def information(self, f: Tensor) -> Tensor:
        """Return the expected ``-d^2 log p / df^2``: the precision that one more run is worth."""

    @abstractmethod
    def output_variance(self, f: Tensor) -> Tensor:
        """Return the variance of one output about `mean_output`."""

    def output_moments_at(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        nodes, weights = (points.mean.new_tensor(each) for each in roots_hermitenorm(32))
        f = points.mean.unsqueeze(-1) + points.variance.sqrt().unsqueeze(-1) * nodes
        means = self.mean_output(f)
        weights = weights / weights.sum()
        mean = means @ weights
        variance = (means - mean.unsqueeze(-1)).square() @ weights
        return mean, variance, self.output_variance(f) @ weights

    def _level(self, threshold: float) -> float:
        def excess(f: float) -> float:
            return float(self.mean_output(self.data.Y.new_tensor(f).double())) - threshold

        reach = next((r for r in (30.0, 1e4, 1e12) if excess(-r) < 0 < excess(r)), None)
        if reach is None:
            raise ValueError(f"The model's mean output never rises through {threshold:g}.")
        return bisect(excess, -reach, reach, maxiter=200)

    def _site_likelihood(self, prior: Prior) -> _Rows:
        y = self.data.Y[..., 0].double()
        return _Rows(y, self.data.replicates, self.log_prob, self.information)

    def _belief_options(self, prior: Prior) -> dict[str, Any]:
        frozen = frozen_copy(self)
        return {
            "noise": lambda points: 1 / frozen.information(points.mean).clamp_min(1e-100),
            "to_level": frozen._level,
        }
