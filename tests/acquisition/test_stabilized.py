import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from scipy.spatial import KDTree

from botorch_levelset.acquisition import GammaStabilized, fill_distance, tMSE
from botorch_levelset.models import KrigingGP
from tests.helpers import LEVEL, array, box, close, data, line, rand


@pytest.mark.parametrize(
    ("d", "n", "steps"), [(1, 30, 20_001), (2, 10, 701), (2, 200, 701), (3, 40, 81)]
)
def test_fill_distance_matches_a_fine_grid(d, n, steps):
    X, grid = rand(n, d), torch.cartesian_prod(*[line(steps)[:, 0]] * d).view(-1, d)
    expected = np.max(KDTree(array(X)).query(array(grid))[0])
    close(fill_distance(3 + 7 * X, 3 + 7 * box(d)), expected, 0.02)


@pytest.mark.parametrize("sequential", [False, True])
def test_the_optimiser_keeps_the_rule(sequential):
    X, Y = data(30)
    criterion = tMSE(KrigingGP(X, Y), LEVEL)
    acqf, search = GammaStabilized(criterion, box(), 0.5), {"num_restarts": 8, "raw_samples": 512}

    def least_room(acqf):
        batch, _ = optimize_acqf(acqf, box(), q=3, sequential=sequential, **search)
        room = min(torch.cdist(batch, X).min(), torch.pdist(batch).min())
        return room / fill_distance(torch.cat([X, batch[:2]]) if sequential else X, box())

    assert least_room(criterion) < 0.5 <= least_room(acqf)
    assert torch.equal(acqf(acqf.largest_gap), criterion(acqf.largest_gap))
    with pytest.raises(ValueError, match="gamma must be strictly between"):
        GammaStabilized(criterion, box(), 1.5)
