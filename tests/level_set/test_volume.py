"""The expected volume, its error and its interval, where each has a closed form."""

from itertools import cycle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from botorch_levelset.integration import Box, Sample
from botorch_levelset.integration.focus import Proposal
from botorch_levelset.integration.normal import StandardNormal
from botorch_levelset.level_set import volume
from botorch_levelset.level_set.volume import (
    Deviations,
    ExpectedVolume,
    Index,
    Volume,
    credible_volume,
)
from tests.helpers import array, box, close, line, randn, tensor
from tests.level_set.stated import excursion, stated


def test_a_volume_widens_as_far_as_zero_and_one():
    found = Volume(0.4, 0.3, 0.6, 0.01, True)
    close([found.widened(0.1, 0.25).lower, found.widened(0.1, 0.25).upper], [0.2, 0.85])
    assert found.widened(0.5, 0.7) == Volume(0.4, 0.0, 1.0, 0.01, True)


def test_the_reliability_index_is_the_normal_score_of_the_volume():
    index = Index.of_reliability(Volume(*stats.norm.sf([2.5, 3.1, 1.8]), 0.0, True))
    close([index, index.lower, index.upper], [2.5, 1.8, 3.1])


def level(chances, weights=(1.0,)):
    """A set in which each member gives every point one chance."""
    scores = torch.special.ndtri(tensor(chances))[:, None]
    return excursion("y >= 0", stated(lambda X: scores + 0 * X.T, [1.0] * len(weights), weights))


@pytest.fixture
def integrate(monkeypatch):
    """Integrate with eight parts whose total weights have a mean of one and that standard error."""

    def run(random_set, error, measure=None, count=512, doubt=0.0):
        scores = stats.zscore(array(randn(8)))
        totals, seen = cycle(1 + error * scores / stats.sem(scores)), SimpleNamespace()

        def draw(size, seed):
            seen.size = 8 * size
            return Sample(line(size), tensor([next(totals) / size] * size))

        def search(_, log_integrand, *rest):
            seen.integrand = log_integrand(line(1)).exp()
            is_normal = Proposal(measure).is_in_normal_space
            return SimpleNamespace(measure=measure, draw=draw, is_in_normal_space=is_normal)

        monkeypatch.setattr(volume.Proposal, "search", search)
        return ExpectedVolume.of(random_set, Box(box(1)), count, 0, doubt), seen

    return run


@pytest.mark.parametrize("chances", [[0.1, 0.3], [0.9, 0.7]])
def test_the_rarer_side_is_integrated_and_its_errors_add_in_squares(integrate, chances):
    feasible = SimpleNamespace(relative_error=0.04)
    found, seen = integrate(level(chances, [0.75, 0.25]), 0.03, feasible)
    close(seen.integrand, [0.15])
    close(found.mean, np.average(chances, weights=[3, 1]))
    close(found.members, chances)
    close(found.error, 0.15 * 0.05)


@pytest.mark.parametrize(("measure", "limit"), [(None, 0.003), (StandardNormal(None), 0.025)])
def test_a_sample_that_errs_too_much_is_taken_again_eight_times_as_large(integrate, measure, limit):
    sizes = [integrate(level([0.2]), k * limit, measure, 400)[1].size for k in (0.98, 1.02)]
    assert sizes == [400, 3200]


@pytest.mark.parametrize(("doubt", "limit"), [(0.008, 0.01), (0.1, 0.02)])
def test_an_error_that_is_small_beside_the_posteriors_doubt_will_do(integrate, doubt, limit):
    sizes = [integrate(level([0.2]), k * limit, None, 400, doubt)[1].size for k in (0.98, 1.02)]
    assert sizes == [400, 3200]


def test_an_error_of_a_tenth_leaves_room_for_what_no_point_has_met(integrate):
    assert integrate(level([0.2]), 0.099)[0].unseen == 0
    close(integrate(level([0.2]), 0.101)[0].unseen, 3 / 1024)  # A quarter of 4096 cover the box.
    close(integrate(level([0.2]), 0.15, StandardNormal(None))[0].unseen, 0.2 + 0.09)
    close(integrate(level([1e-40]), 0.15, StandardNormal(None))[0].unseen, 1e-15)


@pytest.mark.parametrize(("weight", "is_resolved"), [(1e-4, True), (0.5, False)])
def test_a_volume_that_rests_on_a_few_points_is_not_resolved(integrate, weight, is_resolved):
    def mean(X):
        return torch.stack([0 * X[:, 0] - 3, torch.where(X[:, 0] == 0, 3.0, -9.0)])

    spiked = excursion("y >= 0", stated(mean, [1.0, 1.0], [1 - weight, weight]))
    assert (integrate(spiked, 0.0)[0].unseen == 0) == is_resolved


def credible(random_set, expected, points=100, **options):
    X = line(2 * points + 1)[1::2]
    sample = Sample(X, tensor([1 / points] * points))
    deviations = Deviations.of(random_set, sample, random_set.log_odds(X), 1024, 0)
    return credible_volume(random_set, expected, deviations, 0.8, 0, **options)


def test_the_interval_holds_each_members_doubt_and_the_sampling_error():
    """Each member's expected volume is taken as given, though these points would say 0.6."""
    rising = excursion("y >= 0.4", stated(lambda X: X[:, 0], [0.05, 0.08], [0.7, 0.3]))
    found = credible(rising, ExpectedVolume(0.53, 0.06, tensor([0.5, 0.6]), 0.0))
    members = stats.norm([0.5, 0.6], np.hypot([0.05, 0.08], 0.06))
    ends = [
        optimize.brentq(lambda v, p: members.cdf(v) @ [0.7, 0.3] - p, 0, 1, p) for p in (0.1, 0.9)
    ]
    close([found.lower, found.estimate, found.upper], [ends[0], 0.53, ends[1]], 0.02)


def test_a_narrow_doubt_is_resolved_by_the_points_that_are_drawn():
    rising = excursion("y >= 0.4", stated(lambda X: X[:, 0], 0.004))
    found = credible(rising, ExpectedVolume(0.6, 0.0, tensor([0.6]), 0.0), points=1500)
    close([found.lower - 0.6, found.upper - 0.6], stats.norm.interval(0.8, scale=0.004), 0.2)


def sure(mean, error, unseen=0.0, median=None):
    """Every draw has one volume."""
    expected = ExpectedVolume(mean, error, tensor([mean if median is None else median]), unseen)
    return credible(level([1e-30]), expected, points=4, by_median=median is not None)


def test_what_may_be_unseen_widens_the_interval_of_the_sampling_error():
    found = sure(0.3, 0.02, unseen=0.07)
    low, high = stats.t.interval(0.8, 7, 0.3, 0.02)  # The error comes from eight repeats.
    close([found.lower, found.upper], [low - 0.07, high + 0.07], 1e-3)
    assert not found.resolved


def test_a_volume_is_resolved_three_errors_from_zero_and_from_one():
    found = [sure(mean, 0.02).resolved for mean in (0.059, 0.061, 0.939, 0.941)]
    assert found == [False, True, True, False]


@pytest.mark.parametrize(
    ("mean", "median", "estimate"), [(0.1, 0.05, 0.05), (0.1, 1e-4, 0.02), (0.01, 1e-4, 0.01)]
)
def test_the_median_is_no_nearer_to_an_end_than_the_error_or_the_mean(mean, median, estimate):
    close(sure(mean, 0.02, median=median).estimate, estimate)
    close(sure(1 - mean, 0.02, median=1 - median).estimate, 1 - estimate)
