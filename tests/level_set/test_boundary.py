"""Crossings and contours."""

import math

import pytest
import torch
from scipy import stats

from botorch_levelset import Categorical, LevelSet, Range, Study, UnresolvedWarning, fit_model
from botorch_levelset.models import KrigingGP
from botorch_levelset.targets import target_of
from tests.helpers import box, close, line, moments, rand, randn, tensor
from tests.level_set.stated import StatedModel, stated


def exact(X, function, threshold, **options):
    Y = function(X)[:, None]
    return LevelSet(fit_model(KrigingGP(X, Y, 0 * Y)), threshold, box(X.shape[-1]), **options)


def test_several_crossings_or_none():
    found = exact(line(25), lambda X: (12 * X[:, 0]).sin(), 0.5).crossings(0)
    truths = [(a + 2 * math.pi * k) / 12 for k in (0, 1) for a in (math.pi / 6, 5 * math.pi / 6)]
    assert [each.enters for each in found] == [True, False, True, False]
    assert all(c.lower < t < c.upper < c.lower + 0.01 for c, t in zip(found, truths, strict=True))
    assert exact(line(25), lambda X: (12 * X[:, 0]).sin(), 2).crossings("x0") == []


@pytest.mark.parametrize("sign", [1, -1])
def test_the_interval_is_that_of_the_roots_of_posterior_draws(sign):
    X, grid = line(15), line(300)
    model = fit_model(KrigingGP(X, sign * (3 * X - 1.2) + 0.2 * randn(15, 1), 0.04 + 0 * X))
    (found,) = LevelSet(model, 0.0, box(1)).crossings(0, confidence=0.8)
    with torch.no_grad():
        draws = model.posterior(grid).rsample(torch.Size([4000]))[..., 0]
    roots = (sign * draws < 0).double().mean(-1)
    assert found.enters == (sign > 0)
    close([found.lower, found.estimate, found.upper], roots.quantile(tensor([0.1, 0.5, 0.9])), 0.01)
    assert moments(model, tensor([[found.estimate]]))[0].abs() < 1e-6


def test_a_gap_in_the_runs_is_not_passed_off_as_having_no_crossing():
    X = torch.cat([line(10, 0, 0.3), line(10, 0.8, 1)])
    with pytest.warns(UnresolvedWarning, match=r"do not rule out crossings for 'x0' from 0\.[34]"):
        assert exact(X, lambda X: (25 * X[:, 0]).sin(), 1.3).crossings(0) == []


@pytest.fixture
def ward():
    inputs = {"load": Range(1, 100, log=True), "doctors": Range(1, 8, integer=True)}
    inputs["site"] = Categorical(["town", "city"])
    options = {"constraints": ["load <= 40 * doctors"], "deterministic": True, "initial_runs": 40}
    study = Study(inputs, target="y <= 1.5", model="KrigingGP", seed=0, **options)
    X = study.ask(40)
    study.tell(X, X[:, 0].log() - 0.5 * X[:, 1] + X[:, 2])
    return study.level_set()


def test_named_inputs_of_every_kind(ward):
    (doctors,) = ward.crossings("doctors", at={"load": 20, "site": "city"})  # 4.99 would do
    (few,) = ward.crossings("doctors", at={"load": 9, "site": "town"})  # 1.39 would do
    assert (few.lower, few.estimate, few.upper, type(few.estimate)) == (2, 2, 2, int)
    assert doctors.lower <= 5 <= doctors.upper <= 6
    (load,) = ward.crossings("load", at={"doctors": 3, "site": "town"})
    assert load.lower < math.exp(3) < load.upper < 21
    # The constraint ends the line before the set does, and that is no crossing.
    assert ward.crossings("doctors", at={"load": 1.5, "site": "town"}) == []
    for name, at, message in [
        ("load", {"doctors": 3}, r"lacks \['site'\]"),
        ("lode", {}, "no input 'lode'"),
        ("site", {"load": 2, "doctors": 3}, "unordered"),
        ("load", {"load": 2, "doctors": 3, "site": "town"}, "not held by at"),
        ("load", {"doctors": 30, "site": "town"}, "from 1 to 8"),
        ("load", {"doctors": 2.5, "site": "town"}, "2.5"),
    ]:
        with pytest.raises(ValueError, match=message):
            ward.crossings(name, at)
    lines = torch.cat(ward.contour("doctors", "load", at={"site": "town"}))
    close(lines[:, 1].log(), 1.5 + 0.5 * lines[:, 0], 0.01)
    assert (lines[:, 1] <= 40 * lines[:, 0]).all()


def test_a_contour_is_closed_and_follows_the_probability_asked_for():
    answer = exact(rand(30, 2), lambda X: (X - tensor([0.4, 0.6])).square().sum(-1), 0.09)
    (ring,) = answer.contour()
    assert ring[0].equal(ring[-1])
    close((ring - tensor([0.4, 0.6])).norm(dim=-1), [0.3] * len(ring), 0.01)
    (edge,) = answer.contour(("x1", "x0"), probability=0.975)
    close(answer.probability(edge.flip(-1)), [0.975] * len(edge), 1e-3)
    assert exact(rand(9, 2), lambda X: X.sum(-1), 9).contour() == []
    with pytest.raises(ValueError, match="use crossings"):
        answer.contour(0, at={1: 0.5})


def test_a_band_is_found_however_narrow():
    study, X = Study(box(1), target="50.02 <= T <= 50.08", deterministic=True), line(15)
    study.tell(X, 100 * X**2)
    close(
        [each.estimate for each in study.level_set().crossings(0)],
        tensor([0.5002, 0.5008]).sqrt(),
        2e-4,
    )


@pytest.mark.parametrize("above", [True, False])
def test_a_straight_mean_crosses_at_a_normal_variable(above):
    model = StatedModel(stated(lambda X: 3 * X[:, 0], 0.2))
    (found,) = LevelSet(model, 1.3, box(1), above=above).crossings(0, confidence=0.8)
    assert found.enters == above
    roots = stats.norm.ppf([0.1, 0.5, 0.9], 1.3, 0.2) / 3
    close([found.lower, found.estimate, found.upper], roots)


@pytest.mark.parametrize("above", [True, False])
def test_both_ends_of_a_doubtful_part_may_lie_anywhere_in_the_doubt(above):
    model = StatedModel(stated(lambda X: 0.1 - 8 * (X[:, 0] - 0.45) ** 2, 0.2))
    found = LevelSet(model, 0.0, box(1), above=above).crossings(0, confidence=0.8)
    likely, possible = (math.sqrt(peak / 8) for peak in stats.norm.ppf([0.5, 0.9], 0.1, 0.2))
    close([each.estimate for each in found], [0.45 - likely, 0.45 + likely])
    ends = [[each.lower, each.upper] for each in found]
    close(ends, [[0.45 - possible, 0.45 + possible]] * 2, 0.005)


@pytest.mark.parametrize("slope", [2.0, -2.0])
def test_a_band_between_two_ticks_is_found_on_either_slope(slope):
    model = StatedModel(stated(lambda X: slope * (X[:, 0] - 0.4117) + 5, 2e-5))
    band = target_of("4.9999 <= y <= 5.0001", None, True)
    found = LevelSet(model, band, box(1)).crossings(0)
    close([each.estimate for each in found], [0.41165, 0.41175], 1e-6)


def test_the_contour_of_a_cone_is_a_circle_at_a_quantile():
    centre = tensor([0.4, 0.55])
    model = StatedModel(stated(lambda X: (X - centre).norm(dim=-1), 0.05))
    (ring,) = LevelSet(model, 0.25, box()).contour(probability=0.8)
    close((ring - centre).norm(dim=-1), [stats.norm.ppf(0.8, 0.25, 0.05)] * len(ring), 2e-6)
