"""A law of the noise loses its weight when the runs show that it misses the mean."""

import pytest
import torch
from scipy import stats

from botorch_levelset.auto.fits import fitted
from botorch_levelset.auto.selection import _fresh
from botorch_levelset.models import AutoGP
from tests.auto.given import candidate
from tests.helpers import line, rand, randn, tensor


def bias(X, y, link, noise):
    outputs = AutoGP(X, y[:, None], deterministic=False).observed
    return fitted(_fresh([candidate(link, noise)], outputs, 1), outputs, 12, 2).bias.item()


def drawn(law, count):
    return tensor(law.rvs(count, random_state=0))


@pytest.mark.parametrize("noise", ["Student-t", "skewed"])
def test_skew_that_changes_sides_is_found(noise):
    X = line(40).repeat(25, 1)
    sides = (12 * X[:, 0]).sin().sign()
    assert bias(X, X[:, 0] + sides * (drawn(stats.expon(), 1000) - 1), "identity", noise) > 0.95


def test_a_law_that_is_right_is_kept_and_one_that_misses_the_mean_is_not():
    X = line(600)
    mean = 1 + X[:, 0]
    assert bias(X, mean * drawn(stats.lognorm(1), 600), "log", "lognormal") < 0.01
    assert bias(X, mean * drawn(stats.gamma(0.4), 600), "log", "gamma") < 0.01
    assert bias(X, mean + drawn(stats.t(3), 600), "identity", "Student-t") < 0.01
    assert bias(X, mean + drawn(stats.expon(), 600), "identity", "Student-t") > 0.95
    assert bias(X, mean + drawn(stats.expon(), 600), "identity", "constant") == 0


def test_a_few_runs_beyond_a_switch_are_no_shocks_though_they_differ():
    X = torch.cat([line(46, 0, 0.78), line(4, 0.82, 0.98)])
    y = (9 * X[:, 0]).sin() + 20 * (X[:, 0] > 0.8) + 0.1 * randn(50)
    outputs = AutoGP(X, y[:, None], deterministic=False, min_lengthscale=0.3).observed
    start = _fresh([candidate("identity", "shocks upwards")], outputs, 1)
    assert fitted(start, outputs, 12, 2).bias > 0.95


@pytest.mark.parametrize("noise", ["Student-t", "shocks upwards"])
def test_outliers_side_by_side_are_no_noise(noise):
    X, y = rand(120, 2), 0.05 * randn(120)
    y[:6] += 3
    assert bias(X, X[:, 0] + y, "identity", "shocks upwards") < 0.1  # They are scattered so far.
    X[:6] = 0.7 + 0.003 * randn(6, 2)
    outputs = AutoGP(X, (X[:, 0] + y)[:, None], deterministic=False, min_lengthscale=0.5).observed
    start = _fresh([candidate("identity", noise)], outputs, 1)
    assert fitted(start, outputs, 12, 2).bias > 0.95
