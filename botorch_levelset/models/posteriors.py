"""The distributions that the models hand to BoTorch."""

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from scipy.special import stdtrit
from torch import Tensor

from botorch_levelset.belief.law import student_t_stretch


class UnflooredNormal(MultivariateNormal):
    """GPyTorch raises variances to 1e-10 or 1e-6, which is wrong for outputs in small units."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().expand_as(self.mean)


class StudentTPosterior(GPyTorchPosterior):
    """A multivariate Student-t. ``distribution`` is the normal with the same two moments.

    One more base sample sets the scale that all points share, so BoTorch's samplers work unchanged.
    """

    def __init__(self, distribution: MultivariateNormal, df: Tensor) -> None:
        super().__init__(distribution)
        self.df = df[..., None, None]

    @property
    def base_sample_shape(self) -> torch.Size:
        *batch, q = super().base_sample_shape
        return torch.Size([*batch, q + 1])

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        normal = super().rsample_from_base_samples(
            sample_shape, base_samples[..., :-1].contiguous()
        )
        stretch = student_t_stretch(self.df, base_samples[..., -1:, None])
        return self.mean + stretch * (normal - self.mean)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        base = torch.randn(shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, base)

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
