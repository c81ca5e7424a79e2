"""Failure probabilities of noise-free systems, from a study with the default settings.

python benchmarks/reliability.py
"""

import statistics

import harness

import torch
import uqtestfuns
from torch.distributions import Normal

from botorch_levelset import Study
from botorch_levelset.integration import measure_of
from botorch_levelset.test_functions import FourBranch

SEEDS = range(100, 120)
CALLS = {"FourBranch": 60, "RSCircularBar": 40, "UndampedOscillator": 100}


def problem(name):
    """Return the function, the normal distribution of its inputs, and the bounds."""
    if name == "FourBranch":
        system = FourBranch()
        return system, system.distribution, system.bounds
    system = getattr(uqtestfuns, name)()
    marginals = system.prob_input.marginals
    assert all(marginal.distribution == "normal" for marginal in marginals)
    mean, std = torch.stack([torch.from_numpy(m.parameters) for m in marginals]).double().T

    def function(X):
        # The package refuses inputs beyond about eight deviations.
        X = X.view(-1, len(mean)).clamp(mean - 7 * std, mean + 7 * std)
        return torch.from_numpy(system(X.numpy()))

    return function, Normal(mean, std), torch.stack([mean - 4.5 * std, mean + 4.5 * std])


def reference(name):
    """The published value, or importance sampling of the true function with four million points."""
    if name == "FourBranch":
        return 4.4573e-3
    function, distribution, bounds = problem(name)
    sample = measure_of(bounds, distribution, None).draw(2**22, seed=0)
    return float(sample.weights @ (function(sample.X) <= 0).double())


def run(name, seed):
    function, distribution, bounds = problem(name)
    study = Study(bounds, 0.0, above=False, model="KrigingGP", distribution=distribution, seed=seed)
    answer = study.run(function, CALLS[name], progress=False).level_set()
    volume = answer.volume()
    result = {"estimate": volume.estimate, "lower": volume.lower, "upper": volume.upper}
    if name == "FourBranch":
        # A branch is found if the estimated set holds a point just beyond its likeliest failure.
        beyond = 3.3 / 2**0.5 * torch.tensor([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
        result["all branches"] = bool(answer.contains(beyond).all())
    return result


def row(name):
    truth = harness.stored(reference, name)
    runs = harness.over(SEEDS, run, name)
    errors = [100 * abs(r["estimate"] / truth - 1) for r in runs]
    found = [r["all branches"] for r in runs if "all branches" in r]
    return {
        "Problem": name,
        "Probability": f"{truth:.3g}",
        "Calls": CALLS[name],
        "Median error, %": f"{statistics.median(errors):.2f}",
        "Mean error, %": harness.mean_and_error(errors),
        "Interval holds": f"{sum(r['lower'] <= truth <= r['upper'] for r in runs)} of {len(runs)}",
        "All branches found": f"{sum(found)} of {len(found)}" if found else "",
    }


if __name__ == "__main__":
    harness.main(reliability=lambda: map(row, CALLS))
