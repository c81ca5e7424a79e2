"""The distributions that the models hand to BoTorch."""

from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import DiagLinearOperator
from scipy.special import stdtrit
from torch import Tensor
from torch.distributions import Normal

from botorch_levelset.belief import law
from botorch_levelset.belief.marginals import Marginals
from botorch_levelset.inference.linalg import noisy_cholesky
from botorch_levelset.inference.links import Links
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.tensors import particles_for


class Deferred:
    """A covariance matrix that is computed when it is first needed. Means and variances then cost
    no more than a multiple of the number of points."""

    def __init__(self, compute: Callable[[], Tensor], diagonal: Tensor) -> None:
        self._compute = compute
        self.diagonal = diagonal
        self._tracked = torch.is_grad_enabled()

    @kept
    def matrix(self) -> Tensor:
        with torch.set_grad_enabled(self._tracked):
            matrix = self._compute().to(self.diagonal).expand(*self.diagonal.shape, -1)
            return matrix.diagonal_scatter(self.diagonal, 0, -2, -1)


class UnflooredNormal(MultivariateNormal):
    """GPyTorch raises variances to 1e-10 or 1e-6, which is wrong for outputs in small units."""

    _deferred: Deferred | None = None

    @classmethod
    def of(cls, mean: Tensor, covariance: Deferred) -> Self:
        normal = cls(mean, DiagLinearOperator(covariance.diagonal))
        normal._deferred = covariance
        del normal._covar
        return normal

    @kept
    def _covar(self) -> LinearOperator:
        """Where GPyTorch keeps the covariance. An operator may be singular until it is sampled."""
        assert self._deferred is not None
        return to_linear_operator(self._deferred.matrix)

    @property
    def variance(self) -> Tensor:
        if self._deferred is not None:
            return self._deferred.diagonal.expand_as(self.mean)
        return self.lazy_covariance_matrix.diagonal().expand_as(self.mean)


class MoreDraws(GPyTorchPosterior):
    """A posterior that is normal given more base samples: one, unless a subclass says more."""

    @property
    def base_sample_shape(self) -> torch.Size:
        *batch, q = super().base_sample_shape
        return torch.Size([*batch, q + 1])

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        base = torch.randn(shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, base)


class StudentTPosterior(MoreDraws):
    """A multivariate Student-t. ``distribution`` is the normal with the same two moments.

    One more base sample sets the scale that all points share, so BoTorch's samplers work unchanged.
    """

    def __init__(self, distribution: MultivariateNormal, df: Tensor) -> None:
        super().__init__(distribution)
        self.df = df[..., None, None]

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        normal = super().rsample_from_base_samples(
            sample_shape, base_samples[..., :-1].contiguous()
        )
        stretch = law.student_t_stretch(self.df, base_samples[..., -1:, None])
        return self.mean + stretch * (normal - self.mean)

    @property
    def _scale(self) -> Tensor:
        return (self.variance * (self.df - 2) / self.df).sqrt().to(self.dtype)

    def quantile(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.quantile(each) for each in value])
        standard = self.mean.new_tensor(stdtrit(self.df.tolist(), value.item()))
        return self.mean + self._scale * standard

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.density(each) for each in value])
        marginal = torch.distributions.StudentT(self.df.to(self.dtype), self.mean, self._scale)
        return marginal.log_prob(value).exp()


def _mixed(covariances: Deferred, weights: Tensor, spread: Tensor) -> Tensor:
    within = torch.einsum("p,...pij->...ij", weights, covariances.matrix)
    return within + (weights * spread.mT) @ spread


class MixturePosterior(MoreDraws):
    """A weighted mixture of normals. ``distribution`` is the normal with the same two moments.

    One more base sample picks the particle, so BoTorch's samplers honour the weights unchanged.
    """

    def __init__(self, means: Tensor, covariances: Deferred, weights: Tensor) -> None:
        """Take ``batch x P x q`` means, ``batch x P x q x q`` covariances and ``P`` weights."""
        self.means = means
        self.covariances = covariances
        self.weights = weights
        mean = weights @ means
        largest = torch.finfo(means.dtype).max ** 0.5 / 2
        spread = (means - mean.unsqueeze(-2)).clamp(-largest, largest)
        variance = weights @ (covariances.diagonal + spread.square())
        covariance = Deferred(partial(_mixed, covariances, weights, spread), variance)
        super().__init__(UnflooredNormal.of(mean, covariance))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        base = base_samples.expand(sample_shape + self.base_sample_shape)
        particle = particles_for(base[..., -1], self.weights)
        batch = self.means.shape[:-2]
        q = self.means.shape[-1]
        picks = particle + len(self.weights) * torch.arange(batch.numel(), device=base.device).view(
            batch
        )
        roots = noisy_cholesky(self.covariances.matrix.double(), 0 * self.means).to(base)
        noise = roots.reshape(-1, q, q)[picks] @ base[..., :-1, None]
        return self.means.reshape(-1, q, 1)[picks] + noise

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.density(each) for each in value])
        components = Normal(self.means, self.covariances.diagonal.sqrt(), validate_args=False)
        return (self.weights @ components.log_prob(value).exp()).unsqueeze(-1)

    def quantile(self, value: Tensor) -> Tensor:
        return self._quantiles(value, self.means, self.covariances.diagonal, None)

    def _quantiles(
        self, shares: Tensor, mean: Tensor, variance: Tensor, links: Links | None
    ) -> Tensor:
        """Take the particles' ``batch x P x q`` moments, which are latent if there are links."""
        both = torch.broadcast_tensors(mean, variance.sqrt())
        mean, std = (each.movedim(-2, 0).flatten(1).double() for each in both)
        marginals = Marginals(mean, std, self.weights.double(), law.Normal())
        found = marginals.quantiles(shares.flatten().tolist(), links).view(-1, *self.mean.shape)
        return found.squeeze(0).to(self.means)
