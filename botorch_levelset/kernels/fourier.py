"""Random Fourier features: a finite basis whose products average to a kernel's correlation."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_levelset.kernels.covariance import Covariance
from botorch_levelset.kernels.mixed import Shape, bent, mixed_covariance
from botorch_levelset.kernels.profiles import rbf
from botorch_levelset.kernels.tabulated import matern_smoothness


@dataclass(frozen=True)
class FourierFeatures:
    frequencies: Tensor  # P x d x count / 2
    bend: Tensor | None

    @classmethod
    def of(cls, covariance: Covariance, like: Tensor, count: int) -> Self:
        """Draw from the global generator, as BoTorch's own paths do."""
        if (mixed := mixed_covariance(covariance)) is None:
            raise UnsupportedError(_REFUSAL)
        size = like.shape[-1], count // 2
        draws = [_frequencies(shape, like.new_empty(size)) for shape in mixed.shapes]
        return cls(torch.stack(draws) / mixed.lengthscale.mT, mixed.bend)

    def __call__(self, U: Tensor) -> Tensor:
        """Map ``... x 1 x n x d`` inputs to ``... x P x n x count`` features."""
        angles = (U if self.bend is None else bent(U, self.bend)) @ self.frequencies
        return torch.cat([angles.cos(), angles.sin()], dim=-1) / math.sqrt(angles.shape[-1])


_REFUSAL = (
    "Paths need an RBF or Matérn kernel, scaled or not, or a Shape with a spectrum. For "
    "others, sample posterior(X) at the "
    "points that you need."
)


def _frequencies(shape: Shape, like: Tensor) -> Tensor:
    """A Matérn kernel's spectrum is Student-t, with ``2 nu`` degrees of freedom."""
    profile = shape.profile
    normal = torch.randn_like(like)
    if shape.spectrum is not None:
        return shape.spectrum(normal)
    if profile is rbf:
        return normal
    if (nu := matern_smoothness(profile)) is None:
        raise UnsupportedError(_REFUSAL)
    nus = torch.full_like(like if shape.is_product else like[:1], nu)
    return normal * torch.distributions.Gamma(nus, nus).sample().rsqrt()
