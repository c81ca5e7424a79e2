"""The default study on simulators that jump, saturate, explode or overload.

python -m benchmarks.default.awkward [held_out] [told] [tuning]
"""

import math
import statistics
import warnings
from functools import cache

import numpy as np
import torch
from scipy.stats import qmc

from benchmarks import harness
from benchmarks.default.simulators import HELD_OUT, PROBLEMS, TUNING
from botorch_levelset import Range, Study

SEEDS = range(200, 210)
POINTS = 2**14


def spread(problem, count, seed):
    """Return Sobol points of the problem's space."""
    lower, upper, whole = np.array(problem.ranges).T
    lower, upper = lower - 0.499 * whole, upper + 0.499 * whole  # The ends get a full share.
    X = lower + (upper - lower) * qmc.Sobol(problem.dim, rng=seed).random(count)
    return np.where(whole, X.round(), X)


def filling_runs(problem, seed):
    X, rng = spread(problem, problem.budget, seed + 1), np.random.default_rng(seed)
    return X, np.array([problem.run(x, rng) for x in X])


def study_of(problem, seed):
    inputs = {f"x{i}": Range(*r[:2], integer=r[2]) for i, r in enumerate(problem.ranges)}
    return Study(inputs, problem.threshold, above=problem.above, seed=seed)


def run_in_fours(study, problem):
    rng = np.random.default_rng(study.seed)
    return study.run(lambda x: problem.run(x.tolist(), rng), problem.budget, 4, progress=False)


@cache
def true_volume(problem):
    """Return it with its own error: three standard errors of eight scrambled sequences."""
    shares = [problem.contains(spread(problem, 2**17, seed)).mean() for seed in range(8)]
    return np.mean(shares), 3 * np.std(shares, ddof=1) / 8**0.5


def judged(study, problem):
    """Hold a study's set, its volume's interval and its predictions against the truth."""
    Z = spread(problem, POINTS, 0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        answer = study.level_set(num_points=8192)
        chance, volume = answer.probability(torch.tensor(Z)).numpy(), answer.volume()
    truth, (share, slack) = problem.contains(Z), true_volume(problem)
    run = {
        "error": 100 * ((chance >= 0.5) != truth).mean(),
        "claim": 100 * answer.empirical_error(),
        "width": 100 * (volume.upper - volume.lower),
        # The side of the interval on which the truth lies, or zero if it holds.
        "miss": int(share > volume.upper + slack) - int(share < volume.lower - slack),
        "warned": any(each.category.__name__ == "MisfitWarning" for each in caught),
        "sure": int((chance > 0.975).sum()),
        "sure and wrong": int(((chance > 0.975) & ~truth).sum()),
    }
    if problem.mean is not None:
        found, mean = study.predict(Z[:256]), problem.mean(*Z[:256].T)
        rounding = 1e-9 * abs(mean)
        is_held = (found["lower"] <= mean + rounding) & (mean - rounding <= found["upper"])
        run["predicted"] = 100 * is_held.mean()
    return run


def study_run(name, design, seed):
    """Judge a default study that chooses its runs in fours, or is told space-filling ones."""
    problem = PROBLEMS[name]
    study = study_of(problem, seed)
    if design == "told":
        study.tell(*filling_runs(problem, seed))
    else:
        run_in_fours(study, problem)
    return judged(study, problem)


def is_silent_miss(run):
    return run["error"] > max(1, 5 * run["claim"]) and not run["warned"]


def mean_of(key, runs):
    return statistics.fmean([run[key] for run in runs if key in run] or [math.nan])


def rows(problems, design, seeds=SEEDS):
    """Errors are in percent of the space."""
    everything = []
    for name, problem in problems.items():
        runs = harness.over(seeds, study_run, name, design)
        everything += runs
        row = {
            "Problem": name,
            "Inputs, runs": f"{problem.dim}, {problem.budget}",
            "Error, %": harness.mean_and_error([run["error"] for run in runs]),
            "Claimed, %": f"{mean_of('claim', runs):.2f}",
            **tallies(runs),
        }
        yield row
    blank = dict.fromkeys(row, "")
    yield blank | {"Problem": f"All {len(everything)} studies", **tallies(everything)}


def tallies(runs):
    misses = [run["miss"] for run in runs]
    wrong = 100 * mean_of("sure and wrong", runs) / max(mean_of("sure", runs), 1e-9)
    return {
        "Interval holds": misses.count(0),
        "Too large, too small": f"{misses.count(-1)}, {misses.count(1)}",
        "Width, %": f"{mean_of('width', runs):.2f}",
        "`predict` holds, %": f"{mean_of('predicted', runs):.0f}",
        "Sure and wrong, %": f"{wrong:.2f}",
        "Warned": sum(run["warned"] for run in runs),
        "Silent misses": sum(map(is_silent_miss, runs)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(
        held_out=lambda: rows(HELD_OUT, "chosen"),
        told=lambda: rows(HELD_OUT, "told"),
        tuning=lambda: rows(TUNING, "chosen", range(3)),
    )
