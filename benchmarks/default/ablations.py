"""What each tuned rule of the default study is worth: it is switched off, one at a time.

python -m benchmarks.default.ablations [GROUP ...]

Each rule meets the tuning problems that it is meant for, with the same seeds as the full study.
"""

import math
import statistics
import time
import warnings
from contextlib import nullcontext
from functools import cache
from unittest.mock import patch

import numpy as np
import torch
from scipy import stats
from scipy.special import ndtr

from benchmarks import harness
from benchmarks.default import simulators, tailed_simulators
from benchmarks.default.awkward import judged, run_in_fours, spread, study_of
from benchmarks.default.simulators import Problem
from botorch_levelset import Study, tuning
from botorch_levelset.policy import planner
from botorch_levelset.test_functions import FourBranch

SEEDS = range(10)


def label(chance, rng):
    return rng.random() < chance


def two_regions(a, b, c, d):
    return ndtr(6 * np.maximum(a + b - 1.3, 0.25 - np.hypot(c - 0.2, a - 0.2)))


def needle(a, b):
    return np.exp(-((a - 0.7) ** 2 + (b - 0.3) ** 2) / 0.01) + 0.1 * a


def island(a, b):
    return a + 0.3 * b + 0.9 * np.exp(-((a - 0.2) ** 2 + (b - 0.7) ** 2) / 0.008)


def spot(a, b):
    return np.maximum(1 - np.hypot(a - 0.72, b - 0.31) / 0.09, 0)


def spot_on_a_slope(a, b):
    return 0.1 * a + 0.05 * b + spot(a, b)


def spot_beside_a_contour(a, b):
    return b + 0.2 * a + 2 * spot(a, b)


def among(module, *names):
    return {name: module.TUNING[name] for name in names}


GROUPS = {
    "exact": among(simulators, "Plane with a jump", "Bump on a floor", "Smooth wave")
    | {"Needle": Problem(needle, 2, 0.6, 40), "Island": Problem(island, 2, 0.8, 48)},
    "hidden": {
        "Spot": Problem(spot, 2, 0.3, 64),
        "Spot on a slope": Problem(spot_on_a_slope, 2, 0.4, 64),
        "Spot beside a contour": Problem(spot_beside_a_contour, 2, 0.9, 64),
    },
    "named": among(simulators, "Queue") | {"Spot on a slope": Problem(spot_on_a_slope, 2, 0.4, 64)},
    "noisy": among(simulators, "Queue", "Counts", "Step, noisy"),
    "tails": among(tailed_simulators, "Lognormal", "Added lognormal", "Normal", "Step"),
    "labels": {"Two regions": Problem(two_regions, 4, 0.5, 160, label)},
    "failures": {"Wave that fails": simulators.TUNING["Smooth wave"]},
    "rare": {"Four branches": None, "Far branch": None},
}
OFF = {
    "SETTLED_AFTER": 0,
    "UNSEEN_DETAIL": 0.0,
    "WIDE_VARIANCE": 1.0,
    "POCKET_STANDS_OUT": math.inf,
    "REPEAT_BONUS": 0.0,
    "PARAMETER_CHARGE": 0.0,
    "LINK_CHARGE": 0.0,
    "PREDICTIVE_DF": 1e6,
    "GLITCH_CHANCE": 0.0,
    "SCORED_BY_VALUE": 1.0,
    "BIAS_PRIOR": 1e-300,
    "BIAS_IGNORED_BELOW": 0.0,
    "TAIL_SPREAD": 0.0,
    "RESTART_GROWTH": 1e9,
    "SUCCESS_POWER": 1,
    "PROBE_ALL_BELOW": 0.0,
}
"""The value at which a constant of `tuning` has no effect."""
RULES = {
    "exact": "NoiseTest UNSEEN_DETAIL WIDE_VARIANCE LINK_CHARGE PARAMETER_CHARGE SCORED_BY_VALUE",
    "hidden": "GapsWhileFlat GapsWithoutAContour GapsOnceSettled SETTLED_AFTER POCKET_STANDS_OUT",
    "noisy": "REPEAT_BONUS PREDICTIVE_DF LINK_CHARGE PARAMETER_CHARGE",
    "named": "GapsWithoutAContour RESTART_GROWTH",
    "tails": "GLITCH_CHANCE BIAS_PRIOR BIAS_IGNORED_BELOW TAIL_SPREAD LINK_CHARGE PARAMETER_CHARGE",
    "labels": "GapsForLabels",
    "failures": "SUCCESS_POWER",
    "rare": "Probes PROBE_ALL_BELOW",
}


def without(rule):
    if rule in OFF:
        return patch.object(tuning, rule, OFF[rule])
    steps = [each for each in planner.STEPS if each.__name__ != rule]
    return nullcontext() if rule == "nothing" else patch.object(planner, "STEPS", steps)


def fails(X):
    return X[..., 0] + X[..., 1] > 1.35


def with_failures(problem, seed):
    """Runs fail in a corner that the contour crosses, and that counts as outside the set."""
    study = study_of(problem, seed).revise(failures="outside")
    study.run(lambda x: None if fails(x) else problem.run(x.tolist(), None), 48, 4, progress=False)
    Z = spread(problem, 2**13, 0)
    truth, found = problem.contains(Z) & ~fails(Z), study.level_set(num_points=8192)
    volume = found.volume()
    error = 100 * (found.contains(torch.tensor(Z)).numpy() != truth).mean()
    return {"error": error, "miss": not volume.lower <= truth.mean() <= volume.upper}


def far_branch(x):
    """A plane, and on the other side a nearer limit that the start does not meet."""
    return min(3.5 - x[0], 8 - 20 * max(-x[1] - 2.6, 0))


def four_branches(x):
    return FourBranch().branches(x).amin(-1)


@cache
def probability_of_four_branches():
    Z = torch.tensor(stats.qmc.MultivariateNormalQMC(np.zeros(2), rng=0).random(2**22))
    return float((four_branches(Z) <= 0).double().mean())


def rare_event(name, seed):
    """The error is that of the probability, in percent of it."""
    laws = {"a": stats.norm(), "b": stats.norm()}
    if name == "Four branches":
        simulator, truth = four_branches, probability_of_four_branches()
    else:
        simulator, truth = far_branch, 1 - ndtr(3.5) * ndtr(3.0)
    study = Study(threshold=0, above=False, distribution=laws, seed=seed)
    volume = study.run(simulator, 60, 2, tolerance=0.05, progress=False).level_set().volume()
    error = 100 * abs(volume.estimate / truth - 1)
    return {"error": error, "miss": not 0.98 * volume.lower <= truth <= 1.02 * volume.upper}


def study_run(group, name, rule, seed):
    problem, start = GROUPS[group][name], time.process_time()
    with without(rule):
        if group == "rare":
            run = rare_event(name, seed)
        elif group == "failures":
            run = with_failures(problem, seed)
        else:
            study = study_of(problem, seed)
            if group == "named":
                study.revise(model="KrigingGP", criterion="SUR")
            run = judged(run_in_fours(study, problem), problem)
    return run | {"seconds": time.process_time() - start}


def runs_of(group, rule):
    return [harness.over(SEEDS, study_run, group, name, rule) for name in GROUPS[group]]


def error_ratio(ours, full):
    """Return the log of the ratio of the mean errors, and its variance, from paired seeds."""
    a, b = (np.array([run["error"] + 0.01 for run in runs]) for runs in (ours, full))
    return math.log(a.mean() / b.mean()), np.var(a / a.mean() - b / b.mean(), ddof=1) / len(a)


def rows(group):
    full = runs_of(group, "nothing")
    for rule in ["nothing", *RULES[group].split()]:
        found = runs_of(group, rule)
        every = [run for runs in found for run in runs]
        widths = [run["width"] for run in every if "width" in run]
        yield {
            "Problems": group,
            "Switched off": rule,
            "Error ratio": harness.geometric_mean(
                *zip(*map(error_ratio, found, full), strict=True)
            ),
            "Intervals that hold": f"{sum(not run['miss'] for run in every)} of {len(every)}",
            "Width, %": f"{statistics.fmean(widths):.1f}" if widths else "",
            "Sure and wrong": sum(run.get("sure and wrong", 0) for run in every) if widths else "",
            "Seconds": f"{statistics.fmean(run['seconds'] for run in every):.1f}",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(**{group: lambda group=group: rows(group) for group in GROUPS})
