import math
from decimal import Decimal, localcontext
from functools import partial

import pytest
import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from scipy import integrate, stats
from scipy.special import j0

from botorch_levelset.acquisition import HSGPIMSE, IMSE
from botorch_levelset.kernels import (
    GeneralMaternKernel,
    ProductMaternKernel,
    WendlandKernel,
    hsgp_error_bounds,
    register_spectral_density,
    spectral_density,
)
from botorch_levelset.kernels.sines import SineAxis
from botorch_levelset.models import KrigingGP
from tests.helpers import array, box, close, data, line, rand, tensor

RADIAL = {
    "rbf": lambda: ScaleKernel(RBFKernel()),
    "matern12": lambda: MaternKernel(0.5),
    "matern52": lambda: ScaleKernel(MaternKernel(2.5)),
    "matern2": lambda: GeneralMaternKernel(2),
    "wendland": lambda: WendlandKernel(3.5, 1.5),
    "sum": lambda: RBFKernel() + ScaleKernel(MaternKernel(1.5)),
}


@pytest.mark.parametrize("name", RADIAL)
@pytest.mark.parametrize("d", [1, 2, 3])
def test_densities_are_numerical_fourier_transforms(name, d):
    kernel, r = RADIAL[name]().to(box()), line(40_001, 0, 20)[1::2]
    along = torch.nn.functional.pad(r, (0, d - 1))
    k = kernel(along, 0 * along[:1]).to_dense()[:, 0].detach()
    omega = tensor([0.0, 0.7, 3.0, 9.0])
    t = r * omega
    wave = [
        2 * t.cos(),
        math.tau * r * tensor(j0(array(t))),
        2 * math.tau * r**2 * (t / math.pi).sinc(),
    ]
    direction = tensor([d**-0.5] * d)
    close(spectral_density(kernel, omega[:, None] * direction), k @ wave[d - 1] * 1e-3, 1e-5)


@pytest.mark.parametrize("kind", [RBFKernel, ProductMaternKernel, GeneralMaternKernel])
def test_a_lengthscale_for_each_input(kind):
    kernel, omega = kind(ard_num_dims=2).to(box()), tensor([[0.0, 0.0], [2.0, -1.0], [0.5, 3.0]])
    kernel.lengthscale = tensor([0.3, 0.8])
    h = torch.cartesian_prod(line(301, -3, 3)[:, 0], line(301, -8, 8)[:, 0])
    k = kernel(h, 0 * h[:1]).to_dense()[:, 0]
    close(spectral_density(kernel, omega), k @ (h @ omega.T).cos() * 96 / 300**2, 1e-5)


@pytest.mark.parametrize(
    ("d", "mu", "kappa", "expected"),
    [
        (1, 7, 1, [0.08, 0.05515553, 4.007851e-6]),
        (2, 8.5, 2, [6.419602e-3, 4.564556e-3, 1.505627e-9]),
    ],
)
def test_wendland_density_far_out(d, mu, kappa, expected):
    kernel = WendlandKernel(mu, kappa).to(box())
    kernel.lengthscale = tensor(0.2)
    omega = torch.nn.functional.pad(tensor([[0], [25], [500], [999.9999], [1000.0001]]), (0, d - 1))
    density = spectral_density(kernel, omega)
    close(density[:3] / tensor(expected), [1.0] * 3, 1e-6)
    close(density[3], density[4], 1e-5)  # The two methods meet here.


def test_a_users_own_density():
    class Cauchy(RQKernel):
        pass

    kernel = Cauchy()
    model, Z = KrigingGP(*data(8, 1), covar_module=ScaleKernel(kernel)), line(30)[:, None]
    kernel.alpha, kernel.lengthscale = tensor(1.0), tensor(0.1)
    with pytest.raises(UnsupportedError, match=r"Cauchy.*Use IMSE"):
        HSGPIMSE(model, box(1))

    @register_spectral_density(Cauchy)
    def density(kernel, omega):
        width = 2**0.5 * kernel.lengthscale[0, 0]
        return math.pi * width * (-width * omega[..., 0].abs()).exp()

    close(HSGPIMSE(model, box(1)).value(Z), IMSE(model, box(1)).value(Z), 0.01)

    for factor, message in [(1 / math.tau, "no factor of 2 pi"), (-1, "negative")]:
        register_spectral_density(Cauchy)(lambda *pair, factor=factor: factor * density(*pair))
        with pytest.raises(ValueError, match=message):
            HSGPIMSE(model, box(1))


@pytest.mark.parametrize("nu", [None, 0.5, 1.5, 2.5, 4])
@pytest.mark.parametrize(("m", "L"), [(12, 1.5), (20, 2.6), (200, 1.5), (200, 3.0)])
def test_error_bounds_hold_and_are_not_idle(nu, m, L):
    kernel, X = (GeneralMaternKernel(nu) if nu else RBFKernel()).to(box()), line(101, -1, 1)
    kernel.lengthscale = tensor(0.5)
    axis = SineAxis(tensor(0.0), tensor(1.0), tensor(L), m)
    phi = axis(X[:, 0])
    approximation = phi * spectral_density(kernel, axis.frequencies[:, None]) @ phi.T
    error = (approximation - kernel(X).to_dense()).abs().max()
    bound = sum(hsgp_error_bounds(kernel, d=1, m=m, L=L))
    assert error <= bound + 1e-14
    assert (bound == math.inf) == (nu == 4 and L == 1.5)
    assert bound == math.inf or bound < 300 * error


def test_the_gaussian_truncation_bound_needs_a_box_of_1_25_lengthscales():
    kernel = RBFKernel().initialize(lengthscale=1.0)
    below, above = (hsgp_error_bounds(kernel, d=1, m=9, L=L)[1] for L in (1.25, 1.26))
    assert above < below == math.inf


def test_error_bounds_refuse_other_kernels():
    with pytest.raises(UnsupportedError, match="RBF and Matérn"):
        hsgp_error_bounds(WendlandKernel(7), d=1, m=9, L=2)
    with pytest.raises(ValueError, match="columns"):
        spectral_density(RBFKernel(ard_num_dims=3), rand(4, 2))


@pytest.mark.parametrize("nu", [None, 1.7])
@pytest.mark.parametrize("is_product", [False, True])
def test_a_density_is_a_multiple_of_a_normal_or_a_student_t_one(nu, is_product):
    kind = ProductMaternKernel if is_product else GeneralMaternKernel
    kernel = ScaleKernel(kind(nu, ard_num_dims=3) if nu else RBFKernel(ard_num_dims=3)).to(box())
    lengthscale, omega = tensor([0.3, 0.8, 1.7]), 4 * rand(5, 3) - 1
    kernel.outputscale, kernel.base_kernel.lengthscale = tensor(2.7), lengthscale
    if nu and not is_product:
        pdf = stats.multivariate_t(shape=array(lengthscale.pow(-2).diag()), df=2 * nu).pdf
        expected = pdf(array(omega))
    else:
        pdf = partial(stats.t.pdf, df=2 * nu) if nu else stats.norm.pdf
        expected = pdf(array(omega), scale=array(1 / lengthscale)).prod(-1)
    close(spectral_density(kernel, omega), 2.7 * math.tau**3 * expected, 1e-12)


def test_a_scale_multiplies_a_sum_and_a_users_own_density():
    class Own(RQKernel):
        pass

    register_spectral_density(Own)(lambda kernel, omega: omega[..., 0].square())
    inner, omega = ScaleKernel(Own()), tensor([[0.4], [1.3]])
    kernel = ScaleKernel(inner + Own()).to(omega)
    kernel.outputscale, inner.outputscale = tensor(2.5), tensor(0.4)
    close(spectral_density(kernel, omega), 2.5 * (0.4 + 1) * omega[:, 0] ** 2)


def hypergeometric_1f2(a, b, c, x):
    """By its power series, with digits enough for all that cancels."""
    with localcontext(prec=150):
        a, b, c, x = map(Decimal, (a, b, c, x))
        total = term = Decimal(1)
        for k in range(500):
            term *= (a + k) * x / ((b + k) * (c + k) * (k + 1))
            total += term
        return float(total)


def over_the_exact_wendland_density(d, mu, z):
    """That is the kernel's integral times a hypergeometric series, here for kappa = 2."""

    def shell(r):
        k = (1 - r) ** (mu + 2) * (1 + (mu + 2) * r + (mu**2 + 4 * mu + 3) * r**2 / 3)
        return k * (math.tau * r if d == 2 else 2 * math.tau * r**2)

    kernel, lam = WendlandKernel(mu, 2).to(box()), (d + 1) / 2 + 2
    kernel.lengthscale = tensor(1.0)
    series = [hypergeometric_1f2(lam, lam + mu / 2, lam + mu / 2 + 0.5, -(t**2) / 4) for t in z]
    expected = integrate.quad(shell, 0, 1, epsabs=0, epsrel=1e-12)[0] * tensor(series)
    return spectral_density(kernel, tensor(z)[:, None] * tensor([d**-0.5] * d)) / expected


def test_the_wendland_density_is_its_series_near_and_far():
    ratio = over_the_exact_wendland_density(3, 14.25, [0.0, 3.3, 41.0, 201.0, 204.0])
    close(ratio[:3], [1.0] * 3, 1e-6)
    close(ratio[3:], [1.0] * 2, 1e-9)


def test_with_nearly_the_least_mu_the_wendland_density_keeps_the_ripple_in_its_tail():
    close(over_the_exact_wendland_density(2, 3.75, [41.0, 201.0, 202.5, 204.0]), [1.0] * 4, 5e-3)
