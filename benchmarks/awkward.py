"""The default study on simulators that jump, saturate, explode or overload.

python benchmarks/awkward.py [held_out] [told] [tuning] [times]
"""

import math
import statistics
import time
import warnings

import harness

import numpy as np
import torch
from scipy.stats import qmc
from simulators import HELD_OUT, PROBLEMS, TUNING

from botorch_levelset import Range, Study

EARLIER = "b827cca"
"""The last release whose default was one model, picked by rules."""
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
    slack = 4 / POINTS  # The true volume is itself a count of points.
    return {
        "error": 100 * (estimate != truth).mean(),
        "claim": 100 * answer.empirical_error(),
        "holds": bool(volume.lower - slack <= truth.mean() <= volume.upper + slack),
        "warned": any(each.category.__name__ == "MisfitWarning" for each in caught),
    }


def earlier_run(name, design, seed):
    """Return None where that release's fit breaks down, which then does not count against it."""
    try:
        return harness.stored(study_run, name, design, seed)
    except (RuntimeError, ArithmeticError):
        return None


def is_silent_miss(run):
    return run["error"] > max(1, 5 * run["claim"]) and not run["warned"]


def mean_of(key, runs):
    return statistics.fmean(run[key] for run in runs)


def rows(problems, design, seeds=SEEDS):
    """Errors are in percent of the space. Their ratio has a floor of one test point."""
    logs, everything = {"without noise": [], "with noise": []}, []
    for name, problem in problems.items():
        runs = harness.over(seeds, study_run, name, design)
        earlier = [*filter(None, harness.over(seeds, earlier_run, name, design, commit=EARLIER))]
        ours, theirs = (
            np.array([run["error"] for run in each]) + 100 / POINTS for each in (runs, earlier)
        )
        variance = sum((each / each.mean()).var(ddof=1) / len(each) for each in (ours, theirs))
        ratio = ours.mean() / theirs.mean()
        logs["with noise" if problem.noise else "without noise"].append((math.log(ratio), variance))
        everything += runs
        row = {
            "Problem": name,
            "Inputs, runs": f"{problem.dim}, {problem.budget}",
            "Error, %": harness.mean_and_error([run["error"] for run in runs]),
            "Claimed, %": f"{mean_of('claim', runs):.2f}",
            **tallies(runs),
            f"Error at {EARLIER}": harness.mean_and_error([run["error"] for run in earlier]),
            "Its silent misses": sum(map(is_silent_miss, earlier)),
            "Ratio": f"{ratio:.2f}",
        }
        yield row
    blank = dict.fromkeys(row, "")
    for label, pairs in logs.items():
        ratio = harness.geometric_mean(*zip(*pairs, strict=True))
        yield blank | {"Problem": f"All {label}", "Ratio": ratio}
    yield blank | {"Problem": f"All {len(everything)} studies", **tallies(everything)}


def tallies(runs):
    return {
        "Interval holds": sum(run["holds"] for run in runs),
        "Warned": sum(run["warned"] for run in runs),
        "Silent misses": sum(map(is_silent_miss, runs)),
    }


def seconds(name, seed):
    """Time a study with its last fit, and then the volume with its interval."""
    with warnings.catch_warnings(action="ignore"):
        start, problem = time.perf_counter(), PROBLEMS[name]
        answer = run_in_fours(study_of(problem, seed), problem).level_set()
        middle = time.perf_counter()
        answer.volume()
    return middle - start, time.perf_counter() - middle


def time_rows():
    """The two releases take turns, so only one core is busy."""
    pools = harness.executor(), harness.at_commit(EARLIER)
    for name in ("Smooth wave", "Resonance", "Epidemic", "Fatigue life", "Outbreaks", "Defects"):
        times = [
            [pool.submit(seconds, name, seed).result() for pool in pools] for seed in SEEDS[:3]
        ]
        ours, theirs = np.median(times, axis=0)
        study, volume = (f"{a:.1f} s ({a / b:.2f})" for a, b in zip(ours, theirs, strict=True))
        yield {"Problem": name, "Study": study, "`volume()`": volume}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(
        held_out=lambda: rows(HELD_OUT, "chosen"),
        told=lambda: rows(HELD_OUT, "told"),
        tuning=lambda: rows(TUNING, "chosen", range(3)),
        times=time_rows,
    )
