"""Zhu and Li's Theorems 4 and 5, as they print them."""

from math import exp, gamma, inf, log, pi, sqrt

import pytest
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy.special import kv

from botorch_levelset.kernels import GeneralMaternKernel, hsgp_error_bounds
from tests.helpers import tensor

VARIANCE, ELL, B = 2.7, 0.6, 0.35


def scaled_kernel(nu=None):
    kernel = ScaleKernel(GeneralMaternKernel(nu) if nu else RBFKernel()).to(tensor(0))
    kernel.outputscale, kernel.base_kernel.lengthscale = tensor(VARIANCE), tensor(ELL)
    return kernel


@pytest.mark.parametrize("d", [1, 3])
def test_the_gaussian_bounds_are_those_of_theorem_4(d):
    m, L = 7, 1.3
    aliasing = VARIANCE * (2**d + 2 * d - 1) * (3 + sqrt(2 * pi) * ELL / (4 * L)) ** d
    aliasing *= exp(-2 * (L - B) ** 2 / ELL**2)
    truncation = 4 * sqrt(2) / (pi**1.5 * ELL) * 3 ** (d - 1) * d * VARIANCE * L / m
    truncation *= exp(-(pi**2) * ELL**2 * m**2 / (8 * L**2))
    found = hsgp_error_bounds(scaled_kernel(), d=d, m=m, L=L, B=B)
    assert found == pytest.approx((aliasing, truncation), rel=1e-10)


@pytest.mark.parametrize(("d", "nu"), [(1, 2.5), (3, 1.7)])
def test_the_matern_bounds_are_those_of_theorem_5(d, nu):
    m, L, rate = 7, 1.9, sqrt(2 * nu) / (sqrt(d) * ELL)

    def beta(d):
        return 1 / (2 * nu) if d == 1 else (4 + 2 / (2 * nu + d - 1)) * beta(d - 1)

    aliasing = VARIANCE * (d + 2**d - 1) * 2 ** (d + nu + 2) / gamma(nu) * nu**nu * kv(nu, 4 * nu)
    aliasing *= exp(2 * nu + rate * B - rate * L)
    truncation = VARIANCE * 2 ** (2 * nu + d + 1) * d * gamma(nu + d / 2) / gamma(nu)
    truncation *= pi ** -(2 * nu + d / 2) * (2 * nu / ELL**2) ** nu * beta(d) * (L / m) ** (2 * nu)
    found = hsgp_error_bounds(scaled_kernel(nu), d=d, m=m, L=L, B=B)
    assert found == pytest.approx((aliasing, truncation), rel=1e-10)


@pytest.mark.parametrize(
    ("d", "nu", "least", "are_infinite"),
    [
        (3, None, ELL * sqrt(pi / 2), [False, True]),
        (3, 1.7, (B + sqrt(2 * 3 * 1.7) * ELL) / 2, [True, True]),
        (3, 0.3, sqrt(3) * ELL / (2 * sqrt(2 * 0.3)) * log(3), [True, True]),
        (1, 4.3, B + sqrt(2 * 4.3) * ELL, [True, False]),  # The printed condition is too weak here.
    ],
)
def test_a_bound_is_infinite_just_where_its_condition_fails(d, nu, least, are_infinite):
    kernel = scaled_kernel(nu)
    below, above = (hsgp_error_bounds(kernel, d=d, m=7, L=least + h, B=B) for h in (-1e-6, 1e-6))
    assert [bound == inf for bound in below] == are_infinite
    assert max(above) < inf
