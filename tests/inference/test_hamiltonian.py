import math

import pytest
import torch

from botorch_levelset.inference import hamiltonian
from botorch_levelset.inference.hamiltonian import ACCEPTANCE, move
from tests.helpers import close, line, rand, randn, tensor


def test_moves_keep_a_normal_sample_with_more_coordinates_than_particles():
    scales = line(55, 0.2, 3)[:, 0]
    positions, step, variances = start = scales * randn(32, 55), 0.3, []
    for _ in range(30):
        positions, step, _ = move(
            lambda x: (x / scales).square().sum(-1) / -2, positions, step, 2, 10
        )
        variances.append(float((positions / scales).square().mean()))
    assert sum(variances) / 30 == pytest.approx(1, abs=0.03)
    assert abs((positions * start[0] / scales**2).mean()) < 0.1


def test_the_metric_is_the_mean_curvature_shrunk_towards_its_diagonal():
    # The squares add up to 5 and 13. With one more of size one, their means are 1.5 and 3.5,
    # which count once for each of the two coordinates, beside the three slopes.
    S = hamiltonian._metric_root(tensor([[1, 2], [2, -3], [0, 0]]))
    close((S @ S.T).inverse(), tensor([[5 + 2 * 1.5, -4], [-4, 13 + 2 * 3.5]]) / 5)


def test_a_move_in_a_normal_density_is_a_power_of_the_leapfrog_matrix(monkeypatch):
    S, precision = tensor([[0.9, 0.4], [0.0, 0.7]]), tensor([[2.0, 0.5], [0.5, 1.2]])
    start, momentum, uniform = randn(6, 2), randn(6, 2, seed=1), rand(6, 1)
    draws = iter([uniform, tensor([0, 0, 0, 0, 1, 1])])
    monkeypatch.setattr(hamiltonian, "_metric_root", lambda slopes: S)
    monkeypatch.setattr(torch, "randn_like", lambda like: momentum)
    monkeypatch.setattr(torch, "rand_like", lambda like: next(draws))
    moved = move(lambda x: (x @ precision * x).sum(-1) / -2, start, 0.7, 1, 10)

    sizes = 0.7 * tensor(-1).lerp(tensor(0.6), uniform[..., None]).exp()
    kick, drift = tensor(torch.eye(4)).repeat(2, 6, 1, 1)
    kick[:, 2:, :2], drift[:, :2, 2:] = -sizes / 2 * S.T @ precision, sizes * S
    before = torch.cat([start, momentum], -1)[..., None]
    after = (kick @ drift @ kick).matrix_power(10) @ before
    form = torch.block_diag(precision, torch.eye(2).to(S)) / 2
    chance = (before.mT @ form @ before - after.mT @ form @ after).exp().clamp_max(1).mean()
    close(moved.positions, torch.cat([after[:4, :2, 0], start[4:]]))
    close(moved.acceptance, chance)
    close(math.log(moved.step / 0.7), 1.5 * (chance - ACCEPTANCE))


def test_under_a_constant_force_every_move_is_taken_and_the_step_grows():
    moved = move(lambda x: x @ tensor([0.7, -1.3]), randn(5, 2), 0.2, 3, 10)
    close(moved.acceptance, 1)
    close(moved.step, 0.2 * math.exp(3 * 1.5 * 0.3))
