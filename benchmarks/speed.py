"""Proposal time, fitting time and memory, beside BoTorch's own classes and hetGPy.

    python benchmarks/speed.py [proposals] [contours] [fits] [replicates] [memory]

qNegIntegratedPosteriorVariance, in the first table, needs some minutes and 15 GB.
"""

import multiprocessing
import resource
import statistics
import warnings
from functools import partial

import harness

import hetgpy
import numpy as np
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from hetgpy.IMSE import IMSPE_optim

from botorch_levelset import fit_model
from botorch_levelset.acquisition import ICU, IMSE, SUR
from botorch_levelset.models import KrigingGP, StudentTGP

SIZES = [(2, 100), (2, 500), (6, 300)]
POINTS, RESTARTS, RAW_SAMPLES = 512, 10, 256
REPEATS = 9


def unit_box(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def data(d, sites, rows=None, seed=0):
    """A sum of waves with noise of standard deviation 0.1, at random sites."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(sites, d, generator=generator, dtype=torch.float64)
    X = X.repeat((rows or sites) // sites, 1)
    mean = (torch.sin(6 * X) * torch.cos(3 * X.roll(1, -1))).sum(-1, keepdim=True)
    return X, mean + 0.1 * torch.randn(mean.shape, generator=generator, dtype=torch.float64)


def fit_single_task(X, Y):
    model = SingleTaskGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def fit_hetgpy(X, Y, covtype="Gaussian", **known):
    model = hetgpy.homGP()
    model.mle(X.numpy(), Y[:, 0].numpy(), covtype=covtype, known=known)
    return model


def hetgpy_twin(model, X, Y):
    """A hetGPy model with the hyperparameters of a fitted ``SingleTaskGP``."""
    theta = 2 * model.covar_module.lengthscale.detach()[0].numpy() ** 2
    return fit_hetgpy(X, Y, theta=theta, g=model.likelihood.noise.item(), beta0=Y.mean().item())


def propose(make_criterion, d):
    def run(seed):
        torch.manual_seed(seed)
        return optimize_acqf(make_criterion(seed), unit_box(d), 1, RESTARTS, RAW_SAMPLES)[0]

    return run


def warm(function, repeats=REPEATS):
    function(0)
    return harness.timed(function, repeats)


def proposal_rows(d, n):
    X, Y = data(d, n)
    model, box = fit_single_task(X, Y), unit_box(d)
    twin, judge = hetgpy_twin(model, X, Y), IMSE(model, box)

    def stock(seed):
        points = IMSE(model, box, num_points=POINTS, seed=seed).integration_points
        return qNegIntegratedPosteriorVariance(model, points)

    def peer(seed):
        point = IMSPE_optim(twin, h=0, seed=seed)["par"]
        return torch.as_tensor(np.reshape(point, (1, d)))

    def worth(points):
        return statistics.fmean(judge.value(point).item() for point in points)

    het, het_points = warm(peer)
    slow, slow_points = harness.timed(propose(stock, d), 1)
    for name, count in ((f"{POINTS} points", POINTS), ("closed form", None)):
        make = partial(IMSE, model, box, num_points=count)
        ours, points = warm(propose(lambda seed, make=make: make(seed=seed), d))
        yield {
            "d, n": f"{d}, {n}",
            "`IMSE` by": name,
            "Time": f"{1000 * ours:.0f} ms",
            "Faster than qNIPV": f"{slow / ours:.0f} x",
            "Worth against qNIPV": f"{worth(points[:1]) / worth(slow_points):.2f}",
            "Faster than hetGPy": f"{het / ours:.1f} x",
            "Worth against hetGPy": f"{worth(points) / worth(het_points):.2f}",
        }


def contour_row(d, n):
    model, box = fit_single_task(*data(d, n)), unit_box(d)

    def seconds(kind, *level):
        return warm(
            propose(lambda seed: kind(model, *level, box, num_points=POINTS, seed=seed), d)
        )[0]

    base = seconds(IMSE)
    ratios = {f"`{k.__name__}` / `IMSE`": f"{seconds(k, 0.0) / base:.1f}" for k in (ICU, SUR)}
    return {"d, n": f"{d}, {n}", **ratios}


def fit_row(d, n):
    def seconds(fit):
        return warm(lambda seed: fit(*data(d, n, seed=seed)), 5)[0]

    fits = {
        "`SingleTaskGP`": fit_single_task,
        "hetGPy": fit_hetgpy,
        "`KrigingGP`": lambda X, Y: fit_model(KrigingGP(X, Y)),
        "`StudentTGP`": lambda X, Y: fit_model(StudentTGP(X, Y)),
    }
    times = {name: seconds(fit) for name, fit in fits.items()}
    best = min(times["`SingleTaskGP`"], times["hetGPy"])
    return {"d, n": f"{d}, {n}", **{k: f"{t:.2f} s ({t / best:.2f})" for k, t in times.items()}}


def replicates_row(kind):
    def seconds(rows):
        return warm(lambda seed: fit_model(kind(*data(2, 200, rows, seed))))[0]

    few, many = seconds(200), seconds(10_000)
    return {
        "Model": f"`{kind.__name__}`",
        "200 rows": f"{few:.2f} s",
        "10,000 rows": f"{many:.2f} s",
        "Ratio": f"{many / few:.2f}",
    }


def added_megabytes(kind):
    """The rise of the process's peak memory, the criterion's construction included."""
    model, box = fit_model(KrigingGP(*data(2, 500))), unit_box(2)
    candidates = torch.rand(100_000, 1, 2, dtype=torch.float64)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    kind(model, *(() if kind is IMSE else (0.0,)), box, num_points=4096)(candidates)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def memory_row(kind):
    # Forked from a small server, because a child inherits the peak of the process that starts it.
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        added = pool.apply(added_megabytes, (kind,))
    return {"Criterion": f"`{kind.__name__}`", "Added memory": f"{added:.0f} MB"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(
        memory=lambda: map(memory_row, (IMSE, ICU, SUR)),
        contours=lambda: (contour_row(*size) for size in SIZES),
        fits=lambda: (fit_row(*size) for size in SIZES),
        replicates=lambda: map(replicates_row, (KrigingGP, StudentTGP)),
        proposals=lambda: (row for size in SIZES for row in proposal_rows(*size)),
    )
