import math
from dataclasses import replace
from types import SimpleNamespace

import pytest

from botorch_levelset.acquisition.box.expansion import Expansion
from botorch_levelset.acquisition.box.resolution import GROWTH, Resolution
from botorch_levelset.acquisition.box.sine_gram import SineGram
from tests.acquisition.quadrature import bounds
from tests.belief.by_hand import bell, kriging
from tests.helpers import close, tensor


def test_the_start_follows_the_distance_at_which_the_correlation_halves():
    """Distances are found on a grid with steps of 12%."""
    start = Resolution.coarse(Expansion.of(kriging()[0], bounds()))
    half = tensor([0.35, 0.6]) * math.log(4) ** 0.5
    close(start.padding / half, [1.5 * 1.06] * 2, 0.07)
    close(start.padding * start.cutoff, [6.0, 6.0])


def test_the_padding_outlasts_a_correlation_that_lingers():
    def kernel(A, B):
        return 3 * bell(A, B, 0.01) + bell(A, B, 0.8)

    belief = kriging()[0]
    belief = replace(belief, prior=replace(belief.prior, covariance=kernel))
    twentieth = 0.8 * math.log(25) ** 0.5
    close(Resolution.coarse(Expansion.of(belief, bounds())).padding, [0.53 * twentieth] * 2, 0.07)


def test_the_sines_cover_the_box_and_the_sites_and_just_reach_the_cutoff():
    expansion = SimpleNamespace(box=tensor([[1, 2], [4, 3]]), sites=tensor([[2, 0.5], [3, 2.2]]))
    m, L = Resolution(tensor([0.6, 0.3]), tensor([7.0, 11.0])).size(expansion)
    close(L, [2.1 / 1.5, 2.3 / 0.5])
    assert m == [10, 17]  # 4.2 and 4.6 hold 9.4 and 16.1 half periods.


def test_a_knob_is_turned_up_alone():
    finer = Resolution(tensor([0.6]), tensor([7.0])).turned_up("cutoff")
    close([finer.padding.item(), finer.cutoff.item()], [0.6, GROWTH * 7])


def turns_taken(values, monkeypatch, tolerance=1e-9, floor=0.0, sines=9):
    """Refine a series whose criterion takes those values as the cutoff is turned up."""

    def turns(resolution):
        return round(math.log(resolution.cutoff, GROWTH))

    def gram(_, m, resolution):
        value = values[min(turns(resolution), len(values) - 1)]
        return SimpleNamespace(of_terms=lambda _: tensor([[[value]]]))

    monkeypatch.setattr(Resolution, "size", lambda self, _: ([sines], self))
    monkeypatch.setattr(SineGram, "of", gram)
    expansion = SimpleNamespace(belief=kriging()[0], coefficients=lambda _: None)
    belief = SimpleNamespace(resolution=floor)
    probes = SimpleNamespace(points=None, root=tensor([[[1.0]]]), belief=belief)
    return turns(Resolution(1.0, 1.0).refined(expansion, probes, tolerance)[0])


@pytest.mark.parametrize(("last", "turns"), [(0.045, 1), (0.055, 2)])
def test_refining_ends_once_a_turn_changes_a_quarter_of_the_tolerance(last, turns, monkeypatch):
    assert turns_taken([3.0, 5.0, 5.0 + last], monkeypatch, tolerance=0.04) == turns


@pytest.mark.parametrize(("floor", "turns"), [(0.031, 0), (0.029, 1)])
def test_a_criterion_below_a_hundred_jitters_gets_no_huge_series(floor, turns, monkeypatch):
    assert turns_taken([3.0, 5.0], monkeypatch, floor=floor, sines=5000) == turns


@pytest.mark.parametrize(("last", "turns"), [(0.45, 1), (0.55, 2)])
def test_a_small_change_that_has_grown_is_taken_for_rounding(last, turns, monkeypatch):
    assert turns_taken([4.9, 5.0, 5.0 + last], monkeypatch, floor=1.0) == turns
