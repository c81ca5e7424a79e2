"""Zhu and Li's bounds on the error of the sine approximation to a kernel."""

import math

from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from scipy import special

from botorch_levelset.kernels.covariance import covariance_of, radial_covariance
from botorch_levelset.kernels.profiles import rbf
from botorch_levelset.kernels.tabulated import matern_smoothness
from botorch_levelset.utils.checks import as_count, as_number


def hsgp_error_bounds(
    kernel: Kernel, *, d: int, m: int, L: float, B: float = 1.0
) -> tuple[float, float]:
    """Return bounds on the aliasing and on the truncation error, by Theorems 4 and 5.

    Their sum bounds ``|k_m - k|`` on ``(-B, B)^d`` for ``m`` sines per input on ``(-L, L)^d``. A
    bound whose condition on ``L`` is not met is infinite. The kernel must be an RBF or Matérn one
    with a single lengthscale.

    Example:
        >>> from gpytorch.kernels import RBFKernel
        >>> from botorch_levelset.kernels import hsgp_error_bounds
        >>> kernel = RBFKernel().initialize(lengthscale=0.2)
        >>> aliasing, truncation = hsgp_error_bounds(kernel, d=1, m=40, L=2.0)
        >>> bool(aliasing + truncation < 1e-3)
        True
    """
    d = as_count("d", d)
    m = as_count("m", m)
    L = as_number("L", L)
    B = as_number("B", B)
    if not 0 < B < L:
        raise ValueError(f"The half-widths must have 0 < B < L, but B = {B:g} and L = {L:g}.")
    k = radial_covariance(covariance_of(kernel, frozen=True))
    if k is not None and len(k.lengthscale.unique()) == k.variance.numel() == 1:
        scale = float(k.lengthscale.max())
        nu = matern_smoothness(k.profile)
        if k.profile is rbf or nu is not None:
            B = B / scale
            L = L / scale
            aliasing, truncation = _gaussian(d, m, L, B) if nu is None else _matern(nu, d, m, L, B)
            return float(k.variance) * aliasing, float(k.variance) * truncation
    raise UnsupportedError("The bounds hold for RBF and Matérn kernels with a single lengthscale.")


def _gaussian(d: int, m: int, L: float, B: float) -> tuple[float, float]:
    images = (2**d + 2 * d - 1) * (3 + math.sqrt(math.tau) / (4 * L)) ** d
    tail = 4 * math.sqrt(2) / math.pi**1.5 * 3 ** (d - 1) * d * L / m
    truncation = tail * math.exp(-((math.pi * m / L) ** 2) / 8)
    holds = math.sqrt(math.pi / 2) < L
    return images * math.exp(-2 * (L - B) ** 2), truncation if holds else math.inf


def _matern(nu: float, d: int, m: int, L: float, B: float) -> tuple[float, float]:
    rate = math.sqrt(2 * nu / d)
    if max((B + math.sqrt(2 * d * nu)) / 2, math.log(3) / (2 * rate)) >= L:
        return math.inf, math.inf
    beta = math.prod(4 + 2 / (2 * nu + i - 1) for i in range(2, d + 1)) / (2 * nu)
    truncation = 2 ** (d + 1) * d * special.poch(nu, d / 2) * math.pi ** (-d / 2) * beta
    truncation *= (8 * nu * (L / (math.pi * m)) ** 2) ** nu
    log_size = nu * math.log(2 * nu) - math.lgamma(nu) - 2 * nu - rate * (L - B)
    aliasing = (d + 2**d - 1) * 2 ** (d + 2) * special.kve(nu, 4 * nu) * math.exp(log_size)
    # As printed, the aliasing bound fails for smooth kernels: at nu = 4, d = B = 1, lengthscale 0.5
    # and L = 1.5 the error is 0.138 against 0.109. More padding restores it, as far as is known.
    holds = nu <= 2.5 or (d == 1 and nu <= 10 and B + math.sqrt(2 * nu) <= L)
    return float(aliasing) if holds else math.inf, float(truncation)
