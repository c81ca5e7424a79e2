"""The shape of a belief's marginals, apart from their mean and variance."""

import math
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_levelset.utils.spline import Spline

_REACH = 30.0


class StandardLaw(Protocol):
    """A spherical distribution of ``(Z_1, Z_2, ...)`` with zero mean and unit variances."""

    @property
    def horizon(self) -> float:
        """The distance from the mean at which tail probabilities come near to underflow."""

    def cdf(self, z: Tensor) -> Tensor:
        """Return ``P(Z_1 <= z)``."""

    def log_cdf(self, z: Tensor) -> Tensor:
        """Return ``log P(Z_1 <= z)``, accurate also beyond the horizon."""

    def quantile(self, share: float) -> float:
        """Undo `cdf`."""

    def log_outside(self, squared_radius: Tensor) -> Tensor:
        """Return ``log P(Z_1^2 + Z_2^2 > squared_radius)``. It may overwrite its argument."""

    def stretch(self, normal: Tensor) -> Tensor:
        """Turn standard normal draws into factors that give normal vectors this law."""


@dataclass(frozen=True)
class Normal:
    horizon: float = _REACH

    def cdf(self, z: Tensor) -> Tensor:
        # torch.special.ndtr goes by 1 + erf, which is zero below z = -8.3.
        return 0.5 * (z * -(0.5**0.5)).erfc()

    def log_cdf(self, z: Tensor) -> Tensor:
        return torch.special.log_ndtr(z)

    def quantile(self, share: float) -> float:
        return float(special.ndtri(share))

    def log_outside(self, squared_radius: Tensor) -> Tensor:
        return squared_radius.mul_(-0.5)

    def stretch(self, normal: Tensor) -> Tensor:
        return torch.ones_like(normal)


@dataclass(frozen=True)
class StudentT:
    """The Student-t law with ``df > 2`` degrees of freedom, scaled to unit variance.

    PyTorch has no t cdf. It is ``Phi(g(w))`` with ``w^2 = df log(1 + z^2 / (df - 2))`` for a ``g``
    that is nearly linear, so a cubic spline of ``g``, made once, is exact to about 1e-10.
    """

    df: float
    spline: Spline

    @classmethod
    def of(cls, df: float) -> Self:
        def score(w: np.ndarray) -> np.ndarray:
            tail = special.stdtr(df, -np.sqrt(df * np.expm1(w**2 / df)))
            return -np.sign(w) * special.ndtri(tail)

        return cls(df, Spline(score, -_REACH, _REACH, 4096))

    @property
    def horizon(self) -> float:
        return min(math.sqrt((self.df - 2) * math.expm1(_REACH**2 / self.df)), 1e8)

    def _normal_score(self, z: Tensor) -> Tensor:
        # Written with w / z, which is smooth at zero where w itself has a square root.
        t = (z.square() / (self.df - 2)).clamp_min(1e-30)
        w = z * (self.df / (self.df - 2) * t.log1p() / t).sqrt()
        return self.spline(w) + (w - w.clamp(-_REACH, _REACH))

    def cdf(self, z: Tensor) -> Tensor:
        return Normal().cdf(self._normal_score(z))

    def log_cdf(self, z: Tensor) -> Tensor:
        return Normal().log_cdf(self._normal_score(z))

    def quantile(self, share: float) -> float:
        return float(special.stdtrit(self.df, share)) * math.sqrt(1 - 2 / self.df)

    def log_outside(self, squared_radius: Tensor) -> Tensor:
        return squared_radius.div_(self.df - 2).log1p_().mul_(-self.df / 2)

    def stretch(self, normal: Tensor) -> Tensor:
        return student_t_stretch(normal.new_tensor(self.df), normal)


@torch.no_grad()
def student_t_stretch(df: Tensor, normal: Tensor) -> Tensor:
    """Return ``sqrt((df - 2) / x)``, where ``x`` is the chi-square quantile at ``Phi(normal)``."""
    k = df.double() / 2
    return ((k - 1) / gamma_quantile(k, normal)).sqrt().to(normal.dtype)


@torch.no_grad()
def gamma_quantile(k: Tensor, normal: Tensor) -> Tensor:
    """Return the quantile at ``Phi(normal)`` of the gamma law with shape ``k``, in float64."""
    z = normal.double().clamp(-6, 6)
    log_x = k.log() + 3 * (1 - 1 / (9 * k) + z / (3 * k.sqrt())).clamp_min(0.05).log()
    # From Wilson and Hilferty's guess, Newton's method on the normal score, which is near linear.
    for _ in range(6):
        score = torch.special.ndtri(torch.special.gammainc(k, log_x.exp()).clamp(1e-300, 1 - 1e-16))
        log_slope = k * log_x - log_x.exp() - k.lgamma() + (score**2 + math.log(math.tau)) / 2
        log_x = log_x - (score - z) * (-log_slope).exp()
    return log_x.exp()


def inflation_after(law: StandardLaw, inflation: float, runs: int) -> float:
    """Return the Student-t variance factor after ``k`` planned runs, given that of the first.

    With ``v = df - 2`` it is ``(v + k c) / (v + k)``, where ``c`` follows from ``k = 1``.

    It is a Student-t's scale: a ratio, to whose numerator each run adds the same amount, and to
    whose denominator, ``df - 2``, each adds one.
    """
    if inflation == 1:
        return 1.0
    assert isinstance(law, StudentT)
    before = float(law.df) - 2
    return (before + runs * (inflation * (before + 1) - before)) / (before + runs)
