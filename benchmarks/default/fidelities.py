"""Studies with cheap sources or with costs, beside the dear source alone.

python -m benchmarks.default.fidelities [sources] [costs]
"""

import math
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from scipy.interpolate import RectBivariateSpline

from benchmarks import harness
from botorch_levelset import Fidelity, Range, Study

SEEDS = range(400, 410)


class SourcesProblem(NamedTuple):
    """``simulate`` maps the inputs and a ``source`` to an output, which is positive in the set."""

    simulate: Callable
    bounds: dict
    fidelity: Fidelity
    answer: object
    cost: float  # of the study with all the sources, in dear runs
    against: float  # of the study of the dear source alone
    noise: float = 0.0
    laws: dict | None = None


def multimodal(a, b, source):
    """Marques, Lam and Willcox's."""
    g = (a**2 + 4) * (b - 1) / 20 - np.sin(2.5 * a) - 2
    biases = {
        "second": np.sin(5 * (a + b / 2) / 22 + 1.25),
        "third": 3 * np.sin(5 * (a + b + 7) / 11),
    }
    return g + biases.get(source, 0)


def currin(a, b, source):
    """Xiong, Qian and Wu's cheap version averages four neighbours."""

    def f(a, b):
        ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)
        return -np.expm1(-0.5 / np.maximum(b, 1e-9)) * ratio

    shifted = [f(a + i, b + j) for i in (-0.05, 0.05) for j in (-0.05, 0.05)]
    return (f(a, b) if source == "dear" else sum(shifted) / 4) - 7.5


def borehole(well, upper, lower, length, conductivity, source):
    """Likewise Xiong, Qian and Wu's, with three of its inputs held."""
    factor, one = (2 * math.pi, 1) if source == "dear" else (5, 1.5)
    log = np.log(25_050 / well)
    resistance = one + 2 * length * 89_335 / (log * well**2 * conductivity) + 89_335 / 89.55
    return factor * 89_335 * (upper - lower) / (log * resistance) - 75


def swing(angle, damping, source):
    """A pendulum's angle after six seconds, by so many midpoint steps."""
    x, v, h = angle, 0 * angle, 6 / source
    for _ in range(int(source)):
        ahead = x + h / 2 * v, v - h / 2 * (np.sin(x) + damping * v)
        x, v = x + h * ahead[1], v - h * (np.sin(ahead[0]) + damping * ahead[1])
    return x - 0.25


def waves(a, b, source):
    g = np.sin(7 * a) * np.cos(5 * b) + a - b
    return g if source == "dear" else 0.7 * g + 0.4 * a * b - 0.2


def wavy_tail(a, b, source):
    g = b - 3.6 + 0.5 * np.sin(2 * a) + 0.08 * a**2
    return g if source == "dear" else 0.9 * g + 0.3 + 0.05 * a


@cache
def _sags(mesh):
    """The tutorial's bracket on a grid, as a spline that is far finer than any study's error."""
    path = Path(__file__).parents[2] / "tutorials" / "two_meshes.py"
    exec(path.read_text().partition("print(")[0], tutorial := {})
    roots, tips = np.geomspace(20, 60, 14), np.geomspace(5, 40, 14)
    sags = [[tutorial["bracket"](root, tip, mesh)["sag"] for tip in tips] for root in roots]
    return RectBivariateSpline(roots, tips, np.log(sags), kx=5, ky=5)


def bracket(root, tip, source):
    return 1 - np.exp(_sags(source).ev(root, tip))


def useless(a, b, source):
    return waves(a, b, "dear") if source == "dear" else np.cos(4 * a + 9 * b) + b**2


def misleading(a, b, source):
    """The cheap source is right, but for a part of the set that it lacks."""
    g = np.sin(5 * a) * b - 0.35
    return g + 1.5 * np.exp(-((a - 0.8) ** 2 + (b - 0.45) ** 2) / 0.03) * (source == "dear")


UNIT = dict.fromkeys("ab", (0, 1))
TWO = Fidelity({"cheap": 0.03, "dear": 1})
PROBLEMS = {
    "Marques, Lam and Willcox": SourcesProblem(
        multimodal,
        {"a": (-4, 7), "b": (-3, 8)},
        Fidelity({"first": 1, "second": 0.01, "third": 0.001}),
        "first",
        10,
        30,
    ),
    "Currin": SourcesProblem(currin, UNIT, TWO, "dear", 10, 30),
    "Borehole": SourcesProblem(
        borehole,
        {
            "well": (0.05, 0.15),
            "upper": (990, 1110),
            "lower": (700, 820),
            "length": (1120, 1680),
            "conductivity": (9855, 12_045),
        },
        TWO,
        "dear",
        20,
        60,
    ),
    "A pendulum, 12 to 200 steps": SourcesProblem(
        swing,
        {"angle": (0.2, 3), "damping": (0, 0.8)},
        Fidelity(Range(12, 200, log=True, integer=True), cost="source / 200"),
        200,
        10,
        30,
    ),
    "A bracket on two meshes": SourcesProblem(
        bracket,
        {"root": (20, 60), "tip": (5, 40)},
        Fidelity({"coarse": 0.02, "fine": 1}),
        "fine",
        10,
        30,
    ),
    "Waves with noise": SourcesProblem(waves, UNIT, TWO, "dear", 20, 60, noise=0.1),
    "A rare event": SourcesProblem(
        wavy_tail, {}, TWO, "dear", 10, 30, laws=dict.fromkeys("ab", stats.norm())
    ),
    "A useless source": SourcesProblem(useless, UNIT, TWO, "dear", 40, 40),
    "A misleading source": SourcesProblem(misleading, UNIT, TWO, "dear", 40, 40),
}


def judged(study, problem):
    """Return the share misclassified, or for a rare event that over its probability, in percent."""
    U = stats.qmc.Sobol(len(problem.laws or problem.bounds), rng=0).random(2**18)
    if problem.laws:
        Z = 12 * U - 6
        weights = stats.norm.pdf(Z).prod(-1) * 12 ** U.shape[-1] / len(U)
    else:
        Z = stats.qmc.scale(U, *zip(*problem.bounds.values(), strict=True))
        weights = np.full(len(U), 1 / len(U))
    inside = problem.simulate(*Z.T, problem.answer) >= 0
    found = study.level_set()
    volume, truth = found.volume(), weights @ inside
    few = slice(len(Z) // 16)
    error = 16 * weights[few] @ (found.contains(torch.tensor(Z[few])).numpy() != inside[few])
    slack = 0.005 * truth if problem.laws else 2e-4  # The truth has its own error.
    return {
        "error": 100 * error / (truth if problem.laws else 1),
        "holds": bool(volume.lower - slack <= truth <= volume.upper + slack),
        "runs": len(study.X),
    }


def run(name, is_alone, seed, runs_alone=None):
    warnings.simplefilter("ignore")
    problem = PROBLEMS[name]
    names = [*(problem.laws or problem.bounds)]

    def simulate(seed, source=problem.answer, **inputs):
        y = problem.simulate(*(np.float64(inputs[k]) for k in names), source)
        return y + problem.noise * np.random.default_rng(seed).normal()

    bounds = (
        dict.fromkeys(names) | problem.bounds | ({} if is_alone else {"source": problem.fidelity})
    )
    study = Study(bounds, 0.0, distribution=problem.laws, seed=seed)
    limits = (runs_alone or problem.against, None) if is_alone else (120, problem.cost)
    study.run(
        simulate, limits[0], 2 if is_alone else 4, max_cost=limits[1], keywords=True, progress=False
    )
    return judged(study, problem)


def alone_at_equal_cost(name, seed):
    return run(name, True, seed, runs_alone=PROBLEMS[name].cost)


def source_rows():
    for name, problem in PROBLEMS.items():
        row = {"Problem": name}
        for title, cost in (("With cheap sources", problem.cost), ("Alone", problem.against)):
            runs = harness.over(SEEDS, run, name, title == "Alone")
            row[f"{title}: cost"] = cost
            row[f"{title}: error, %"] = harness.mean_and_error([each["error"] for each in runs])
            row[f"{title}: holds"] = f"{sum(each['holds'] for each in runs)} of {len(runs)}"
        same = harness.over(SEEDS, alone_at_equal_cost, name)
        row["Alone at the first cost"] = harness.mean_and_error([each["error"] for each in same])
        yield row


COSTS = {"Stated": "1 + 9 * a ** 2", "Learned": "work", "Ignored": None}


def with_costs(how, seed):
    """A noisy simulator, whose runs cost from 1 to 10. Each study stops at a cost of 300."""
    warnings.simplefilter("ignore")
    problem = PROBLEMS["Waves with noise"]

    def simulate(a, b, seed):
        y = waves(a, b, "dear") + 0.3 * np.random.default_rng(seed).normal()
        return {"y": y, "work": 1 + 9 * a**2}

    study = Study(UNIT, 0.0, cost=COSTS[how], seed=seed)
    if how != "Ignored":
        study.run(simulate, 300, 2, max_cost=300, keywords=True, progress=False)
    while how == "Ignored" and sum(study.history().get("work", ())) <= 300 - 8:
        study.run(simulate, len(study.X) + 2, 2, keywords=True, progress=False)
    return judged(study, problem) | {"spent": sum(study.history()["work"])}


def cost_rows():
    for how in COSTS:
        runs = harness.over(SEEDS, with_costs, how)
        columns = {"Spent": "spent", "Runs": "runs", "Error, %": "error"}
        yield {"The cost is": how} | {
            title: harness.mean_and_error([each[key] for each in runs])
            for title, key in columns.items()
        }


if __name__ == "__main__":
    harness.main(sources=source_rows, costs=cost_rows)
