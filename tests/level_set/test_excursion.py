"""The odds and the depth of a set of one or two outputs."""

import pytest
import torch
from scipy import special, stats

from tests.helpers import array, close, tensor
from tests.level_set.stated import excursion, stated


def both():
    """The two outputs have spreads of 0.5 + 0.2 and 1.5 + 0.5."""
    runs = tensor([[0.0], [1.0]])
    a = stated(lambda X: X[:, 0], 0.2, train_X=runs)
    return excursion("a >= 0.3 and b <= 2.5", a, stated(lambda X: 3 * X[:, 0], 0.5, train_X=runs))


def test_the_chances_of_independent_parts_multiply():
    x = tensor([0.2, 0.55, 0.9])
    chance = stats.norm.sf(0.3, array(x), 0.2) * stats.norm.cdf(2.5, 3 * array(x), 0.5)
    close(both().log_odds(x[:, None]), special.logit(chance))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_margin_of_one_output_is_its_gap_with_hope_added(sign):
    below = excursion("y <= 0.3", stated(lambda X: 2 * X[:, 0], 0.2))
    expected = {1: [0.24, -1.16], -1: [0.04, 1.44]}[sign]
    close(below.margin(tensor([[0.1], [0.8]]), sign, hope=0.7), expected)


def test_the_margin_of_two_outputs_is_the_lesser_in_units_of_their_spreads():
    close(both().margin(tensor([[0.2], [0.9]])), [-0.1 / 0.7, -0.2 / 2])


def test_the_parts_are_drawn_independently():
    X = tensor([[0.4], [0.75]])
    drawn = both().draw(X, 8000, seed=0).double().mean(0)
    close(drawn, torch.sigmoid(both().log_odds(X)), 0.04)
