"""A study under real conditions: many workers, unknown noise and many runs.

python -m benchmarks.default.campaigns [workers] [auto] [batches] [growth]
"""

import multiprocessing
import random
import resource
import statistics
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks import harness
from benchmarks.default import awkward
from benchmarks.default.simulators import PROBLEMS
from benchmarks.papers.emulation import exact_kriging
from botorch_levelset import Study
from botorch_levelset.integration import Box
from botorch_levelset.test_functions import BraninHoo

PROBLEM = BraninHoo()


def busy_share(seed):
    """Until the last run starts, after which workers must fall idle."""
    spans, chance, problem = [], random.Random(seed), BraninHoo("t/small")

    def simulate(x):
        begin = time.perf_counter()
        time.sleep(chance.uniform(2, 6))
        spans.append((begin, time.perf_counter()))
        return problem(x)

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(8) as pool:
        study = Study(problem.bounds, 0, path=Path(folder) / "study.db", seed=seed)
        study.run(simulate, 100, 8, pool, progress=False)
    first, last = min(spans)[0], max(spans)[0]
    return sum(min(end, last) - begin for begin, end in spans) / (8 * (last - first))


def worker_rows():
    shares = [100 * busy_share(seed) for seed in range(100, 103)]
    yield {"Workers": 8, "Studies of 100 runs": 3, "Busy, %": harness.mean_and_error(shares, ".1f")}


def normal():
    return torch.randn((), dtype=torch.float64)


SIMULATORS = {
    "Gaussian": lambda x: PROBLEM(x) + 0.5 * normal(),
    "Heavy-tailed": BraninHoo("t/large"),
    "Skewed": lambda x: PROBLEM(x) + 0.4 * (normal().exp() - 1.6487212707),
    "Input-dependent": lambda x: PROBLEM(x) + (0.05 + x[0] ** 2) * normal(),
    "Noise-free": PROBLEM,
    "Binary": lambda x: PROBLEM(x) + 0.5 * normal() > 0,
}
FIXED = {
    "Gaussian": "KrigingGP",
    "Student-t": "StudentTGP",
    "Heteroskedastic": "HeteroskedasticGP",
    "Exact": exact_kriging,
    "Probit": "ProbitGP",
}


def error_rate(noise, model, seed):
    torch.manual_seed(seed)
    threshold = 0.5 if noise == "Binary" else 0
    study = Study(PROBLEM.bounds, threshold, model=FIXED.get(model, model), seed=seed)
    study.run(SIMULATORS[noise], 100, 4, progress=False)
    Z = Box(PROBLEM.bounds).points(2**16, seed=0)
    return 100 * (study.level_set().contains(Z) != (PROBLEM(Z) >= 0)).double().mean().item()


def auto_rows():
    rivals, ratios = {"Noise-free": ["Exact"], "Binary": ["Probit"]}, []
    for noise in SIMULATORS:
        models = ["auto", "Gaussian", *rivals.get(noise, ["Student-t", "Heteroskedastic"])]
        seeds = range(130, 150) if noise == "Skewed" else range(100, 110)
        errors = {m: harness.over(seeds, error_rate, noise, m) for m in models}
        means = [statistics.fmean(each) for each in errors.values()]
        ratios.append(means[0] / min(means[1:]))
        cells = {
            m: harness.mean_and_error(errors[m], ".4f" if means[0] < 0.1 else ".2f")
            if m in errors
            else ""
            for m in ("auto", *FIXED)
        }
        yield {"Noise": noise, **cells, "auto / best": f"{ratios[-1]:.2f}"}
    blank = dict.fromkeys(("auto", *FIXED), "")
    yield {
        "Noise": "Geometric mean",
        **blank,
        "auto / best": f"{statistics.geometric_mean(ratios):.2f}",
    }


def batch_error(name, batch_size, seed):
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    study = awkward.study_of(problem, seed)
    study.run(lambda x: problem.run(x.tolist(), rng), 512, batch_size, progress=False)
    Z = awkward.spread(problem, 2**15, 0)
    return 100 * (study.level_set().contains(torch.tensor(Z)).numpy() != problem.contains(Z)).mean()


def batch_row(name):
    small, large = (harness.over(range(200, 205), batch_error, name, size) for size in (4, 64))
    variance = sum(np.var(each / np.mean(each), ddof=1) / len(each) for each in (small, large))
    return {
        "Problem": name,
        "Batches of 4": harness.mean_and_error(small),
        "Batches of 64": harness.mean_and_error(large),
        "Ratio": harness.geometric_mean([np.log(np.mean(large) / np.mean(small))], [variance]),
    }


def step_cost(sites, runs):
    """The seconds of a step with a fit and of one without, and the rise in peak memory."""
    problem = BraninHoo("gsn/mix", seed=0)
    X = Box(problem.bounds).points(sites, seed=0).repeat(runs // sites, 1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with tempfile.TemporaryDirectory() as folder:
        study = Study(problem.bounds, 0, model="KrigingGP", path=Path(folder) / "study.db", seed=0)
        study.tell(X, problem(X))
        step = partial(harness.timed, lambda _: study.tell(x := study.ask(), problem(x)))
        seconds = step(1)[0], step(5)[0]
    return *seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def growth_row(sites, runs):
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        with_fit, without, megabytes = pool.apply(step_cost, (sites, runs))
    return {
        "Distinct inputs": f"{sites:,}",
        "Runs": f"{runs:,}",
        "Step with a fit": f"{with_fit:.2f} s",
        "Other steps": f"{without:.2f} s",
        "Added memory": f"{megabytes:.0f} MB",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sizes = [(200, 200), (200, 1000), (200, 10_000), (2000, 2000)]
    harness.main(
        workers=worker_rows,
        auto=auto_rows,
        batches=lambda: map(batch_row, ("Goldstein-Price, noisy", "Queues in a row", "Tariff")),
        growth=lambda: (growth_row(*size) for size in sizes),
    )
