"""The three synthetic problems of Letham et al., from a study with the default settings.

python -m benchmarks.default.psychophysics

The problems are read from the aepsych package, which is fetched into benchmarks/results/. It pins
old versions of BoTorch and NumPy, so only the files that define the problems are run.
"""

import importlib.util
import statistics
import subprocess
import sys
import warnings
from functools import cache, partial
from types import SimpleNamespace
from unittest import mock

import torch

from benchmarks import harness
from botorch_levelset import Study
from botorch_levelset.models import AutoGP

FOLDER = harness.RESULTS / "aepsych"
PROBLEMS = {  # the guess rate, the runs, and the paper's best mean Brier score after them
    "DiscrimLowDim": (0.5, 500, 0.0155),
    "Hartmann6Binary": (0.0, 750, 0.169),
    "DiscrimHighDim": (0.5, 750, 0.134),
}


def module(name):
    spec = importlib.util.spec_from_file_location(name, FOLDER / f"aepsych/benchmark/{name}.py")
    spec.loader.exec_module(loaded := importlib.util.module_from_spec(spec))
    return loaded


class Problem:
    def __init__(self, thresholds):
        self.threshold = thresholds


@cache
def problems():
    if not FOLDER.exists():
        command = ["pip", "install", "-q", "--no-deps", "--target", FOLDER, "aepsych==0.8.0"]
        subprocess.run([sys.executable, "-m", *command], check=True)
    unused = "aepsych", "aepsych.benchmark", "aepsych.models", "aepsych.models.inducing_points"
    stand_ins = dict.fromkeys(unused, mock.Mock()) | {
        "aepsych.benchmark.problem": SimpleNamespace(LSEProblemWithEdgeLogging=Problem),
        "aepsych.benchmark.test_functions": module("test_functions"),
    }
    with mock.patch.dict(sys.modules, stand_ins):
        return module("example_problems")


def on_faces(study, since):
    """The shares of the chosen runs within 0.2% of a face, and within 5% as the paper counts."""
    lower, upper = study.bounds
    U = ((study.X - lower) / (upper - lower))[since:]
    gap = torch.minimum(U, 1 - U).amin(-1)
    return {
        "face": (gap < 0.002).double().mean().item(),
        "near": (gap < 0.05).double().mean().item(),
    }


def trials(name, is_told, seed):
    problem, (guess, budget, _) = getattr(problems(), name)(), PROBLEMS[name]
    bounds, generator = problem.bounds, torch.Generator().manual_seed(seed)
    model = partial(AutoGP, guess=guess) if is_told else "auto"
    study = Study(bounds, problem.threshold, model=model, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        while len(study.X) < budget:
            X = study.ask(min(5 if len(bounds.T) == 2 else 30, budget - len(study.X)))
            study.tell(X, torch.bernoulli(torch.special.ndtr(problem.f(X)), generator=generator))
        U = torch.quasirandom.SobolEngine(len(bounds.T), True, 0).draw(8192, dtype=torch.float64)
        X, answer = bounds[0].lerp(bounds[1], U), study.level_set()
        truth = (torch.special.ndtr(problem.f(X)) >= problem.threshold).double()
        volume = answer.volume()
    return {
        # Over both classes, as the paper's code has it: twice the mean squared error.
        "brier": 2 * (answer.probability(X) - truth).square().mean().item(),
        "holds": volume.lower <= truth.mean().item() <= volume.upper,
        "volume": [truth.mean().item(), volume.lower, volume.upper],
        **on_faces(study, 10 * len(bounds.T)),
    }


def brier_rows():
    problems()
    for name, (_, budget, best) in PROBLEMS.items():
        row = {"Problem": name, "Runs": budget, "Their best": best}
        for title, is_told in (("Told", True), ("Not told", False)):
            results = harness.over(range(200, 210), trials, name, is_told)
            row[title] = harness.mean_and_error([each["brier"] for each in results], ".4f")
            row[f"{title}: interval holds"] = sum(each["holds"] for each in results)
        yield row | {"On a face": f"{statistics.fmean(each['face'] for each in results):.0%}"}


if __name__ == "__main__":
    harness.main(brier=brier_rows)
