"""Large jobs on a device, beside the same on one thread of the CPU.

python -m benchmarks.speed.devices [--device cuda] [--shrink 10] [JOB ...]

Each job runs once at a small size to warm up, and is then timed in a process of its own. Its
result is judged on both devices, so that a quicker answer is seen to be as good.
"""

import argparse
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.optim import optimize_acqf

from benchmarks import harness
from benchmarks.speed.criteria import fit_single_task
from benchmarks.speed.step import waves
from botorch_levelset import Study, fit_model, optimize_batch
from botorch_levelset.acquisition import IMSE, SUR
from botorch_levelset.models import FullyBayesianGP, KrigingGP, VecchiaGP


def points(n, d, device, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(n, d, generator=generator, dtype=torch.float64).to(device)


def runs(n, d, device):
    X = points(n, d, device)
    return X, waves(X)[:, None] + 0.1 * torch.special.ndtri(points(n, 1, device, seed=1))


def unit_box(X):
    return X.new_tensor([[0.0], [1.0]]).repeat(1, X.shape[-1])


def error_of(mean, Z):
    return f"RMSE {(mean.flatten() - waves(Z)).square().mean().sqrt():.4f}"


# Each job takes a device and a size, and returns what is timed and how its result is judged.


def batch(kind, device, count):
    X, Y = runs(300, 6, device)
    model, box = fit_model(KrigingGP(X, Y)), unit_box(X)
    make = partial(kind, model, *([] if kind is IMSE else [0.0]), box)
    candidates = points(1000 * count, 6, device, seed=2)
    judge = make() if kind is IMSE else make(num_points=8192, seed=1)
    return (
        lambda: optimize_batch(make(), box, count, candidates=candidates)[0],
        lambda chosen: f"worth {judge.value(chosen[None]).item():.4g}",
    )


def fit(kind, device, count):
    data, Z = runs(count, 8, device), points(1000, 8, device, seed=2)

    def fitted():
        (model := fit_model(kind(*data))).posterior(Z[:1])
        return model

    return fitted, lambda model: error_of(model.posterior(Z[:, None]).mean.detach(), Z)


def told(count, d, device):
    X, Y = runs(count, d, device)
    study = Study(unit_box(X), 0.0, seed=0)
    study.tell(X, Y)
    return study


def predict(device, count):
    study, Z = told(500, 8, device), points(count, 8, device, seed=2)
    study.predict(Z[:1])
    return lambda: study.predict(Z), lambda found: error_of(Z.new_tensor(found["mean"]), Z)


def ask(device, count):
    return told(count, 4, device).ask, lambda _: ""


def proposal(kind, device, count):
    X, Y = runs(count, 6, device)
    model, box = fit_single_task(X, Y), unit_box(X)
    targets = IMSE(model, box, num_points=512).integration_points

    def propose():
        torch.manual_seed(0)
        given = {"integration_points" if kind is IMSE else "mc_points": targets}
        return optimize_acqf(kind(model, **given), box, 1, 10, 256)[0]

    return propose, lambda x: f"worth {IMSE(model, box).value(x).item():.4g}"


JOBS = {  # the words, the job, and its size
    "imse": ("`IMSE`: {:,} points from 1,000 times as many", partial(batch, IMSE), 1000),
    "sur": ("`SUR`: {:,} points from 1,000 times as many", partial(batch, SUR), 1000),
    "particles": ("`FullyBayesianGP` fit: {:,} runs", partial(fit, FullyBayesianGP), 150),
    "vecchia": ("`VecchiaGP` fit: {:,} runs", partial(fit, VecchiaGP), 100_000),
    "predict": ("`Study.predict`: {:,} points", predict, 1_000_000),
    "large": ("`Study.ask` with its fit: {:,} runs", ask, 2000),
    "small": ("`Study.ask` with its fit: {:,} runs", ask, 100),
    "proposal": ("`IMSE` in `optimize_acqf`: {:,} runs", partial(proposal, IMSE), 300),
    "qnipv": (
        "BoTorch's qNIPV in `optimize_acqf`: {:,} runs",
        partial(proposal, qNegIntegratedPosteriorVariance),
        300,
    ),
}


def measure(name, device, size):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    job = JOBS[name][1]
    job(device, max(size // 20, 10))[0]()
    run, judge = job(device, size)
    seconds, (result,) = harness.timed(lambda _: run(), 1)
    memory = torch.cuda.max_memory_allocated(device) / 2**30 if "cuda" in device else None
    return {"seconds": seconds, "result": judge(result), "gigabytes": memory}


def rows(names, device, shrink):
    """The device's jobs take turns. The CPU's run beside them, on a quarter of the cores."""
    context = multiprocessing.get_context("spawn")
    pool = partial(ProcessPoolExecutor, mp_context=context, max_tasks_per_child=1)
    sizes = {name: max(JOBS[name][2] // shrink, 10) for name in names}
    with pool(max(os.cpu_count() // 4, 1)) as cores, pool(1) as card:
        started = [
            (name, *(each.submit(measure, name, place, size) for each, place in turns))
            for name, size in sizes.items()
            for turns in [((cores, "cpu"), (card, device))]
        ]
        for name, *futures in started:
            slow, quick = (future.result() for future in futures)
            yield {
                "Job": JOBS[name][0].format(sizes[name]),
                "One thread, s": f"{slow['seconds']:.3g}",
                "Device, s": f"{quick['seconds']:.3g}",
                "Faster": f"{slow['seconds'] / quick['seconds']:.2g} x",
                "Its memory, GB": "" if quick["gigabytes"] is None else f"{quick['gigabytes']:.1f}",
                "On one thread": slow["result"],
                "On the device": quick["result"],
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=[*JOBS], help=", ".join(JOBS))
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--shrink", type=int, default=1, help="Divide the sizes, to rehearse.")
    options = parser.parse_args()
    card = torch.cuda.get_device_name(options.device) if "cuda" in options.device else "the CPU"
    print(f"PyTorch {torch.__version__} on {card}.")
    harness.print_table(rows(options.jobs, options.device, options.shrink))
