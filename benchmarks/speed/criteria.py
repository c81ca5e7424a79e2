"""The criteria's time and memory, beside BoTorch's own and one another.

    python -m benchmarks.speed.criteria [stock] [contours] [replicates] [memory] [batches] [pool]
                                  [--device cuda]

qNegIntegratedPosteriorVariance, in the first table, needs some minutes and 15 GB.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import warnings
from functools import partial

import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks import harness
from benchmarks.speed.step import waves
from botorch_levelset import fit_model, optimize_batch
from botorch_levelset.acquisition import ICU, IMSE, SUR
from botorch_levelset.models import KrigingGP, StudentTGP

SIZES = [(2, 100), (2, 500), (6, 300)]
POINTS, RESTARTS, RAW_SAMPLES = 512, 10, 256
REPEATS = 9
DEVICE = torch.device("cpu")


def unit_box(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64, device=DEVICE)


def data(d, sites, rows=None, seed=0):
    """A sum of waves with noise of standard deviation 0.1, at random sites."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(sites, d, generator=generator, dtype=torch.float64)
    X = X.repeat((rows or sites) // sites, 1)
    mean = waves(X).unsqueeze(-1)
    noise = 0.1 * torch.randn(mean.shape, generator=generator, dtype=torch.float64)
    return X.to(DEVICE), (mean + noise).to(DEVICE)


def fit_single_task(X, Y):
    model = SingleTaskGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def propose(make_criterion, d, restarts=RESTARTS):
    def run(seed):
        torch.manual_seed(seed)
        return optimize_acqf(make_criterion(seed=seed), unit_box(d), 1, restarts, RAW_SAMPLES)[0]

    return run


def stock_rows(d, n):
    model, box = fit_single_task(*data(d, n)), unit_box(d)
    judge = IMSE(model, box)

    def stock(seed):
        points = IMSE(model, box, num_points=POINTS, seed=seed).integration_points
        return qNegIntegratedPosteriorVariance(model, points)

    ways = {f"{POINTS} points": POINTS, "closed form": None}
    ours = {way: propose(partial(IMSE, model, box, num_points=M), d) for way, M in ways.items()}
    seconds, points = harness.race(ours, REPEATS)
    slow, (theirs,) = harness.timed(propose(stock, d), 1)
    for way in ways:
        worth = judge.value(points[way][0]) / judge.value(theirs)
        yield {
            "d, n": f"{d}, {n}",
            "`IMSE` by": way,
            "Time": f"{1000 * seconds[way]:.0f} ms",
            "Faster than qNIPV": f"{slow / seconds[way]:.0f} x",
            "Worth against qNIPV": f"{worth.item():.2f}",
        }


def contour_row(d, n):
    model, options = fit_single_task(*data(d, n)), {"bounds": unit_box(d), "num_points": POINTS}
    proposals = {kind: propose(partial(kind, model, 0.0, **options), d) for kind in (ICU, SUR)}
    seconds, _ = harness.race(
        {**proposals, IMSE: propose(partial(IMSE, model, **options), d)}, REPEATS
    )
    ratios = {f"`{k.__name__}` / `IMSE`": f"{seconds[k] / seconds[IMSE]:.1f}" for k in proposals}
    return {"d, n": f"{d}, {n}", **ratios}


def fitting(fit, d, sites, rows=None):
    return lambda seed: fit(*data(d, sites, rows, seed))


def replicates_row(kind):
    def fit(X, Y):
        return fit_model(kind(X, Y))

    seconds, _ = harness.race({rows: fitting(fit, 2, 200, rows) for rows in (200, 10_000)}, REPEATS)
    few, many = seconds.values()
    return {
        "Model": f"`{kind.__name__}`",
        "200 rows": f"{few:.2f} s",
        "10,000 rows": f"{many:.2f} s",
        "Ratio": f"{many / few:.2f}",
    }


def batch_row(d, n, kind, q=256):
    """Worth is by the closed form, or for `SUR` on 16 times as many other points."""
    model, box = fit_single_task(*data(d, n)), unit_box(d)
    make = partial(kind, model, *([] if kind is IMSE else [0.0]), box)
    judge = make() if kind is IMSE else make(num_points=16 * POINTS, seed=1)

    def one_by_one(seed):
        torch.manual_seed(seed)
        return optimize_acqf(make(), box, q, RESTARTS, RAW_SAMPLES, sequential=True)[0]

    optimize_batch(make(), box, 16)
    quick, batches = harness.timed(lambda seed: optimize_batch(make(), box, q, seed=seed)[0], 3)
    slow, (theirs,) = harness.timed(one_by_one, 1)

    def worth(criterion):
        values = [(criterion.value(X) / criterion.value(theirs)).item() for X in batches]
        return f"{statistics.fmean(values):.3f}"

    return {
        "d, n": f"{d}, {n}",
        "Criterion": f"`{kind.__name__}`",
        "`optimize_batch`": f"{quick:.2f} s",
        "Faster": f"{slow / quick:.0f} x",
        "Worth": worth(make()),
        "Worth on other points": "" if kind is IMSE else worth(judge),
    }


def peak_megabytes():
    if DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated(DEVICE) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def on_device(device, function, *arguments):
    global DEVICE
    DEVICE = device
    return function(*arguments)


def in_a_fresh_process(function, *arguments):
    # Forked from a small server, because a child inherits the peak of the process that starts it.
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(on_device, (DEVICE, function, *arguments))


def pool_row(d, n, kind):
    model, box = fit_single_task(*data(d, n)), unit_box(d)
    candidates, before = data(d, 20_000, seed=1)[0], peak_megabytes()

    def seconds(q):
        criterion = kind(model, *([] if kind is IMSE else [0.0]), box)
        return harness.timed(lambda _: optimize_batch(criterion, box, q, candidates=candidates), 1)[
            0
        ]

    few, many = seconds(100), seconds(1000)
    return {
        "d, n": f"{d}, {n}",
        "Criterion": f"`{kind.__name__}`",
        "100 points": f"{few:.1f} s",
        "1,000 points": f"{many:.1f} s",
        "Ratio": f"{many / few:.1f}",
        "Added memory": f"{peak_megabytes() - before:.0f} MB",
    }


def memory_row(kind):
    """The rise of the process's peak memory, the criterion's construction included."""
    model, box = fit_model(KrigingGP(*data(2, 500))), unit_box(2)
    candidates = torch.rand(100_000, 1, 2, dtype=torch.float64, device=DEVICE)
    before = peak_megabytes()
    kind(model, *(() if kind is IMSE else (0.0,)), box, num_points=4096)(candidates)
    return {
        "Criterion": f"`{kind.__name__}`",
        "Added memory": f"{peak_megabytes() - before:.0f} MB",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default=DEVICE)
    options, sys.argv[1:] = parser.parse_known_args()
    DEVICE, cases = options.device, [(*size, kind) for size in SIZES[::2] for kind in (IMSE, SUR)]
    harness.main(
        memory=lambda: (in_a_fresh_process(memory_row, kind) for kind in (IMSE, ICU, SUR)),
        pool=lambda: (in_a_fresh_process(pool_row, *case) for case in cases),
        batches=lambda: (batch_row(*case) for case in cases),
        contours=lambda: (contour_row(*size) for size in SIZES),
        replicates=lambda: map(replicates_row, (KrigingGP, StudentTGP)),
        stock=lambda: (row for size in SIZES for row in stock_rows(*size)),
    )
