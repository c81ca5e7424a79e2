"""The evidence for skewed noise, against a cell-by-cell reference and on symmetric noise."""

import numpy as np
import pytest
from scipy import stats

from botorch_levelset.inference.lean import log_factor_of_a_lean, student_t_leans
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.utils.neighbours import nested_cells
from tests.helpers import array, close, line, rand, randn, tensor


def factor(U, groups, scaled):
    return log_factor_of_a_lean(U, groups, student_t_leans(scaled, 3.5))


def test_cells_halve_the_space_down_to_single_sites():
    X = rand(16, 2) * tensor([1, 100])
    cells = nested_cells(X)
    assert [len(level.unique()) for level in cells] == [1, 2, 4, 8, 16]
    assert (cells[1] == (X[:, 1] > X[:, 1].median())).all()
    assert (cells[1:] // 2 == cells[:-1]).all()
    assert len(nested_cells(rand(11, 3))[-1].unique()) == 11


def test_the_factor_for_a_lean_is_a_ratio_of_normal_densities_in_each_cell():
    U, e = line(4), array((2 * randn(20) + 0.5) * line(20, 0.1, 2)[:, 0])
    pull = -(stats.t.logpdf(e + 1e-6, 3.5) - stats.t.logpdf(e - 1e-6, 3.5))[:, None]
    lean = e.clip(-4, 4) - pull @ np.linalg.lstsq(pull, e.clip(-4, 4), rcond=None)[0]
    ratios = []
    for count in (1, 2, 4):
        cells = lean.reshape(count, -1)
        size = np.linalg.norm(cells, axis=1).clip(np.linalg.norm(lean) / (2 * count) ** 0.5)
        z, wide = cells.sum(1) / size, (1 + 20 / count / 16) ** 0.5
        ratios.append(np.prod(stats.norm.pdf(z, scale=wide) / stats.norm.pdf(z)))
    found = factor(U, Replicates.find(U.repeat_interleave(5, 0)), tensor(e)[None])
    close(found.exp(), [np.mean(ratios)], 1e-6)


@pytest.mark.parametrize("law", [stats.norm(), stats.t(3), stats.cauchy(), stats.uniform(-1, 2)])
@pytest.mark.parametrize("replicates", [1, 20])
def test_symmetric_noise_seldom_seems_to_lean(law, replicates):
    U = rand(400 // replicates, 2)
    noise = tensor(law.rvs((200, 400), random_state=0))
    factors = factor(U, Replicates.find(U.repeat(replicates, 1)), noise).exp()
    assert (factors > 9).double().mean() < 0.03  # That would make the odds even.


def test_a_region_without_noise_does_not_lean():
    U = line(30).repeat(20, 1)
    errors = 0.05 * randn(30).repeat(20)
    residuals = errors + tensor(stats.t(2).rvs(600, random_state=0)) * (U[:, 0] > 0.3)
    assert factor(line(30), Replicates.find(U), residuals[None]) < 1
