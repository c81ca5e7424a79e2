import pytest
import torch

from botorch_levelset.inference import ep, exact
from tests.helpers import close, line, randn, tensor


@pytest.mark.parametrize("slack", [1.0, 1e-12])
def test_moments_and_evidence_match_importance_sampling(slack):
    X = line(4)
    K, mean = 2 * (-3 * torch.cdist(X, X) ** 2).exp(), tensor([0.3, -0.5, 0.0, 0.2])
    counts = tensor([[3, 1, 0, 0], [1, 0, 0, 4]] if slack == 1 else [[1, 1, 0, 0], [0, 0, 0, 1]])
    sites = ep.fit_sites(K, mean, counts, tensor(slack))
    assert sites.converged

    f = mean + randn(400_000, 4) @ torch.linalg.cholesky(K).T
    log_weights = sum(
        torch.special.log_ndtr(s * f / slack**0.5) @ c for s, c in zip((1, -1), counts, strict=True)
    )
    weights = log_weights.softmax(0)
    solution = exact.solve(K, sites.noise, sites.y - mean)
    close(mean + K @ solution.weights, weights @ f, 0.02)
    close(K - K @ solution.factor.dense() @ K, f.T.cov(aweights=weights), 0.07)
    evidence = exact.log_evidence(K, sites.noise, sites.y - mean) + sites.log_constant
    close(evidence, log_weights.exp().mean().log(), 0.01)


def test_many_equal_observations_are_iterated_to_the_end():
    K, f = tensor([[4.0]]), line(20_001, 0, 20)[:, 0]
    sites = ep.fit_sites(K, tensor([0.0]), tensor([[1e5], [0.0]]), tensor(1.0))
    weights = (1e5 * torch.special.log_ndtr(f) - f**2 / 8).softmax(0)
    close(4 * sites.y / (4 + sites.noise), [weights @ f], 0.03)
