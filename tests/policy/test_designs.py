import numpy as np
import pytest
import torch
from scipy.stats import qmc

from botorch_levelset import maximin_latin_hypercube
from botorch_levelset.policy.designs import latin_hypercube
from tests.helpers import box, tensor


@pytest.mark.parametrize(("d", "n"), [(2, 20), (2, 200), (6, 60)])
def test_maximin_beats_the_best_of_a_thousand_random_hypercubes(d, n):
    U = (maximin_latin_hypercube(5 + 2 * box(d), n, seed=3) - 5) / 2
    assert (n * U).floor().sort(0).values.T.tolist() == [list(range(n))] * d
    sampler = qmc.LatinHypercube(d, rng=0)
    assert torch.pdist(U).min() > max(
        torch.pdist(tensor(sampler.random(n))).min() for _ in range(1000)
    )


@pytest.mark.parametrize(("d", "n"), [(1, 5), (3, 1), (3, 2), (2, 3)])
def test_small_designs(d, n):
    assert maximin_latin_hypercube(box(d), n).unique(dim=0).shape == (n, d)


@pytest.mark.parametrize(("d", "count"), [(2, 20), (4, 25)])
def test_a_level_sets_start_is_as_even_as_scipys_best(d, count):
    U = latin_hypercube(tensor([[0] * d, [1] * d]), count, seed=0).cpu().numpy()
    assert (np.arange(count) == np.sort((count * U).astype(int), axis=0).T).all()
    peer = qmc.LatinHypercube(d, optimization="random-cd", rng=0).random(count)
    assert qmc.discrepancy(U) < 1.1 * qmc.discrepancy(peer)
