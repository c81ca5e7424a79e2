"""The default study against Table 3 of Lyu, Binois and Ludkovski, and on other problems.

python -m benchmarks.papers.level_sets [table3] [honesty] [oracle] [others] [valleys] [published]
"""

import contextlib
import io
import math
import statistics
import warnings

import hetgpy
import numpy as np
import torch
from botorch.models import SingleTaskGP
from hetgpy.contour import crit_cSUR

from benchmarks import harness
from benchmarks.papers.published import lyu_model
from botorch_levelset import Study, fit_model
from botorch_levelset.integration import Box
from botorch_levelset.policy.designs import latin_hypercube
from botorch_levelset.test_functions import BraninHoo, Friedman, Hartman6, Piston, Quadratic

NOISES = ("t/small", "t/large", "gsn/mix", "t/hetero")
TABLE_3 = {  # the problem, its budget, batch size and seeds, and the paper's best errors in percent
    1: (Quadratic, 100, 1, 30, (0.73, 3.15, 3.28, 8.83)),
    2: (BraninHoo, 150, 1, 10, (1.27, 3.95, 4.10, 9.00)),
    6: (Hartman6, 1000, 10, 2, (1.25, 3.98, 4.86, 8.25)),
}


def seeds(count, first=200):
    """No default was tuned on seeds from 200 on."""
    return range(first, first + count)


def percent_wrong(contains, is_inside, d):
    Z = Box(cube(d)).points(2**14, seed=0)
    return 100 * (contains(Z) != is_inside(Z)).double().mean().item()


def cube(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def default_run(d, noise, seed):
    kind, budget, batch_size, *_ = TABLE_3[d]
    problem = kind(noise, seed)
    study = Study(problem.bounds, threshold=0, seed=seed)
    answer = study.run(problem, budget, batch_size, progress=False).level_set(num_points=4096)
    return {
        "error": percent_wrong(answer.contains, lambda Z: problem.evaluate_true(Z) >= 0, d),
        "expected": 100 * answer.empirical_error(),
        "kind": study.model_choice.kind,
        "warned": not study.check().passed,
    }


def cells(d):
    return [harness.over(seeds(TABLE_3[d][3]), default_run, d, noise) for noise in NOISES]


def table3_row(d):
    """Return the row, the log of its ratio to the paper's best, and the variance of that."""
    errors = np.array([[run["error"] for run in runs] for runs in cells(d)])
    means, best, count = errors.mean(1), TABLE_3[d][-1], errors.shape[1]
    log = np.log(means / best).mean()
    # The noises of one seed share their start and their draws, so the seed is the unit.
    variance = (errors / means[:, None]).mean(0).var(ddof=1) / count
    figures = {
        noise: f"{harness.mean_and_error(each.tolist())} ({paper:.2f})"
        for noise, each, paper in zip(NOISES, errors, best, strict=True)
    }
    row = {
        "Inputs": d,
        "Seeds": count,
        **figures,
        "Ratio": harness.geometric_mean([log], [variance]),
    }
    return row, log, variance


def table3_rows():
    rows, logs, variances = zip(*map(table3_row, TABLE_3), strict=True)
    blank = dict.fromkeys(rows[0], "") | {"Inputs": "All"}
    yield from [*rows, blank | {"Ratio": harness.geometric_mean(logs, variances)}]


def honesty_rows():
    for d in TABLE_3:
        ratios = [[run["expected"] / max(run["error"], 1e-9) for run in runs] for runs in cells(d)]
        medians = [f"{statistics.median(each):.2f}" for each in ratios]
        yield {"Inputs": d, **dict(zip(NOISES, medians, strict=True))}


def oracle_run(noise, seed):
    """Knows the noise's law and the function but for a shift, and makes every run at the root."""
    problem, roots = Quadratic(noise, seed), torch.linspace(0, 1, 1001, dtype=torch.float64)
    Y = torch.stack([problem(roots.new_tensor([0.75])) for _ in range(100)]).view(-1, 1)
    errors = Y - (0.75**2 - roots**2)
    if noise == "gsn/mix":
        log_density = torch.logaddexp(-(errors**2) / 2, math.log(2) - 2 * errors**2)
    else:
        scale = {"t/small": 0.1, "t/large": 0.5, "t/hetero": 1.6}[noise]
        log_density = -2 * ((errors / scale) ** 2 / 3).log1p()
    median = roots[(log_density.sum(0).softmax(0).cumsum(0) < 0.5).sum()]
    return 100 * abs(median.item() - 0.75)


def oracle_rows():
    for count in (30, 100):
        errors = [harness.over(seeds(count), oracle_run, noise) for noise in NOISES]
        ratios = np.mean(errors, axis=1) / TABLE_3[1][-1]
        figures = dict(zip(NOISES, map(harness.mean_and_error, errors), strict=True))
        yield {"Seeds": count, **figures, "Ratio": f"{statistics.geometric_mean(ratios):.2f}"}


# Problems that played no part in choosing the defaults. Each is on the unit cube, with level zero.


def wiggly(X):
    x, y = X.unbind(-1)
    return y - 0.5 - 0.15 * (15 * x).sin() - 0.05 * (31 * x).cos()


def islands(X):
    centres = X.new_tensor([[0.2, 0.25], [0.75, 0.2], [0.3, 0.8], [0.8, 0.7]])
    radii = X.new_tensor([0.15, 0.1, 0.12, 0.18])
    return (-(X.unsqueeze(-2) - centres).square().sum(-1) / radii**2).exp().sum(-1) - 0.4


def inert(X):
    return Friedman().evaluate_true(X[..., ::2]) - 15


def piston(X):
    problem = Piston()
    return problem.evaluate_true(torch.lerp(*problem.bounds, X).clamp(*problem.bounds)) - 0.5


OTHERS = {  # the mean, the inputs, the standard deviation of the noise at a mean, and the budget
    "Wiggly contour": (wiggly, 2, lambda f: 0.05, 80),
    "Four islands": (islands, 2, lambda f: 0.1, 80),
    "Friedman, 5 of 10 inputs inert": (inert, 10, lambda f: 1.0, 160),
    "Piston": (piston, 7, lambda f: 0.05 * (f + 0.5), 130),
}


def ripples(X):
    x, y = X.unbind(-1)
    return (9 * x + 2 * y).sin() + (8 * y - 3 * x).cos() * (1 + x) / 2 - 0.3


def egg_box(X):
    return (7 * X + X.roll(1, -1)).cos().sum(-1) - 1


VALLEYS = {  # The noise is Student-t, with 3 degrees of freedom and this scale.
    "Ripples": (ripples, 2, lambda f: 0.15, 150),
    "Egg box": (egg_box, 3, lambda f: 0.15, 250),
}


def by_default(simulate, d, budget, seed):
    study = Study(cube(d), threshold=0, seed=seed)
    return study.run(simulate, budget, 1 + budget // 200, progress=False).level_set().contains


def by_sobol(simulate, d, budget, seed):
    X = Box(cube(d)).points(budget, seed)
    model = fit_model(SingleTaskGP(X, simulate(X).unsqueeze(-1)))
    return lambda Z: torch.cat([model.posterior(z).mean[:, 0] for z in Z.split(256)]) >= 0


def by_hetgpy(simulate, d, budget, seed):
    """From our start. The model is updated at each step, and fitted afresh every twentieth."""
    X, chance = latin_hypercube(cube(d), 10 * d, seed).numpy(), np.random.default_rng(seed)
    Y = simulate(torch.tensor(X)).numpy()

    def best_of(points):
        scores = []
        for chunk in np.array_split(points, len(points) // 100):
            each = model.predict(chunk)  # With no covariances, it scores each point alone.
            scores.append(crit_cSUR(chunk, model, preds=each | {"cov": np.diag(each["sd2"])}))
        # Where its model has collapsed, every score is NaN, and the point is a random one.
        return points[np.nan_to_num(np.concatenate(scores), nan=-1).argmax()]

    while True:
        if (budget - len(X)) % 20 == 0:
            model = hetgpy.hetGP()
            model.mle(X, Y, covtype="Matern5_2")
        else:
            model.update(X[-1:], Y[-1:], maxit=0)
        if len(X) == budget:
            break
        x = best_of(chance.random((1000, d)))
        x = best_of(np.vstack([x, (x + 0.05 * chance.normal(size=(199, d))).clip(0, 1)]))
        X, Y = np.vstack([X, x]), np.append(Y, simulate(torch.tensor(x)))
    return lambda Z: (
        torch.cat([torch.tensor(model.predict(z.numpy())["mean"]) for z in Z.split(512)]) >= 0
    )


METHODS = {
    "Default study": by_default,
    "Sobol, `SingleTaskGP`": by_sobol,
    "hetGPy, cSUR": by_hetgpy,
}


def other_run(name, method, seed):
    mean, d, noise, budget = (OTHERS | VALLEYS)[name]
    torch.manual_seed(seed)

    def simulate(X):
        f = mean(X)
        if name in VALLEYS:
            return f + noise(f) * torch.distributions.StudentT(3.0).sample(f.shape)
        return f + noise(f) * torch.randn_like(f)

    with contextlib.redirect_stdout(io.StringIO()):
        return percent_wrong(METHODS[method](simulate, d, budget, seed), lambda Z: mean(Z) >= 0, d)


def errors_of(name, method):
    key = None if method == "Default study" else "peers"
    return harness.over(seeds(10), other_run, name, method, key=key)


def valley_rows():
    for name, (_, d, _, budget) in VALLEYS.items():
        errors = {method: errors_of(name, method) for method in [*METHODS][:2]}
        ours, theirs = map(statistics.fmean, errors.values())
        figures = {method: harness.mean_and_error(each) for method, each in errors.items()}
        yield {
            "Problem": name,
            "Inputs, runs": f"{d}, {budget}",
            **figures,
            "Ratio": f"{ours / theirs:.2f}",
        }


def other_rows():
    for name, (*_, budget) in OTHERS.items():
        errors = {method: errors_of(name, method) for method in METHODS}
        figures = {method: harness.mean_and_error(each) for method, each in errors.items()}
        yield {"Problem": name, "Runs": budget, **figures}


PUBLISHED = {  # each noise's criterion, with the paper's mean and standard deviation
    "GP": [("MCU", 1.78, 0.57), ("cSUR", 4.75, 1.95), ("ICU", 4.92, 1.86), ("MCU", 10.36, 3.94)],
    "t-GP": [("MCU", 1.70, 0.29), ("tMSE", 3.95, 1.47), ("ICU", 4.10, 2.07), ("tMSE", 9.00, 8.66)],
    "TP": [("tMSE", 1.27, 0.41), ("MCU", 4.79, 1.84), ("ICU", 5.19, 1.68), ("MCU", 12.75, 9.02)],
    "Cl-GP": [("MCU", 1.56, 0.51), ("MCU", 4.27, 1.59), ("MCU", 5.71, 1.85), ("tMSE", 13.23, 7.74)],
}


def published_run(name, noise, criterion, seed):
    model, problem = lyu_model(name, 2, lengthscales=(0.3, 2.0)), BraninHoo(noise, seed)
    study = Study(problem.bounds, threshold=0, model=model, criterion=criterion, seed=seed)
    answer = study.run(problem, 150, progress=False).level_set()
    return percent_wrong(answer.contains, lambda Z: problem.evaluate_true(Z) >= 0, 2)


def published_rows():
    for name, entries in PUBLISHED.items():
        row, repeats = {"Model": name}, 20 if name == "TP" else 100
        for noise, (criterion, paper, spread) in zip(NOISES, entries, strict=True):
            errors = harness.over(seeds(10, 100), published_run, name, noise, criterion)
            error = math.sqrt(statistics.variance(errors) / len(errors) + spread**2 / repeats)
            mark = " (worse)" if statistics.fmean(errors) > paper + 3 * error else ""
            row[noise] = f"`{criterion}` {harness.mean_and_error(errors)} ({paper:.2f}){mark}"
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(
        table3=table3_rows,
        honesty=honesty_rows,
        oracle=oracle_rows,
        others=other_rows,
        valleys=valley_rows,
        published=published_rows,
    )
