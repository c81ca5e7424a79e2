"""Inputs that are no plain box: a category, a mixture, and a thin corner.

python -m benchmarks.default.spaces [categories] [thin]
"""

import math
import warnings

import numpy as np
import torch
from scipy import stats

from benchmarks import harness
from botorch_levelset import Categorical, Study

SQUARE = {"a": (0, 1), "b": (0, 1)}
KINDS = list("pqrst")
SEEDS = range(100, 110)


def wave(a, b, shift=0.0):
    return np.sin(5 * a + shift) * np.cos(4 * b) + a


def alike(a, b, k):
    return (1, 1.3, 0.8, 1.1, 0.7)[k] * wave(a, b) + (0, -0.3, 0.25, 0.1, -0.1)[k] * (1 + b)


def one_unlike(a, b, k):
    return alike(a, b, k) if k != 2 else 2 * np.hypot(a - 0.3, b - 0.6) - 0.3


def unrelated(a, b, k):
    turned = [(a, b), (b, a), (1 - a, b), (1 - b, 1 - a), (a, 1 - b)][k]
    return wave(*turned, shift=1.3 * k)


SURFACES = {"Scaled and tilted": alike, "One unlike the rest": one_unlike, "Unrelated": unrelated}


def category_error(name, noise, is_shared, seed):
    """The share of the space that is misclassified after 125 runs in all, in percent."""
    mean, rng = SURFACES[name], np.random.default_rng(seed)
    a, b = stats.qmc.Sobol(2, rng=0).random(2**12).T

    def simulate(a, b, kind):
        return mean(a, b, KINDS.index(kind)) + noise * rng.normal()

    def answer(kind, budget, seed, **options):
        study = Study(SQUARE | {"kind": kind}, 0.5, seed=seed, **options)
        return study.run(
            simulate, budget, 1 + budget // 50, keywords=True, progress=False
        ).level_set()

    if is_shared:
        answers = [answer(Categorical(KINDS), 125, seed)] * 5
    else:  # The default start would leave each only five runs to choose.
        answers = [answer(each, 25, 5 * seed + k, initial_runs=10) for k, each in enumerate(KINDS)]
    wrong = [
        each.contains({"a": a, "b": b, "kind": [KINDS[k]] * len(a)}).numpy()
        != (mean(a, b, k) >= 0.5)
        for k, each in enumerate(answers)
    ]
    return 100 * float(np.mean(wrong))


def category_rows():
    for name in SURFACES:
        for noise in (0, 0.1):
            one, five = (harness.over(SEEDS, category_error, name, noise, s) for s in (True, False))
            yield {
                "The five surfaces": name,
                "Noise": noise,
                "One study": harness.mean_and_error(one),
                "Five studies": harness.mean_and_error(five),
            }


CAP = (1e-6 * math.factorial(12)) ** (1 / 12)
TOTAL = stats.irwinhall(12).cdf
THIN = {  # the inputs, the rule for their sum, the runs, the output and its threshold
    "8 fractions": (8, "== 1", 100, lambda x: (3 * (x[0] + x[7])).exp(), 2.5),
    "12 inputs under a cap": (12, f"<= {CAP}", 150, lambda x: x.sum().square(), 1.5**2),
}
EXACT = {
    "8 fractions": stats.beta(2, 6).sf(math.log(2.5) / 3),
    "12 inputs under a cap": 1 - TOTAL(1.5) / TOTAL(CAP),
}


def thin_study(name, seed):
    d, rule, budget, simulate, threshold = THIN[name]
    bounds = {f"x{j}": (0, 1) for j in range(d)}
    study = Study(bounds, threshold, constraints=[f"{' + '.join(bounds)} {rule}"], seed=seed)
    volume, X = study.run(simulate, budget, 5, progress=False).level_set().volume(), study.X
    excess = (X.sum(-1) - 1).abs() if rule == "== 1" else X.sum(-1) - CAP
    broken = int(torch.count_nonzero((excess > 1e-12) | (X.amin(-1) < 0)))
    holds = volume.lower <= EXACT[name] <= volume.upper
    return broken, 100 * abs(volume.estimate / EXACT[name] - 1), bool(holds)


def thin_rows():
    for name, (_, _, budget, *_) in THIN.items():
        broken, errors, holds = zip(*harness.over(SEEDS, thin_study, name), strict=True)
        yield {
            "Space": name,
            "Runs": budget,
            "Not feasible": sum(broken),
            "Volume's error, %": harness.mean_and_error(errors),
            "The worst": f"{max(errors):.2f}",
            "Interval holds": f"{sum(holds)} of {len(holds)}",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(categories=category_rows, thin=thin_rows)
