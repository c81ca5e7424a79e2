import pytest

from botorch_levelset.inference.hamiltonian import move
from tests.helpers import line, randn


def test_moves_keep_a_normal_sample_with_more_coordinates_than_particles():
    scales = line(55, 0.2, 3)[:, 0]
    positions, step, variances = start = scales * randn(32, 55), 0.3, []
    for _ in range(30):
        positions, step, _ = move(lambda x: (x / scales).square().sum(-1) / -2, positions, step, 2)
        variances.append(float((positions / scales).square().mean()))
    assert sum(variances) / 30 == pytest.approx(1, abs=0.03)
    assert abs((positions * start[0] / scales**2).mean()) < 0.1
