"""The law of a run under Student-t noise. Its variance can be far greater than its usual spread."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Normal

from botorch_levelset.belief.law import gamma_quantile
from botorch_levelset.models.parts.posteriors import MoreDraws
from botorch_levelset.utils.roots import bisected


def _stretch(df: Tensor, normal: Tensor) -> Tensor:
    """Turn standard normal draws into ``sqrt(df / chi^2)``, which makes a normal a Student-t."""
    return (df / 2 / gamma_quantile(df / 2, normal)).sqrt()


@dataclass(frozen=True)
class HeavyRuns:
    """``y = mean + sqrt(variance) Z + sqrt(squared_scale) T_df``, entry by entry.

    Given its chi-square variable ``T`` is normal, so each function is a quadrature over that.
    """

    mean: Tensor
    variance: Tensor
    squared_scale: Tensor
    df: Tensor

    @classmethod
    def of_noise(cls, mean: Tensor, variance: Tensor, noise: Tensor, df: Tensor) -> Self:
        """Take the noise's variance in place of its scale."""
        return cls(mean, variance, noise * (1 - 2 / df), df)

    @cached_property
    def _mixture(self) -> tuple[Normal, Tensor]:
        nodes = self.mean.new_tensor(range(-24, 25)).view(-1, *[1] * self.mean.dim()) / 4
        variance = self.variance + self.squared_scale * _stretch(self.df, nodes).square()
        return Normal(self.mean, variance.sqrt(), False), (-nodes.square() / 2).softmax(0)

    def cdf(self, y: Tensor) -> Tensor:
        normals, weights = self._mixture
        return (weights * normals.cdf(y)).sum(0)

    def density(self, y: Tensor) -> Tensor:
        normals, weights = self._mixture
        return (weights * normals.log_prob(y).exp()).sum(0)

    @torch.no_grad()
    def quantile(self, level: Tensor) -> Tensor:
        return bisected(self.cdf, level, *self._mixture[0].icdf(level).aminmax(dim=0))


class HeavyNoisePosterior(MoreDraws):
    """A normal posterior plus independent Student-t noise. ``distribution`` has its two moments.

    Each point has three base samples: for the function, for the noise, and for the noise's stretch.
    """

    def __init__(
        self, distribution: MultivariateNormal, latent: GPyTorchPosterior, runs: HeavyRuns
    ) -> None:
        super().__init__(distribution)
        self._latent = latent
        self._runs = runs

    @property
    def base_sample_shape(self) -> torch.Size:
        *batch, q = self.distribution.mean.shape
        return torch.Size([*batch, 3 * q])

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        smooth, normal, mixing = base_samples.chunk(3, dim=-1)
        f = self._latent.rsample_from_base_samples(sample_shape, smooth.contiguous())
        noise = self._runs.squared_scale.sqrt() * _stretch(self._runs.df, mixing) * normal
        return f + noise.unsqueeze(-1).to(f)

    def quantile(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.quantile(each) for each in value])
        return self._runs.quantile(value.double()).unsqueeze(-1).to(self.dtype)

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.density(each) for each in value])
        return self._runs.density(value.double()).unsqueeze(-1).to(self.dtype)
