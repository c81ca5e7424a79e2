"""Simulators that jump, saturate, explode or overload. All but the clinic are on the unit cube.

The defaults were tuned on `TUNING`. `HELD_OUT` is for the report alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy import cos, exp, maximum, sin, sqrt
from scipy.special import expit, lambertw, ndtr

from benchmarks import harness


@dataclass(frozen=True)
class Problem:
    mean: Callable  # of one array for each input
    dim: int
    threshold: float
    budget: int
    noise: Callable | None = None  # draws an output, given the mean and a generator
    above: bool = True

    @property
    def ranges(self):
        """Each input's ends, and whether it is a whole number."""
        return [(0, 1, False)] * self.dim

    def run(self, x, rng):
        mean = float(self.mean(*x))
        return mean if self.noise is None else float(self.noise(mean, rng))

    def contains(self, X):
        mean = self.mean(*X.T)
        return mean >= self.threshold if self.above else mean <= self.threshold


def clinic_waits(arrivals, doctors, beds, rng, patients=300):
    """Return the mean wait in minutes of each of a batch of days, patient by patient.

    Patients arrive at random, and are served in turn once a bed and a doctor are free. Treatment
    takes half an hour on average, and they keep the bed for 40 minutes more.
    """
    days = np.arange(len(arrivals))
    doctor_free = np.where(np.arange(8) < doctors[:, None], 0.0, np.inf)
    bed_free = np.where(np.arange(20) < beds[:, None], 0.0, np.inf)
    now, total = np.zeros((2, len(days)))
    for _ in range(patients):
        now = now + rng.exponential(60 / arrivals)
        doctor, bed = doctor_free.argmin(-1), bed_free.argmin(-1)
        start = maximum(now, maximum(doctor_free[days, doctor], bed_free[days, bed]))
        treated = start + rng.gamma(2, 15, len(days))
        doctor_free[days, doctor] = treated
        bed_free[days, bed] = treated + rng.exponential(40, len(days))
        total += start - now
    return total / patients


def clinic_capacity(days=500):
    """Return the arrivals at which the mean wait is 30 minutes, by doctors and beds."""
    doctors, beds = (each.ravel() for each in np.mgrid[2:9, 6:21])
    low, high = np.full((2, len(beds)), [[1.0], [17.0]])
    for _ in range(10):
        middle = (low + high) / 2
        settings = (each.repeat(days) for each in (middle, doctors, beds))
        is_slow = clinic_waits(*settings, np.random.default_rng(0)).reshape(-1, days).mean(-1) > 30
        low, high = np.where(is_slow, low, middle), np.where(is_slow, middle, high)
    return ((low + high) / 2).reshape(7, 15).tolist()


class Clinic(Problem):
    ranges = ((2, 12, False), (2, 8, True), (6, 20, True))

    def run(self, x, rng):
        return float(clinic_waits(*np.array(x)[:, None], rng)[0])

    @staticmethod
    @cache
    def _capacity():
        return np.array(harness.stored(clinic_capacity, key="truth"))

    def contains(self, X):
        doctors, beds = X[:, 1:].round().astype(int).T
        return X[:, 0] <= self._capacity()[doctors - 2, beds - 6]


# Noises. Each keeps the mean.


def gaussian(sd):
    return lambda mean, rng: mean + sd * rng.normal()


def gamma(shape):
    return lambda mean, rng: mean * rng.gamma(shape, 1 / shape)


def log_normal(sd):
    return lambda mean, rng: mean * rng.lognormal(-(sd**2) / 2, sd)


def poisson(mean, rng):
    return rng.poisson(mean)


def share_of(trials):
    return lambda mean, rng: rng.binomial(trials, mean) / trials


def outbreaks(mean, rng, seeds=20):
    """The average size of outbreaks in which each case causes ``1 - 1 / mean`` more."""
    total = cases = seeds
    while cases:
        cases = rng.poisson(cases * (1 - 1 / mean))
        total += cases
    return total / seeds


# Means.


def goldstein_price(a, b):
    x, y = 4 * a - 2, 4 * b - 2
    first = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    second = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return (1 + (x + y + 1) ** 2 * first) * (30 + (2 * x - 3 * y) ** 2 * second)


def wait(a, b):
    load, variation = 0.3 + 0.69 * a, 0.2 + 1.8 * b
    return load * (1 + variation**2) / (2 * (1 - load))


def beam(a, b, c, d):
    """The deflection under a load, by length, width and height."""
    return (1 + 4 * a) * (1 + 3 * b) ** 3 / ((0.5 + c) * (0.2 + d) ** 3)


def resonance(a, b):
    ratio, damping = 0.2 + 1.8 * a, 0.005 + 0.25 * b
    return 1 / sqrt((1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2)


def rosenbrock(*unit):
    x = 4 * np.array(unit) - 2
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(0)


def attack_rate(a, b, c):
    """The share that an epidemic reaches: none while each case causes fewer than one more."""
    r = maximum((0.5 + 3.5 * a) * (1 - 0.8 * b) * (1 - 0.5 * c**2), 1 + 1e-6)
    return np.where(r > 1 + 1e-6, 1 + lambertw(-r * exp(-r)).real / r, 0.0)


def fatigue_life(a, b, c, d, e, f):
    stress = (1 + a) * (1 + 0.5 * b**2) * (1.2 + 0.2 * sin(5 * c)) / (1 + d)
    return 1e7 * (stress / (1 + 0.4 * e)) ** -(7 + 3 * f)


def buckling(a, b, c, d):
    """A column's sway, which a solver caps once the load is critical."""
    load = (0.2 + a) * (0.7 + 0.6 * b) ** 2 / (0.6 + c)
    return np.minimum((0.5 + d) / maximum(1 - load, 1e-9), 1e3)


def reaction(a, b, c, d, e, *inert):
    return exp(11 - 14 * (1 + 0.3 * b) / (1 + a)) * (0.1 + c) ** 2 * (0.3 + d * e)


def tandem(a, b, c, d):
    """The wait in three queues in a row."""
    loads = (0.55 + 0.44 * a) * (0.6 + 0.4 * np.array([b, c, d]))
    return (loads / (1 - loads)).sum(0)


TUNING = {
    "Goldstein-Price": Problem(goldstein_price, 2, 1000, 60),
    "Wave with a jump": Problem(
        lambda a, b: sin(3 * a) + b + 6 * (a + 0.3 * b**2 > 0.75), 2, 1.2, 50
    ),
    "Plane with a jump": Problem(lambda a, b: b + 5 * (a + 0.3 * b > 0.7), 2, 0.5, 60),
    "Step": Problem(lambda a, b: b + 5 * (a > 0.7), 2, 0.5, 40),
    "Bump on a floor": Problem(
        lambda a, b: maximum(0, 30 * (0.09 - (a - 0.6) ** 2 - 2 * (b - 0.4) ** 2)) ** 2, 2, 0.2, 50
    ),
    "Ten decades": Problem(lambda a, b: 10 ** (5 * (a**2 + b)), 2, 1000, 60),
    "Two plateaus": Problem(lambda a, b: 2 * ndtr(2**0.5 * (8 - 12 * a - 12 * b)) - 1, 2, 0, 40),
    "Saturated at the threshold": Problem(lambda a, b: np.minimum(1, a + b), 2, 1, 40),
    "Smooth wave": Problem(lambda a, b: sin(5 * a) * cos(4 * b) + a, 2, 0.5, 40),
    "Beam": Problem(beam, 4, 100, 80),
    "Queue": Problem(wait, 2, 3, 100, gamma(4)),
    "Goldstein-Price, noisy": Problem(goldstein_price, 2, 1000, 120, log_normal(0.5)),
    "Counts": Problem(lambda a, b: exp(-2 + 6 * a**2 + 2 * sin(3 * b)), 2, 5, 100, poisson),
    "Clinic": Clinic(None, 3, 30, 100, noise=clinic_waits, above=False),
    "Step, noisy": Problem(lambda a, b: b + 5 * (a + 0.3 * b > 0.7), 2, 0.5, 100, gaussian(0.05)),
    "Growth, noisy": Problem(
        lambda a, b, c, d, e: exp(6 * a * b + 3 * c - 2 * d**2), 5, 10, 120, gamma(10)
    ),
}

HELD_OUT = {
    "Runaway": Problem(lambda a: exp(14 * a) * (1.02 + sin(17 * a)), 1, 300, 20),
    "Resonance": Problem(resonance, 2, 3, 60),
    "Solver's penalty": Problem(
        lambda a, b: np.where((a - 0.8) ** 2 + (b - 0.75) ** 2 < 0.06, 1e6, cos(4 * a) + 2 * b**2),
        *(2, 0.6, 60),
    ),
    "Tariff": Problem(lambda a, b: 3 * np.floor(3 * a + b**2) + 2 * b, 2, 4, 60),
    "Rosenbrock": Problem(rosenbrock, 3, 150, 90),
    "Epidemic": Problem(attack_rate, 3, 0.1, 70),
    "Buckling": Problem(buckling, 4, 4, 100),
    "Fatigue life": Problem(fatigue_life, 6, 1e6, 100),
    "Reaction rate": Problem(reaction, 8, 1, 120),
    "Switch, noisy": Problem(lambda a: sin(9 * a) + 20 * (a > 0.8), 1, 0.4, 50, gaussian(0.1)),
    "Outbreaks": Problem(
        lambda a, b: 1 / (1 - 0.99 * a**0.3 * (1 - 0.3 * b**2)), 2, 5, 100, outbreaks
    ),
    "Dose response": Problem(
        lambda a, b: expit(25 * (a * (0.4 + b) - 0.45)), 2, 0.1, 100, share_of(40)
    ),
    "Damage": Problem(
        lambda a, b, c: 400 * maximum(0, a + 0.5 * b * c - 0.6) ** 3, 3, 1, 100, log_normal(0.3)
    ),
    "Queues in a row": Problem(tandem, 4, 8, 120, gamma(8)),
    "Defects": Problem(
        lambda a, b, c, d, e: exp(-3 + 7 * a * (0.5 + b) + 2 * c - d * e), 5, 10, 130, poisson
    ),
    "Reaction rate, noisy": Problem(reaction, 8, 1, 160, log_normal(0.3)),
}

PROBLEMS = TUNING | HELD_OUT
