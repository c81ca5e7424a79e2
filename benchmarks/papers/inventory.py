"""The whole surface of Hong and Nelson's assemble-to-order system, from 1,000 replicated inputs.

python -m benchmarks.papers.inventory
"""

import contextlib
import io
import time
import warnings

import hetgpy
import numpy as np
import torch

from benchmarks import harness
from botorch_levelset import Range, Study

ORDER_RATES = np.array([3.6, 3.0, 2.4, 1.8, 1.2])
PARTS_OF_PRODUCTS = [(0, 3, 5, 6), (0, 4, 5, 6), (1, 3, 5), (2, 3, 5, 7), (2, 4, 5, 6)]
NEEDS = np.array([[part in parts for part in range(8)] for parts in PARTS_OF_PRODUCTS])
MAKING_TIMES = np.array([0.15, 0.4, 0.25, 0.15, 0.25, 0.08, 0.13, 0.4])
PROFITS, HOLDING_COST, KEY_PARTS = np.arange(1, 9), 2, 6
WARM_UP, END = 20, 70


def profit_rates(stocks, rng):
    """Simulate each of ``n x 8`` stock levels, order by order.

    An order is lost if a key part is out of stock. Each part that is sold is made again, in turn.
    """
    rows, parts = np.ogrid[: len(stocks), :8]
    ready_at = np.where(np.arange(20) < stocks[..., None], 0.0, np.inf)
    now, profit, busy_until = np.zeros((len(stocks), 1)), 0.0, 0.0
    while (now < END).any():
        now = now + rng.exponential(1 / ORDER_RATES.sum(), now.shape)
        needs = NEEDS[rng.choice(5, len(stocks), p=ORDER_RATES / ORDER_RATES.sum())]
        oldest = rows, parts, ready_at.argmin(-1)
        is_there = ready_at[oldest] <= now
        is_served = (is_there | ~needs)[:, :KEY_PARTS].all(-1, keepdims=True) & (now < END)
        sold, held = is_served & needs & is_there, now - ready_at[oldest].clip(WARM_UP)
        profit = profit + sold * (now > WARM_UP) * (PROFITS - HOLDING_COST * held)
        made = np.maximum(busy_until, now) + MAKING_TIMES * rng.normal(1, 0.15, sold.shape)
        busy_until = np.where(sold, made, busy_until)
        ready_at[oldest] = np.where(sold, made, ready_at[oldest])
    unsold = (END - ready_at.clip(WARM_UP, END)).sum(-1)
    return (profit - HOLDING_COST * unsold).sum(-1) / (END - WARM_UP)


def by_default(X, y, Z):
    study = Study({f"part {i}": Range(1, 20, integer=True) for i in range(8)}, seed=0)
    study.tell(X, y)
    runs = study.model.posterior(torch.tensor(Z).double().unsqueeze(1), observation_noise=True)
    best = ", ".join(column[0] for column in [*study.model.candidates.values()][:4])
    return runs.mean.flatten().numpy(), runs.variance.flatten().numpy(), best


def by_hetgpy(X, y, Z):
    model = hetgpy.hetGP()
    with contextlib.redirect_stdout(io.StringIO()):
        model.mle((X - 1) / 19, y, covtype="Matern5_2")
    each = model.predict((Z - 1) / 19)
    return each["mean"], each["sd2"] + each["nugs"], "product Matérn 5/2"


METHODS = {"Default": by_default, "hetGPy's `hetGP`": by_hetgpy}


def trial(method, seed):
    """Each input has 1 to 10 runs. A higher score is better."""
    rng = np.random.default_rng(seed)
    X, Z = rng.integers(1, 21, (2, 1000, 8))
    X = X.repeat(rng.integers(1, 11, len(X)), 0)
    y, new = profit_rates(X, rng), profit_rates(Z, rng)
    y, new = ((each - y.mean()) / y.std() for each in (y, new))
    start = time.perf_counter()
    mean, variance, model = METHODS[method](X, y, Z)
    score = (-((new - mean) ** 2) / variance - np.log(variance)).mean()
    return score, time.perf_counter() - start, model


def rows():
    for method in METHODS:
        key = None if method == "Default" else "peers"
        scores, seconds, models = zip(
            *harness.over([200, 201], trial, method, key=key), strict=True
        )
        yield {
            "Method": method,
            "Score": harness.mean_and_error(scores),
            "Seconds": f"{np.mean(seconds):.0f}",
            "Its best model": "; ".join(dict.fromkeys(models)),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(inventory=rows)
