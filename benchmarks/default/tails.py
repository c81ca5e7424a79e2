"""The default study where the mean lies in the tail of the noise.

python -m benchmarks.default.tails [held_out] [tuning]

It is set beside BoTorch's ``SingleTaskGP`` with the straddle rule, and beside an earlier release.
"""

import math
import os
import statistics
import subprocess
import sys
import warnings

import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks import harness
from benchmarks.default.awkward import judged, run_in_fours, spread, study_of, tallies
from benchmarks.default.tailed_simulators import HELD_OUT, PROBLEMS, TUNING

EARLIER = "11bb96c"
SEEDS = {"held_out": range(200, 220), "tuning": range(8)}
SETS = {"held_out": HELD_OUT, "tuning": TUNING}


def default_run(name, seed):
    problem = PROBLEMS[name]
    return judged(run_in_fours(study_of(problem, seed), problem), problem)


@torch.no_grad()
def straddling(model, pool, threshold, count):
    """Pick points by ``1.96 s - |m - h|`` (Bryan et al.), each with the earlier ones pending."""
    chosen = pool[:0]
    for _ in range(count):
        belief = model.posterior(pool)
        mean = belief.mean
        best = (1.96 * belief.variance.sqrt() - (mean - threshold).abs()).argmax(0)
        chosen = torch.cat([chosen, pool[best]])
        model = model.condition_on_observations(pool[best], mean[best])
    return chosen


def straddle_run(name, seed):
    """Return the error in percent. The start is the default study's, and the batches are of 4."""
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    study = study_of(problem, seed)
    X, Y = study.ask(10 * problem.dim), []
    torch.manual_seed(seed)
    while True:
        Y += [[problem.run(x, rng)] for x in X[len(Y) :].tolist()]
        scaled = Normalize(problem.dim, bounds=study.bounds)
        model = SingleTaskGP(X, X.new_tensor(Y), input_transform=scaled)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(X) >= problem.budget:
            break
        pool = torch.tensor(spread(problem, 512, len(X)))
        count = min(4, problem.budget - len(X))
        X = torch.cat([X, straddling(model, pool, problem.threshold, count)])
    Z = spread(problem, 2**13, 0)
    with torch.no_grad():
        mean = torch.cat([model.posterior(part).mean[:, 0] for part in torch.tensor(Z).split(512)])
    is_inside = (mean >= problem.threshold) == problem.above
    return 100 * (is_inside.numpy() != problem.contains(Z)).mean()


def run_earlier(which):
    """Store the earlier release's results, from a process that imports it in place of this one."""
    environment = os.environ | {"PACKAGE_FROM": str(harness.package_at(EARLIER))}
    subprocess.run(
        [sys.executable, "-m", __spec__.name, f"earlier_{which}"], env=environment, check=True
    )


def earlier(which):
    for name in SETS[which]:
        harness.over(SEEDS[which], default_run, name, key=EARLIER)
    return []


def log_ratio(ours, theirs):
    """Return the log of the ratio of two means, and its variance."""
    pairs = [(statistics.fmean(v), statistics.variance(v) / len(v)) for v in (ours, theirs)]
    return math.log(pairs[0][0] / pairs[1][0]), sum(error / mean**2 for mean, error in pairs)


def rows(which):
    run_earlier(which)
    seeds, everything, befores, ratios = SEEDS[which], [], [], []
    for name, problem in SETS[which].items():
        runs = harness.over(seeds, default_run, name)
        before = harness.over(seeds, default_run, name, key=EARLIER)
        peer = harness.over(seeds, straddle_run, name, key="straddle")
        errors = [[run["error"] for run in each] for each in (runs, before)]
        everything += runs
        befores += before
        ratios.append([log_ratio(errors[0], other) for other in (errors[1], peer)])
        yield {
            "Problem": name,
            "Inputs, runs": f"{problem.dim}, {problem.budget}",
            "Error, %": harness.mean_and_error(errors[0], ".1f"),
            EARLIER: harness.mean_and_error(errors[1], ".1f"),
            "Straddle": harness.mean_and_error(peer, ".1f"),
            **tallies(runs),
            f"Held at {EARLIER}": tallies(before)["Interval holds"],
        }
    over = [harness.geometric_mean(*zip(*each, strict=True)) for each in zip(*ratios, strict=True)]
    yield {
        "Problem": f"All {len(everything)} studies",
        "Inputs, runs": "",
        "Error, %": "over theirs:",
        EARLIER: over[0],
        "Straddle": over[1],
        **tallies(everything),
        f"Held at {EARLIER}": tallies(befores)["Interval holds"],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] and sys.argv[1].startswith("earlier_"):
        earlier(sys.argv[1].removeprefix("earlier_"))
    else:
        harness.main(held_out=lambda: rows("held_out"), tuning=lambda: rows("tuning"))
