from dataclasses import replace

import pytest
import torch

from botorch_levelset.inference import newton, vecchia_likelihood
from botorch_levelset.inference.linalg import JITTER
from botorch_levelset.inference.vecchia import FAINT, LINKS, Split
from botorch_levelset.inference.vecchia_likelihood import VecchiaRegressions
from botorch_levelset.kernels.mixed import MixedCovariance, Shape
from botorch_levelset.kernels.profiles import matern32, matern52
from botorch_levelset.utils import neighbours as _neighbours
from tests.helpers import close, data, rand, randn, tensor

SHAPES = [Shape(matern52), Shape(matern32, True)]


def kernel(shape, theta, trend=None):
    length, bend, variance = theta[None, None, :5].tensor_split([2, 4], -1)
    return MixedCovariance([shape], length.exp(), variance.exp(), bend, None, trend)


def plane(U):
    return 0.5 * U.expand(*torch.broadcast_shapes(U.shape[:-2], (1,)), -1, -1)


def test_neighbours_are_the_nearest_earlier_points(monkeypatch):
    X, rows = rand(400, 3), torch.arange(400)
    distances = torch.cdist(X, X).cpu().masked_fill(rows >= rows[:, None], torch.inf)
    least, nearest = distances.topk(10, largest=False)
    nearest = nearest.masked_fill(least.isinf(), -1)
    rough = _neighbours.earlier(X, 10).cpu()
    assert (rough < rows[:, None]).all()
    assert (rough[..., None] == nearest[:, None]).any(-1).double().mean() > 0.95
    monkeypatch.setattr(_neighbours, "SLACK", 0.0)
    assert _neighbours.earlier(X, 10).cpu().equal(nearest)


def test_the_order_goes_from_coarse_to_fine():
    X = rand(1000, 2)
    order = _neighbours.coarse_to_fine(X)
    assert sorted(order.tolist()) == [*range(1000)]
    assert torch.pdist(X[order[:40]]).min() > 3 * torch.pdist(X[:40]).min()


def test_a_sample_of_a_grid_leaves_its_diagonal():
    grid = torch.cartesian_prod(*[tensor(range(200))] * 2)
    some = grid[_neighbours.sampled(grid, 200)]
    assert len(some.unique(dim=0)) == 200
    assert torch.corrcoef(some.T)[0, 1].abs() < 0.25


@pytest.mark.parametrize("shape", SHAPES)
def test_the_slope_is_that_of_the_product_of_conditionals(shape, monkeypatch):
    monkeypatch.setattr(vecchia_likelihood, "NEIGHBOURS", 4)
    (U, Y), theta = data(12), 0.5 * randn(1, 7) - 0.5
    noise, features, blank = 0.1 + rand(1, 12), randn(1, 12, 2, seed=1), 0 * rand(1, 12)
    regressions = VecchiaRegressions([shape], U, True, [plane])
    slope = regressions.slope(theta, newton.Observations(Y.T, noise, features, blank, blank))
    chain = regressions.chain(0, theta)

    def matrix(at):
        return kernel(shape, at, plane)(U, U)[0] + (noise[0] * (features[0] @ at[5:]).exp()).diag()

    A, moves = matrix(theta[0]), torch.autograd.functional.jacobian(matrix, theta[0]).movedim(-1, 0)

    def dense(rows):
        R, each = A[rows][:, rows].inverse(), moves[:, rows][..., rows]
        a, RA = R @ Y[rows, 0], R @ each
        gradient = (a @ each @ a - RA.diagonal(0, 1, 2).sum(-1)) / 2
        return torch.cat([gradient[None], torch.einsum("jab,kba->jk", RA, RA) / 2])

    blocks = [
        block[~missing] for block, missing in zip(chain.blocks, chain.is_missing, strict=True)
    ]
    assert [len(block) for block in blocks] == [1, 2, 3, 4] + [5] * 8
    expected = sum(dense(block) - dense(block[:-1]) for block in blocks)
    close(slope.gradient[0], expected[0], 1e-6)
    close(slope.information[0], expected[1:], 1e-6)


@pytest.mark.parametrize(
    ("sites", "inducing", "neighbours"), [(16, 0, 16), (16, 5, 16), (60, 60, 3)]
)
def test_it_is_exact_if_the_neighbours_or_the_inducing_points_are_all(sites, inducing, neighbours):
    (U, Y), Z, noise = data(sites), rand(7, 2, seed=3), 0.01 + 0.1 * rand(sites, seed=2)
    k = kernel(SHAPES[0], tensor([-1.5, -1, 0.5, 0, 0]), plane)
    given = Split.of(k, U, inducing, 1e-9 * noise).given(Y[:, 0], noise)
    R, cross = (k(U, U)[0] + noise.diag()).inverse(), k(Z, U)[0]
    found = given.at(Z, neighbours)
    close(found.mean, cross @ R @ Y[:, 0], 1e-6)
    close(
        found.left + found.added.square().sum(-1), (k(Z, Z)[0] - cross @ R @ cross.T).diag(), 1e-6
    )
    close(given.solved.weights[0], R @ Y[:, 0], 1e-6)
    close(given.solved.precision[0], R.diag(), 1e-6)


def test_inducing_points_end_where_they_are_lost_in_the_noise():
    U, k = rand(12, 2), kernel(SHAPES[0], tensor([-0.5, 0, 0.5, 0, 0.3]))
    order = Split.of(k, U, 0, 1 + 0 * U[:, 0]).chain.order
    news = torch.linalg.cholesky(k(U[order], U[order])[0]).diag() ** 2
    last = int(news[6:].argmax()) + 6
    above, below = (Split.of(k, U, 12, s * news[last].expand(12) / FAINT) for s in (0.99, 1.01))
    assert below.root.shape[-1] <= last == above.root.shape[-1] - 1


def test_exact_values_get_the_jitter_as_their_noise():
    (U, Y), k = data(5), kernel(SHAPES[0], tensor([-1.5, -1, 0.5, 0, 0.3]))
    given = Split.of(k, U, 2, 0 * Y[:, 0]).given(Y[:, 0], 0 * Y[:, 0])
    close(given.noise, JITTER * k(U, U)[0].diag())


def test_links_that_claim_too_much_leave_a_site_a_quarter_of_its_least_doubt():
    (U, Y), k = data(10), kernel(SHAPES[0], tensor([-0.5, 0, 0.5, 0, 0.3]))
    noise = tensor([0.02, 30] * 5) * (1 + rand(10))
    given = Split.of(k, U, 0, noise).given(Y[:, 0], noise)
    boastful = replace(given, B=given.B * tensor([1e6] * LINKS + [1]))
    order = given.split.chain.order
    A = (k(U, U)[0] + noise.diag())[order][:, order]
    doubt = torch.linalg.cholesky(A).diag() ** 2 - noise[order]
    expected = doubt.minimum(noise[order] / LINKS) / 4
    assert 1 < (doubt < noise[order] / LINKS).sum() < 9
    # The last site is no other's link.
    close((boastful.solved.left_out[1][0, order] / expected)[:-1], [1] * 9)


def test_inputs_and_values_of_zero_are_like_any_others():
    U, k = rand(5, 2) * tensor([0, 1]), kernel(SHAPES[0], tensor([-1.5, -1, 0.5, 0, 0.3]))
    solved = Split.of(k, U, 2, 0.1 + U[:, 1]).given(U[:, 0], 0.1 + U[:, 1]).solved
    close(solved.precision[0], (k(U, U)[0] + (0.1 + U[:, 1]).diag()).inverse().diag())
