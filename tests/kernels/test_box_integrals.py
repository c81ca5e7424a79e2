import pytest
import torch

from botorch_levelset.kernels.box_integrals import BoxIntegrals
from botorch_levelset.kernels.covariance import ProductCovariance
from tests.helpers import close, rand, tensor
from tests.kernels.closed_forms import PROFILES, averaging_rule, correlation


def setting(name):
    lengthscale, bounds = tensor([[0.7, 1.6]]), tensor([[0.3, -1.1], [1.6, 0.8]])
    covariance = ProductCovariance(PROFILES[name], lengthscale, tensor([[2.7]]))
    return BoxIntegrals.of(covariance, bounds), lengthscale, bounds


@pytest.mark.parametrize("name", PROFILES)
def test_averages_match_quadrature_for_points_inside_and_on_either_side_of_the_box(name):
    integrals, lengthscale, bounds = setting(name)
    A = tensor([[0.5, 0.4], [1.2, -1.5], [-0.1, -0.6], [1.9, 1.3], [0.1, 0.9], [2.2, -1.2]])
    kinks = torch.cat([bounds, A.clamp(*bounds)]).T
    (x, u), (y, v) = (averaging_rule(each.unique(), 10) for each in kinks)
    Z, weights = torch.cartesian_prod(x, y), torch.outer(u, v).flatten()
    k = 2.7 * correlation(PROFILES[name], A / lengthscale, Z / lengthscale, is_product=True)
    close(integrals.products(A, A[1:]), (k * weights) @ k[1:].T, 1e-10)
    mass, moment = integrals.moments(A)
    close(mass, k @ weights, 1e-10)
    close(moment, (k * weights) @ (Z - bounds.mean(0)), 1e-10)


def test_a_gram_matrix_in_blocks_is_the_whole_one():
    integrals, A = setting("rbf")[0], rand(190, 2)
    close(integrals.gram(A), integrals.products(A, A), 1e-12)
