"""Random Fourier features: a finite basis whose products average to a kernel's correlation."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_levelset.kernels.covariance import Covariance, ProductCovariance, ProfileCovariance
from botorch_levelset.kernels.mixed import MixedCovariance, Shape, bent
from botorch_levelset.kernels.profiles import MATERN, rbf
from botorch_levelset.kernels.tabulated import MaternProfile


@dataclass(frozen=True)
class FourierFeatures:
    frequencies: Tensor  # P x d x count / 2
    bend: Tensor | None

    @classmethod
    def of(cls, covariance: Covariance, like: Tensor, count: int) -> Self:
        """Draw from the global generator, as BoTorch's own paths do."""
        if isinstance(covariance, MixedCovariance):
            shapes, bend = covariance.shapes, covariance.bend
        elif isinstance(covariance, ProfileCovariance):
            shapes = [Shape(covariance.profile, isinstance(covariance, ProductCovariance))]
            bend = None
        else:
            raise UnsupportedError(_REFUSAL)
        draws = [
            _frequencies(shape, like.new_empty(like.shape[-1], count // 2)) for shape in shapes
        ]
        return cls(torch.stack(draws) / covariance.lengthscale.mT, bend)

    def __call__(self, U: Tensor) -> Tensor:
        """Map ``... x 1 x n x d`` inputs to ``... x P x n x count`` features."""
        angles = (U if self.bend is None else bent(U, self.bend)) @ self.frequencies
        return torch.cat([angles.cos(), angles.sin()], dim=-1) / math.sqrt(angles.shape[-1])


_REFUSAL = (
    "Paths need an RBF or Matérn kernel, scaled or not. For others, sample posterior(X) at the "
    "points that you need."
)


def _frequencies(shape: Shape, like: Tensor) -> Tensor:
    """A Matérn kernel's spectrum is Student-t, with ``2 nu`` degrees of freedom."""
    profile, normal = shape.profile, torch.randn_like(like)
    if profile is rbf:
        return normal
    nu = next((nu for nu, each in MATERN.items() if each is profile), None)
    nu = profile.nu if isinstance(profile, MaternProfile) else nu
    if nu is None:
        raise UnsupportedError(_REFUSAL)
    nus = torch.full_like(like if shape.is_product else like[:1], nu)
    return normal * torch.distributions.Gamma(nus, nus).sample().rsqrt()
