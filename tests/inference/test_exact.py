import math

import pytest
import torch
from torch.distributions import MultivariateNormal

from botorch_levelset.inference import exact
from botorch_levelset.inference.linalg import JITTER
from tests.helpers import close, rand, randn, tensor


def problem():
    root = randn(6, 6)
    return root @ root.T, 0.2 + rand(6), randn(6, seed=1), randn(6, 2, seed=2)


def test_universal_kriging_solves_the_bordered_system():
    K, noise, y, H = problem()
    bordered = torch.block_diag(K + noise.diag(), 0 * K[:2, :2])
    bordered[:6, 6:], bordered[6:, :6] = H, H.T
    inverse, solution = bordered.inverse(), exact.solve(K, noise, y, H)
    close(torch.cat([solution.weights, solution.trend]), inverse[:, :6] @ y)
    close(solution.factor.dense(), inverse[:6, :6])
    close(solution.trend_root.T @ solution.trend_root, -inverse[6:, 6:])


@pytest.mark.parametrize("has_trend", [False, True])
def test_the_evidence_and_its_gradients_are_those_of_the_contrasts(has_trend):
    *inputs, H = problem()
    K, noise, y = (each.requires_grad_() for each in inputs)
    C = torch.linalg.svd(H).U[:, 2:] if has_trend else torch.eye(6).to(H)
    A = C.T @ ((K + K.T) / 2 + noise.diag()) @ C
    expected = MultivariateNormal(0 * C[0], A).log_prob(y @ C) - has_trend * (H.T @ H).logdet() / 2
    found = exact.log_evidence(K, noise, y, H if has_trend else None)
    close(found, expected)
    for pair in zip(
        *(torch.autograd.grad(each, inputs) for each in (found, expected)), strict=True
    ):
        close(*pair)


def test_without_noise_the_jitter_scales_with_the_kernel():
    log_variance, y = tensor(math.log(2.5)).requires_grad_(), tensor([0.7, 0.7, 0.7])
    K = log_variance.exp() * tensor(torch.ones(3, 3))
    close(exact.solve(K, 0 * y, y).noise, [2.5 * JITTER] * 3)
    log_det = exact.evidence_terms(K, 0 * y, y)[1]
    close(torch.autograd.grad(log_det, log_variance)[0], 3, 1e-3)


def test_a_huge_trend_leaves_the_evidence_as_it_is():
    K, noise, y, H = problem()
    found = exact.log_evidence(K, noise, y + H @ tensor([3e7, -2e7]), H)
    close(found, exact.log_evidence(K, noise, y, H), 1e-6)
