"""The evidence that a fit to the bulk of the noise has lost its mean."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from botorch_levelset.inference.links import Links
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models.auto import skew
from tests.helpers import close, line, rand, randn, tensor


def chance_of_uneven_odds(above, below, prior):
    uneven = integrate.quad(lambda p: p**above * (1 - p) ** below, 0, 1)[0]
    return prior * uneven / (prior * uneven + (1 - prior) / 2 ** (above + below))


def state_of(U, residuals, **more):
    kinds = SimpleNamespace(is_heavy=tensor([[1]]).bool(), is_exact=tensor([[0]]).bool())
    groups = Replicates.find(U)
    runs = SimpleNamespace(U=U[groups.first_row], groups=groups, noises=kinds, **more)
    return SimpleNamespace(runs=runs, residuals=residuals.view(1, -1))


def test_mild_skew_is_found_though_it_changes_sides():
    U = rand(40, 2).repeat(30, 1)
    law = stats.gamma(4, scale=0.5)
    noise = tensor(law.rvs(len(U), random_state=0) - law.median()) * (9 * U[:, 0]).sin().sign()
    assert skew.chance_of_skew(state_of(U, noise), tensor([[0.7] * 40])) > 0.99


@pytest.mark.parametrize(("high", "low"), [(7, 0), (1, 10), (2, 1)])
def test_outliers_all_over_are_counted_by_their_side(high, low, monkeypatch):
    """An outlier counts fully from 3.5 scales on, by a half at 2.5, and not at all within 1.5."""
    monkeypatch.setattr(skew, "log_factor_of_a_lean", lambda *_: tensor([-99.0]))
    residuals = tensor([0.0] * 60)
    residuals[::4] = 3 * tensor([4] * high + [-3.5] * low + [2.5, -1.4] + [0] * (13 - high - low))
    found = skew.chance_of_skew(state_of(line(60), residuals), tensor([[9.0] * 60]))
    expected = (chance_of_uneven_odds(high + 0.5, low, 0.1) - 0.2) / 0.8
    close(found, [max(expected, 1e-9)], 1e-5)


def test_outliers_nearby_count_by_their_distance(monkeypatch):
    monkeypatch.setattr(skew, "log_factor_of_a_lean", lambda *_: tensor([-99.0]))
    U = tensor([[0.2, 0.3]] * 18 + [[0.5, 0.8]] * 18)
    residuals = tensor([4] * 14 + [0] * 4 + [-4] * 9 + [0] * 9)
    near = stats.norm.pdf(np.hypot(0.3, 0.5) / (0.2 * 2**0.5)) / stats.norm.pdf(0)
    expected = (chance_of_uneven_odds(14, 9 * near, 0.03) - 0.2) / 0.8
    close(skew.chance_of_skew(state_of(U, residuals), tensor([[1.0, 1.0]])), [expected], 1e-5)


@pytest.mark.parametrize(("factor", "chance"), [(9, 0.5), (81, 0.9)])
def test_a_lean_has_prior_odds_of_one_to_nine(factor, chance, monkeypatch):
    monkeypatch.setattr(skew, "log_factor_of_a_lean", lambda *_: tensor([factor]).log())
    found = skew.chance_of_skew(state_of(line(5), 0.1 * randn(5)), tensor([[1.0] * 5]))
    close(found, [(chance - 0.2) / 0.8])


@pytest.mark.parametrize("side", [1, -1])
def test_a_pocket_is_as_rare_by_chance_as_promised(side):
    """Any of 10,000 sites with its two neighbours, on either side, in one data set of 200."""
    edge, z = stats.norm.isf(np.cbrt(1 / 200 / 20_000)), tensor(np.zeros((2, 10_000)))
    z[0, 50:53], z[1, 50:53] = side * (edge + 0.01), side * (edge - 0.01)
    assert skew.in_pockets(line(10_000), z).nonzero().tolist() == [[0, 51]]


@pytest.mark.parametrize(("risen", "missed"), [(0.55, 5), (0.45, 0)])
def test_a_plain_fit_answers_for_extremes_once_it_goes_most_of_the_way_up(risen, missed):
    """Five runs at 27 were foreseen at 1, below the threshold of 3, and one above it, at 4."""
    links = Links.of(tensor([[0.0, 1.0, 1.0, 0.0, 1.0, -torch.inf, torch.inf]]))
    foreseen = links.latent(tensor([1.0] * 5 + [4.0]))
    state = state_of(line(6), foreseen, links=links, latent=links.latent(tensor([27.0] * 6)))
    state.runs.noises.is_heavy, state.f = (
        tensor([[0]]).bool(),
        foreseen.lerp(state.runs.latent, risen),
    )
    outputs = SimpleNamespace(lone_extremes=tensor([12.0] * 6), centre=3.0)
    expected = max((chance_of_uneven_odds(missed, 0, 0.2) - 0.2) / 0.8, 0)
    found = skew.chance_of_rare_events(state, outputs, foreseen)
    assert found.item() == pytest.approx(expected, abs=1e-8)
