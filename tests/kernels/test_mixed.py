import pytest
import torch

from botorch_levelset.kernels.mixed import MixedCovariance, Shape, bend_slope, bent
from botorch_levelset.kernels.profiles import matern32, matern52, rbf
from tests.helpers import close, line, rand, randn, tensor
from tests.kernels.closed_forms import bent_by_definition, correlation


def test_a_bend_is_exponential_inside_the_unit_interval_and_straight_outside():
    U, bend = line(9, -0.3, 1.4), tensor([-3.0, 0.8])
    close(bent(U, bend), bent_by_definition(U, bend), 1e-12)
    ahead, behind = (bent_by_definition(U, bend + h) for h in (1e-5, -1e-5))
    close(bend_slope(U, bend), (ahead - behind) / 2e-5)
    close(bent(U, tensor(0.0)), U - 0.5, 1e-6)


@pytest.mark.parametrize("bends", [False, True])
def test_each_member_has_its_own_shape_roughness_and_features(bends):
    shapes = [Shape(rbf), Shape(matern52), Shape(matern52), Shape(matern32, is_product=True)]
    lengthscale, variance, roughness = 0.3 + rand(4, 1, 2), 2 + rand(4, 1, 1), 0.1 + rand(4, 1, 1)
    bend, A = randn(4, 1, 2) if bends else None, rand(5, 2, seed=1)

    def features(U):
        return U.sin() * lengthscale

    V = (bent_by_definition(A, bend) if bends else A) / lengthscale
    each = [correlation(s.profile, v, v, s.is_product) for s, v in zip(shapes, V, strict=True)]
    expected = variance * (torch.stack(each) + 1) + roughness * torch.eye(5).to(A)
    expected += features(A) @ features(A).mT
    covariance = MixedCovariance(shapes, lengthscale, variance, bend, roughness, features)
    close(covariance.scaled(A), V, 1e-12)
    close(covariance(A[None], A[None, 2:]), expected[..., 2:], 1e-12)
    close(covariance.diagonal(A[None]), expected.diagonal(0, 1, 2), 1e-12)
