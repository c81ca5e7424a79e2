"""Scores against the laws that they approximate."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from botorch_levelset.auto import scores
from botorch_levelset.auto.table import links_of, noises_of
from tests.auto.given import candidate, exponential, links, outputs, straight
from tests.helpers import array, close, tensor


def score_of(t, mean, variance, noise, link, steepness=0.0, kind="constant"):
    moments = (tensor([[each]]) for each in (mean, variance, noise))
    kinds, coefficients = (
        noises_of([candidate(noise=kind)], tensor(0.0)),
        tensor([[0.4, steepness]]),
    )
    return scores.normal_score(tensor(t)[None], *moments, links(link), kinds, coefficients)[0]


@pytest.fixture
def normal_tails(monkeypatch):
    monkeypatch.setattr(scores, "with_t_tails", lambda squared, df: squared.sqrt())


@pytest.mark.parametrize(
    ("kind", "df", "within"), [("constant", 12, 0.004), ("Student-t", 3.5, 0.02)]
)
def test_a_straight_link_gives_the_normal_score_of_a_t_variable(kind, df, within):
    y = np.array([-0.4, 1.9, 2.8, 5.5])
    found = score_of(y, 0.6, 0.2, 0.29, straight(1.0, 2.0), kind=kind)
    close(found, special.ndtri(stats.t.cdf(y, df, 2.2, 1.4)), within)


@pytest.mark.usefixtures("normal_tails")
def test_without_noise_the_output_is_log_normal_behind_a_logarithm():
    y = np.array([0.3, 1.1, 2.0, 9.0])
    expected = special.ndtri(stats.lognorm.cdf(y, 1.5 * 0.4, scale=np.exp(1.5 * 0.3)))
    close(score_of(y, 0.3, 0.16, 0.0, exponential(1.5)), expected)


@pytest.mark.usefixtures("normal_tails")
@pytest.mark.parametrize(("steepness", "skew"), [(0.0, 0.4), (-1.0, 0.2), (-2.0, 0.0)])
def test_noise_is_as_skewed_as_a_gamma_variable_a_count_or_a_normal_one(steepness, skew):
    """The standard deviation is a fifth of the mean."""
    z, mean = np.array([-2, -0.7, 0, 1.1, 2]), np.exp(1.5 * 0.8)
    y = stats.pearson3.ppf(special.ndtr(z), skew, mean, 0.2 * mean)
    close(score_of(y, 0.8, 0.0, (0.2 / 1.5) ** 2, exponential(1.5), steepness), z, 0.008)


@pytest.mark.parametrize(("variance", "noise"), [(0.3, 0.0), (0.0, 0.3)])
def test_an_output_right_on_the_prediction_scores_zero(variance, noise):
    assert score_of([0.5], 0.5, variance, noise, straight()).tolist() == [0]


def test_the_chance_between_two_scores_keeps_its_digits_in_either_tail():
    low, high = [-1.2, 0.4, -9.0, 8.5], [0.3, 1.7, -8.2, 9.5]
    ends = zip(low, high, strict=True)
    chances = [integrate.quad(lambda z: np.exp(-z * z / 2), *each)[0] for each in ends]
    close(scores.log_between(tensor(low), tensor(high)), np.log(chances) - np.log(2 * np.pi) / 2)


def test_a_run_stands_for_half_a_step_each_way_or_for_all_beyond_its_plateau():
    low, high = scores.intervals(outputs([2, 2, 2, 2, 5, 8, 14, 14, 14, 14])).tolist()
    assert low == [-np.inf] * 4 + [3.5, 6.5] + [12.5] * 4
    assert high == [3.5] * 4 + [6.5, 9.5] + [np.inf] * 4


def test_a_run_far_from_the_centre_is_asked_for_six_digits():
    low, high = scores.intervals(outputs([3e6 - 1, 3e6, 3e6 + 1, 3e6 + 2, 1e7 + 3e6 + 1]))[:, -1]
    close(high - low, 20.0)


def test_a_run_far_from_the_threshold_tells_only_its_side():
    """A quarter of the runs lie within 1.5 of it, and half a step is one."""
    low, high = scores.intervals(outputs([1, 7, 9, 11, 14, 20], 10.5, deterministic=True)).tolist()
    assert low == [-np.inf, -np.inf, 8, 10, 13, 13]
    assert high == [8, 8, 10, 12, np.inf, np.inf]


def test_under_noise_a_far_value_counts_where_its_neighbours_are_near_the_threshold():
    y = [9, 11, 10, 90, 9, 11, 10, 9] + [90, 92] * 5
    low, high = scores.intervals(outputs(y, 10.5, deterministic=False))
    assert [low[3], high[3]] == [89.5, 90.5]
    assert high[-1] == np.inf


def test_labels_are_scored_by_their_chance_averaged_over_the_latent_doubt():
    y, kind = outputs([1, 0, 1], 0.6), [candidate("probit from a quarter", "binary")]
    mean, variance = tensor([[0.7, -0.3, -1.2]]), tensor([[0.5, 1.8, 0.2]])
    nodes, weights = special.roots_hermitenorm(60)
    latent = array(mean.T) + array(variance.T) ** 0.5 * nodes
    chance = 0.25 + 0.75 * np.average(special.ndtr(latent), -1, weights)
    found = scores.score(y, mean, variance, None, links_of(kind, y), None, None)
    close(found, stats.bernoulli.logpmf([[1, 0, 1]], chance))
