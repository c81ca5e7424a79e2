"""Spectral densities, ``S(omega) = integral of k(h) exp(-i omega . h) dh``."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import AdditiveKernel, Kernel
from scipy import special
from torch import Tensor

from botorch_levelset.kernels.covariance import (
    Covariance,
    ModuleCovariance,
    covariance_of,
    unscaled,
)
from botorch_levelset.kernels.profiles import Profile, rbf
from botorch_levelset.kernels.tabulated import WendlandProfile, matern_smoothness
from botorch_levelset.utils.checks import check_floating, check_nonnegative, shape_of
from botorch_levelset.utils.spline import Spline

Density = Callable[[Kernel, Tensor], Tensor]
_REGISTERED: dict[type, Density] = {}
_FAR = 200.0


def register_spectral_density(kernel_class: type) -> Callable[[Density], Density]:
    """Decorate a function from a kernel of that class and ``... x d`` frequencies to ``...``.

    The function applies the kernel's lengthscales itself, and its integral is ``(2 pi)^d k(0)``.

    Example:
        >>> import torch
        >>> from gpytorch.kernels import Kernel
        >>> from botorch_levelset.kernels import register_spectral_density, spectral_density
        >>> class Exponential(Kernel):
        ...     def forward(self, a, b, **options):
        ...         return (-self.covar_dist(a, b, **options)).exp()
        >>> @register_spectral_density(Exponential)
        ... def density(kernel, omega):  # in one input
        ...     return 2 / (1 + omega[..., 0] ** 2)
        >>> spectral_density(Exponential(), torch.ones(1, 1)).item()
        1.0
    """
    if not (isinstance(kernel_class, type) and issubclass(kernel_class, Kernel)):
        raise TypeError(f"A density is registered for a kernel's class, not for {kernel_class!r}.")

    def register(density: Density) -> Density:
        _REGISTERED[kernel_class] = density
        return density

    return register


def spectral_density(kernel: Kernel, omega: Tensor) -> Tensor:
    """Return the Fourier transform of a stationary kernel at ``... x d`` angular frequencies.

    Example:
        >>> import torch
        >>> from gpytorch.kernels import RBFKernel
        >>> from botorch_levelset.kernels import spectral_density
        >>> kernel = RBFKernel().initialize(lengthscale=1.0)
        >>> round(spectral_density(kernel, torch.zeros(1, 1)).item(), 3)  # the root of 2 pi
        2.507
    """
    check_floating("omega", omega)
    return density_of(covariance_of(kernel, frozen=False), omega.double()).to(omega.dtype)


def density_of(covariance: Covariance, omega: Tensor) -> Tensor:
    if covariance.batch_dims:
        raise UnsupportedError("A spectral density needs one kernel, but this is a batch of them.")
    if isinstance(covariance, ModuleCovariance):
        return _module_density(covariance.kernel, omega)
    k = covariance.stationary
    assert k is not None
    d = omega.shape[-1]
    lengthscale = k.lengthscale[0]
    if len(lengthscale) not in (1, d):
        raise ValueError(
            f"omega must have {len(lengthscale)} columns like the kernel, but has {d}."
        )
    squared = (omega * lengthscale).square()
    scale = k.variance[0, 0] * lengthscale.expand(d).prod()
    if k.is_product:
        return scale * _unit_density(k.profile, squared, 1).prod(-1)
    return scale * _unit_density(k.profile, squared.sum(-1), d)


def _module_density(kernel: Kernel, omega: Tensor) -> Tensor:
    base, variance = unscaled(kernel)
    if kernel.active_dims is None:
        if type(base) in _REGISTERED:
            return variance * _registered_density(base, omega)
        if isinstance(base, AdditiveKernel):
            return variance * torch.stack([spectral_density(k, omega) for k in base.kernels]).sum(0)
    raise UnsupportedError(
        f"No spectral density is known for {type(base).__name__}"
        f"{'' if kernel.active_dims is None else ' on some of the inputs'}. Use IMSE, which needs "
        "none, or give one with register_spectral_density."
    )


def _registered_density(kernel: Kernel, omega: Tensor) -> Tensor:
    name = f"The spectral density of {type(kernel).__name__}"
    density = _REGISTERED[type(kernel)](kernel, omega)
    if density.shape != omega.shape[:-1]:
        raise ValueError(
            f"{name} must give one value for each frequency, but maps shape {shape_of(omega)} to "
            f"{shape_of(density)}."
        )
    check_nonnegative(name, density)
    return density


def _unit_density(profile: Profile, squared: Tensor, d: int) -> Tensor:
    """Return the density for unit variance and lengthscale, at ``|omega|^2``."""
    if profile is rbf:
        return math.tau ** (d / 2) * (-0.5 * squared).exp()
    if isinstance(profile, WendlandProfile):
        return _wendland_density(profile, squared.clamp_min(1e-30).sqrt(), d)
    nu = matern_smoothness(profile)
    assert nu is not None
    log_peak = d / 2 * math.log(math.tau / nu) + math.lgamma(nu + d / 2) - math.lgamma(nu)
    return (log_peak - (nu + d / 2) * (squared / (2 * nu)).log1p()).exp()


def _wendland_density(profile: WendlandProfile, z: Tensor, d: int) -> Tensor:
    """A constant times ``F = 1F2(lam; lam + mu / 2, lam + (mu + 1) / 2; -z^2 / 4)``.

    The power series of ``F`` loses all its digits by ``z = 60``. Up to 200 it is an average of
    Bessel functions instead, and beyond that an asymptotic series.
    """
    profile.check_dimension(d)
    mu = profile.mu
    kappa = profile.kappa
    lam = (d + 1) / 2 + profile.kappa
    far = z.clamp_min(_FAR)
    terms = [torch.ones_like(z)]
    for j in range(7):
        terms.append(
            -terms[-1] * ((lam + j) * (2 * j + 1 - mu) * (2 * j + 2 - mu) / (j + 1)) / far**2
        )
    log_gamma = math.lgamma(2 * lam + mu)
    smooth = (log_gamma - math.lgamma(mu) - 2 * lam * far.log()).exp() * sum(terms)
    ripple = (log_gamma - math.lgamma(lam) + (1 - lam) * math.log(2) - (mu + lam) * far.log()).exp()
    tail = smooth + ripple * (far - math.pi * (mu + lam) / 2).cos()
    near = _flattened_wendland(mu, lam)(z) * (1 + (z / mu) ** 2) ** -lam
    log_peak = math.lgamma(lam) + math.lgamma(mu + 2 * kappa + 1) - math.lgamma(kappa + 0.5)
    peak = (4 * math.pi) ** (d / 2) * math.exp(log_peak - log_gamma)
    return peak * torch.where(z < _FAR, near, tail)


@lru_cache(maxsize=16)
def _flattened_wendland(mu: float, lam: float) -> Spline:
    """Tabulate ``F`` with its decay divided out, so that the tail keeps its relative accuracy."""
    nodes, weights = special.roots_jacobi(120, mu - 1, 2 * lam - 1)

    def flattened(z: np.ndarray) -> np.ndarray:
        bessel = special.hyp0f1(lam + 0.5, -np.square(np.outer(z, (1 + nodes) / 2)) / 4)
        return bessel @ weights / weights.sum() * (1 + (z / mu) ** 2) ** lam

    return Spline(flattened, 0, _FAR, 4000)
