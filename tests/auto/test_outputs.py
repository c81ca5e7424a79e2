"""Each rule about the outputs, on either side of its limit."""

import numpy as np
import pytest
import torch

from botorch_levelset.auto.outputs import chance_of_a_tie, first_conflict, shows_determinism
from botorch_levelset.inference.replicates import Replicates
from tests.auto.given import outputs
from tests.helpers import close, line, rand, tensor


def at(*sites):
    return Replicates.find(tensor(sites)[:, None])


@pytest.mark.parametrize("slack", [0.0, 3e-9])
def test_repeats_conflict_beyond_a_quarter_of_their_digits_and_the_slack(slack):
    limit = 1000 / 2**39 + slack
    found = [
        first_conflict(tensor([5, -1000, -1000 + k * limit]), at(0, 1, 1), slack)
        for k in (0.95, 1.05)
    ]
    assert found == [None, (1, 2)]


def test_ties_are_likely_on_a_shared_end_and_possible_among_whole_numbers():
    close(chance_of_a_tie(tensor([0, 0, 3, 7]), at(0, 1, 2, 3)), [0.9, 0.9, 0.25, 0.25])
    close(chance_of_a_tie(tensor([0.5, 3.1, 7.2, 7.2]), at(0, 1, 2, 3)), [0, 0, 0.9, 0.9])


def test_whole_numbers_prove_a_simulator_exact_after_three_repeats():
    """Two would agree once in 16 times, and three once in 64."""
    for sites, verdict in (((0, 1, 2, 0, 1), None), ((0, 1, 2, 0, 1, 1), True)):
        assert shows_determinism(tensor([2, 5, 9])[[*sites]], at(*sites)) is verdict


@pytest.mark.parametrize(("value", "size"), [(50.5, 4.0), (0.3, 0.3)])
def test_a_millionth_of_an_output_or_of_the_outputs_spread_is_no_noise(value, size):
    """The median distance from the median is four."""
    for k, verdict in ((0.9, True), (1.1, False)):
        y = tensor([value, value + k * 1e-6 * size, 19.1, 21.1, 23.1, 25.1, 27.1])
        assert shows_determinism(y, at(0, 0, 1, 2, 3, 4, 5)) is verdict


@pytest.mark.parametrize(("threshold", "rare"), [(5.5, [6, 7, 8, 9]), (3.5, [0, 1, 2, 3])])
def test_the_extremes_and_the_rarer_side_are_notable(threshold, rare):
    assert outputs(range(10), threshold)._notable.tolist() == [9, 0, *rare]


def test_outputs_are_flat_if_they_agree_to_fourteen_digits():
    assert [outputs([-300, -300 + gap]).is_flat for gap in (2.5e-12, 3.5e-12)] == [True, False]


def test_the_centre_is_the_threshold_but_for_a_step_or_a_vast_distance():
    found = [outputs([2, 3, 7], threshold).centre for threshold in (None, 4.5, 1e9, -1e9)]
    assert found == [3, 4.5, 5007, -4998]
    assert outputs([2, 2, 7, 7], 7.0).centre == 4.5


def test_very_many_outputs_are_stood_for_by_a_sample_and_the_two_ends():
    assert len(outputs(line(5000)[:, 0]).typical) == 5000
    typical = outputs(line(6000, 2, 9)[:, 0]).typical
    assert (len(typical), typical[-2:].tolist()) == (5002, [2, 9])


def test_distances_are_ranked_without_the_zeros():
    y = outputs([3, 3, 3.5, 2, 5, -1, 11])
    assert [y.distance(3.0, share) for share in (0, 0.3, 0.49, 0.5, 0.8, 1)] == [0.5, 1, 1, 2, 4, 8]


def test_the_resolution_is_half_a_step_or_a_small_share_of_the_usual_distance():
    assert outputs([1, 4, 7, 16]).resolution == 1.5
    close(outputs([1, 1 + 1e-9, 7, 16, 30], 10.0).resolution, 9e-5, 1e-6)


def test_a_plateau_needs_three_runs_that_are_nearer_to_each_other_than_to_any_other():
    """On a grid the last of them is as near to the next run, whatever the rounding."""
    X = line(9) + 1e-9 * (line(9) > 0.3)
    assert not outputs([0, 0, 0, 1, 2, 3, 4, 5, 6], X=X).is_plateau(0)
    assert outputs([0, 0, 0, 0, 2, 3, 4, 5, 6], X=X).is_plateau(0)


def test_runs_that_tie_along_a_straight_line_are_no_plateau():
    tied = line(4) * tensor([0.1, 0.05]) + tensor([0.2, 0.6])
    others, y = tensor([[0.9, 0.1], [0.8, 0.9], [0.7, 0.3]]), [0, 0, 0, 0, 1, 2, 3]
    assert not outputs(y, X=torch.cat([tied, others])).is_plateau(0)
    tied[1, 1] += 0.02
    assert outputs(y, X=torch.cat([tied, others])).is_plateau(0)


def test_three_runs_can_be_a_plateau_in_more_inputs_than_they_span():
    X = torch.cat([0.05 * rand(3, 4), 0.5 + rand(5, 4, seed=1) / 2])
    assert outputs([0, 0, 0, 1, 2, 3, 4, 5], X=X).is_plateau(0)


@pytest.mark.parametrize(("strays", "is_plateau"), [(3, True), (4, False)])
def test_an_inner_value_is_a_plateau_if_half_of_its_runs_are_surrounded(strays, is_plateau):
    y = [1] + [4] * 7 + [9, 4] * strays + [9]  # Five of the seven are.
    assert outputs(y).is_plateau(4) == is_plateau


def test_only_an_end_that_is_a_plateau_limits_the_outputs():
    assert outputs([2, 2, 2, 2, 3, 4, 5], 3.5).plateaus == (2, np.inf)
    assert outputs([2, 3, 4, 5, 5, 5, 5], 3.5).plateaus == (-np.inf, 5)
    assert outputs([2, 2, 2, 2, 5, 5, 5, 5], 3.5).plateaus == (-np.inf, np.inf)


def test_a_runs_neighbours_are_its_replicates_and_then_the_nearest_runs():
    found = outputs(range(8), X=[[0], [0], [0.3], [0.35], [0.5], [0.7], [0.9], [1]]).of_neighbours
    assert found[:2].tolist() == [[1, 2, 3, 4, 5], [0, 2, 3, 4, 5]]


def test_two_outcomes_need_a_gap_between_them():
    close(outputs([1, 2, 3, 20, 22]).two_outcomes, [2, 21])
    assert outputs(range(20)).two_outcomes is None
    assert outputs([1, 2, 3, 4, 90]).two_outcomes is None  # One run is no outcome.


def test_the_cut_moves_off_outputs_that_sit_on_the_threshold():
    plateau, tie = [1.4, 3, 3, 3, 3, 3, 3.8], [1.4, 3, 3.8]
    for y, deterministic, above, shift in [
        (plateau, True, True, -0.8),
        (plateau, True, False, 0.4),
        (plateau[1:], True, True, -0.4),
        (tie, True, True, -0.0016),
        (tie, None, False, 0.0008),
        (tie, False, True, 0),
        (tie[::2], True, True, 0),
    ]:
        close(outputs(y, deterministic=deterministic).cut(3.0, above), [3, 3 + shift])
