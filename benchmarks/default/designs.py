"""Studies about designs, against brute force.

python -m benchmarks.default.designs [quantile_sets] [best] [runs_needed] [constrained] [steps]
"""

import itertools
import statistics
import time
import warnings
from functools import partial

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import optimize, stats

from benchmarks import harness
from benchmarks.default.design_problems import CONSTRAINED, LITERATURE, OWN, QUANTILE_SETS
from botorch_levelset import Study

SEEDS = range(200, 220)
PROBLEMS = LITERATURE | OWN | CONSTRAINED


def ran(study, problem, budget=None, batch_size=1):
    return study.run(problem.run, budget or problem.runs, batch_size, keywords=True, progress=False)


def designs_in(space, X):
    return [dict(zip(space.names, space.decoded(row), strict=True)) for row in X.tolist()]


# The set.


def quantile_set_truth(name):
    problem = QUANTILE_SETS[name][0]
    space = problem.study(0).answer.settings.designs
    designs = designs_in(space, X := space.spread(1024, seed=0))
    return X.tolist(), [bool(problem.margins(each, 2**15).min() >= 0) for each in designs]


def quantile_set(name, seed):
    problem, start, _ = QUANTILE_SETS[name]
    X, inside = map(np.array, harness.stored(quantile_set_truth, name, key="truth"))
    study = ran(problem.study(seed, initial_runs=start), problem, batch_size=1 + 4 * (start > 20))
    found = study.level_set()
    volume = found.volume()
    error = 100 * (found.contains(torch.tensor(X)).numpy() != inside).mean()
    # The true share is itself known only from these designs.
    return {
        "error": error,
        "holds": bool(volume.lower - 0.002 <= inside.mean() <= volume.upper + 0.002),
    }


def quantile_set_rows():
    for name, (problem, _, theirs) in QUANTILE_SETS.items():
        harness.stored(quantile_set_truth, name, key="truth")
        runs = harness.over(SEEDS, quantile_set, name)
        errors = [run["error"] for run in runs]
        yield {
            "Problem": name,
            "Runs": problem.runs,
            "The paper's median, %": theirs,
            "Median, %": f"{statistics.median(errors):.2f}",
            "Mean, %": harness.mean_and_error(errors),
            "Interval holds": f"{sum(run['holds'] for run in runs)} of {len(runs)}",
        }


# The best design.


def true_best(name):
    """Return the least true cost: by SLSQP from the best of a spread, for each whole value."""
    problem = PROBLEMS[name]
    space = problem.study(0).answer.settings.designs
    real = space.where(lambda each: not each.count)
    X = space.spread(256, seed=0)
    costs = [
        problem.cost_at(each) + 1e9 * max(-problem.margins(each, 2**12).min(), 0)
        for each in designs_in(space, X)
    ]
    least = np.inf
    for whole in X[:, space.discrete].unique(dim=0) if space.discrete.any() else [None]:
        order = [i for i in np.argsort(costs) if whole is None or X[i, space.discrete].equal(whole)]
        for U in space.to_unit(X[order[: 6 if whole is None else 1]]):

            def point(u, U=U):
                return space.rounded(
                    space.from_unit(U.index_put((torch.tensor(real),), torch.tensor(u).clamp(0, 1)))
                )[None]

            def margins(u):
                own = [float(each.margin(point(u))) for each in space.constraints]
                return [*problem.margins(designs_in(space, point(u))[0], 2**18), *own]

            scale = abs(min(costs)) + 1e-9
            found = optimize.minimize(
                lambda u, scale=scale: problem.cost_at(designs_in(space, point(u))[0]) / scale,
                U[real].numpy(),
                method="SLSQP",
                bounds=[(0, 1)] * len(real),
                constraints={"type": "ineq", "fun": margins},
                options={"eps": 1e-4, "ftol": 1e-6, "maxiter": 40},
            )
            least = min(least, found.fun * scale) if min(margins(found.x)) > -1e-4 else least
    return least


def judged(problem, best):
    is_in = bool(problem.margins(best.inputs).min() >= 0)
    return {"sure": best.is_sure, "in": is_in, "cost": problem.cost_at(best.inputs)}


def box_holds(problem, box):
    """Check the corners and a spread roughly, and the weakest of those finely."""
    ends = [each if isinstance(each, list) else list(each) for each in box.values()]
    spread = (1.2 * stats.qmc.Sobol(len(box), rng=0).random(128) - 0.1).clip(0, 1)

    def value(each, u):
        if isinstance(each, list):
            return each[min(int(u * len(each)), len(each) - 1)]
        x = each[0] + u * (each[1] - each[0])
        return round(x) if isinstance(each[0], int) else x

    rows = [*itertools.product(*ends), *([*map(value, box.values(), row)] for row in spread)]
    designs = [dict(zip(box, row, strict=True)) for row in rows]
    designs.sort(key=lambda each: problem.margins(each, 2**12).min())
    return all(problem.margins(each).min() >= 0 for each in designs[:4])


def best_run(name, seed):
    problem = PROBLEMS[name]
    study = ran(problem.study(seed), problem)
    box = study.level_set().box()
    found = judged(problem, study.best())
    return found | {"box": bool(box), "box holds": bool(box) and box_holds(problem, box)}


def excess(name, run):
    least = harness.stored(true_best, name, key="truth")
    return 100 * (run["cost"] - least) / abs(least)


def claims(runs, made, holds):
    return f"{sum(run[holds] for run in runs if run[made])} of {sum(run[made] for run in runs)}"


def best_rows():
    every = []
    for name, problem in (LITERATURE | OWN).items():
        every += (runs := harness.over(SEEDS, best_run, name))
        excesses = [excess(name, run) for run in runs if run["sure"]]
        yield {
            "Problem": name,
            "Inputs, runs": f"{len(problem.names)}, {problem.runs}",
            "Least cost": f"{harness.stored(true_best, name, key='truth'):.5g}",
            "Excess, %": harness.mean_and_error(excesses),
            "Within 1%": f"{sum(each <= 1 for each in excesses)} of {len(runs)}",
            "`best` holds": claims(runs, "sure", "in"),
            "`box` holds": claims(runs, "box", "box holds"),
        }
    totals = claims(every, "sure", "in"), claims(every, "box", "box holds")
    yield dict(enumerate(["All", "", "", "", "", *totals]))


def plain_study(problem, seed):
    """A study of the limits themselves, over the same runs, with every input taken as chosen."""
    inputs = problem.study(seed).answer.settings.space.inputs
    return Study(inputs, target=" and ".join(f"{name} >= 0" for name in problem.limits), seed=seed)


def runs_needed(name, is_plain, seed):
    """Return the runs after which `best` is first sure, in the set and within 1%, or None."""
    problem = PROBLEMS[name]
    study = plain_study(problem, seed) if is_plain else problem.study(seed)
    for budget in (each * len(problem.names) for each in (3, 5, 7, 10, 14, 20, 28)):
        reader = ran(study, problem, budget, batch_size=1 + is_plain)
        if is_plain:
            (reader := problem.study(seed)).tell(study.X, study.Y)
        found = judged(problem, reader.best())
        if found["sure"] and found["in"] and excess(name, found) <= 1:
            return budget
    return None


def runs_needed_rows():
    for name, problem in LITERATURE.items():
        harness.stored(true_best, name, key="truth")
        row = {"Problem": name}
        for title, is_plain in (("Runs", False), ("A plain study's", True)):
            counts = [
                each or np.inf for each in harness.over(SEEDS[:5], runs_needed, name, is_plain)
            ]
            most = f"over {28 * len(problem.names)}"
            low, middle, high = (
                f"{f(counts):.0f}".replace("inf", most) for f in (min, statistics.median, max)
            )
            row[title] = f"{middle} ({low} to {high})"
        yield row


# Beside BoTorch's constrained optimisation.


def by_noisy_ei(name, seed):
    """As in BoTorch's tutorial, from our start. It names the best of its runs that is 95% sure."""
    problem = CONSTRAINED[name]
    torch.manual_seed(seed)
    study = problem.study(seed)
    bounds, X = study.bounds, study.ask(study.answer.settings.initial_runs)
    names = ["cost", *problem.limits]

    def outputs(row, x):
        found = problem.run(1000 * seed + row, **dict(zip(problem.names, x.tolist(), strict=True)))
        return [found[each] for each in names]

    Y = torch.tensor([*itertools.starmap(outputs, enumerate(X))], dtype=torch.float64)
    while True:
        known = None if problem.noise else 1e-6 * Y.var(0).expand_as(Y)
        model = SingleTaskGP(X, Y, known, input_transform=Normalize(len(bounds.T), bounds=bounds))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(X) == problem.runs:
            break
        criterion = qLogNoisyExpectedImprovement(
            model,
            X,
            objective=GenericMCObjective(lambda Y, X=None: -Y[..., 0]),
            constraints=[lambda Y, k=k: -Y[..., k] for k in range(1, len(names))],
        )
        x = optimize_acqf(criterion, bounds, 1, 10, 256, options={"maxiter": 200})[0]
        X, Y = torch.cat([X, x]), torch.cat([Y, Y.new_tensor([outputs(len(X), x[0])])])
    with torch.no_grad():
        posterior = model.posterior(X[:, None])
        mean, std = posterior.mean[:, 0], posterior.variance[:, 0].sqrt()
    is_sure = torch.special.ndtr(mean / std)[:, 1:].prod(-1) >= 0.95
    named = X[
        mean[:, 0].where(is_sure if problem.noise else (Y[:, 1:] >= 0).all(-1), torch.inf).argmin()
    ]
    return outcome(problem, X, dict(zip(problem.names, named.tolist(), strict=True)))


def outcome(problem, X, named):
    """Return the cost of the design that is named, and of the best run that meets the limits."""
    runs = [dict(zip(problem.names, row, strict=True)) for row in X.tolist()]
    feasible = [problem.cost_at(each) for each in runs if problem.margins(each).min() >= 0]
    is_in = bool(problem.margins(named).min() >= 0)
    return {"cost": problem.cost_at(named), "in": is_in, "best run": min(feasible)}


def by_study(name, seed):
    study = ran(CONSTRAINED[name].study(seed), CONSTRAINED[name])
    return outcome(CONSTRAINED[name], study.X, study.best().inputs)


def constrained_rows():
    for name, problem in CONSTRAINED.items():
        least = harness.stored(true_best, name, key="truth")
        row = {"Problem": name, "Inputs, runs": f"{len(problem.names)}, {problem.runs}"}
        both = (
            harness.over(SEEDS, by_study, name),
            harness.over(SEEDS, by_noisy_ei, name, key="peer"),
        )
        for title, runs in zip(("Ours", "qLogNEI"), both, strict=True):
            regrets = [run["cost"] - least for run in runs if run["in"]]
            row[title] = f"{harness.mean_and_error(regrets, '.4f')} ({len(regrets)} of {len(runs)})"
            row[f"{title}, best run"] = harness.mean_and_error(
                [run["best run"] - least for run in runs], ".4f"
            )
        yield row


def step_row(name, problem, steps=12):
    """Time the same steps of both, in turns, each after its own start and ten chosen runs."""
    ours, plain = problem.study(0), plain_study(problem, 0)
    plain.revise(initial_runs=(start := ours.answer.settings.initial_runs))
    seconds = dict.fromkeys((ours, plain), 0.0)
    for budget in range(start + 10, start + 11 + steps):
        for study in seconds:
            before = time.process_time()
            ran(study, problem, budget)
            seconds[study] += (time.process_time() - before) * (budget > start + 10)
    return {
        "Problem": name,
        "A step, s": f"{seconds[ours] / steps:.2f}",
        "Over a plain study's": f"{seconds[ours] / seconds[plain]:.1f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    timed = LITERATURE | {f"{name}, the set": each[0] for name, each in QUANTILE_SETS.items()}
    harness.main(
        quantile_sets=quantile_set_rows,
        best=best_rows,
        runs_needed=runs_needed_rows,
        constrained=constrained_rows,
        steps=partial(itertools.starmap, step_row, timed.items()),
    )
