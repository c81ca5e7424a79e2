import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel

from botorch_levelset.kernels.covariance import covariance_of
from tests.helpers import check_gradient, close, rand, tensor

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
