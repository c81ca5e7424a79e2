import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy import integrate, special

from botorch_levelset import belief_of, fit_model
from botorch_levelset.kernels import GeneralMaternKernel, ProductMaternKernel, WendlandKernel
from botorch_levelset.models import KrigingGP
from tests.helpers import array, check_gradient, close, data, line, moments, rand, surface, tensor

KERNELS = {
    "rough": lambda: GeneralMaternKernel(0.3, ard_num_dims=2),
    "two": lambda: GeneralMaternKernel(2, ard_num_dims=2),
    "smooth": lambda: GeneralMaternKernel(60, ard_num_dims=2),
    "product": lambda: ProductMaternKernel(1.5, ard_num_dims=2),
    "product two": lambda: ProductMaternKernel(2),
    "wendland": lambda: WendlandKernel(7, 1, ard_num_dims=2),
    "askey": lambda: WendlandKernel(2.5, 0),
    "fractional": lambda: WendlandKernel(4, 0.5, ard_num_dims=2),
}


def along_a_line(kernel, r):
    kernel.to(r).lengthscale = tensor(1.0)
    return kernel(r, 0 * r[:1]).to_dense()[:, 0]


@pytest.mark.parametrize("nu", [0.3, 1, 2, 2.5, 7.7])
def test_matern_matches_the_bessel_formula(nu):
    r = line(300, -8, 3).exp()
    t = np.sqrt(2 * nu) * array(r[:, 0])
    expected = 2 ** (1 - nu) / special.gamma(nu) * t**nu * special.kv(nu, t)
    close(along_a_line(GeneralMaternKernel(nu), r), expected, 1e-12)


def test_product_matern_is_a_product_of_gpytorchs():
    X, kernel, one = rand(6, 2), ProductMaternKernel(1.5).to(rand(1)), MaternKernel(1.5).to(rand(1))
    close(kernel(X).to_dense(), one(X[:, :1]).to_dense() * one(X[:, 1:]).to_dense())


@pytest.mark.parametrize(("mu", "kappa"), [(2, 0), (7, 1), (8.5, 2), (3.3, 0.5)])
def test_wendland_matches_its_definition(mu, kappa):
    def correlation(r):
        if kappa == 0 or r >= 1:
            return max(1 - r, 0) ** mu
        part = integrate.quad(
            lambda u: u * (u + r) ** (kappa - 1), r, 1, weight="alg", wvar=(kappa - 1, mu), epsabs=0
        )
        return part[0] / special.beta(2 * kappa, mu + 1)

    r = line(50, 0.001, 1.2)
    values = along_a_line(WendlandKernel(mu, kappa), r)
    close(values, [correlation(each) for each in r[:, 0].tolist()], 1e-10)
    assert not values[r[:, 0] >= 1].any()


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_diagonals_and_batches(name):
    kernel, A, B = KERNELS[name]().to(rand(1)), rand(3, 4, 2), rand(5, 2, seed=1)
    inputs = (A.clone().requires_grad_(), B.clone().requires_grad_())
    assert torch.autograd.gradcheck(lambda A, B: kernel(A, B).to_dense(), inputs)
    check_gradient(lambda: kernel(A).to_dense().square().sum(), kernel)
    close(kernel(A, A.flip(1), diag=True), kernel(A, A.flip(1)).to_dense().diagonal(0, 1, 2))
    close(kernel(A, diag=True), torch.ones(3, 4), 1e-14)
    assert kernel.float()(A.float()).to_dense().dtype == torch.float32


@pytest.mark.parametrize("name", ["two", "product", "wendland"])
def test_they_fit_in_our_models_and_in_botorchs(name):
    Z = rand(50, 2, seed=1)
    for kind in (KrigingGP, SingleTaskGP):
        model = fit_model(kind(*data(60), covar_module=ScaleKernel(KERNELS[name]())))
        close(moments(model, Z)[0], surface(Z)[:, 0], 0.15)
        close(belief_of(model).at(Z).variance, moments(model, Z)[1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GeneralMaternKernel(0), "nu must be above 0"),
        (lambda: ProductMaternKernel(float("inf")), "nu must be finite"),
        (lambda: WendlandKernel(3, -1), "kappa cannot be negative"),
        (lambda: WendlandKernel(3, 1, ard_num_dims=4), "at least 3.5"),
        (lambda: KrigingGP(*data(d=4), covar_module=WendlandKernel(3, 1)), "at least 3.5"),
    ],
)
def test_invalid_parameters_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_each_input_is_measured_in_its_own_lengthscale():
    X, kernels = (
        rand(4, 2),
        [kind(1.5, ard_num_dims=2) for kind in (GeneralMaternKernel, MaternKernel)],
    )
    for kernel in kernels:
        kernel.to(X).lengthscale = tensor([0.4, 1.3])
    close(*(kernel(X, X[1:]).to_dense() for kernel in kernels))
