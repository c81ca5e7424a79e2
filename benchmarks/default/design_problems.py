"""Problems about designs, as functions of NumPy columns, with their truths by brute force.

A limit is an output that must be at least zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import torch
from botorch.test_functions import Hartmann
from scipy import special, stats

from botorch_levelset import Categorical, Range, Study


@dataclass(frozen=True)
class DesignProblem:
    """``risk`` is the largest chance that each limit may have of failing, or None for its mean."""

    simulate: Callable  # maps a run's inputs, by name, to a dict of outputs
    bounds: dict
    cost: str | None
    risk: float | None
    environment: dict = field(default_factory=dict)
    deviations: dict = field(default_factory=dict)
    tolerances: dict = field(default_factory=dict)
    constraints: list | None = None
    noise: Callable | None = None  # maps an output and uniform draws to a noisy one of that mean
    budget: int | None = None

    @property
    def names(self):
        return [*self.bounds, *self.environment]

    @property
    def runs(self):
        return self.budget or 10 * len(self.names)

    @property
    def limits(self):
        middle = dict.fromkeys(self.names, 1.0)
        return [name for name in self.simulate(**middle) if name != "cost"]

    @property
    def target(self):
        form = "{} >= 0" if self.risk is None else f"probability({{}} < 0) <= {self.risk}"
        return " and ".join(map(form.format, self.limits))

    def study(self, seed, **changes):
        given = {
            kind: getattr(self, kind) or None
            for kind in ("environment", "deviations", "tolerances")
        }
        given |= {"target": self.target, "minimize": self.cost, "constraints": self.constraints}
        return Study(self.bounds, seed=seed, **given | changes)

    def run(self, seed, **inputs):
        outputs = self.simulate(**inputs)
        draws = np.random.default_rng(seed).random(len(outputs))
        noise = self.noise or (lambda y, _: y)
        return {k: float(noise(y, u)) for (k, y), u in zip(outputs.items(), draws, strict=True)}

    def outputs_at(self, design, count):
        """Return each output at that many quasi-random draws of what is uncontrolled."""
        kinds = [
            (k, *each)
            for k in ("tolerances", "deviations", "environment")
            for each in getattr(self, k).items()
        ]
        U = _uniform(len(kinds) + 1, count if kinds or (self.noise and self.risk) else 1)
        inputs = {name: np.full(len(U), value) for name, value in design.items()}
        for k, (kind, name, law) in enumerate(kinds):
            value = _drawn(law, k, *U.shape)
            made = {"tolerances": np.multiply, "deviations": np.add}
            inputs[name] = made[kind](inputs[name], value) if kind in made else value
        outputs = self.simulate(**inputs)
        is_noisy = self.noise and self.risk
        return {
            k: self.noise(y, U[:, -1]) if is_noisy and k != "cost" else y
            for k, y in outputs.items()
        }

    def margins(self, design, count=2**20):
        """Return what must be at least zero for the design to be in the set."""
        outputs = self.outputs_at(design, count)
        summary = np.mean if self.risk is None else lambda y: np.quantile(y, self.risk)
        return np.array([summary(outputs[name]) for name in self.limits])

    def cost_at(self, design):
        means = {k: y.mean() for k, y in self.outputs_at(design, 2**10).items()}
        return float(eval(self.cost, {"__builtins__": {}}, design | means))  # Our own formulas.


@cache
def _uniform(dim, count):
    return stats.qmc.Sobol(dim, rng=0).random(count).clip(1e-12, 1 - 1e-12)


@cache
def _drawn(law, column, count, dim):
    u = _uniform(dim, count)[:, column]
    return law[0] + (law[1] - law[0]) * u if isinstance(law, tuple) else law.ppf(u)


def lognormal(mean, variation):
    spread = math.sqrt(math.log1p(variation**2))
    return stats.lognorm(spread, scale=mean * math.exp(-(spread**2) / 2))


def gumbel(mean, variation):
    scale = mean * variation * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def normal(spread, *names):
    return dict.fromkeys(names, stats.norm(0, spread))


# Reliability-based design, from the literature.


def youn_choi(a, b):
    return {
        "g1": a**2 * b / 20 - 1,
        "g2": (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
        "g3": 80 / (a**2 + 8 * b + 5) - 1,
    }


def lee_jung(a, b):
    return {"g1": -a * np.sin(4 * a) - 1.1 * b * np.sin(2 * b), "g2": a + b - 3}


def buckling(b, h, k, E, L):
    return {"g": k * math.pi**2 * E * b * h**3 / (12 * L**2) / 1.4622e6 - 1}


def cantilever(w, t, X, Y, R, E):
    stress = 600 * Y / (w * t**2) + 600 * X / (w**2 * t)
    deflection = 4 * 100**3 / (E * w * t) * np.hypot(Y / t**2, X / w**2)
    return {"strength": 1 - stress / R, "stiffness": 1 - deflection / 2.2535}


def short_column(b, h, M1, M2, F, strength):
    bending = 4 * M1 / (b * h**2 * strength) + 4 * M2 / (b**2 * h * strength)
    return {"g": 1 - bending - (F / (b * h * strength)) ** 2}


def welded_beam(h, l, t, b):  # noqa: E741
    force, length, young, shear = 2.6688e4, 3.556e2, 2.0685e5, 8.274e4
    direct = force / (math.sqrt(2) * h * l)
    radius = np.sqrt(l**2 + (h + t) ** 2) / 2
    polar = math.sqrt(2) * h * l * (l**2 / 12 + (h + t) ** 2 / 4)
    twisting = force * (length + l / 2) * radius / polar
    stress = np.sqrt(direct**2 + direct * twisting * l / radius + twisting**2)
    critical = 4.013 * t * b**3 * math.sqrt(young * shear) / (6 * length**2)
    critical = critical * (1 - t / (4 * length) * math.sqrt(young / shear))
    return {
        "shear": 1 - stress / 9.377e1,
        "bending": 1 - 6 * force * length / (t**2 * b) / 2.0685e2,
        "weld": 1 - h / b,
        "deflection": 1 - 4 * force * length**3 / (young * t**3 * b) / 6.35,
        "buckling": critical / force - 1,
    }


THREE_SIGMA, TWO_SIGMA = 0.00135, 0.02275

LITERATURE = {
    "Youn and Choi": DesignProblem(
        youn_choi,
        {"a": (0, 10), "b": (0, 10)},
        "a + b",
        THREE_SIGMA,
        deviations=normal(0.3, "a", "b"),
    ),
    "Lee and Jung": DesignProblem(
        lee_jung,
        {"a": (0, 3.7), "b": (0, 4)},
        "(a - 3.7) ** 2 + (b - 4) ** 2",
        TWO_SIGMA,
        deviations=normal(0.1, "a", "b"),
    ),
    "Buckling column": DesignProblem(
        buckling,
        {"b": (150, 350), "h": (150, 350)},
        "b * h",
        0.05,
        environment={
            "k": lognormal(0.6, 0.1),
            "E": lognormal(1e4, 0.05),
            "L": lognormal(3e3, 0.01),
        },
        constraints=["h <= b"],
    ),
    "Cantilever": DesignProblem(
        cantilever,
        {"w": (1, 4), "t": (1, 4)},
        "w * t",
        THREE_SIGMA,
        environment={
            "X": stats.norm(500, 100),
            "Y": stats.norm(1000, 100),
            "R": stats.norm(4e4, 2e3),
            "E": stats.norm(2.9e7, 1.45e6),
        },
    ),
    "Short column": DesignProblem(
        short_column,
        {"b": (100, 1000), "h": (100, 1000)},
        "b * h",
        THREE_SIGMA,
        environment={
            "M1": lognormal(2.5e8, 0.3),
            "M2": lognormal(1.25e8, 0.3),
            "F": lognormal(2.5e6, 0.2),
            "strength": lognormal(40, 0.1),
        },
        constraints=["b <= 2 * h", "h <= 2 * b"],
    ),
    "Welded beam": DesignProblem(
        welded_beam,
        {"h": (3.175, 10), "l": (100, 254), "t": (150, 254), "b": (3.175, 10)},
        "6.74135e-5 * h**2 * l + 2.93585e-6 * t * b * (355.6 + l)",
        THREE_SIGMA,
        deviations=normal(0.1693, "h", "l") | normal(0.0107, "t", "b"),
    ),
}

# Noisy, skewed and awkward ones of our own.


def bump(a, b):
    """A smooth dip beside the design that would otherwise be the best."""
    return {"g": a * b - 0.2 - 0.25 * np.exp(-((a - 0.52) ** 2 + (b - 0.52) ** 2) / 0.004)}


def queue(service, servers, arrivals):
    load = np.minimum(arrivals / (service * servers), 0.98)
    return {"g": 1 - load**2 / (1 - load) / service}


def kink(a, b, s):
    return {"g": np.minimum(2 * a + b - 1 - 0.2 * s, a + 3 * b - 1.3 + 0.15 * s)}


def heat(area, flow, air):
    return {"g": 1 - (air + 2) / (area**0.8 * flow**0.5 * 12), "cost": area + 0.6 * flow**2}


def added(spread):
    return lambda y, u: y + spread * special.ndtri(u)


def skewed(y, u):
    """What the limit is taken from has lognormal noise."""
    return 1 - (1 - y) * np.exp(0.4 * special.ndtri(u) - 0.08)


UNIT = {"a": (0, 1), "b": (0, 1)}
OWN = {
    "Hidden bump": DesignProblem(
        bump, UNIT, "a + b", 0.01, deviations=normal(0.02, "a", "b"), budget=40
    ),
    "Kink": DesignProblem(kink, UNIT, "a + 1.5 * b", 0.01, {"s": stats.norm()}, budget=40),
    "Noisy chance": DesignProblem(
        lambda a, b: {"g": a * b - 0.2},
        UNIT,
        "a + b",
        0.05,
        deviations=normal(0.03, "a", "b"),
        noise=added(0.03),
        budget=80,
    ),
    "Skewed queue": DesignProblem(
        queue,
        {"service": (1, 3), "servers": Range(2, 9, integer=True)},
        "servers * (1 + service)",
        None,
        {"arrivals": (4, 6)},
        noise=skewed,
        budget=80,
    ),
    "Listed parts": DesignProblem(
        heat,
        {"area": Categorical([0.47, 0.68, 1, 1.5, 2.2, 3.3]), "flow": (0.2, 2)},
        "cost",
        0.001,
        {"air": gumbel(5, 0.2)},
        tolerances={"area": (0.9, 1.1)},
        budget=40,
    ),
}


# No uncontrolled input: the usual problems of constrained Bayesian optimisation.


def gramacy(a, b):
    wave = 0.5 * np.sin(2 * math.pi * (a**2 - 2 * b)) + a + 2 * b - 1.5
    return {"cost": a + b, "wave": wave, "disc": 1.5 - a**2 - b**2}


def gardner(a, b):
    return {"cost": np.cos(2 * a) * np.cos(b) + np.sin(a), "g": 0.5 - np.cos(a + b)}


def branin(a, b):
    bowl = (b - 5.1 / (4 * math.pi**2) * a**2 + 5 / math.pi * a - 6) ** 2
    return bowl + 10 * (1 - 1 / (8 * math.pi)) * np.cos(a) + 10


def branin_in_a_disc(a, b):
    return {"cost": branin(a, b), "g": 50 - (a - 2.5) ** 2 - (b - 7.5) ** 2}


def hartmann(**inputs):
    X = torch.tensor(np.stack(np.broadcast_arrays(*inputs.values()), -1), dtype=torch.float64)
    return {"cost": Hartmann(6).evaluate_true(X).numpy(), "g": 1 - X.norm(dim=-1).numpy()}


CONSTRAINED = {
    "Gramacy": DesignProblem(gramacy, UNIT, "cost", None, budget=30),
    "Gardner, noisy": DesignProblem(
        gardner, {"a": (0, 6), "b": (0, 6)}, "cost", None, noise=added(0.1), budget=40
    ),
    "Branin, noisy": DesignProblem(
        branin_in_a_disc, {"a": (-5, 10), "b": (0, 15)}, "cost", None, noise=added(2.0), budget=40
    ),
    "Hartmann": DesignProblem(hartmann, dict.fromkeys("abcdef", (0, 1)), "cost", None, budget=60),
}


# Quantile set inversion: Ait Abdelmalek-Lomenech, Bect, Chabridon and Vazquez.


def wavy_branin(x, s):
    return {"g": branin(x, s) / 12 + 3 * np.sin(x**1.25) + np.sin(s**1.25) - 7.5}


def camel(a, b):
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def two_camels(a, b, s, t):
    return {"g": (camel(a, s) + camel(b, t)) / 2 - 1.2}


def hartmann_4(a, b, s, t):
    X = torch.tensor(np.stack(np.broadcast_arrays(a, b, s, t), -1), dtype=torch.float64)
    return {"g": -1.1 - Hartmann(4).evaluate_true(X).numpy()}


QUANTILE_SETS = {  # each with the size of the paper's start, and its median error in percent
    "Branin": (
        DesignProblem(
            wavy_branin,
            {"x": (0, 10)},
            None,
            0.05,
            {"s": stats.beta(7.5, 1.9, scale=15)},
            budget=50,
        ),
        20,
        0.049,
    ),
    "Camels": (
        DesignProblem(
            two_camels,
            dict.fromkeys("ab", (-2, 2)),
            None,
            0.15,
            dict.fromkeys("st", (-1, 1)),
            budget=340,
        ),
        40,
        5.2,
    ),
    "Hartmann": (
        DesignProblem(hartmann_4, UNIT, None, 0.6, dict.fromkeys("st", (0, 1)), budget=140),
        40,
        1.06,
    ),
}
