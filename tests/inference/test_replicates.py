import pytest
import torch

from botorch_levelset.inference.replicates import Averages, Replicates
from tests.helpers import close, rand, tensor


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
