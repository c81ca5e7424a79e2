import pytest
import torch
from scipy import stats

from botorch_levelset import leave_one_out
from botorch_levelset.models import KrigingGP, ProbitGP
from botorch_levelset.readout.base import readout_of
from botorch_levelset.readout.surprises import Surprises
from tests.helpers import array, close, data, line, moments, noise_at, rand, tensor


def test_an_output_stands_for_the_least_surprising_value_within_its_step():
    y = tensor([-1.3, 0.1, 0.75, 2.2])
    runs = Surprises.of(line(4), y, torch.special.ndtr, threshold=0.6, step=0.25)
    close(runs.score, [-1.05, 0.0, 0.5, 1.95])
    close(runs.side, [stats.norm.cdf(0.6), stats.norm.cdf(0.6), 1.0, stats.norm.sf(0.6)])


def test_a_run_beyond_all_belief_has_a_finite_score():
    runs = Surprises.of(line(2), tensor([-50, 50]), torch.special.ndtr, None, 0.0)
    close(runs.score, [stats.norm.ppf(1e-15), stats.norm.isf(1e-15)], 1e-3)


def test_a_label_has_its_own_chance_and_no_score():
    y = tensor([1.0, 0.0])
    runs = Surprises.of_labels(line(2), y, y == 1, tensor([0.3, 0.2]))
    close(runs.side, [0.3, 0.8])
    assert not runs.score.any()


@pytest.mark.parametrize("reported", [False, True])
def test_a_new_run_is_placed_in_a_student_t_law_of_12_degrees(reported):
    model, Z, t = KrigingGP(*data(6)), rand(3, 2, seed=1), tensor([-2.1, 0.4, 1.3])
    Yvar = tensor([[0.3], [0.1], [0.6]]) if reported else None
    mean, variance = moments(model, Z)
    std = (variance + (Yvar[:, 0] if reported else noise_at(model, Z))).sqrt()
    runs = readout_of(model).score_new_runs(Z, mean + std * t, None, Yvar)
    close(runs.score, stats.norm.ppf(stats.t.cdf(array(t), 12)), 2e-3)


def test_a_left_out_run_is_placed_likewise():
    model = KrigingGP(*data(6))
    model.likelihood.noise = tensor(0.4)
    expected = stats.norm.ppf(stats.t.cdf(array(leave_one_out(model).residual), 12))
    close(readout_of(model).score_left_out(None).score, expected, 2e-3)


def test_a_run_within_a_ten_thousandth_of_the_spread_from_the_threshold_is_on_no_side():
    y = 0.8 + tensor([0.7e-4, 1.4e-4, -(2**0.5), 2**0.5]) * 3  # Their standard deviation is 3.
    runs = readout_of(KrigingGP(*data(6))).score_new_runs(rand(4, 2, seed=1), y, 0.8)
    assert (runs.side == 1).tolist()[:2] == [True, False]


def test_a_full_group_is_scored_by_its_average_and_the_forecast_for_its_first_run():
    X = tensor([0.1, 0.1, 0.1, 0.4, 0.6, 0.4, 0.6, 0.9])[:, None]
    y = tensor([1.0, 3.0, 2.0, 1.5, 2.4, 3.1, 0.2, 5.0])
    model = ProbitGP(X[:2], y[:2, None], threshold=2.0, replicates=2)
    chances = tensor([0.5, 0.3, 0.8, 0.6, 0.45, 0.9])
    groups = readout_of(model).regrouped(
        X, y, Surprises.of_labels(X[2:], y[2:], y[2:] >= 2, chances)
    )
    close(groups.X[:, 0], [0.4, 0.6])
    close(groups.y, [2.3, 1.3])
    close(groups.side, [0.3, 1 - 0.8])
