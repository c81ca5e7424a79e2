import pytest
import torch

from botorch_levelset.kernels.matrices import Matrices
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.kernels.profiles import matern32, matern52, rbf
from tests.helpers import close, rand, randn
from tests.kernels.closed_forms import bent_by_definition, correlation

SHAPES = [Shape(matern52), Shape(matern32, is_product=True), Shape(rbf)]


@pytest.mark.parametrize("bends", [False, True])
def test_products_with_the_derivatives_match_central_differences(bends):
    U, theta, a, R = 1.4 * rand(5, 2) - 0.2, 0.6 * randn(3, 5), randn(3, 5, seed=1), randn(3, 5, 5)
    R = R + R.mT

    def dense(theta):
        V = bent_by_definition(U, theta[:, None, 2:4]) if bends else U
        V = V / theta[:, None, :2].exp()
        each = [correlation(s.profile, v, v, s.is_product) for s, v in zip(SHAPES, V, strict=True)]
        return theta[:, 4, None, None].exp() * (torch.stack(each) + 0.7)

    steps = 1e-5 * torch.eye(5).to(U)
    slopes = torch.stack([dense(theta + h) - dense(theta - h) for h in steps], dim=1) / 2e-5
    matrices = Matrices.of(SHAPES, U, theta, bends, 0.7)
    close(matrices.K, dense(theta), 1e-10)
    close(matrices.times(a), torch.einsum("pjik,pk->pji", slopes, a))
    close(matrices.traces(R), torch.einsum("pjik,pki->pj", slopes, R))


def test_inputs_far_from_the_origin_keep_their_digits():
    U, theta = rand(5, 2), 0.6 * randn(3, 5)
    near, far = (Matrices.of(SHAPES, each, theta, False, 0.0).K for each in (U, U + 1e6))
    close(far, near, 1e-8)
