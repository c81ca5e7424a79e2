import pytest
import torch

from botorch_levelset.inference.factor import MAX_WIDENING, factor_sites
from botorch_levelset.inference.linalg import noisy_cholesky
from tests.helpers import close, rand, tensor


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
