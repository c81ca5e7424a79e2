"""Designs for the whole surface, on the problems of Mohammadi et al. and of Zhu and Li.

python benchmarks/emulation.py [default] [mohammadi] [zhu_li]
"""

import statistics
import warnings
from functools import partial

import harness

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from simulators import HELD_OUT

from botorch_levelset import Study, fit_model, maximin_latin_hypercube, test_functions
from botorch_levelset.kernels import GeneralMaternKernel, ProductMaternKernel, WendlandKernel
from botorch_levelset.models import KrigingGP

SEEDS = range(100, 110)
FUNCTIONS = ("Franke", "Hartmann3", "Friedman", "GramacyLee", "OTLCircuit", "Piston")
DESIGNS = {
    "Latin hypercube": (None, 1),
    "`IMSE`": ("auto", 1),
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
    """From 3 d runs to 30 d, with a learned, constant noise."""
    problem = getattr(test_functions, name)()
    budget = 30 * problem.dim
    start = budget if criterion is None else 3 * problem.dim
    study = Study(
        problem.bounds,
        model="KrigingGP",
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


EXPERIMENTS = {  # the problem, the kernel, and the runs at the start and at the end
    "f1, noisy, Matérn 3/2": (
        partial(test_functions.RandomField, 1, noise_std=0.025**0.5),
        partial(MaternKernel, 1.5),
        (100, 500),
    ),
    "f2, RBF": (test_functions.FourPeaks, RBFKernel, (500, 2000)),
    "f3, product Matérn 5/2": (test_functions.RandomCusps, ProductMaternKernel, (100, 500)),
    "f3, Matérn 2": (test_functions.RandomCusps, partial(GeneralMaternKernel, 2), (100, 500)),
    "f4, Wendland": (test_functions.Chirp, partial(WendlandKernel, 8.5, 2), (100, 500)),
}


def zhu_li_run(name, criterion, seed):
    torch.manual_seed(seed)
    make_problem, make_kernel, (start, budget) = EXPERIMENTS[name]
    problem = make_problem()
    kernel = ScaleKernel(make_kernel(ard_num_dims=problem.dim))
    model = partial(KrigingGP if problem.noise_std else exact_kriging, covar_module=kernel)
    start = budget if criterion is None else start
    study = Study(
        problem.bounds,
        model=model,
        criterion=criterion or "auto",
        initial_runs=start,
        gamma=0.25,
        seed=seed,
    )
    return rmse(study.run(problem, budget, 10, progress=False).model, problem)


def zhu_li_row(name):
    start, budget = EXPERIMENTS[name][2]
    seeds = SEEDS[: 3 if name.startswith("f1") else 1]
    row = {"Problem": name, "Runs": f"{start} to {budget}", "Seeds": len(seeds)}
    for label, criterion in (("Latin hypercube", None), ("`HSGPIMSE`", "HSGPIMSE")):
        errors = harness.over(seeds, zhu_li_run, name, criterion)
        row[label] = harness.mean_and_error(errors, ".2g") if len(seeds) > 1 else f"{errors[0]:.2g}"
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(
        default=lambda: map(default_row, (*FUNCTIONS, "Runaway", "Fatigue life", "Reaction rate")),
        mohammadi=lambda: map(mohammadi_row, FUNCTIONS),
        zhu_li=lambda: map(zhu_li_row, EXPERIMENTS),
    )
