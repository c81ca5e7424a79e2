"""Every model, criterion and answer through each interface, beside the release 11bb96c.

python -m benchmarks.speed.matrix

Each job is timed once, on one thread. The worst gaps come first: those that are furthest from their
target, and then the longest waits. The earlier release is stopped once the target is met.
"""

import json
import math
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import torch
from botorch.optim import optimize_acqf

from benchmarks import harness
from benchmarks.speed.studies import LARGE, MEDIUM, USUAL, Size, points, runs, told
from botorch_levelset import acquisition, fit_model, models
from botorch_levelset.report import write_report

EARLIER = "11bb96c"
FOLDER = tempfile.TemporaryDirectory()
CRITERIA = [
    "SUR",
    "ICU",
    "IMSE",
    "tMSE",
    "MCU",
    "MEE",
    "cSUR",
    "EAVC",
    "GlobalMI",
    "MSE",
    "EIGF",
    "ESLOO",
]
PARTICLES = Size(150, 8)


OUTPUTS = {
    "PoissonGP": lambda Y: torch.poisson(Y.exp()),
    "BinomialGP": lambda Y: (10 * Y.sigmoid()).round(),
    "GammaGP": torch.exp,
    "LognormalGP": torch.exp,
    "HurdleGammaGP": lambda Y: Y.exp() * (torch.rand_like(Y) < 0.8),
}


def scratch(suffix):
    return Path(FOLDER.name, f"{time.monotonic_ns()}{suffix}")


# Each of these sets a job up, and returns it.


def fit(name, size):
    X, Y = runs(size)
    options = {"threshold": 0.0} if "Probit" in name else {}
    options |= {"trials": 10} if name == "BinomialGP" else {}
    options |= {"directions": {0: 1}} if "Monotone" in name else {}
    if name == "StochasticKrigingGP":
        X, Y = X.repeat(2, 1), torch.cat([Y, Y + 0.1 * torch.randn_like(Y)])
    Y = OUTPUTS.get(name, torch.clone)(Y)
    return lambda: fit_model(getattr(models, name)(X, Y, **options)).belief()


@cache
def fitted(name, size):
    return fit_model(getattr(models, name)(*runs(size)))


def proposal(name, size):
    model = fitted("FullyBayesianGP" if name == "EEIMSPE" else "KrigingGP", size)
    box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, size.inputs)
    kind = getattr(acquisition, name)
    takes = kind.__init__.__code__.co_varnames[: kind.__init__.__code__.co_argcount]
    given = {key: value for key, value in (("threshold", 0.0), ("bounds", box)) if key in takes}
    return lambda: optimize_acqf(kind(model, **given), box, 1, 10, 256)


def ask(size):
    return partial(told(size).ask, 4)


def answered(job, size):
    """The model is fitted beforehand."""
    (study := told(size)).predict(points(size, 1, seed=1))
    return partial(job, study, size)


ANSWERS = {
    "`print`": (lambda study, _: str(study), 10),
    "`predict` at 100,000 points": (lambda s, size: s.predict(points(size, 100_000, seed=1)), 6),
    "`sensitivity`": (lambda study, _: study.sensitivity(), 4),
    "The report": (lambda study, _: write_report(study, scratch(".html")), 8),
    "`best`": (lambda study, _: study.best(minimize="x0 + x1"), None),
    "`box`": (lambda study, _: study.level_set().box(), None),
}


def by_ax(size):
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    from botorch_levelset.ax import generation_strategy

    names = [f"x{j}" for j in range(size.inputs)]
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig(name, (0, 1), "float") for name in names])
    client.configure_optimization(objective="y")
    client.set_generation_strategy(generation_strategy(threshold=0.0))
    for x, y in zip(*(each.tolist() for each in runs(size)), strict=True):
        client.complete_trial(client.attach_trial(dict(zip(names, x, strict=True))), {"y": y[0]})
    return partial(client.get_next_trials, max_trials=4)


def in_a_process(*arguments):
    """Return a job that starts Python, with its modules compiled as an installation has them."""
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(Path(FOLDER.name, "compiled"))}
    environment |= {"PYTHONPATH": os.environ.get("PACKAGE_FROM", os.getcwd())}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    options = {"env": environment, "cwd": FOLDER.name, "check": True, "capture_output": True}
    subprocess.run([sys.executable, "-c", "from botorch_levelset import Study"], **options)
    return partial(subprocess.run, [sys.executable, *map(str, arguments)], **options)


def command(name, size):
    told(size, path=(path := scratch(".db")))
    return in_a_process("-m", "botorch_levelset", name, path)


def jobs():
    """Yield each job's interface, its name, its size, its set-up and its target."""
    for size in (USUAL, MEDIUM):
        for name in models.__all__:
            if name.endswith("GP") and name not in ("FullyBayesianGP", "VecchiaGP"):
                yield "BoTorch", f"`{name}` fit", size, partial(fit, name), None
        for name in CRITERIA:
            yield "BoTorch", f"`{name}` proposal", size, partial(proposal, name), None
        for name, (job, target) in ANSWERS.items():
            yield "`Study`", name, size, partial(answered, job), target
        yield "`Study`", "`ask` with its fit", size, ask, None
        yield "Ax", "`get_next_trials`", size, by_ax, None
        for name in ("ask", "status"):
            yield "Command", f"`{name}`", size, partial(command, name), None
    yield "BoTorch", "`HSGPIMSE` proposal", USUAL, partial(proposal, "HSGPIMSE"), None
    for size in (USUAL, PARTICLES):
        job = partial(fitted, "FullyBayesianGP")
        yield "BoTorch", "`FullyBayesianGP` fit", size, partial(partial, job), 8
        yield "BoTorch", "`EEIMSPE` proposal", size, partial(proposal, "EEIMSPE"), 5
    yield "BoTorch", "`VecchiaGP` fit", Size(10_000, 8), partial(fit, "VecchiaGP"), 5
    for size in LARGE:
        yield "`Study`", "`ask` with its fit", size, ask, 5
        for name in ("`print`", "The report"):
            yield "`Study`", name, size, partial(answered, ANSWERS[name][0]), ANSWERS[name][1]
    yield "Python", "`import botorch`", "", lambda _: in_a_process("-c", "import botorch"), None


JOBS = {" ".join(map(str, each[:3])): each for each in jobs()}


class Stopped(BaseException):
    """It passes through code that catches errors."""


def clock():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def stop(*_):
    raise Stopped


def seconds(key, limit):
    """Return a job's time on the processor, or infinity if that passes a limit other than zero."""
    _, _, size, set_up, _ = JOBS[key]
    torch.manual_seed(0)
    job = set_up(size)
    signal.signal(signal.SIGPROF, stop)
    start = clock()
    try:
        signal.setitimer(signal.ITIMER_PROF, limit)
        job()
    except Stopped:
        return math.inf
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return clock() - start


def rows():
    now = {key: harness.stored(seconds, key, 0) for key in JOBS}
    limits = {key: math.ceil(1.2 * each[-1] * now[key]) for key, each in JOBS.items() if each[-1]}
    earlier = os.environ | {"PACKAGE_FROM": str(harness.package_at(EARLIER))}
    again = [sys.executable, "-m", __spec__.name, json.dumps(limits)]
    then = json.loads(subprocess.check_output(again, env=earlier))
    ratios = {key: min(then[key], limit) / now[key] for key, limit in limits.items()}
    gaps = {key: min(ratio / JOBS[key][-1], 1) for key, ratio in ratios.items()}
    for key in sorted(JOBS, key=lambda key: (gaps.get(key, 1), -now[key])):
        interface, name, size, _, target = JOBS[key]
        yield {
            "Interface": interface,
            "Job": name,
            "Size": size,
            "Seconds": f"{now[key]:.3g}",
            "Faster": f"{'over ' * math.isinf(then[key])}{ratios[key]:.1f} x" if target else "",
            "Target": f"{target} x" if target else "",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    told(Size(30, 2)).ask(1)  # The first call of many things is slow.
    if "PACKAGE_FROM" in os.environ:
        limits, sys.argv[1:] = json.loads(sys.argv[1]), []
        print(
            json.dumps({k: harness.stored(seconds, k, v, key=EARLIER) for k, v in limits.items()})
        )
    else:
        harness.print_table(rows())
