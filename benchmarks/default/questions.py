"""Joint sets, quantiles, crossings and Sobol indices, from studies with the default settings.

python -m benchmarks.default.questions [joint] [system] [quantile] [crossings] [sobol]
"""

import math
import statistics
import warnings

import numpy as np
import torch
from scipy import stats

from benchmarks import harness
from botorch_levelset import LevelSet, Study, fit_model
from botorch_levelset.models import HeteroskedasticGP, KrigingGP

warnings.simplefilter("ignore")


def cube(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def spread(count, d, seed=0):
    return torch.quasirandom.SobolEngine(d, True, seed).draw(count, dtype=torch.float64)


def completed(study, simulate, budget, batch):
    while (left := budget - len(study.X)) > 0:
        X = study.ask(min(batch, left))
        study.tell(X, simulate(X))
    return study


def ratio(ours, theirs):
    """The ratio of the means, with its standard error."""
    errors = [statistics.stdev(each) / statistics.fmean(each) for each in (ours, theirs)]
    value = statistics.fmean(ours) / statistics.fmean(theirs)
    return f"{value:.2f} ± {value * math.hypot(*errors) / len(ours) ** 0.5:.2f}"


def compared(results):
    ours, theirs = ([each[key] for each in results] for key in ("ours", "theirs"))
    return {
        "Error, %": harness.mean_and_error(ours),
        "The rival's": harness.mean_and_error(theirs),
        "Ratio": ratio(ours, theirs),
        "Interval holds": f"{sum(each['holds'] for each in results)} of {len(results)}",
    }


def scored(answer, X, truth, rival):
    volume = answer.volume()
    return {
        "ours": 100 * (answer.contains(X) != truth).double().mean().item(),
        "theirs": 100 * (rival != truth).double().mean().item(),
        "holds": volume.lower <= truth.double().mean().item() <= volume.upper,
    }


# Three outputs, each of which is in its set where it is at most zero.


def margins(X):
    a, b, c = X[:, 0], X[:, 1], X[:, 2] if X.shape[-1] > 2 else X.new_tensor(0.5)
    return {
        "wait": (2 * a - b + 0.3 * (6 * c).sin()).exp() - 1.8,
        "cost": b + 0.5 * c**2 + 0.15 * (7 * a).sin() - 0.9,
        "risk": 1.2 * (-6 * ((a - 0.1) ** 2 + (b - 0.1) ** 2)).exp() + 0.3 * c - 0.7,
    }


def joint(d, noise, budget, seed):
    generator, X = torch.Generator().manual_seed(seed), spread(2**16, d)

    def simulate(X):
        return {
            k: y + noise * torch.randn(len(X), generator=generator) for k, y in margins(X).items()
        }

    study = Study(cube(d), target="wait <= 0 and cost <= 0 and risk <= 0", seed=seed)
    answer, apart = completed(study, simulate, budget, 4).level_set(), []
    for name in margins(X):
        alone = Study(cube(d), target=f"{name} <= 0", seed=seed)
        completed(alone, lambda X, name=name: simulate(X)[name], budget // 3, 4)
        apart.append(alone.level_set().contains(X))
    truth = torch.stack([*margins(X).values()]).amax(0) <= 0
    return scored(answer, X, truth, torch.stack(apart).all(0))


def joint_rows():
    for d, noise, budget in ((2, 0.1, 120), (3, 0.05, 150), (3, 0.0, 120)):
        results = harness.over(range(100, 110), joint, d, noise, budget)
        yield {"Inputs": d, "Noise": noise, "Runs in all": budget, **compared(results)}


def system(seed):
    """RP25 of the TNO challenge fails where both of its limit states do."""
    laws = {"x1": stats.norm(), "x2": stats.norm()}
    study = Study(target="g1 <= 0 and g2 <= 0", distribution=laws, seed=seed)

    def limit_states(x1, x2):
        return {"g1": x1**2 - 8 * x2 + 16, "g2": -16 * x1 + x2 + 32}

    return vars(study.run(limit_states, 25, keywords=True, progress=False).level_set().volume())


def system_rows():
    results, truth = harness.over(range(100, 120), system), 4.1486e-5
    errors = [100 * abs(each["estimate"] / truth - 1) for each in results]
    holding = sum(each["lower"] <= truth <= each["upper"] for each in results)
    yield {
        "Error, %": harness.mean_and_error(errors),
        "Worst": f"{max(errors):.2f}",
        "Interval holds": f"{holding} of {len(results)}",
    }


# Skewed noise whose size, or shape too, varies with the inputs.

LAWS = {
    "Lognormal": (
        0.95,
        4.0,
        lambda a, b: stats.lognorm(0.3 + 0.6 * b, 2 * a + 0.4 * np.sin(5 * b)),
    ),
    "Wavy": (
        0.9,
        2.0,
        lambda a, b: stats.expon(2 * a + np.sin(7 * b) * np.cos(4 * a), 0.1 + 0.4 * a * b),
    ),
    "Counts": (0.9, 6.0, lambda a, b: stats.poisson(np.exp(3 * a - np.sin(5 * b)))),
    "Gamma": (0.9, 3.5, lambda a, b: stats.gamma(0.7 + 2 * a * b, np.sin(4 * a), 0.3 + 1.2 * b)),
}


def quantile(name, seed, budget=600):
    (share, level, law), rng, X = LAWS[name], np.random.default_rng(seed), spread(2**14, 2)

    def simulate(X):
        return torch.as_tensor(law(*X.numpy().T).rvs(len(X), random_state=rng))

    target = f"quantile(y, {share}) <= {level}"
    study = Study(cube(2), target=target, replicates=1, seed=seed)
    answer, truth = completed(study, simulate, budget, 20).level_set(), law(*X.numpy().T).ppf(share)
    truth, rivals = torch.as_tensor(truth <= level), {}
    for count in (10, 20, 40):
        sites = spread(budget // count, 2, seed)
        runs = simulate(sites.repeat_interleave(count, 0)).view(-1, count)
        Y = torch.as_tensor(np.quantile(runs.numpy(), share, 1, method="median_unbiased"))[:, None]
        for kind in (KrigingGP, HeteroskedasticGP):
            rival = LevelSet(fit_model(kind(sites, Y)), level, above=False).contains(X)
            rivals[f"{kind.__name__}, {count}"] = 100 * (rival != truth).double().mean().item()
    return scored(answer, X, truth, truth) | {"rivals": rivals}


def quantile_rows():
    for name, (share, *_) in LAWS.items():
        results = harness.over(range(100, 110), quantile, name)
        best = min(results[0]["rivals"], key=lambda k: sum(r["rivals"][k] for r in results))
        results = [each | {"theirs": each["rivals"][best]} for each in results]
        yield {"Noise": name, "Share": share, **compared(results)}


# Lines through four surfaces, each with its number of crossings.

LINES = {
    "Queue, noisy": (lambda a, b: 1 / (1.15 - a * (0.5 + b / 2)) - 2, 0.15),
    "Bump, noisy": (lambda a, b: (-12 * (a - 0.3 - 0.4 * b) ** 2).exp() - 0.55, 0.08),
    "Wave, exact": (lambda a, b: (9 * a + 2 * b).sin() + 0.5 * b - 0.3, 0.0),
    "Kink, exact": (
        lambda a, b: torch.maximum(a - 0.5, 6 * (a - 0.4 - 0.3 * b)) + 0.1 * b - 0.1,
        0.0,
    ),
}


def crossing(name, seed):
    (mean, noise), generator = LINES[name], torch.Generator().manual_seed(seed)
    b = 0.2 + 0.7 * torch.rand((), generator=generator).item()

    def simulate(X):
        return mean(*X.T) + noise * torch.randn(len(X), generator=generator)

    study = completed(Study(cube(2), 0.0, seed=seed), simulate, 48 if noise else 36, 4)
    found = study.level_set().crossings("x0", at={"x1": b})
    a = torch.linspace(0, 1, 10**6, dtype=torch.float64)
    values = mean(a, a.new_tensor(b))
    steps = (values >= 0).diff().nonzero()[:, 0]
    truths = (a[steps] - values[steps] * a[1] / values.diff()[steps]).tolist()
    is_whole = len(found) == len(truths)
    return {
        "holds": [is_whole and found[k].lower <= t <= found[k].upper for k, t in enumerate(truths)],
        "widths": [each.upper - each.lower for each in found],
    }


def crossing_rows():
    for name in LINES:
        results = harness.over(range(100, 153), crossing, name)
        results = [each for each in results if each["holds"]]  # Some lines have no crossing.
        each = [holds for result in results for holds in result["holds"]]
        yield {
            "Surface": name,
            "Intervals that hold": f"{sum(each)} of {len(each)}",
            "Studies in which all do": f"{sum(all(r['holds']) for r in results)} of {len(results)}",
            "Median width": f"{statistics.median(w for r in results for w in r['widths']):.2g}",
        }


def ishigami(X):
    x, y, z = X.T
    return x.sin() + 7 * y.sin() ** 2 + 0.1 * z**4 * x.sin()


def borehole(X):
    rw, r, Tu, Hu, Tl, Hl, L, Kw = X.T
    log = (r / rw).log()
    return 2 * math.pi * Tu * (Hu - Hl) / (log * (1 + 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl))


SURFACES = {
    "Ishigami": (ishigami, [[-math.pi] * 3, [math.pi] * 3]),
    "Borehole": (
        borehole,
        [
            [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
            [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045],
        ],
    ),
}


def sobol(name, seed):
    function, bounds = SURFACES[name][0], torch.tensor(SURFACES[name][1], dtype=torch.float64)
    found = completed(Study(bounds, seed=seed), function, 150, 5).sensitivity(seed=seed)
    known = stats.sobol_indices(
        func=lambda x: function(torch.as_tensor(x.T)).numpy(),
        n=2**18,
        dists=[stats.uniform(low, high - low) for low, high in bounds.T.tolist()],
        rng=0,
    )
    pairs = zip(
        [*found.first_order.values(), *found.total.values()],
        [*known.first_order.tolist(), *known.total_order.tolist()],
        strict=True,
    )
    # The reference has a sampling error of its own, which matters for the indices that are zero.
    return [
        [abs(i - t), i.lower - 1e-5 <= t <= i.upper + 1e-5, i.upper - i.lower] for i, t in pairs
    ]


def sobol_rows():
    for name in SURFACES:
        results = harness.over(range(100, 110), sobol, name)
        worst, every = [max(e for e, *_ in r) for r in results], [i for r in results for i in r]
        yield {
            "Function": name,
            "Largest error in a study": harness.mean_and_error(worst, ".4f"),
            "In any": f"{max(worst):.4f}",
            "Intervals that hold": f"{sum(holds for _, holds, _ in every)} of {len(every)}",
            "Widest": f"{max(width for *_, width in every):.3f}",
        }


if __name__ == "__main__":
    harness.main(
        joint=joint_rows,
        system=system_rows,
        quantile=quantile_rows,
        crossings=crossing_rows,
        sobol=sobol_rows,
    )
