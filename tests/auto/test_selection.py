"""Which candidates meet on how many sites, with scores that are handed out in place of fits."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from botorch_levelset.auto import selection
from botorch_levelset.auto.kernels import KERNELS
from botorch_levelset.auto.table import priors_of
from tests.auto.given import candidate, outputs
from tests.helpers import close, rand, randn, tensor

MERITS = {"squared exponential": 9, "Matérn 3/2": 8, "product Matérn 3/2": 7, "constant": 4}


@pytest.fixture
def rounds(monkeypatch):
    """Every fit that is asked for. A candidate scores the merits of its parts."""
    seen = []

    def fitted(start, y, *_, **__):
        seen.append(SimpleNamespace(start=start, candidates=start.candidates, sites=len(y.U)))
        merits = [sum(MERITS.get(part, 0) for part in each) for each in start.candidates]
        return replace(start, score=tensor(merits))

    monkeypatch.setattr(selection, "fitted", fitted)
    return seen


def runs(n, d=2, **options):
    return outputs(randn(n), X=rand(n, d), **options)


def fits(y, candidates, scores, shrink=1):
    return replace(selection._fresh(candidates, y, shrink), score=tensor(scores))


def shrinkage(found, y):
    """How many times shorter the last fit's lengthscales are than its prior's."""
    centre = priors_of(found.candidates[-1:], y).centre[0]
    return (centre - found.theta[-1])[: y.U.shape[-1]].exp()


def test_flat_outputs_get_detail_as_fine_as_the_runs_spacing():
    y = outputs([2.5] * 27, X=rand(27, 3))
    close(shrinkage(selection.select(y, None, True, False), y), [3.0] * 3)


@pytest.mark.parametrize(("n", "degrees"), [(5, {0}), (6, {0, 1}), (8, {0, 1}), (9, {0, 1, 2})])
def test_a_trend_competes_with_three_runs_to_spare(n, degrees, rounds):
    selection._screened(runs(n, 3), None)
    assert {KERNELS[each.kernel].shape.trend for each in rounds[0].candidates} == degrees


def test_a_link_that_is_alive_meets_every_kernel_and_both_rounds_count(rounds):
    y = runs(12)
    alive = fits(y, [candidate("double asinh", "none")], [50.0])
    found = selection._screened(y, alive)
    assert candidate("double asinh", "none", "Matérn 3/2") in rounds[1].candidates
    assert found.candidates == rounds[0].candidates + rounds[1].candidates


@pytest.mark.parametrize(("d", "are_labels", "sites"), [(2, 0, 200), (2, 1, 600), (100, 0, 230)])
def test_the_table_is_screened_on_more_sites_for_labels_or_many_inputs(
    d, are_labels, sites, rounds
):
    y = runs(700, d)
    selection._rivals(replace(y, y=(y.y > 0).double()) if are_labels else y, None)
    assert [each.sites for each in rounds] == [sites] * 2


@pytest.mark.parametrize(("n", "competes"), [(2236, True), (2237, False)])
def test_a_product_kernel_competes_below_a_hundred_million_entries(n, competes, rounds):
    selection._rivals(runs(n, 20), None)
    assert any(KERNELS[each.kernel].shape.is_product for each in rounds[1].candidates) == competes


def test_many_sites_bring_the_best_kernels_and_noises_and_the_leader_together_again(
    rounds, monkeypatch
):
    y, leader = runs(1600), candidate("asinh", "none", scale="bent")
    screened = [candidate("asinh", kernel=name) for name in [*KERNELS][:4]]
    screened += [candidate(noise="Student-t"), candidate(noise="input-dependent")]
    monkeypatch.setattr(selection, "_screened", lambda *_: fits(y, screened, [9, 8, 7, 6, 5, 4]))
    selection._rivals(y, fits(y, [leader], [0.0]))
    smooth, wiggly = candidate(kernel="squared exponential"), candidate("asinh")
    assert rounds[-1].candidates == [*screened[:3], screened[4], smooth, leader, wiggly]
    close(shrinkage(rounds[-1].start, y), [40 / 3] * 2)  # three times the spacing


@pytest.mark.parametrize(("behind", "is_kept"), [(3.9, True), (4.1, False)])
def test_a_law_that_is_not_ruled_out_keeps_a_place_among_better_kernels(behind, is_kept):
    kinds = [*(candidate(kernel=name) for name in [*KERNELS][:4]), candidate(noise="skewed")]
    kept = selection._varied(fits(runs(9), kinds, [0, -0.1, -0.2, -0.3, -behind]), 4).candidates
    assert set(kept) == {*kinds[:3], kinds[4 if is_kept else 3]}


def test_exact_candidates_get_a_noisy_twin_with_the_leaders_kernel():
    y = runs(9)
    exact = fits(y, [candidate("asinh", "none", "Matérn 3/2")], [0.0], shrink=3)
    found = selection._with_a_noisy_twin(exact, y)
    assert found.candidates == [candidate("asinh", "constant", "Matérn 3/2"), *exact.candidates]
    close(found.theta[0, :5], exact.theta[0, :5])


@pytest.mark.parametrize(("n", "new", "old"), [(100, 4, 3), (700, 4, 3), (1100, 1, 1)])
def test_newcomers_and_those_alive_share_the_places_that_memory_allows(
    n, new, old, rounds, monkeypatch
):
    y = runs(n)
    screened, alive = (
        fits(y, [candidate(link, kernel=name) for name in [*KERNELS][:6]], [6, 5, 4, 3, 2, 1])
        for link in ("identity", "asinh")
    )
    monkeypatch.setattr(selection, "_rivals", lambda *_: screened)
    selection.select(y, alive, True, False)
    assert set(rounds[0].candidates) == {*screened.candidates[:new], *alive.candidates[:old]}


def test_a_candidate_eight_nats_behind_is_dropped(monkeypatch):
    y, kinds = runs(9), [candidate(kernel=name) for name in [*KERNELS][:4]]
    scores = tensor([-20, -20.5, -27.9, -28.1])
    monkeypatch.setattr(selection, "fitted", lambda start, *_: replace(start, score=scores))
    found = selection.select(y, fits(y, kinds, [0.0] * 4), False, False)
    assert found.candidates == kinds[:3]
    close(found.score.softmax(0), scores[:3].softmax(0))
    assert found.bias.tolist() == [0] * 3
