"""Bermudan options by backward induction, with one level-set study for each date.

python benchmarks/bermudan.py
"""

import math
import warnings
from functools import cache, partial

import harness

import torch

from botorch_levelset import Study
from botorch_levelset.acquisition import SUR
from botorch_levelset.models import KrigingGP
from botorch_levelset.test_functions import BasketPut, MaxCall

CASES = {  # the option, replicates, points, of them in the start, and the paper's best
    "2-D put": (BasketPut, 15, 80, 10, 1.454),
    "3-D max-call": (MaxCall, 20, 200, 30, 11.178),
}
BATCH = 10


def payoff_basis(option, X):
    return torch.stack([torch.ones_like(X[..., 0]), option.intrinsic(X) / option.start], -1)


def learned_policy(name, trend, seed):
    kind, replicates, points, start, _ = CASES[name]
    option, policy = kind(seed), {}
    basis = partial(payoff_basis, option) if trend == "payoff" else trend
    for date in reversed(range(1, option.dates)):
        likely = option.in_the_money(date, 512)
        if kind is BasketPut:
            domain = {"constraints": [({"x0": 1, "x1": 1}, "<=", 80)]}
        else:  # Where the best asset beats the strike is not convex.
            domain = {"candidates": torch.cat([likely, option.in_the_money(option.dates, 256)])}
        study = Study(
            option.bounds,
            threshold=0,
            above=False,
            model=partial(KrigingGP, trend=basis),
            criterion=partial(SUR, integration_points=likely),
            replicates=replicates,
            initial_runs=start,
            seed=seed + date,
            **domain,
        )
        for _ in range(points // BATCH):
            X = study.ask_points(BATCH)
            study.tell(X, option.timing_value(date, X, policy))
        policy[date] = study.level_set().contains
    return policy


@cache
def grid_policy(kind):
    """Return the best policy and the price, by backward induction on a grid of log prices."""
    option, size = kind(), 601 if kind.dim == 2 else 201
    spread = option.volatility * math.sqrt(option.step)
    drift = (option.rate - option.dividend) * option.step - spread**2 / 2
    reach = 5 * spread * math.sqrt(option.dates)
    ticks = torch.linspace(-reach, reach, size, dtype=torch.float64)
    moves = (-(((ticks - ticks[:, None] - drift) / spread) ** 2) / 2).softmax(-1)
    X = option.start * torch.stack(torch.meshgrid(*[ticks] * option.dim, indexing="ij"), -1).exp()

    def exercises(date, holding, X):
        place = (
            ((X / option.start).log() / reach).flip(-1).view(1, *[1] * (option.dim - 1), *X.shape)
        )
        held = torch.nn.functional.grid_sample(holding[None, None], place, align_corners=True)
        return option.payoff(date, X) > held.flatten()

    value, policy = option.payoff(option.dates, X), {}
    for date in reversed(range(option.dates)):
        for _ in range(option.dim):
            value = torch.tensordot(value, moves, dims=([0], [1]))
        policy[date], holding = partial(exercises, date, value), value
        value = value.maximum(option.payoff(date, X))
    return policy, holding[(size // 2,) * option.dim].item()


def prices(name, trend, seed):
    """Of the learned policy and of the best one, on the same fresh paths."""
    kind = CASES[name][0]
    policies = learned_policy(name, trend, seed), grid_policy(kind)[0]
    return [kind(seed + 1000).payoffs(policy).mean().item() for policy in policies]


def rows():
    for name, trend in [*((name, "payoff") for name in CASES), ("3-D max-call", "constant")]:
        kind, replicates, points, _, paper = CASES[name]
        runs = harness.over(range(200, 205), prices, name, trend)
        yield {
            "Option": name,
            "Replicates, points": f"{replicates}, {points}",
            "Trend": trend,
            "Price": harness.mean_and_error([ours for ours, _ in runs], ".3f"),
            "Paper's best": paper,
            "Exact": f"{grid_policy(kind)[1]:.3f}",
            "Loss on common paths": harness.mean_and_error([b - a for a, b in runs], ".3f"),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(prices=rows)
