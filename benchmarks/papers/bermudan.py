"""Bermudan options by backward induction, with one level-set study for each date.

python -m benchmarks.papers.bermudan [default] [table4]
"""

import math
import statistics
import warnings
from functools import cache, partial

import torch
from torch.distributions import LogNormal

from benchmarks import harness
from benchmarks.papers.published import lyu_model
from botorch_levelset import Study, acquisition
from botorch_levelset.integration import Box
from botorch_levelset.test_functions import BasketPut, MaxCall

OPTIONS = {"2-D put": (BasketPut, 10), "3-D max-call": (MaxCall, 30)}  # with the start's size
DEFAULT = {"2-D put": (15, 80, 1.454), "3-D max-call": (20, 200, 11.178)}
"""The replicates and points, and the paper's best price."""
SETTINGS = [(3, 80), (15, 80), (48, 25)]
TABLE_4 = {  # for each setting, the paper's best criterion, its mean price, and the sd of 25 runs
    "GP": [("ICU", 1.431, 0.007), ("tMSE", 1.450, 0.002), ("MCU", 1.450, 0.003)],
    "t-GP": [("tMSE", 1.417, 0.008), ("tMSE", 1.447, 0.002), ("tMSE", 1.452, 0.003)],
    "TP": [("tMSE", 1.414, 0.008), ("MCU", 1.443, 0.003), ("MCU", 1.433, 0.006)],
    "Cl-GP": [("tMSE", 1.402, 0.013), ("MCU", 1.441, 0.004), ("tMSE", 1.434, 0.005)],
    "M-GP": [("cSUR", 1.442, 0.009), ("cSUR", 1.454, 0.002), ("MCU", 1.446, 0.002)],
    "MCl-GP": [("cSUR", 1.431, 0.007), ("tMSE", 1.449, 0.003), ("tMSE", 1.448, 0.003)],
}


def bolder_mcu(model, threshold, bounds, distribution, replicates=1, seed=0):
    """For the options, the authors' code does not divide the weight of exploration by three."""
    options = {"bounds": bounds, "distribution": distribution, "replicates": replicates}
    criterion = acquisition.MCU(model, threshold, seed=seed, **options)
    criterion.gamma *= 3
    return criterion


def weighted(criterion, option, date, likely):
    """The criterion, weighted by where the prices may be at that date."""
    kind = bolder_mcu if criterion == "MCU" else getattr(acquisition, criterion)
    years = date * option.step
    if criterion in ("SUR", "ICU"):
        return partial(kind, integration_points=likely)
    drift = (option.rate - option.dividend - option.volatility**2 / 2) * years
    centre = likely.new_tensor(math.log(option.start) + drift)
    return partial(kind, distribution=[LogNormal(centre, option.volatility * years**0.5)] * 2)


def as_published(model, replicates, longest=40, most_variance=1.0):
    """With the limits of the authors' code, which their text does not give.

    Runs crowd where the function is near zero, and without a floor its variance collapses.
    """
    lengthscales = 3 / 30, longest / 30  # The box is 30 wide.
    if model == "TP":  # It was fitted by another program.
        return lyu_model(model, 2, lengthscales)
    of_an_average = math.exp(-4), 1.0
    noises = [replicates * each for each in of_an_average]
    return lyu_model(model, 2, lengthscales, (math.exp(-0.6), most_variance), noises)


def averages(option, date, X, policy, count):
    """Return the average of that many timing values at each row."""
    return option.timing_value(date, X.repeat(count, 1), policy).view(count, -1).mean(0)


def learned_policy(name, model, criterion_at, replicates, points, seed, first=None, averaged=1):
    """The ``first`` points are the same at every date, as in the authors' code.

    Each run that the study is told is the average of ``averaged`` paths.
    """
    (kind, start), policy = OPTIONS[name], {}
    # A batch by MCU is often one point again and again, which a design of 25 cannot afford.
    option, batch = kind(seed), 10 if points > 25 else 1
    size = 256 * (option.dim - 1)
    anywhere = Box(option.bounds).points(512, seed)
    anywhere = anywhere[option.intrinsic(anywhere) > 0]
    first = anywhere[:start] if first is None else first
    for date in reversed(range(1, option.dates)):
        likely = option.in_the_money(date, size)
        study = Study(
            option.bounds,
            threshold=0,
            above=False,
            model=model,
            criterion=criterion_at(option, date, likely),
            replicates=replicates,
            initial_runs=start,
            seed=100 * seed + date,
            candidates=torch.cat([likely, anywhere]),
        )
        for step in range(1 + (points - start) // batch):
            X = study.ask_points(batch) if step else first.repeat(replicates, 1)
            study.tell(X, averages(option, date, X, policy, averaged))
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


def worth(kind, policy, seed):
    """The exact price, less the loss against the best policy on the same fresh paths."""
    optimal, exact = grid_policy(kind)
    ours, best = (kind(seed + 1000).payoffs(each).mean().item() for each in (policy, optimal))
    return exact - (best - ours)


def price(name, model, criterion, replicates, points, seed):
    model = model if model == "auto" else as_published(model, replicates)
    policy = learned_policy(name, model, partial(weighted, criterion), replicates, points, seed)
    return worth(OPTIONS[name][0], policy, seed)


def default_rows():
    for name, (replicates, points, paper) in DEFAULT.items():
        prices = harness.over(range(200, 203), price, name, "auto", "SUR", replicates, points)
        yield {
            "Option": name,
            "Replicates, points": f"{replicates}, {points}",
            "Price": harness.mean_and_error(prices, ".3f"),
            "Paper's best": paper,
            "Exact": f"{grid_policy(OPTIONS[name][0])[1]:.3f}",
        }


def table4_rows():
    # All of the paper's prices share one set of test paths, and with it this much luck.
    luck = BasketPut().payoffs(grid_policy(BasketPut)[0]).var().item() / 160_000
    for model, entries in TABLE_4.items():
        row = {"Model": model}
        for setting, (criterion, paper, spread) in zip(SETTINGS, entries, strict=True):
            prices = harness.over(range(200, 203), price, "2-D put", model, criterion, *setting)
            error = math.sqrt(statistics.variance(prices) / len(prices) + spread**2 / 25 + luck)
            mark = " (worse)" if statistics.fmean(prices) < paper - 3 * error else ""
            figure = harness.mean_and_error(prices, ".3f")
            row["{} x {}".format(*setting)] = f"`{criterion}` {figure} ({paper:.3f}){mark}"
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(default=default_rows, table4=table4_rows)
