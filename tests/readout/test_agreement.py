import torch
from scipy import stats

from botorch_levelset import leave_one_out
from botorch_levelset.models import KrigingGP, StudentTGP
from botorch_levelset.readout.agreement import Agreement
from tests.helpers import array, close, data, line, tensor


def test_a_bar_is_the_95_percent_interval_of_a_left_out_run_about_what_was_observed():
    X, Y = data(6)
    model = KrigingGP(X, Y)
    runs, bars = leave_one_out(model), Agreement.of(model)
    ends = stats.norm.interval(0.95, array(Y[:, 0]), array(runs.variance + runs.noise) ** 0.5)
    close(bars.lower, ends[0], 1e-4)
    close(bars.upper, ends[1], 1e-4)


def test_under_student_t_noise_a_bar_has_that_laws_quantile():
    X, Y = data(3)
    model = StudentTGP(X, Y)
    model.likelihood.noise = tensor(0.6)
    runs, reach = leave_one_out(model), Agreement.of(model).upper - Y[:, 0]
    z = line(201, -8, 8)
    gaps = (reach - runs.variance.sqrt() * z) / (0.6**0.5 * Y.std())
    close((-(z[:, 0] ** 2) / 2).softmax(0) @ tensor(stats.t.cdf(array(gaps), 5)), [0.975] * 3, 1e-5)


def test_labels_are_pooled_by_eighths_with_clopper_and_pearsons_intervals():
    chances, counts = tensor([0.05, 0.26, 0.36, 0.4, 1.0]), tensor([4, 3, 7, 5, 6])
    bars = Agreement.pooled(chances, tensor([0, 1, 2, 4, 6]) / counts, counts)
    close(bars.predicted, [0.05, 0.33, 0.4, 1.0])
    close(bars.observed, [0, 0.3, 0.8, 1])
    pools = (0, 4), (3, 10), (4, 5), (6, 6)
    expected = [tuple(stats.binomtest(*pool).proportion_ci()) for pool in pools]
    close(torch.stack([bars.lower, bars.upper], -1), expected)
