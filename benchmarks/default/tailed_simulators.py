"""Simulators whose mean lies in the tail of their noise, and a few with symmetric noise.

The defaults were tuned on `TUNING`. `HELD_OUT` is for the report alone. Inputs are on the unit
cube, unless a problem has `ranges` of its own.
"""

from functools import cache

import numpy as np
import simpy
from numpy import cos, exp, maximum, sin
from scipy import stats
from scipy.special import expit, gamma

from benchmarks import harness
from benchmarks.default.simulators import Problem, gaussian, log_normal
from benchmarks.default.simulators import gamma as gamma_noise

# Discrete-event models.


def waits_in_a_queue(servers, arrivals, services):
    """Return each customer's wait for the first free server, given the times of arrival."""
    clock, waits = simpy.Environment(), []
    desk = simpy.Resource(clock, servers)

    def customer(arrival, service):
        yield clock.timeout(arrival)
        with desk.request() as turn:
            yield turn
            waits.append(clock.now - arrival)
            yield clock.timeout(service)

    for each in zip(arrivals, services, strict=True):
        clock.process(customer(*each))
    clock.run()
    return waits


def shop_means(rates, staff, days):
    """Return the shop's mean wait at each rate, by a recursion that takes many days at once."""
    rng, rates = np.random.default_rng(0), np.array(rates)[:, None]
    free = np.zeros((len(rates), days, staff))
    now, total, count = np.zeros((3, len(rates), days))
    while (is_open := (now := now + rng.exponential(size=days) / rates) < 24).any():
        first = free.argmin(-1)[..., None]
        start = maximum(now, np.take_along_axis(free, first, -1)[..., 0])
        np.put_along_axis(free, first, (start + rng.lognormal(-0.72, 1.2, days))[..., None], -1)
        total += is_open * (start - now)
        count += is_open
    return (60 * total / count).mean(-1).tolist()


def shop_table():
    return [shop_means(np.linspace(3, 9, 13), staff, 8000) for staff in range(4, 17)]


class Shop(Problem):
    """A day's mean wait in minutes, by the arrivals in an hour and the staff."""

    ranges = ((3, 9, False), (4, 16, True))

    def run(self, x, rng):
        arrivals = np.sort(rng.uniform(0, 24, rng.poisson(24 * x[0])))
        services = rng.lognormal(-0.72, 1.2, len(arrivals))
        return 60 * float(np.mean(waits_in_a_queue(round(x[1]), arrivals, services)))


@cache
def _log_shop_table():
    return np.log(np.array(harness.stored(shop_table, key="truth")) + 1e-9)


def shop_wait(rate, staff):
    column = np.clip(2 * (rate - 3), 0, 11.999)
    row, left = staff.round().astype(int) - 4, column.astype(int)
    low, high = _log_shop_table()[row, left], _log_shop_table()[row, left + 1]
    return exp(low + (column - left) * (high - low))


def repair_wait(a, b):
    """Pollaczek and Khinchine's mean wait for one server, with lognormal jobs of mean one."""
    load, spread = 0.2 + 0.7 * a, 0.3 + b
    return load * exp(spread**2) / (2 * (1 - load))


class RepairDesk(Problem):
    """The mean wait of 30 jobs in a row. The first meets the backlog of the steady state."""

    def run(self, x, rng):
        load, spread = 0.2 + 0.7 * x[0], 0.3 + x[1]
        ahead = rng.geometric(1 - load) - 1
        backlog = rng.uniform(size=ahead) @ rng.lognormal(spread**2 / 2, spread, ahead)
        arrivals = [0, 0, *rng.exponential(1 / load, 29).cumsum()]
        services = [backlog, *rng.lognormal(-(spread**2) / 2, spread, 30)]
        return float(np.mean(waits_in_a_queue(1, arrivals, services)[1:]))


def backorders(demand, stock):
    """The orders on their way are Poisson (Palm), and those beyond the stock are owed."""
    ordered = stats.poisson(5 * demand)
    return 5 * demand * ordered.sf(stock - 1) - stock * ordered.sf(stock)


class Spares(Problem):
    """The parts that are owed, on average over 20 days. Each sale orders one, for 5 days later."""

    ranges = ((0.4, 2, False), (2, 14, True))

    def run(self, x, rng):
        clock, owed = simpy.Environment(), []
        shelf = simpy.Container(clock, init=round(x[1]))

        def delivery():
            yield clock.timeout(rng.gamma(4, 5 / 4))
            yield shelf.put(1)

        def sale(time):
            yield clock.timeout(time)
            clock.process(delivery())
            yield shelf.get(1)
            owed.append(max(min(clock.now, 45) - max(time, 25), 0))  # The first 25 days warm up.

        for time in rng.uniform(0, 45, rng.poisson(45 * x[0])):
            clock.process(sale(time))
        clock.run()
        return float(sum(owed) / 20)


# Noises. Each keeps the mean.


def added(law, sign=1):
    centre = law.mean()
    return lambda mean, rng: mean + sign * (law.rvs(random_state=rng) - centre)


def mostly_zero(mean, rng):
    return (rng.random() < 0.2) * 5 * mean * rng.exponential()


def weibull(shape):
    return lambda mean, rng: mean * rng.weibull(shape) / gamma(1 + 1 / shape)


def claims(mean, rng):
    """A Poisson number of lognormal claims, each of mean two."""
    return rng.lognormal(np.log(2) - 0.5, 1, rng.poisson(mean / 2)).sum()


def either(low, high):
    """One of two outcomes, each with a scatter of its own."""

    def noise(mean, rng):
        is_high = rng.random() < (mean - low.mean()) / (high.mean() - low.mean())
        return (high if is_high else low).rvs(random_state=rng)

    return noise


def added_shock(mean, rng):
    return mean - 0.2 + 0.1 * rng.normal() + (rng.random() < 0.05) * rng.exponential(4)


def multiplied_shock(mean, rng):
    return mean / 1.45 * rng.gamma(16, 1 / 16) * (10 if rng.random() < 0.05 else 1)


TUNING = {
    "Lognormal": Problem(lambda a, b: 0.2 + 1.6 * a, 2, 1, 40, log_normal(1.5)),
    "Added lognormal": Problem(
        lambda a, b: a + b, 2, 1, 40, added(stats.lognorm(1.2, scale=exp(-1.5)))
    ),
    "Shop": Shop(shop_wait, 2, 2, 80, above=False),
    "Mostly zero": Problem(lambda a, b: a + b, 2, 1, 120, mostly_zero, above=False),
    "Gamma": Problem(lambda a, b, c: exp(3 * a * b + sin(3 * c)), 3, 4, 100, gamma_noise(0.6)),
    "Jam or flow": Problem(
        lambda a, b: 1 + 9 * expit(6 * (a + b**2) - 6),
        *(2, 3, 100, either(stats.norm(1, 0.2), stats.norm(10, 1))),
    ),
    "Added shock": Problem(lambda a, b: sin(3 * a) + b, 2, 1.2, 150, added_shock),
    "Normal": Problem(lambda a, b: sin(4 * a) + 2 * b, 2, 1.2, 60, gaussian(0.3)),
    "Step": Problem(lambda a, b: b + 5 * (a + 0.3 * b > 0.7), 2, 0.5, 80, gaussian(0.1)),
}

HELD_OUT = {
    "Losses": Problem(
        lambda a, b, c: 0.3 + 4 * a**2 + 2 * b * c, 3, 2, 100, log_normal(1.3), above=False
    ),
    "Lifetime": Problem(lambda a, b: 50 * exp(-3 * a + cos(3 * b)), 2, 12, 60, weibull(0.6)),
    "Strength": Problem(
        lambda a, b: 3 + 2 * a - 1.5 * b**2, 2, 3.4, 40, added(stats.lognorm(1, scale=0.3), -1)
    ),
    "Repair desk": RepairDesk(repair_wait, 2, 1.5, 80, above=False),
    "Spares": Spares(backorders, 2, 0.1, 80, above=False),
    "Claims": Problem(lambda a, b: 0.1 * exp(3 * a + 1.5 * a * b), 2, 0.8, 160, claims),
    "Outbreak": Problem(
        lambda a, b: 3 + 197 * maximum(0.02, 1 - 1 / (0.7 + 3 * a * (1 - 0.6 * b))),
        *(2, 50, 100, either(stats.expon(1, 2), stats.gamma(25, scale=8))),
    ),
    "Outage": Problem(lambda a, b: 1 + 3 * a * b + a, 2, 2, 300, multiplied_shock, above=False),
    "Symmetric": Problem(lambda a, b: cos(3 * a) * (1 + b), 2, 0.3, 60, added(stats.t(4, 0, 0.3))),
    "Cliff": Problem(lambda a, b: 2 * a - 8 * (b > 0.4 + 0.4 * a**2), 2, 0.8, 80, gaussian(0.15)),
}

PROBLEMS = TUNING | HELD_OUT
