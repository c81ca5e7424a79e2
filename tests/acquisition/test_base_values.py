"""How values are scaled, inflated and shown to the optimiser, whatever the criterion."""

import math

import torch

from botorch_levelset.acquisition.base import MIRROR, UNDERFLOW, LogCriterion, signed_log, squashed
from tests.belief.by_hand import Holder, Stated, growth, inflated
from tests.helpers import close, rand, tensor


class FirstInput(LogCriterion):
    """Three times the first input of a batch."""

    def __init__(self, belief, X_pending=None):
        super().__init__(Holder(belief), replicates=3)
        self.set_X_pending(X_pending)

    def _log_value(self, runs):
        return self._log_of(runs.points.X[:, 0, 0, 0], math.log(3))


def test_a_value_of_either_sign_comes_back_from_its_log():
    X = tensor([0.2, 7.0, -0.2, -7.0]).view(4, 1, 1).repeat(1, 1, 2)
    close(FirstInput(Stated.of()).value(X[:2]), [0.6, 21])
    close(FirstInput(inflated()).value(X), [0.6, 21, -0.6, -21])


def test_each_turn_is_inflated_by_all_the_runs_since_the_pending_ones():
    acqf = FirstInput(inflated(), X_pending=rand(2, 2))
    close(acqf._growth(rand(2)), growth(tensor([6, 9, 12])) / growth(6))


def test_negative_values_are_mirrored_below_every_log():
    found = signed_log(tensor([math.e**2, -(math.e**2), -(math.e**-3)]), 0.5)
    close(found, [2.5, MIRROR - 2.5, MIRROR + 2.5], 1e-12)


def test_a_log_beyond_the_underflow_is_logged_again():
    logs = tensor([-3.0, UNDERFLOW + 1, UNDERFLOW + 1 - math.e**4])
    close(squashed(logs), torch.cat([logs[:2], tensor([UNDERFLOW - 4])]), 1e-12)
