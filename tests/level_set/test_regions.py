"""Where the Vorob'ev expectation and the conservative set end."""

from types import SimpleNamespace

import pytest
import torch
from scipy import special, stats

from botorch_levelset.integration import Box, Sample
from botorch_levelset.level_set import regions
from tests.helpers import array, box, close, line, tensor


def test_a_region_reports_its_log_odds_as_a_probability():
    close(regions.Region(0.2, None, special.logit(0.83)).least_probability, 0.83)


@pytest.mark.parametrize(
    ("chances", "kept"),
    [
        ([0.6, 0.9, 0.55, 0.7], [1, 3, 0]),  # The expected volume is 0.655.
        ([0.4, 0.45, 0.1, 0.3], [1, 0]),  # 0.285
        ([0.7, 0.95, 0.1, 0.2], [1, 0]),  # 0.335
        ([0.01, 0.02, 0.03, 0.04], []),
        ([0.97, 0.98, 0.99, 0.96], [0, 1, 2, 3]),
    ],
)
def test_the_vorobev_expectation_keeps_the_likeliest_points_up_to_the_volume(chances, kept):
    log_odds = tensor(chances).logit()
    edge = regions.vorobev_log_odds(tensor([0.2, 0.1, 0.3, 0.4]), log_odds)
    assert (log_odds >= edge).nonzero()[:, 0].tolist() == sorted(kept)


def test_a_point_whose_odds_tie_with_the_last_one_kept_is_kept_too():
    log_odds = tensor([0.6, 0.6, 0.1]).logit()
    assert regions.vorobev_log_odds(tensor([0.3, 0.3, 0.4]), log_odds) == log_odds[0]


def common_error(size):
    """The first input is a number of deviations, and each draw shifts all the points alike."""
    shifts = size * torch.special.ndtri(line(401)[1::2])

    def log_odds(X):
        return torch.special.log_ndtr(X[:, 0]) - torch.special.log_ndtr(-X[:, 0])

    return SimpleNamespace(log_odds=log_odds, draw=lambda X, *_: X[:, 0] >= shifts)


@pytest.mark.parametrize(("d", "chance"), [(1, 0.7), (2, 0.85), (4, 0.9)])
def test_with_one_common_error_the_conservative_edge_is_a_quantile(d, chance):
    edge = regions.conservative_log_odds(common_error(1), Box(6 * box(d) - 2), 0.7, 1024, 0)
    close(special.expit(edge), chance, 0.01)


def test_the_conservative_edge_is_never_below_the_confidence():
    edge = regions.conservative_log_odds(common_error(0), Box(6 * box(1) - 2), 0.8, 1024, 0)
    close(special.expit(edge), 0.8)


def test_points_are_spread_widely_at_first_and_then_just_inside_the_edge(monkeypatch):
    """The log odds are half the squared depth, and every draw fails up to log odds of two."""
    pool, seen = line(40_000, -1, 7), []
    monkeypatch.setattr(regions, "focused", lambda *_: Sample(pool, None))

    def draw(X, *_):
        seen.append(array(X[:, 0]))
        return (X > 2).T

    excursion = SimpleNamespace(log_odds=lambda X: X[:, 0] * X[:, 0].abs() / 2, draw=draw)
    close(regions.conservative_log_odds(excursion, None, special.expit(1.2), 0, 0), 2, 0.002)
    for depths, log_odds, width in ((seen[0], 4.5, 0.8), (seen[1][512:], 2.3, 0.15)):
        close(tensor(depths).median() ** 2 / 2, log_odds, 0.02)
        close(stats.iqr(depths, scale="normal"), width, 0.1)
