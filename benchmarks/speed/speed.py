"""Fits, proposals and whole studies beside their peers, with the quality of each answer.

    python -m benchmarks.speed.speed [fits] [varying] [likelihoods] [proposals] [studies] [step]
                               [vecchia] [imports]

Run it on an idle machine. `vecchia` needs ``pip install ".[peers]"``.
"""

import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from functools import partial
from unittest.mock import patch

import hetgpy
import numpy as np
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from hetgpy.IMSE import IMSPE_optim

from benchmarks import harness
from benchmarks.papers import hsgp, level_sets, noise
from benchmarks.speed import many_sites, step
from benchmarks.speed.criteria import (
    RAW_SAMPLES,
    SIZES,
    data,
    in_a_fresh_process,
    propose,
    unit_box,
)
from benchmarks.speed.step import waves
from botorch_levelset import Study, fit_model, optimize_batch
from botorch_levelset.acquisition import HSGPIMSE, IMSE
from botorch_levelset.integration import Box
from botorch_levelset.kernels import ProductMaternKernel
from botorch_levelset.models import HeteroskedasticGP, KrigingGP, ProbitGP, StudentTGP, fitting
from botorch_levelset.policy.designs import maximin_latin_hypercube

EARLIER = "b827cca"
STARTS = 20
"""hetGPy's own number of starts for a proposal."""


def rmse(predicted, truth):
    return float((torch.as_tensor(predicted) - truth).square().mean().sqrt())


def in_cholesky(function):
    """Return the seconds that one call spends in Cholesky factorisations."""
    seconds, factor = [], torch.linalg.cholesky_ex

    def watched(*arguments, **options):
        start, result = time.perf_counter(), factor(*arguments, **options)
        seconds.append(time.perf_counter() - start)
        return result

    with patch.object(torch.linalg, "cholesky_ex", watched):
        function(0)
    return sum(seconds)


def times(ours, theirs):
    return {"Ours": f"{ours:.3g} s", "Peer": f"{theirs:.3g} s", "Faster": f"{theirs / ours:.1f} x"}


def qualities(name, ours, theirs, form=".3f"):
    return {
        name: harness.mean_and_error(ours, form),
        "Peer's": harness.mean_and_error(theirs, form),
    }


def by_hetgpy(kind, X, Y, covtype, **known):
    model = kind()
    with contextlib.redirect_stdout(io.StringIO()):
        model.mle(X.numpy(), Y[:, 0].numpy(), covtype=covtype, known=known)
    return model


def kernel_like(covtype, d):
    """hetGPy's kernels are products over the inputs."""
    return (RBFKernel if covtype == "Gaussian" else ProductMaternKernel)(ard_num_dims=d)


# Fits. Each time includes building the model.


def fit_row(d, n, covtype):
    sets, Z = [data(d, n, seed=seed) for seed in range(9)], Box(unit_box(d)).points(1024, 0)

    def ours(seed):
        return fit_model(KrigingGP(*sets[seed], covar_module=ScaleKernel(kernel_like(covtype, d))))

    def peer(seed):
        return by_hetgpy(hetgpy.homGP, *sets[seed], covtype)

    seconds, models = harness.race({"ours": ours, "peer": peer}, len(sets))
    errors = [rmse(model.belief().at(Z).mean, waves(Z)) for model in models["ours"]]
    theirs = [rmse(model.predict(Z.numpy())["mean"], waves(Z)) for model in models["peer"]]
    return {
        "d, n": f"{d}, {n}",
        "Kernel": "Gaussian" if covtype == "Gaussian" else "Matérn 5/2",
        **times(*seconds.values()),
        "Cholesky alone": f"{in_cholesky(ours):.2g} s",
        **qualities("RMSE", errors, theirs),
    }


def varying_row(n):
    def std(X):
        return 0.1 + X[:, 0] ** 2

    sets = [noise.sample(2, n, 1, std, seed) for seed in range(9 if n <= 100 else 3)]
    Z = Box(unit_box(2)).points(1024, 0)

    def ours(seed):
        return fit_model(HeteroskedasticGP(*sets[seed])).belief()

    def loss(mean, variance):
        return float(noise.log_loss(mean, variance, waves(Z), std(Z) ** 2).mean())

    ours(0)
    quick, beliefs = harness.timed(ours, len(sets))
    slow, peers = harness.timed(lambda s: by_hetgpy(hetgpy.hetGP, *sets[s], "Matern5_2"), len(sets))
    losses = [loss((at := each.at(Z)).mean, at.variance + each.noise(at)) for each in beliefs]
    found = [each.predict(Z.numpy()) for each in peers]
    theirs = [loss(torch.tensor(p["mean"]), torch.tensor(p["sd2"] + p["nugs"])) for p in found]
    return {
        "Sites": n,
        **times(quick, slow),
        "Cholesky alone": f"{in_cholesky(ours):.2g} s",
        **qualities("Log loss", losses, theirs),
    }


LIKELIHOODS = {
    "`StudentTGP`": StudentTGP,
    "`ProbitGP`, Laplace": partial(ProbitGP, threshold=0.0, inference="laplace"),
    "`ProbitGP`, EP": partial(ProbitGP, threshold=0.0, inference="ep"),
}


def likelihood_row(name, d, n):
    """The peer is the same model, fitted by L-BFGS-B with autograd."""

    def ours(seed):
        return fit_model(LIKELIHOODS[name](*data(d, n, seed=seed)))

    def peer(seed):
        with patch.object(fitting.NewtonFit, "of", lambda model: None):
            return ours(seed)

    seconds, models = harness.race({"ours": ours, "peer": peer}, 5)
    heights = np.array([[each.log_posterior().item() for each in both] for both in models.values()])
    return {
        "Model": name,
        "d, n": f"{d}, {n}",
        **times(*seconds.values()),
        "Cholesky alone": f"{in_cholesky(ours):.2g} s",
        "Log posterior, less the peer's": harness.mean_and_error(heights[0] - heights[1], ".3f"),
    }


# Proposals, from fitted models with the same hyperparameters.


def proposal_row(kind, covtype, d, n):
    box, kernel, is_gaussian = unit_box(d), kernel_like(covtype, d), covtype == "Gaussian"
    if kind is HSGPIMSE:  # as in its own benchmark
        model, nugget = hsgp.model_of(kernel, 0.1, d, n, hsgp.NOISE), hsgp.NOISE
    else:
        options = {"covar_module": ScaleKernel(kernel), "trend": "zero", "input_transform": None}
        model = fit_model(KrigingGP(*data(d, n), **options))
        nugget = (model.likelihood.noise / model.covar_module.outputscale).item()
    lengths = kernel.lengthscale.detach()[0].numpy()
    known = {"theta": 2 * lengths**2 if is_gaussian else lengths, "g": nugget, "beta0": 0.0}
    twin = by_hetgpy(hetgpy.homGP, model.data.X, model.train_targets[:, None], covtype, **known)
    judge = IMSE(model, box)
    ways = {
        "ours": lambda s: optimize_batch(kind(model, box), box, 1, raw_samples=RAW_SAMPLES, seed=s)[
            0
        ],
        "stock": propose(lambda seed: kind(model, box), d, STARTS),
        "peer": lambda seed: torch.tensor(IMSPE_optim(twin, h=0, seed=seed)["par"]).view(1, d),
    }
    seconds, points = harness.race(ways, 9)
    worth = {way: torch.cat([judge.value(x) for x in each]) for way, each in points.items()}
    row = {"Criterion": f"`{kind.__name__}`", "Kernel": "Gaussian" if is_gaussian else "Matérn 5/2"}
    row |= {"d, n": f"{d}, {n}", "Peer": f"{seconds['peer']:.3g} s"}
    for way, name in (("ours", "`optimize_batch`"), ("stock", "`optimize_acqf`")):
        ratios = (worth[way] / worth["peer"]).tolist()
        row[name] = f"{seconds['peer'] / seconds[way]:.1f} x ({harness.mean_and_error(ratios)})"
    return row


PROPOSALS = [
    *((IMSE, "Gaussian", *size) for size in SIZES),
    *((HSGPIMSE, covtype, 2, 500) for covtype in ("Gaussian", "Matern5_2")),
]


# Whole studies, one run at a time. The time ends with the last fit.


def surface_by_default(simulate, d, budget, seed):
    model = Study(unit_box(d), seed=seed).run(simulate, budget, progress=False).model
    model.belief()
    return lambda Z: torch.cat([model.posterior(z[:, None]).mean.flatten() for z in Z.split(512)])


def surface_by_hetgpy(simulate, d, budget, seed):
    """From our start. The model is updated at each step, and fitted afresh every fifth."""
    X = maximin_latin_hypercube(unit_box(d), 10 * d, seed)
    Y = simulate(X).unsqueeze(-1)
    while True:
        if (budget - len(X)) % 5 == 0:
            model = by_hetgpy(hetgpy.hetGP, X, Y, "Matern5_2")
        else:
            model.update(X[-1:].numpy(), Y[-1].numpy(), maxit=0)
        if len(X) == budget:
            return lambda Z: torch.tensor(model.predict(Z.numpy())["mean"])
        x = torch.tensor(IMSPE_optim(model, h=0, seed=seed + len(X))["par"]).view(1, d)
        X, Y = torch.cat([X, x]), torch.cat([Y, simulate(x).unsqueeze(-1)])


def study_row(name, is_surface):
    mean, d, std, budget = level_sets.OTHERS[name]
    methods = level_sets.by_default, level_sets.by_hetgpy
    methods = (surface_by_default, surface_by_hetgpy) if is_surface else methods

    def simulate(X):
        return (f := mean(X)) + std(f) * torch.randn_like(f)

    def run(method, seed):
        torch.manual_seed(seed)
        with contextlib.redirect_stdout(io.StringIO()):
            return harness.timed(lambda _: method(simulate, d, budget, seed), 1)

    def error(answer):
        if not is_surface:
            return level_sets.percent_wrong(answer, lambda Z: mean(Z) >= 0, d)
        Z = Box(unit_box(d)).points(2048, 0)
        return 100 * rmse(answer(Z), mean(Z)) / float(mean(Z).std())

    methods[0](simulate, d, 10 * d + 3, 0)
    seeds = level_sets.seeds(3 if is_surface else 5)
    ours, theirs = zip(*([run(each, seed) for each in methods] for seed in seeds), strict=True)
    return {
        "Problem": name,
        "Peer's loop": "`IMSPE_optim`" if is_surface else "cSUR",
        **times(*(statistics.median(seconds for seconds, _ in each) for each in (ours, theirs))),
        **qualities(
            "Error, %", *([error(a) for _, (a,) in each] for each in (ours, theirs)), ".2f"
        ),
    }


def step_rows():
    for d, model in ((2, "KrigingGP"), (6, "KrigingGP"), (2, "auto")):
        command = [sys.executable, "-m", step.__name__, str(d), model]
        ours, theirs = (
            json.loads(subprocess.check_output(command, env=os.environ | package))
            for package in ({}, {"PACKAGE_FROM": str(harness.package_at(EARLIER))})
        )
        for i, name in enumerate(("First, at 2,000", "Next, at 2,200")):
            errors = [f"{each[-1]:.2f}" * i for each in (ours, theirs)]
            errors = dict(zip(("Error, %", "Peer's"), errors, strict=True))
            yield {
                "Model": f"`{model}`",
                "Inputs": d,
                "Step": name,
                **times(ours[i], theirs[i]),
                **errors,
            }


def vecchia_rows():
    (first, *peers), ours = many_sites.MODELS, None
    for name, n in [(first, 100_000), (first, 10_000), *((peer, 100_000) for peer in peers)]:
        found = in_a_fresh_process(many_sites.timed_run, name, n)
        ours = ours or found
        yield {
            "Model": name,
            "Sites": f"{n:,}",
            "Time": f"{found['seconds']:.0f} s",
            "Over the first row": f"{found['seconds'] / ours['seconds']:.2f}",
            "Peak memory": f"{found['gigabytes']:.1f} GB",
            "RMSE": f"{found['rmse']:.4f}",
            "Log loss": f"{found['loss']:.3f}",
        }


def import_rows():
    """Each statement is timed after ``import botorch``, in a new process."""
    script = (
        "import time; a = time.perf_counter(); import botorch; b = time.perf_counter(); {}; "
        "print((time.perf_counter() - b) / (b - a))"
    )
    for statement in (
        "import botorch_levelset",
        "from botorch_levelset import Study",
        "from botorch.models import SingleTaskGP; from botorch.optim import optimize_acqf",
    ):
        command = [sys.executable, "-c", script.format(statement)]
        shares = [float(subprocess.check_output(command)) for _ in range(5)]
        yield {"Statement": f"`{statement}`", "Adds": f"{statistics.median(shares):.1%}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    small = [(2, 50), (2, 100), (6, 300)]
    problems = "Wiggly contour", "Piston"
    harness.main(
        fits=lambda: (fit_row(*size, k) for k in ("Gaussian", "Matern5_2") for size in small),
        varying=lambda: map(varying_row, (100, 300, 500)),
        likelihoods=lambda: (likelihood_row(k, *size) for k in LIKELIHOODS for size in small[1:]),
        proposals=lambda: (proposal_row(*case) for case in PROPOSALS),
        studies=lambda: (study_row(name, kind) for kind in (False, True) for name in problems),
        step=step_rows,
        vecchia=vecchia_rows,
        imports=import_rows,
    )
