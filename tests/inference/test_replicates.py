import pytest
import torch
from torch.distributions import Normal

from botorch_levelset.inference.replicates import Averages, Replicates
from tests.helpers import close, rand, randn, tensor


@pytest.mark.parametrize("seed", range(5))
def test_rows_share_a_site_exactly_when_they_are_equal(seed):
    X = (3 * rand(40, 3, seed=seed)).floor()
    site = Replicates.find(X).site
    assert torch.equal(site[:, None] == site, (X[:, None] == X).all(-1))


def test_an_exact_row_overrides_noisy_ones():
    replicates = Replicates.find(tensor([[0.0], [0.0], [1.0], [1.0]]))
    averages = Averages.of(replicates, tensor([1.0, 5.0, 2.0, 6.0]), tensor([0.0, 1.0, 1.0, 3.0]))
    close(averages.mean, [1.0, 3.0])
    close(averages.variance, [0.0, 0.75])


def test_the_last_rows_can_be_kept_apart():
    X = tensor([[3, 1], [3, 2], [3, 1], [3, 2], [3, 1], [3, 1], [3, 2]])
    assert Replicates.find(X, keep_apart=2).site.tolist() == [0, 1, 0, 1, 0, 2, 3]


def test_blocks_follow_the_order_of_the_rows_and_the_last_takes_the_rest():
    replicates = Replicates.find(tensor([0, 1, 0, 2, 1, 0, 1, 0, 1, 0, 1, 1])[:, None])
    assert replicates.in_blocks(2).site.tolist() == [0, 1, 0, 2, 1, 3, 4, 3, 4, 3, 5, 5]
    close(replicates.mean(tensor(range(12))), [23 / 5, 40 / 6, 3])


def test_the_averages_and_the_scatter_have_the_density_of_the_rows():
    site, y, v, f = [0, 1, 0, 2, 0, 2], randn(6), 0.3 + rand(6), randn(3, seed=1)
    averages = Averages.of(Replicates.find(tensor(site)[:, None]), y, v)
    found = Normal(f, (0.7 * averages.variance).sqrt()).log_prob(averages.mean).sum()
    expected = Normal(f[site], (0.7 * v).sqrt()).log_prob(y).sum()
    close(found + averages.log_scatter_density(tensor(0.7)), expected)


def test_noisy_rows_beside_an_exact_one_scatter_about_it():
    y, v = tensor([0.4, 1.5, -0.2, 0.4]), tensor([0, 0.6, 1.7, 0])
    averages = Averages.of(Replicates.find(0 * rand(4, 1)), y, v)
    expected = Normal(y[0], (0.7 * v[1:3]).sqrt()).log_prob(y[1:3]).sum()
    close(averages.log_scatter_density(tensor(0.7)), expected)
