"""The default study on simulators that jump, saturate, explode or overload.

python benchmarks/awkward.py [held_out] [told] [tuning]
"""

import statistics
import warnings
from functools import cache

import harness

import numpy as np
import torch
from scipy.stats import qmc
from simulators import HELD_OUT, PROBLEMS, TUNING

from botorch_levelset import Range, Study

SEEDS = range(200, 210)
POINTS = 2**15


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
def true_volume(name):
    """Return it with its own error: three standard errors of eight scrambled sequences."""
    problem = PROBLEMS[name]
    shares = [problem.contains(spread(problem, 2**17, seed)).mean() for seed in range(8)]
    return np.mean(shares), 3 * np.std(shares, ddof=1) / 8**0.5


def study_run(name, design, seed):
    """Judge a default study that chooses its runs in fours, or is told space-filling ones."""
    problem = PROBLEMS[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        study, Z = study_of(problem, seed), spread(problem, POINTS, 0)
        if design == "told":
            study.tell(*filling_runs(problem, seed))
        else:
            run_in_fours(study, problem)
        estimate = study.level_set().contains(torch.tensor(Z)).numpy()
        answer, truth = study.level_set(num_points=8192), problem.contains(Z)
        volume = answer.volume()
    share, slack = true_volume(name)
    return {
        "error": 100 * (estimate != truth).mean(),
        "claim": 100 * answer.empirical_error(),
        "holds": bool(volume.lower - slack <= share <= volume.upper + slack),
        "warned": any(each.category.__name__ == "MisfitWarning" for each in caught),
    }


def is_silent_miss(run):
    return run["error"] > max(1, 5 * run["claim"]) and not run["warned"]


def mean_of(key, runs):
    return statistics.fmean(run[key] for run in runs)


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
    return {
        "Interval holds": sum(run["holds"] for run in runs),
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
