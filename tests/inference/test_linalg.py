import pytest
import torch

from botorch_levelset.inference.linalg import JITTER, corrected, noisy_cholesky, steady_cholesky
from tests.helpers import close, randn, tensor


def matrix(correlation):
    return tensor([[4.0, 6 * correlation], [6 * correlation, 9.0]])


def added(root, covariance):
    return (root @ root.mT - covariance).diagonal(0, -2, -1)


def test_the_noise_has_a_floor_in_proportion_to_the_variance():
    found = added(noisy_cholesky(matrix(0.3), tensor([0.7, 0.0])), matrix(0.3))
    close(found[0], 0.7)
    close(found[1], 9 * JITTER, 1e-3)


def test_the_floor_rises_by_tens_until_it_works():
    K = matrix(1 + 3e-7)
    close(added(noisy_cholesky(K, tensor([0, 0])), K), [4e-6, 9e-6], 1e-6)


def test_only_a_matrix_that_fails_gets_the_ample_jitter():
    K = torch.stack([matrix(0.3), matrix(1.0001)])
    close(added(steady_cholesky(K, tensor(2e-6)), K), [[0, 0], [0.006, 0.011]], 1e-5)


@pytest.mark.parametrize("ratio", [1.7, 0.6, 0.2, -0.8])
def test_the_correction_is_the_bfgs_update_and_at_most_halves_the_curvature(ratio):
    root, step, other = randn(3, 3), randn(3, 1, seed=1), randn(3, 1, seed=2)
    B, identity = root @ root.T + tensor(torch.eye(3)), tensor(torch.eye(3))
    other = other - step * (step.T @ other) / (step.T @ step)
    fall = ratio * B @ step + other
    found = corrected(B[None], step[None], fall[None])[0]
    if ratio < 0.5:  # Go from the expected fall towards this one, until half the curvature is left.
        fall = 0.5 * B @ step + other * 0.5 / (1 - ratio)
    turn = identity - step @ fall.T / (step.T @ fall)
    close(found.inverse(), turn @ B.inverse() @ turn.T + step @ step.T / (step.T @ fall))


def test_a_step_of_nothing_leaves_the_curvature_alone():
    nothing = tensor([[[0], [0]]])
    close(corrected(matrix(0.3)[None], nothing, nothing)[0], matrix(0.3))
