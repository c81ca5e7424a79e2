"""Designs for the whole surface, on the problems of Mohammadi et al. and of Zhu and Li.

python -m benchmarks.papers.emulation [default] [mohammadi] [zhu_li]
"""

import math
import statistics
import warnings
from copy import deepcopy
from functools import partial

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from scipy.stats import qmc

from benchmarks import harness
from benchmarks.default.simulators import HELD_OUT
from benchmarks.papers.published import between
from botorch_levelset import Study, fit_model, maximin_latin_hypercube, test_functions
from botorch_levelset.acquisition import HSGPIMSE
from botorch_levelset.integration import Box
from botorch_levelset.kernels import GeneralMaternKernel, ProductMaternKernel, WendlandKernel
from botorch_levelset.models import KrigingGP
from botorch_levelset.models.fitting import Effort, fit_with

SEEDS = range(100, 110)
FUNCTIONS = ("Franke", "Hartmann3", "Friedman", "GramacyLee", "OTLCircuit", "Piston")
DESIGNS = {
    "Latin hypercube": (None, 1),
    "`ESLOO`": ("ESLOO", 1),
    "`ESLOO`, q = 4": ("ESLOO", 4),
    "`MSE`": ("MSE", 1),
    "`EIGF`": ("EIGF", 1),
}


def rmse(model, problem):
    generator = torch.Generator().manual_seed(0)
    unit = torch.rand(3000, problem.dim, generator=generator, dtype=torch.float64)
    X = torch.lerp(*problem.bounds, unit)
    mean = model.posterior(X.unsqueeze(1)).mean.flatten()
    return (mean - problem.evaluate_true(X)).square().mean().sqrt().item()


def exact_kriging(train_X, train_Y, input_transform, **options):
    zeros = torch.zeros_like(train_Y)
    return KrigingGP(train_X, train_Y, zeros, input_transform=input_transform, **options)


def mohammadi_run(name, criterion, q, seed):
    """From 3 d runs to 30 d, with their model: no noise, and a product Matérn 3/2 kernel."""
    problem = getattr(test_functions, name)()
    budget = 30 * problem.dim
    start = budget if criterion is None else 3 * problem.dim
    # DiceKriging, which they use, keeps each lengthscale below twice the range.
    shape = ProductMaternKernel(
        1.5, ard_num_dims=problem.dim, lengthscale_constraint=between(1e-2, 2)
    )
    study = Study(
        problem.bounds,
        model=partial(exact_kriging, covar_module=ScaleKernel(shape)),
        criterion=criterion or "auto",
        initial_runs=start,
        seed=seed,
    )
    return rmse(study.run(problem, budget, q, progress=False).model, problem)


def summary(errors):
    """The median, and its standard error by the bootstrap."""
    generator = torch.Generator().manual_seed(0)
    picks = torch.randint(len(errors), (2000, len(errors)), generator=generator)
    spread = torch.tensor(errors)[picks].quantile(0.5, dim=-1).std()
    return f"{statistics.median(errors):.3g} ± {spread:.1g}"


def mohammadi_row(name):
    cells = {
        label: summary(harness.over(SEEDS, mohammadi_run, name, *design))
        for label, design in DESIGNS.items()
    }
    return {"Function": name, **cells}


class Decades:
    """An awkward simulator without noise, as a test problem."""

    def __init__(self, name):
        self.mean, self.dim = HELD_OUT[name].mean, HELD_OUT[name].dim
        self.bounds = torch.tensor([[0.0] * self.dim, [1.0] * self.dim], dtype=torch.float64)

    def evaluate_true(self, X):
        return torch.tensor(self.mean(*np.array(X.tolist()).T))


def default_run(name, method, seed):
    """The default study in batches of 4, or a Latin hypercube, with 30 runs for each input."""
    problem = getattr(test_functions, name)() if name in FUNCTIONS else Decades(name)
    budget = 30 * problem.dim
    if method == "default":
        study = Study(problem.bounds, seed=seed)
        return rmse(study.run(problem.evaluate_true, budget, 4, progress=False).model, problem)
    X = maximin_latin_hypercube(problem.bounds, budget, seed)
    unit = Normalize(problem.dim, bounds=problem.bounds)
    model = SingleTaskGP(X, problem.evaluate_true(X).unsqueeze(-1), input_transform=unit)
    return rmse(fit_model(model), problem)


def default_row(name):
    ours, theirs = (harness.over(SEEDS[:5], default_run, name, way) for way in ("default", "peer"))
    return {
        "Function": name,
        "Default study": harness.mean_and_error(ours, ".2g"),
        "Latin hypercube, `SingleTaskGP`": harness.mean_and_error(theirs, ".2g"),
        "Ratio": f"{statistics.fmean(ours) / statistics.fmean(theirs):.2f}",
    }


EXPERIMENTS = {  # the problem, and the kernel
    "f1, noisy, Matérn 3/2": (
        partial(test_functions.RandomField, 1, noise_std=0.025**0.5),
        partial(MaternKernel, 1.5),
    ),
    "f2, RBF": (test_functions.FourPeaks, RBFKernel),
    "f3, product Matérn 5/2": (
        test_functions.RandomCusps,
        partial(ProductMaternKernel, ard_num_dims=2),
    ),
    "f3, Matérn 2": (test_functions.RandomCusps, partial(GeneralMaternKernel, 2)),
    "f4, Wendland": (test_functions.Chirp, partial(WendlandKernel, 8.5, 2)),
}
SIZES = {1: (100, 500, 10), 2: (500, 2000, 250)}
"""For each number of inputs: the runs at the start and at the end, and the size of a batch."""


def zhu_li_run(name, seed):
    """From one start, by a second Latin hypercube and by `HSGPIMSE`: the RMSE and mean variance."""
    torch.manual_seed(seed)
    make_problem, make_kernel = EXPERIMENTS[name]
    problem, found = make_problem(), []
    (start, budget, batch), rng = SIZES[problem.dim], np.random.default_rng(seed)
    options = {
        "covar_module": ScaleKernel(make_kernel()),
        "trend": "zero",
        "outcome_transform": None,
    }
    noisy = partial(KrigingGP, likelihood=GaussianLikelihood())
    model = partial(noisy if problem.noise_std else exact_kriging, **options)
    first, second = (
        torch.lerp(
            *problem.bounds, torch.tensor(qmc.LatinHypercube(problem.dim, rng=rng).random(n))
        )
        for n in (start, budget - start)
    )
    study = Study(
        problem.bounds,
        model=model,
        criterion=partial(HSGPIMSE, rule="paper"),
        initial_runs=start,
        gamma=0.25 if problem.dim == 1 else None,  # The rule takes points one by one.
        seed=seed,
    )
    study.tell(first, problem(first))
    chosen = study.run(problem, budget, batch, progress=False).model
    X, Y = torch.cat([first, second]), torch.cat([study.Y[:start], problem(second)[:, None]])
    spread = deepcopy(model)(X, Y, input_transform=Normalize(problem.dim, bounds=problem.bounds))
    for each in (fit_with(Effort(tolerance=1, restarts=False), spread, chosen), chosen):
        variance = each.belief().at(Box(problem.bounds).points(1024, 0)).variance.mean()
        found.append({"RMSE": rmse(each, problem), "Variance": variance.item()})
    return found


def zhu_li_row(name):
    runs, row = harness.over(SEEDS[:3], zhu_li_run, name), {"Problem": name}
    for label, results in zip(
        ("Latin hypercube", "`HSGPIMSE`"), zip(*runs, strict=True), strict=True
    ):
        row[label] = harness.mean_and_error([each["RMSE"] for each in results], ".2g")
    for key in ("RMSE", "Variance"):
        logs = [math.log(ours[key] / theirs[key]) for theirs, ours in runs]
        ratio = harness.geometric_mean(
            [statistics.fmean(logs)], [statistics.variance(logs) / len(logs)]
        )
        row[f"Ratio of the {key.replace('V', 'v')}"] = ratio
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(
        default=lambda: map(default_row, (*FUNCTIONS, "Runaway", "Fatigue life", "Reaction rate")),
        mohammadi=lambda: map(mohammadi_row, FUNCTIONS),
        zhu_li=lambda: map(zhu_li_row, EXPERIMENTS),
    )
