import math
from collections import defaultdict

import pytest
import torch
from scipy import integrate, stats

from botorch_levelset.test_functions import BasketPut, MaxCall

NEVER = defaultdict(lambda: lambda X: X[:, 0] < 0)
AT_ONCE = defaultdict(lambda: lambda X: X[:, 0] > 0)


def test_held_to_the_end_the_call_has_its_european_price(device):
    asset = stats.lognorm(0.2 * math.sqrt(3), scale=90 * math.exp((0.05 - 0.1 - 0.02) * 3))
    exact = math.exp(-0.15) * integrate.quad(lambda x: 1 - asset.cdf(x) ** 3, 100, 1000)[0]
    payoffs = MaxCall(device=device).payoffs(NEVER, 100_000)
    assert abs(payoffs.mean() - exact) < 3 * payoffs.std() / 100_000**0.5


def test_a_policy_acts_at_the_next_date_and_only_where_exercise_pays(device):
    option = BasketPut(device=device)
    deep = option.bounds.new_full((100_000, 2), 25.0)
    # The discounted assets are martingales, so waiting costs just the interest on the strike.
    interest = 40 * math.exp(-0.06 * 0.04 * 10) * math.expm1(-0.06 * 0.04)
    assert option.timing_value(10, deep, AT_ONCE).mean().item() == pytest.approx(interest, abs=0.01)
    assert (option.hold(10, deep + 17, AT_ONCE) > 0).double().mean() > 0.3


def test_policies_share_their_paths_and_draws_are_in_the_money(device):
    eager, patient = (BasketPut(5, device).payoffs(policy, 500) for policy in (AT_ONCE, NEVER))
    assert (eager[patient > 0] > 0).all()
    assert not torch.equal(eager, patient)
    X = MaxCall(device=device).in_the_money(4, 300)
    assert len(X) == 300
    assert X.amax(-1).min() > 100
    assert X.max() <= 150


def test_a_date_at_which_nothing_is_in_the_money_is_refused(device):
    with pytest.raises(ValueError, match="later date"):
        BasketPut(device=device).in_the_money(0, 10)
