import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from scipy.spatial import KDTree

from botorch_levelset.acquisition import MSE, GammaStabilized, fill_distance, tMSE
from botorch_levelset.acquisition.stabilized import MARGIN
from botorch_levelset.integration import Box
from botorch_levelset.models import KrigingGP
from tests.belief.by_hand import Holder, Stated, each
from tests.helpers import LEVEL, array, box, close, data, line, rand, tensor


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


def test_the_search_closes_in_on_the_centre_of_the_largest_empty_circle():
    # That is the circle through the three inner points: the others keep the faces near.
    turns = tensor([0.3, 2.5, 4.4])
    ring = tensor([0.52, 0.47]) + 0.3 * torch.stack([turns.cos(), turns.sin()], dim=-1)
    grid = torch.cartesian_prod(*[line(6)[:, 0]] * 2)
    X = torch.cat([ring, grid[(grid - tensor([0.52, 0.47])).norm(dim=-1) > 0.31]])
    close(fill_distance(X, box()), 0.3, 1e-3)


def test_a_batch_loses_the_share_of_the_radius_by_which_each_point_intrudes():
    class Even(Stated):
        def std(self, X):
            return each(0.5, 0.5) + 0 * X[..., 0]

    corners = tensor([[0, 0], [0, 1], [1, 0], [1, 1]])
    acqf = GammaStabilized(MSE(Holder(Even.of(train_X=corners))), box(), 0.4)
    close(acqf.radius, 0.4 * 0.5**0.5, 2e-3)
    height, r = tensor(0.25).log(), float(acqf.radius)
    close(acqf(tensor([[1.001 * r, 0]]))[0], height)
    close(acqf(tensor([[r, 0]]))[0], height - 1 - MARGIN, 1e-10)
    close(acqf(tensor([[0.7 * r, 0], [0.5, 0.5], [0.5, 0.5 + 0.2 * r]]))[0], height - 2.1, 1e-5)


def test_the_search_outnumbers_the_runs_and_then_tries_all_round_its_best_point(monkeypatch):
    seen, from_unit = [], Box.from_unit
    monkeypatch.setattr(Box, "from_unit", lambda box, U: seen.append(U) or from_unit(box, U))
    fill_distance(torch.cat([line(150, 0, 0.3), line(150, 0.7, 1)]), box(1))
    assert len(seen[0]) == 8 * 300
    steps = seen[1][:32, 0] - seen[1][0, 0]
    close(torch.stack(steps.aminmax()), [-0.7 * 0.2, 0.7 * 0.2], 0.15)
