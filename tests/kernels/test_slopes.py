import pytest
import torch
from gpytorch.kernels import Matern52KernelGrad, MaternKernel, RBFKernel, RBFKernelGrad

from botorch_levelset.kernels.covariance import covariance_of
from botorch_levelset.kernels.slopes import SlopeCovariance, Slopes
from tests.helpers import close, rand, tensor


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
