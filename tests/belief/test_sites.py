from dataclasses import replace

import pytest
import torch

from botorch_levelset.inference.linalg import JITTER
from botorch_levelset.kernels.trend import LinearBasis
from tests.belief.by_hand import bell, conditioned, each, kriging, particles
from tests.helpers import close, rand, randn, tensor


@pytest.mark.parametrize("has_trend", [False, True])
def test_it_is_the_solution_of_the_kriging_equations_in_the_users_units(has_trend):
    basis = LinearBasis(tensor([0.2, 0.7])) if has_trend else None
    (belief, runs), Z = kriging(basis, mean=lambda u: u[..., 0].square()), rand(4, 2)

    def kernel(A, B):
        return 1.4 * bell(A, B, tensor([0.35 * 1.3, 0.6 * 0.8]))

    A, cross, y = kernel(runs.X, runs.X) + runs.noise.diag(), kernel(runs.X, Z), runs.y
    if has_trend:  # Lagrange multipliers keep the weights unbiased.
        H = basis(runs.X)
        A = torch.cat([torch.cat([A, H], 1), torch.cat([H.T, H.new_zeros(3, 3)], 1)])
        cross, y = torch.cat([cross, basis(Z).T]), torch.cat([y, y.new_zeros(3)])
    weights, points = torch.linalg.solve(A, cross), belief.at(Z)
    covariance = 1.7**2 * (kernel(Z, Z) - cross.T @ weights)
    close(points.mean, 0.6 + 1.7 * (y @ weights + ((Z[:, 0] + 0.2) / 1.3).square()))
    close(points.variance, covariance.diag())
    close(belief.covariance(belief.at(Z[:1]), points), covariance[:1])


def test_the_resolution_is_the_jitter_in_the_users_units():
    close(kriging()[0].resolution, JITTER * 1.4 * 1.7**2)


def test_the_width_counts_the_features_of_one_point():
    belief = particles()[0]
    assert belief.width == belief.at(rand(1, 1, 2)).cache.removed.numel()


def test_given_sites_and_carried_points_are_as_if_all_had_been_known_from_the_start():
    (belief, runs), scale = particles(), each(1.6, 0.7)
    belief, new, Z = replace(belief, variance_scale=scale), rand(2, 2, seed=1), rand(4, 2)
    y, noise = randn(2, 2), 0.1 + rand(2, 2, seed=2)
    every = torch.cat([runs.X, new]), torch.cat([runs.y, y], 1), torch.cat([runs.noise, noise], 1)
    mean, covariance = conditioned(runs.kernel, *every, Z)
    given = belief.given(belief.at(new[None]), y, noise)
    for points in (given.at(Z[None]), given.carried(belief.at(Z[None]))):
        close(points.mean, mean)
        close(points.variance, scale * covariance.diagonal(0, 1, 2))
        close(given.covariance(points, points), scale[..., None] * covariance)


def test_an_exact_site_that_is_given_has_the_jitter_for_its_noise():
    belief = particles()[0]
    given = belief.given(belief.at(rand(1, 1, 2)), each(0.3, 0.5), each(0.0, 0.0))
    close(given.solution.noise[:, -1], [1.4 * JITTER, 0.7 * JITTER])
