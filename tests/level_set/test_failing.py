"""Regions without results, in a level set that is built by hand."""

import pytest
import torch

from botorch_levelset import LevelSet, UnresolvedWarning, fit_model
from botorch_levelset.models import KrigingGP
from botorch_levelset.models.parts import defaults
from botorch_levelset.models.success import Success
from botorch_levelset.utils.tensors import sobol
from tests.helpers import box, close, rand, tensor

KNOWN, REGION = 0.5775, 0.3  # of a / 2 + b <= 1 with a <= 0.7, and of a > 0.7
POINTS = [[0.3, 0.2], [0.3, 0.95], [0.9, 0.2], [0.9, 0.9]]


def answer(X, fails, **options):
    good = X[~fails]
    model = fit_model(KrigingGP(good, 1 + good[:, :1] / 2 + good[:, 1:]))
    return LevelSet(model, 2, box(), above=False, failed=X[fails], num_points=2048, **options)


def success(X, fails, is_discrete=False):
    return Success.of(X[~fails], X[fails], defaults.normalize(X), is_discrete)


@pytest.mark.parametrize(
    ("failures", "chances", "least", "most"),
    [
        ("unknown", [1, 0, 0.5, 0.5], KNOWN, KNOWN + REGION),
        ("outside", [1, 0, 0, 0], KNOWN, KNOWN),
        ("inside", [1, 0, 1, 1], KNOWN + REGION, KNOWN + REGION),
    ],
)
def test_a_region_counts_as_it_is_told_to(failures, chances, least, most):
    X = sobol(64, box(), seed=0)
    found = answer(X, X[:, 0] > 0.7, failures=failures)
    assert found.probability(tensor(POINTS)).tolist() == pytest.approx(chances, abs=0.01)
    volume = found.volume()
    assert least - 0.04 < volume.lower < least
    assert most < volume.upper < most + 0.04
    assert volume.unknown == pytest.approx(most - least, abs=0.02)
    safe = found.conservative_set()
    assert safe.contains(tensor(POINTS)).tolist() == [each == 1 for each in chances]
    assert least - 0.1 < safe.volume < least + 0.005


def test_the_boundary_follows_the_edge_of_a_region():
    X = sobol(64, box(), seed=0)
    outside = answer(X, X[:, 0] > 0.7, failures="outside")
    (end,) = outside.crossings(0, at={1: 0.2})
    assert not end.enters
    assert 0.66 < end.lower < 0.7 < end.upper < 0.74
    (line,) = outside.contour()
    assert (line[line[:, 1] < 0.5, 0] - 0.7).abs().max() < 0.02
    with pytest.warns(UnresolvedWarning, match=r"from 0\.[67]\d* to 1\b.*none gives a result"):
        assert answer(X, X[:, 0] > 0.7).crossings(0, at={1: 0.2}) == []


@pytest.mark.parametrize("rate", [0.1, 0.3])
def test_failures_at_random_change_nothing(rate):
    X = sobol(64, box(), seed=0)
    found = answer(X, rand(64) < rate, failures="outside")
    plain = LevelSet(found.estimate.models[0], 2, box(), above=False, num_points=2048)
    assert found.volume() == plain.volume()
    assert torch.equal(found.probability(X), plain.probability(X))


def test_a_region_that_may_be_chance_is_in_the_interval_both_ways():
    X = sobol(24, box(), seed=0)
    found = answer(X, X[:, 0] < 0.12, failures="outside")
    (region,) = found._set.regions
    assert region.is_in_question
    chance = tensor([-region.success.log_odds]).sigmoid()  # that there is no region
    assert (found.probability(tensor([[0.03, 0.5]])) - chance).abs() < 0.03
    volume = found.volume()
    assert volume.lower < 0.75 - 0.1164 < 0.75 < volume.upper + 0.003


def test_the_classifier_finds_a_region_among_failures_at_random():
    X = sobol(900, box(), seed=0)  # More than it sees, so the rate must be corrected for that.
    found = success(X, (X[:, 0] > 0.7) | (rand(900) < 0.15))
    assert found.log_odds > 10
    chances = found.log_probability(tensor(POINTS)).exp().tolist()
    assert chances == pytest.approx([0.85, 0.85, 0, 0], abs=0.04)


def test_a_rate_that_only_rises_is_no_region():
    X = sobol(128, box(), seed=0)
    found = success(X, rand(128) < 0.7 * X[:, 0])
    assert found.log_odds < 0
    chances = found.log_probability(tensor([[0.1, 0.5], [0.9, 0.5]])).exp().tolist()
    assert chances == pytest.approx([0.93, 0.37], abs=0.15)


def test_replicates_that_fail_at_random_give_their_rate():
    X = sobol(40, box(), seed=0).repeat(5, 1)
    fails = rand(200) < 0.25
    found = success(X, fails)
    assert found.log_odds < -1
    chance = found.log_probability(X).exp().mean()
    assert float(chance) == pytest.approx(1 - float(fails.double().mean()), abs=0.03)


def test_repeats_make_a_region_of_one_point_only_if_it_has_a_volume():
    X = tensor([[k] for k in range(8)]).repeat(6, 1)
    assert success(X, X[:, 0] == 4).log_odds < 1
    assert success(X, X[:, 0] == 4, is_discrete=True).log_odds > 3


def test_the_classifier_does_not_depend_on_units_and_keeps_its_variances():
    X = sobol(32, box(), seed=0)
    fails = X.sum(-1) > 1.3
    found, scaled = success(X, fails), success(1e4 * X - 7, fails)
    close(found.log_probability(X), scaled.log_probability(1e4 * X - 7), 1e-5)
    points = found.region.at(rand(1, 5, 2))
    close(found.region.covariance(points, points).diagonal(0, -2, -1), points.variance, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"failures": "ignore"}, "one of 'unknown', 'outside', 'inside', but is 'ignore'"),
        ({"failed": [[0.5, 0.5]]}, "failed must be a"),
        ({"failed": torch.ones(2, 3)}, "failed must have shape n x 2"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    X = sobol(8, box(), seed=0)
    with pytest.raises((TypeError, ValueError), match=message):
        LevelSet(KrigingGP(X, X[:, :1]), 0.5, box(), **options)
