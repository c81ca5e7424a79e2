"""Why some of our prices of the put are below Table 4 of Lyu, Binois and Ludkovski.

python -m benchmarks.papers.bermudan_causes [averages] [classifier]
"""

import warnings
from functools import partial

import numpy as np
import torch
from scipy import stats
from scipy.spatial.distance import pdist

from benchmarks import harness
from benchmarks.papers.bermudan import as_published, averages, learned_policy, weighted, worth
from benchmarks.papers.monotone_peer import MonotoneClassifier
from botorch_levelset.acquisition import ICU
from botorch_levelset.test_functions import BasketPut

SEEDS = range(300, 303)
CELLS = {  # the model, the criterion, the replicates and the points, with the paper's price
    ("GP", "ICU", 3, 80): 1.431,
    ("GP", "their_icu", 3, 80): 1.431,
    ("GP", "cSUR", 3, 80): 1.431,
    ("M-GP", "cSUR", 3, 80): 1.442,
    ("Cl-GP", "MCU", 15, 80): 1.441,
    ("MCl-GP with lengthscales up to 10", "cSUR", 3, 80): 1.431,
    ("MCl-GP with a variance up to 1,000", "tMSE", 48, 25): 1.448,
}
LIMITS = {
    "lengthscales up to 10": {"longest": 10},
    "a variance up to 1,000": {"most_variance": 1e3},
}
CLASSIFIER = {(3, 80): 1.429, (48, 25): 1.448}  # with tMSE
VARIANTS = {
    "As in their code": {},
    "Without the prior": {"prior": False},
    "Monotone on the whole box, without it": {"prior": False, "whole_box": True},
}


def their_start():
    """All of the paper's runs start from the points of one Latin hypercube at which the put pays.

    This follows MATLAB's ``lhsdesign(20, 2)`` after ``rng(1)``: the most spread out of five.
    """
    twister = np.random.RandomState(1)
    designs = [
        (stats.rankdata(twister.rand(2, 20), axis=1) - twister.rand(2, 20)).T / 20 for _ in range(5)
    ]
    X = 25 + 30 * max(designs, key=lambda design: pdist(design).min())
    return X[X.sum(-1) <= 80]


def their_icu(replicates, option, date, likely):
    """It sums over all prices, also where the put does not pay. And though the model's noise is
    already that of an average, it is divided by the replicates again."""
    prices = option.advance(likely.new_full((400, 2), option.start), date).clamp(*option.bounds)
    return lambda model, threshold: ICU(
        model, threshold, integration_points=prices, replicates=replicates
    )


def from_averages(model, criterion, replicates, points, seed):
    name, _, change = model.partition(" with ")
    model, first = as_published(name, 1, **LIMITS.get(change, {})), torch.tensor(their_start())
    at = (
        partial(their_icu, replicates) if criterion == "their_icu" else partial(weighted, criterion)
    )
    policy = learned_policy("2-D put", model, at, 1, points, seed, first, replicates)
    return worth(BasketPut, policy, seed)


def average_rows():
    for cell, paper in CELLS.items():
        yield {
            "Cell": "{}, `{}`, {} x {}".format(*cell),
            "Price": harness.mean_and_error(harness.over(SEEDS, from_averages, *cell), ".3f"),
            "Paper's": paper,
        }


def classified(option, date, policy, replicates, points, rng, options):
    """Choose points one at a time by tMSE times the prices' density, and refit at every tenth."""
    anywhere = rng.uniform(25, 55, (600, 2))
    Z = np.vstack([anywhere[anywhere.sum(-1) <= 80], option.in_the_money(date, 256)])
    years = date * option.step
    median = option.start * np.exp((option.rate - option.volatility**2 / 2) * years)
    density = stats.lognorm.pdf(Z, option.volatility * years**0.5, scale=median).prod(-1)

    def signs(X):
        return np.where(averages(option, date, torch.tensor(X), policy, replicates) >= 0, 1, -1)

    model = MonotoneClassifier(X := their_start(), signs(X), rng, **options)
    while len(model.X) < points:
        mean, std = model.mean(Z), np.sqrt(model.variance(Z))
        model.add(x := Z[[(std * stats.norm.pdf(mean / std) * density).argmax()]], signs(x))
        if len(model.X) % 10 == 0 or len(model.X) == points:
            model = MonotoneClassifier(model.X, model.signs, rng, **options)
    return lambda X: torch.cat([torch.tensor(model.mean(z.numpy()) < 0) for z in X.split(512)])


def by_the_peer(variant, replicates, points, seed):
    option, rng, policy = BasketPut(seed), np.random.default_rng(seed), {}
    for date in reversed(range(1, option.dates)):
        policy[date] = classified(option, date, policy, replicates, points, rng, VARIANTS[variant])
    return worth(BasketPut, policy, seed)


def classifier_rows():
    names = {setting: "{} x {}".format(*setting) for setting in CLASSIFIER}
    yield {"MCl-GP, `tMSE`": "The paper", **{names[k]: paper for k, paper in CLASSIFIER.items()}}
    for variant in VARIANTS:
        prices = {name: harness.over(SEEDS, by_the_peer, variant, *k) for k, name in names.items()}
        figures = {name: harness.mean_and_error(each, ".3f") for name, each in prices.items()}
        yield {"MCl-GP, `tMSE`": variant, **figures}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(averages=average_rows, classifier=classifier_rows)
