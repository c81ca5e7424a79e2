"""Failure probabilities, from a study with the default settings.

python -m benchmarks.default.reliability [tno] [four_branch] [noise] [steps]

`tno` makes an environment for otbenchmark under benchmarks/results/, unless TNO_PYTHON names one.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks import harness
from botorch_levelset import MisfitWarning, Study
from botorch_levelset.test_functions import FourBranch

HERE = Path(__file__).parent
CORRECTED = {"RP60": 4.484e-2, "RP77": 2.69e-7, "RP107": 2.867e-7, "RP111": 8.035e-7}
"""The package's own values for these are off by 2% to 7%."""


def environment():
    python = Path(os.environ.get("TNO_PYTHON", harness.RESULTS / "tno" / "bin" / "python"))
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
        requirements = HERE / "tno-requirements.txt"
        subprocess.run([python, "-m", "pip", "install", "-qr", requirements], check=True)
    return python


@cache
def server(process):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([environment(), HERE / "tno_server.py"], **pipes)


def served(*request):
    mine = server(os.getpid())
    print(json.dumps(request), file=mine.stdin, flush=True)
    return json.loads(mine.stdout.readline())


def law(family, mean, std):
    spread, scale = math.log1p((std / mean) ** 2) if mean else 0, std * 6**0.5 / math.pi
    return {
        "Normal": lambda: stats.norm(mean, std),
        "LogNormal": lambda: stats.lognorm(spread**0.5, scale=mean * math.exp(-spread / 2)),
        "Gumbel": lambda: stats.gumbel_r(mean - np.euler_gamma * scale, scale),
        "Uniform": lambda: stats.uniform(mean - 3**0.5 * std, 12**0.5 * std),
        "Exponential": lambda: stats.expon(mean - std, std),
    }[family]()


def outcome(study, budget=math.inf):
    with warnings.catch_warnings(record=True, action="always") as caught:
        volume = study.level_set().volume()
    return {
        "calls": len(study.X),
        "stopped": len(study.X) < budget,
        "warned": any(each.category is MisfitWarning for each in caught),
        **vars(volume),
    }


def error(result, truth):
    return 100 * abs(result["estimate"] / truth - 1)


def holding(results, truth):
    return sum(each["lower"] <= truth <= each["upper"] for each in results)


def tno_study(name, seed):
    problem = served("described", name)
    laws = {f"x{j + 1}": law(*each) for j, each in enumerate(problem["laws"])}
    study = Study(threshold=problem["threshold"], above=False, distribution=laws, seed=seed)
    budget, batch = (400, 10) if len(laws) == 100 else (120, 1)
    study.run(
        lambda x: served("value", name, x.tolist()), budget, batch, tolerance=0.05, progress=False
    )
    return outcome(study, budget)


def peer_cell(name, method, seeds, truth):
    results = [
        harness.stored(served, "peer", name, method, seed, key="openturns") for seed in seeds
    ]
    if any(estimate is None for estimate, _ in results):
        return "fails"
    error = float(f"{statistics.median(100 * abs(each / truth - 1) for each, _ in results):.3g}")
    return f"{error:,g}% from {statistics.median(calls for _, calls in results):,}"


def tno_rows():
    seeds = range(100, 105)
    for name in served("names"):
        problem = served("described", name)
        truth = CORRECTED.get(name, problem["probability"])
        results = harness.over(seeds[:2] if name == "RP63" else seeds, tno_study, name)
        sure = [each for each in results if each["stopped"] and not each["warned"]]
        yield {
            "Problem": name,
            "Inputs": len(problem["laws"]),
            "Probability": f"{truth:.3g}",
            "Calls": f"{statistics.median(each['calls'] for each in results):g}",
            "Error, %": f"{statistics.median(error(each, truth) for each in results):.1f}",
            "Intervals that hold": holding(results, truth),
            "Stopped": sum(each["stopped"] for each in results),
            "Twice off, unwarned": sum(not 0.5 < each["estimate"] / truth < 2 for each in sure),
            "FORM": peer_cell(name, "FORM", [0], truth),
            "Subset sampling": peer_cell(name, "subset", seeds, truth),
        }


def normals(d):
    return {f"x{j}": stats.norm() for j in range(d)}


def four_branch(seed):
    study = Study(threshold=0, above=False, distribution=normals(2), seed=seed)
    return outcome(study.run(FourBranch(), 40, progress=False))


def summary(name, results, truth):
    errors = [error(each, truth) for each in results]
    return {
        "Problem": name,
        "Calls": results[0]["calls"],
        "Median error, %": f"{statistics.median(errors):.1f}",
        "Mean error, %": harness.mean_and_error(errors, ".1f"),
        "Interval holds": f"{holding(results, truth)} of {len(results)}",
    }


def four_branch_rows():
    yield summary("Four-branch", harness.over(range(100, 120), four_branch), 4.4573e-3)


def curved(kind, seed):
    """It fails where ``a >= 2.5 + 0.1 b^2``."""
    rng = np.random.default_rng(seed)

    def simulate(x0, x1):
        margin = 2.5 + 0.1 * x1**2 - x0 + 0.3 * rng.normal()
        return margin if kind == "Noisy" else margin > 0

    study = Study(
        threshold=0.5 * (kind != "Noisy"), above=False, distribution=normals(2), seed=seed
    )
    return outcome(study.run(simulate, 80, 8, keywords=True, progress=False))


def noise_rows():
    truth = stats.norm.expect(lambda b: stats.norm.sf(2.5 + 0.1 * b**2))
    for kind in ("Noisy", "Pass or fail"):
        yield summary(kind, harness.over(range(100, 150), curved, kind), truth)


def step_rows():
    """Ask and tell, from 400 runs on until the model has been fitted again."""

    def simulate(X):
        return 3 - X.sum(-1) / X.shape[-1] ** 0.5 + 0.2 * X[:, 0].sin() * X[:, 1]

    seconds = {}
    for d in (10, 100):
        options = {"distribution": normals(d), "deterministic": True, "initial_runs": 400}
        study = Study(threshold=0, above=False, seed=0, **options)
        study.tell(X := study.ask(400), simulate(X))

        def step(_, study=study):
            study.tell(X := study.ask(), simulate(X))

        seconds[d] = harness.timed(step, 1)[0], harness.timed(step, 8)[0]
    for k, name in enumerate(("The first, with its fit", "The median of the next 8")):
        few, many = seconds[10][k], seconds[100][k]
        cells = {"10 inputs": f"{few:.2f} s", "100 inputs": f"{many:.2f} s"}
        yield {"Step at 400 runs": name, **cells, "Ratio": f"{many / few:.1f}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(tno=tno_rows, four_branch=four_branch_rows, noise=noise_rows, steps=step_rows)
