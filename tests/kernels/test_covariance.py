import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel

from botorch_levelset.kernels.covariance import covariance_of
from botorch_levelset.kernels.mixed import Shape
from tests.helpers import check_gradient, close, rand, randn, tensor
from tests.kernels.closed_forms import PROFILES, correlation

KERNELS = {
    "rbf": lambda: RBFKernel(ard_num_dims=3),
    "matern12": lambda: MaternKernel(0.5),
    "matern32": lambda: ScaleKernel(MaternKernel(1.5, ard_num_dims=3)),
    "matern52": lambda: ScaleKernel(ScaleKernel(MaternKernel(2.5))),
    "subset": lambda: ScaleKernel(RBFKernel(active_dims=[0, 2])),
    "sum": lambda: RBFKernel() + LinearKernel(),
}


@pytest.fixture(params=KERNELS)
def kernel(request):
    module = KERNELS[request.param]().to(tensor(0))
    for seed, parameter in enumerate(module.parameters()):
        parameter.data.copy_(rand(parameter.numel(), seed=seed).view_as(parameter))
    return module


def test_values_and_gradients_match_gpytorch(kernel):
    A, B = rand(4, 5, 3).requires_grad_(), rand(6, 3, seed=1).requires_grad_()
    covariance = covariance_of(kernel, frozen=False)
    close(covariance(A, B), kernel(A, B).to_dense(), 1e-12)
    close(covariance.diagonal(A).expand(4, 5), kernel(A, diag=True), 1e-12)
    assert torch.autograd.gradcheck(covariance, (A, B))
    check_gradient(lambda: covariance_of(kernel, frozen=False)(A, B).square().sum(), kernel)


def test_frozen_covariance_ignores_later_changes(kernel):
    A = rand(5, 3)
    covariance = covariance_of(kernel, frozen=True)
    before = covariance(A, A)
    for parameter in kernel.parameters():
        parameter.data.add_(1)
    assert torch.equal(covariance(A, A), before)
    assert not before.requires_grad


def test_inputs_far_from_the_origin_keep_their_digits():
    covariance, A = covariance_of(RBFKernel().to(tensor(0)), frozen=True), rand(5, 3)
    close(covariance(A + 1e6, A + 1e6), covariance(A, A), 1e-8)


@pytest.mark.parametrize("is_product", [False, True])
@pytest.mark.parametrize("name", PROFILES)
def test_two_derivatives_are_those_of_the_closed_form(name, is_product):
    inputs = rand(4, 2), rand(3, 2, seed=1), tensor([[0.4, 1.3]]), tensor([[2.7]])
    A, B, lengthscale, variance = (each.requires_grad_() for each in inputs)

    def derivatives(K):
        total = (K * randn(4, 3)).sum()
        plain = torch.autograd.grad(total, inputs, retain_graph=True)
        first = torch.autograd.grad(total, inputs, create_graph=True)
        second = torch.autograd.grad(sum(each.square().sum() for each in first), inputs)
        return K, *plain, *first, *second

    ours = Shape(PROFILES[name], is_product).covariance(lengthscale, variance)(A, B)
    dense = variance * correlation(PROFILES[name], A / lengthscale, B / lengthscale, is_product)
    for found, expected in zip(derivatives(ours), derivatives(dense), strict=True):
        close(found, expected, 1e-10)
