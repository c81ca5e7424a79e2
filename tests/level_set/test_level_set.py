"""Every answer for a straight mean with one common error, whose boundary is a normal variable."""

import pytest
from scipy import integrate, special, stats

from botorch_levelset import LevelSet, UnresolvedWarning
from botorch_levelset.level_set import level_set
from tests.helpers import box, close, tensor
from tests.level_set.stated import StatedModel, stated

BOUNDARY = stats.norm(0.37, 0.05)


def answer():
    model = StatedModel(stated(lambda X: 2 * X[:, 0], 0.1))
    return LevelSet(model, 0.74, box(1), num_points=2048)


def test_the_credible_band_lies_between_two_quantiles_of_the_boundary():
    band, (low, high) = answer().credible_band(0.8), BOUNDARY.interval(0.8)
    close(band.volume, high - low, 0.02)
    close(band.least_probability, 0.1)
    X = tensor([[low - 1e-6], [low + 1e-6], [high - 1e-6], [high + 1e-6]])
    assert band.contains(X).tolist() == [False, True, True, False]


@pytest.mark.parametrize("alpha", [0.3, 1.0, 1.6])
def test_a_region_errs_by_its_mean_distance_from_the_boundary(alpha):
    edge = BOUNDARY.isf(alpha / 2)
    missed = integrate.quad(lambda x: special.ndtr((x - 0.37) / 0.05), 0, edge)[0]
    spurious = integrate.quad(lambda x: special.ndtr((0.37 - x) / 0.05), edge, 1)[0]
    close(answer().vorobev_deviation(alpha), missed + spurious, 0.02)


def test_the_conservative_sets_volume_is_that_beyond_its_edge(monkeypatch):
    monkeypatch.setattr(level_set, "conservative_log_odds", lambda *_: special.logit(0.97))
    close(answer().conservative_set().volume, 1 - BOUNDARY.ppf(0.97), 0.005)


def test_errors_on_the_two_sides_add_up_or_cancel():
    def truth(X):
        return (X[:, 0] > 0.3) & (X[:, 0] < 0.8)

    close(answer().error_rate(truth), 0.07 + 0.2, 0.03)
    close(answer().bias(truth), 0.07 - 0.2, 0.05)


@pytest.mark.parametrize(("waves", "ending"), [(3, r"\d"), (4, r"\d, and elsewhere")])
def test_only_three_doubtful_stretches_are_spelt_out(waves, ending):
    model = StatedModel(stated(lambda X: (6.283 * waves * X[:, 0]).sin(), 0.2))
    with pytest.warns(UnresolvedWarning, match=ending + r"\. More runs"):
        assert LevelSet(model, 1.1, box(1)).crossings(0) == []
