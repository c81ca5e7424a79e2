import pytest
import torch

from botorch_levelset.inference.factor import MAX_WIDENING, Factor, Solution, factor_sites
from botorch_levelset.inference.linalg import noisy_cholesky
from tests.helpers import close, rand, randn, tensor


def gram(seed):
    X = rand(12, 2, seed=seed)
    return (-8 * torch.cdist(X, X) ** 2).exp()


@pytest.mark.parametrize("seed", range(5))
def test_signed_precisions_match_an_lu_solve(seed):
    K, W = gram(seed), 1 + 5 * rand(12, seed=seed + 9)
    W[:3] = tensor([-0.3, -0.1, 0.0])
    factor, log_det = factor_sites(K, W)
    system = torch.eye(12).to(K) + W[:, None] * K
    close(factor.dense(), torch.linalg.solve(system, W.diag()))
    close(log_det, system.logdet())
    close(factor.explained(K), (K @ factor.dense() @ K).diagonal())


def test_widening_is_capped_where_the_posterior_is_flat():
    factor, log_det = factor_sites(tensor([[1.0]]), tensor([-1.0]))
    close(1 - factor.explained(tensor([[1.0]])), [MAX_WIDENING])
    assert log_det.isfinite()


def test_singular_matrix_gets_little_jitter():
    K = tensor(torch.ones(50, 50))
    root = noisy_cholesky(K, tensor(torch.zeros(50)))
    close(root @ root.T, K, 1e-9)


def test_the_cap_leaves_other_directions_alone():
    K = tensor(torch.eye(2))
    close(1 - factor_sites(K, tensor([-3.0, -0.8]))[0].explained(K)[1], 5.0)


def test_a_solution_gives_the_moments_that_its_parts_stand_for():
    A, C, T = gram(0) + rand(12).diag(), randn(2, 12), randn(2, 2, seed=1)
    weights, trend, k, h = randn(12, seed=2), randn(2, seed=3), randn(3, 12, seed=4), rand(3, 2)
    factor = Factor(torch.linalg.cholesky(A), C)
    close(factor.solve(weights), (A.inverse() - C.T @ C) @ weights)
    mean, removed, added = Solution(factor, weights, trend, T).moments(k, h)
    rows = torch.cat([k, h], -1)
    close(mean, rows @ torch.cat([weights, trend]))
    close(removed @ removed.T, k @ A.inverse() @ k.T)
    close(added, rows @ torch.cat([C, -T], -1).T)


@pytest.mark.parametrize("depth", [0.2, 0.65, 0.85, 3.0])
def test_the_posterior_is_the_prior_widened_by_at_most_the_cap_in_each_direction(depth):
    K, W = tensor([[1.0, 0.3, 0.2], [0.3, 0.7, 0.1], [0.2, 0.1, 1.6]]), -tensor([depth, 0.7, 0.15])
    root = torch.linalg.cholesky(K)
    precisions = torch.linalg.eigvalsh(root.T @ (K.inverse() + W.diag()) @ root)
    factor, log_det = factor_sites(K, W)
    posterior = root.inverse() @ (K - K @ factor.dense() @ K) @ root.inverse().T
    expected = precisions.clamp_min(1 / MAX_WIDENING)
    close(torch.linalg.eigvalsh(posterior.inverse()), expected)
    close(log_det, expected.log().sum())
    assert factor.capped == bool(precisions[0] < 1 / MAX_WIDENING)
