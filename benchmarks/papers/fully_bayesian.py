"""Huang and Wong's designs, and the speed of the two samplers.

    python -m benchmarks.papers.fully_bayesian [wave] [camel] [cold] [smc] [nuts] [study]

Each NUTS chain takes minutes.
"""

import contextlib
import io
import json
import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import hetgpy
import numpy as np
import torch
from hetgpy.covariance_functions import cov_gen
from hetgpy.IMSE import IMSPE_optim, IMSPE_search, Wij, crit_IMSPE
from torch.distributions import Gamma, InverseGamma, Normal

from benchmarks import harness
from botorch_levelset import Study, fit_model, maximin_latin_hypercube
from botorch_levelset.models import FullyBayesianGP
from botorch_levelset.test_functions import NoisyCamel, NoisyWave

PROBLEMS = {"wave": (NoisyWave, 20, (20, 50, 100)), "camel": (NoisyCamel, 10, (20, 70, 150))}
VARIANTS = {"LA-SIS": {}, "LA-EB": {"hyperparameters": "median"}, "LA-Homo": {"noise": "constant"}}
HORIZONS = {"wave": 0, "camel": 4}
"""How many runs hetGPy looks ahead. These were the best in the paper."""
PARTICLES = 30
SHORT_CHAIN = (100, 256)  # for the many chains of rows that come one by one
PAPER = {
    "priors": {
        "noise_mean": Normal(0.0, 0.5**0.5),
        "outputscale": InverseGamma(1.0, 1.0),
        "noise_outputscale": InverseGamma(2.0, 1.0),
        "lengthscale": Gamma(2.0, 20.0),
        "noise_lengthscale": Gamma(2.0, 20.0),
    },
    "input_transform": None,
    "outcome_transform": None,
}


def start(problem, seed):
    """16 evenly spaced points in one dimension, and a Latin hypercube of 21 on the grid in two."""
    X = problem.grid[::10]
    if problem.dim > 1:
        X = maximin_latin_hypercube(problem.bounds, 21, seed)
        X = problem.grid[torch.cdist(X, problem.grid).argmin(-1)]
    return X, problem(X)


def rmse(problem, mean):
    return (mean - problem.evaluate_true(problem.grid)).square().mean().sqrt().item()


def study_of(problem, seed, **options):
    model, (X, Y) = (
        partial(FullyBayesianGP, num_particles=PARTICLES, **options),
        start(problem, seed),
    )
    study = Study(
        problem.bounds, model=model, candidates=problem.grid, initial_runs=len(X), seed=seed
    )
    study.tell(X, Y)
    return study


def our_run(name, variant, seed):
    kind, _, steps = PROBLEMS[name]
    study, errors = study_of(problem := kind(seed), seed, **VARIANTS[variant]), []
    for budget in [len(study.X) + step for step in steps]:
        model = study.run(problem, budget, progress=False).model
        errors.append(rmse(problem, model.posterior(problem.grid[:, None]).mean.flatten()))
    return errors


def on_the_grid(model, replicate=False, Xcand=None, Wijs=None, **_):
    """hetGPy's own search among candidates raises. This finds the least of its `crit_IMSPE`."""
    if replicate:
        return IMSPE_search(model, replicate=True, Wijs=Wijs)
    kernel = {"theta": model.theta, "type": model.covtype}
    k = cov_gen(Xcand, model.X0, **kernel)
    gain, noise = k @ model.Ki, model.predict(Xcand, nugs_only=True)["nugs"] / model.nu_hat
    own = np.concatenate([Wij(rows, **kernel).diagonal() for rows in np.array_split(Xcand, 16)])
    shared = gain @ Wijs - 2 * Wij(Xcand, model.X0, **kernel)
    falls = ((gain * shared).sum(-1) + own) / (1 - (gain * k).sum(-1) + noise + model.eps)
    x, value = Xcand[[falls.argmax()]], 1 - (model.Ki * Wijs).sum() - falls.max()
    assert np.isclose(value, crit_IMSPE(x, model, Wijs=Wijs).item(), atol=1e-4)
    return {"par": x, "value": value, "new": not (x == model.X0).all(-1).any()}


def hetgpy_run(name, horizon, seed):
    """IMSPE on the same grid. The model is updated at each step, and fitted afresh every tenth."""
    kind, _, steps = PROBLEMS[name]
    problem, errors = kind(seed), []
    lower, width = problem.bounds[0], problem.bounds.diff(dim=0)
    (X, Y), grid = start(problem, seed), ((problem.grid - lower) / width).numpy().clip(0, 1)
    U, Y = ((X - lower) / width).numpy().clip(0, 1), Y.numpy()
    # Its own bounds take the wave for noise. Its theta is twice a squared lengthscale.
    limits = {"lower": 0.012, "upper": 0.28} if name == "wave" else {}
    limits = {key: np.array([2 * length**2]) for key, length in limits.items()}
    for step in range(steps[-1] + 1):
        if step % 10 == 0:
            model = hetgpy.hetGP()
            model.mle(U, Y, covtype="Gaussian", settings={"checkHom": False}, **limits)
        else:
            model.update(U[-1:], Y[-1:], maxit=5)
        if step in steps:
            errors.append(rmse(problem, torch.tensor(model.predict(grid)["mean"])))
        with patch("hetgpy.IMSE.IMSPE_search", on_the_grid):
            best = abs(grid - IMSPE_optim(model, horizon, grid)["par"]).sum(-1).argmin()
        U, Y = np.vstack([U, grid[best]]), np.append(Y, problem(problem.grid[best]))
    return errors


def design_rows(name):
    _, count, steps = PROBLEMS[name]
    designs = {variant: (our_run, name, variant) for variant in VARIANTS}
    designs[f"hetGPy, h = {HORIZONS[name]}"] = hetgpy_run, name, HORIZONS[name]
    for design, run in designs.items():
        with contextlib.redirect_stdout(io.StringIO()):
            runs = harness.over(range(100, 100 + count), *run)
        columns = zip(steps, zip(*runs, strict=True), strict=True)
        yield {"Design": design, **{f"Step {n}": harness.mean_and_error(e) for n, e in columns}}


def seconds(function):
    begin = time.process_time()
    function()
    return time.process_time() - begin


def reference_run(sampler, first, seed):
    """Fit the first rows of the reference's data, add the others one by one, and compare."""
    reference = json.loads(Path(__file__).with_name("wave_posterior.json").read_text())
    X, Y, Z, mean, std = (
        torch.tensor(reference[key], dtype=torch.float64)[:, None]
        for key in ("x", "y", "test_x", "f_mean", "f_sd")
    )
    options = {"chain": SHORT_CHAIN} if sampler == "nuts" and first < len(X) else {}
    begin = time.process_time()
    model = FullyBayesianGP(X[:first], Y[:first], sampler=sampler, seed=seed, **options, **PAPER)
    for row in range(first, len(X)):
        model = fit_model(model).condition_on_observations(X[row, None], Y[row, None])
    posterior, took = model.posterior(Z), time.process_time() - begin
    medians = {name: table[1].item() for name, table in model.diagnostics().quantiles.items()}
    return {
        "error": ((posterior.mean - mean) / std).square().mean().sqrt().item(),
        "sd": (posterior.variance.sqrt() / std - 1).abs().max().item(),
        "inside": all(a <= medians[k] <= b for k, (a, _, b) in reference["quantiles"].items()),
        "seconds": took,
    }


def reference_rows(sampler, seeds):
    for first in (50, 16):
        runs = [harness.stored(reference_run, sampler, first, seed) for seed in seeds]
        yield {
            "Sampler": sampler,
            "Rows": "at once" if first == 50 else "34 one by one",
            "Seeds": len(runs),
            "Worst error of the mean": f"{max(run['error'] for run in runs):.2f}",
            "Worst error of an sd": ", ".join(f"{run['sd']:.0%}" for run in runs),
            "Medians inside": f"{sum(run['inside'] for run in runs)} of {len(runs)}",
            "Time": f"{statistics.median(run['seconds'] for run in runs):.0f} s",
        }


def cold_rows():
    """One fit from the prior by each sampler, one after the other."""
    runs = {sampler: reference_run(sampler, 50, 100) for sampler in ("smc", "nuts")}
    for sampler, run in runs.items():
        yield {
            "Sampler": sampler.upper(),
            "Time": f"{run['seconds']:.0f} s",
            "Over the first row": f"{run['seconds'] / runs['smc']['seconds']:.0f}",
            "Error of the mean": f"{run['error']:.2f}",
            "Worst error of an sd": f"{run['sd']:.0%}",
        }


def study_rows():
    """Time the whole study by SMC, and NUTS at two rejuvenations of its cheaper first half."""
    problem, rejuvenated = NoisyWave(0), []
    study = study_of(problem, 0, **PAPER)

    def run():
        count = 0
        for budget in range(16, 117):
            model = study.run(problem, budget, progress=False).model
            if count < (count := model.diagnostics().rejuvenations):
                rejuvenated.append(model)

    def chain(earlier):
        X, Y = (rows[: len(earlier.data.X) + 1] for rows in (study.X, study.Y))
        model = FullyBayesianGP(
            X, Y, sampler="nuts", num_particles=PARTICLES, ess_threshold=1, **PAPER
        )
        return seconds(lambda: fit_model(model, warm_start=earlier))

    smc = seconds(run)
    each = statistics.fmean(chain(rejuvenated[len(rejuvenated) * k // 4]) for k in (1, 2))
    yield {
        "SMC study": f"{smc:.0f} s",
        "Rejuvenations": len(rejuvenated),
        "One by NUTS": f"{each:.0f} s",
        "NUTS study, extrapolated": f"{each * len(rejuvenated) / 60:.0f} min",
        "Ratio": f"{each * len(rejuvenated) / smc:.0f} x",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {name: partial(design_rows, name) for name in PROBLEMS}
    smc, nuts = (
        partial(reference_rows, "smc", range(100, 105)),
        partial(reference_rows, "nuts", [100]),
    )
    harness.main(**tables, cold=cold_rows, smc=smc, nuts=nuts, study=study_rows)
