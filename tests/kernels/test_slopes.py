import pytest
import torch
from gpytorch.kernels import Matern52KernelGrad, MaternKernel, RBFKernel, RBFKernelGrad

from botorch_levelset.kernels.covariance import RadialCovariance, covariance_of
from botorch_levelset.kernels.slopes import SlopeCovariance, Slopes
from tests.helpers import close, rand, tensor
from tests.kernels.closed_forms import PROFILES, correlation


@pytest.mark.parametrize(
    ("kind", "peer_kind"), [(RBFKernel, RBFKernelGrad), (MaternKernel, Matern52KernelGrad)]
)
def test_matches_gpytorch(kind, peer_kind):
    kernel, peer, X = kind(ard_num_dims=2), peer_kind(ard_num_dims=2), rand(4, 2)
    for each in (kernel, peer):
        each.to(X).lengthscale = tensor([0.4, 1.3])
    expected = peer(X).to_dense().view(4, 3, 4, 3)
    slopes = Slopes(X.repeat_interleave(2, 0), tensor([0, 1] * 4).long())
    covariance = SlopeCovariance.of(covariance_of(kernel, frozen=True))
    close(covariance.with_values(X, slopes), expected[:, 0, :, 1:].flatten(1))
    close(covariance.between(slopes, slopes), expected[:, 1:, :, 1:].reshape(8, 8))
    close(covariance.diagonal(slopes), torch.diagonal(covariance.between(slopes, slopes)))


@pytest.mark.parametrize("name", ["rbf", "matern52"])
def test_values_and_gradients_covary_as_differences_of_the_kernel_do(name):
    A, B, lengthscale = rand(3, 2), rand(2, 2, seed=1), tensor([[0.4, 1.3]])
    steps = 1e-4 * tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    stencil = tensor([[1, 0, 0, 0, 0], [0, 5e3, -5e3, 0, 0], [0, 0, 0, 5e3, -5e3]])

    def by_differences(A, B):
        a, b = ((X[:, None] + steps).view(-1, 2) / lengthscale for X in (A, B))
        left, right = (torch.block_diag(*[stencil] * len(X)) for X in (A, B))
        return 2.7 * left @ correlation(PROFILES[name], a, b) @ right.T

    k = SlopeCovariance.of(RadialCovariance(PROFILES[name], lengthscale, tensor([[2.7]])))
    close(k.with_gradients(A, B, both=True), by_differences(A, B), 1e-5)
    close(k.variances(A), by_differences(A, A).diagonal(), 1e-5)
