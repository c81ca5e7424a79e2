"""Radial profiles without a closed form: the Matérn of any smoothness, and Wendland's.

Both are tabulated in ``log r``, where their singularity at zero is smooth, to about 1e-13. That is
far below the jitter, so their matrices stay positive definite. A Wendland profile with a fractional
``mu + kappa`` below four is singular at its far end too, and only good to about 1e-5 there.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special
from torch import Tensor

from botorch_levelset.kernels.profiles import MATERN, Profile
from botorch_levelset.utils.spline import Spline

NEAREST, PIECES = 1e-12, 2**15


class TabulatedProfile(ABC):
    """A profile ``g``, called like those of `profiles`."""

    @property
    @abstractmethod
    def reach(self) -> float:
        """The distance from which ``g`` is zero."""

    @abstractmethod
    def correlation(self, r: np.ndarray) -> np.ndarray:
        """Return ``g(r)``."""

    @abstractmethod
    def decline(self, r: np.ndarray) -> np.ndarray:
        """Return ``-r g'(r)``."""

    def __call__(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        correlation, decline = _tables(self)
        log_r = squared.log().div_(2)
        inside = squared < self.reach**2
        slope = (decline(log_r) / squared).where(inside & (squared > 1e-18), 0)
        return correlation(log_r).mul_(inside).masked_fill_(squared == 0, 1), slope


@lru_cache(maxsize=16)
def _tables(profile: TabulatedProfile) -> tuple[Spline, Spline]:
    span = math.log(NEAREST), math.log(profile.reach), PIECES
    return (
        Spline(lambda log_r: profile.correlation(np.exp(log_r)), *span),
        Spline(lambda log_r: profile.decline(np.exp(log_r)), *span),
    )


@dataclass(frozen=True)
class MaternProfile(TabulatedProfile):
    """``g = 2^(1 - nu) / Gamma(nu) t^nu K_nu(t)`` with ``t = sqrt(2 nu) r``."""

    nu: float

    @property
    def reach(self) -> float:
        return (60 + 2 * self.nu) / math.sqrt(2 * self.nu)  # g is below 1e-24

    def _bessel(self, r: np.ndarray, shift: int) -> tuple[np.ndarray, np.ndarray]:
        nu = self.nu
        t = math.sqrt(2 * self.nu) * r
        log_size = (1 - nu) * math.log(2) - math.lgamma(nu) + (nu + shift) * np.log(t) - t
        return t, np.exp(log_size + np.log(special.kve(nu - shift, t)))

    def correlation(self, r: np.ndarray) -> np.ndarray:
        # For a large nu the Bessel function overflows near zero, where a short series is exact.
        t, value = self._bessel(r, 0)
        nu = max(self.nu, 3)
        series = 1 - t**2 / (4 * (nu - 1)) * (1 - t**2 / (8 * (nu - 2)))
        return np.where(np.isfinite(value), value, series)

    def decline(self, r: np.ndarray) -> np.ndarray:
        t, value = self._bessel(r, 1)
        nu = max(self.nu, 3)
        series = t**2 / (2 * (nu - 1)) * (1 - t**2 / (4 * (nu - 2)))
        return np.where(np.isfinite(value), value, series)


@dataclass(frozen=True)
class WendlandProfile(TabulatedProfile):
    """``g`` is a multiple of the integral of ``(u^2 - r^2)^kappa (1 - u)^(mu - 1)`` from r to 1."""

    mu: float
    kappa: float

    @property
    def reach(self) -> float:
        return 1.0

    def check_dimension(self, d: int) -> None:
        least = (d + 1) / 2 + self.kappa
        if self.mu < least:
            raise ValueError(
                f"With {d} input(s) and kappa = {self.kappa:g}, the Wendland kernel needs mu of at "
                f"least {least:g}, but mu is {self.mu:g}. Raise mu, or change the kernel."
            )

    def _integral(self, r: np.ndarray, power: float) -> np.ndarray:
        """Integrate over ``u = r + (1 - r) v`` by the tanh-sinh rule, which suits singular ends."""
        total = np.zeros_like(r)
        rest = np.maximum(1 - r, 0)
        for node in np.arange(-120, 81) / 20:
            log_v, log_complement = -np.logaddexp(0, np.array([-1, 1]) * math.pi * math.sinh(node))
            weight = math.cosh(node) * math.exp((power + 1) * log_v + self.mu * log_complement)
            total += weight * (2 * r + rest * math.exp(log_v)) ** power
        scale = math.pi / 20 / special.beta(2 * self.kappa + 1, self.mu)
        return scale * rest ** (power + self.mu) * total

    def correlation(self, r: np.ndarray) -> np.ndarray:
        return self._integral(r, self.kappa)

    def decline(self, r: np.ndarray) -> np.ndarray:
        if self.kappa == 0:
            return self.mu * r * np.maximum(1 - r, 0) ** (self.mu - 1)
        return 2 * self.kappa * r**2 * self._integral(r, self.kappa - 1)


def matern_smoothness(profile: Profile) -> float | None:
    """Return ``nu``, or None for a profile that is no Matérn one."""
    if isinstance(profile, MaternProfile):
        return profile.nu
    return next((nu for nu, closed_form in MATERN.items() if closed_form is profile), None)
