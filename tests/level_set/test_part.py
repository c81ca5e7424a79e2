"""One model's sides, gaps and draws, against the normal laws that it states."""

import pytest
import torch
from scipy import stats

from botorch_levelset.level_set import part
from tests.helpers import array, close, tensor
from tests.level_set.stated import stated


def two_lines(**fields):
    def mean(X):
        return torch.stack([2 * X[:, 0] - 0.3, 1.1 - X[:, 0]])

    return part.Part(stated(mean, [0.6, 1.5], [0.7, 0.3], **fields), (0.4,))


def test_each_member_has_its_own_chances_of_the_two_sides():
    ((above, below),) = two_lines().log_sides(tensor([[0.2], [0.9]]), by_member=True)
    law = stats.norm([[0.1, 1.5], [0.9, 0.2]], [[0.6], [1.5]])
    close(above, law.logsf(0.4))
    close(below, law.logcdf(0.4))


def test_gaps_and_the_spread_are_averages_over_the_members():
    X = tensor([[0.2], [0.9]])  # The means there are 0.34 and 1.11.
    (gaps,), std = two_lines().gaps(X)
    close(gaps, [-0.06, 0.71])
    close(std, [0.87, 0.87])
    close(two_lines(train_X=X).spread, 0.385 + 0.87)


def test_members_get_draws_in_proportion_to_their_weights():
    assert two_lines().members_of(10).tolist() == [0] * 7 + [1] * 3


@pytest.mark.parametrize("anchors", [3, 5])
@pytest.mark.parametrize("shares_error", [False, True])
def test_draws_have_each_members_mean_and_covariance(anchors, shares_error, monkeypatch):
    """The process is Markov, so points with an anchor between them lose nothing."""
    monkeypatch.setattr(part, "ANCHORS", anchors)
    x, model = tensor([0.1, 0.3, 0.45, 0.7, 0.9]), two_lines(reach=0.4, shared=0.3)
    (draws,) = model.draw(x[:, None], 30_000, 0, shares_error)
    correlation = tensor(stats.expon.sf(array((x - x[:, None]).abs()), scale=0.4))
    correlation = 0.7 * correlation + 0.3 if shares_error else correlation
    members = zip(draws.split([21_000, 9_000]), [2 * x - 0.7, 0.7 - x], [0.6, 1.5], strict=True)
    for some, mean, std in members:
        assert (some.mean(0) - mean).abs().max() < 0.05 * std
        close(some.T.cov(), std**2 * correlation, 0.06)
