"""The default model in 15 to 100 inputs, beside commit 11bb96c and two of BoTorch's models.

python -m benchmarks.default.many_inputs [errors]

All get the same evenly spread runs. The threshold is the simulator's median.
"""

import os
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import torch
import uqtestfuns
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

from benchmarks import harness

SEEDS = range(300, 310)
EARLIER = "11bb96c"


def published(name, *dimension):
    """Return a function of UQTestFuns, of its inputs' quantiles."""
    function = getattr(uqtestfuns, name)(*dimension)
    laws = function.prob_input.marginals
    return lambda U: function(np.stack([law.icdf(U[:, j]) for j, law in enumerate(laws)], -1))


def directions(d, count, seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(d, count)))[0] * 12**0.5


def waves(U):
    j = np.arange(U.shape[-1])
    return np.sin((3 + j % 5) * U + j).sum(-1)


def two_directions(U):
    a, b = ((U - 0.5) @ directions(U.shape[-1], 2, seed=0)).T
    return np.sin(a) + 0.4 * b**2 + 0.3 * a * b


def coupled_sum(U):
    """Terms of falling size and of many shapes, with a weak coupling of neighbours."""
    j = np.arange(U.shape[-1])
    terms = np.where(j % 2, np.exp(-8 * (U - 0.3 - j % 3 / 5) ** 2), np.log(U + 0.1 + j % 4 / 4))
    return terms @ (1 + j / 8) ** -1 + 0.1 * ((U[:, :-1] - 0.5) * (U[:, 1:] - 0.5))[:, :12].sum(-1)


def bent_ridge(U):
    a = ((U - 0.5) @ directions(U.shape[-1], 1, seed=1))[:, 0]
    return np.tanh(2 * a) - 0.5 * a**2 + 0.08 * np.sin(6 * U[:, 0]) * U[:, 1]


def three_directions(U):
    a, b, c = ((U - 0.5) @ directions(U.shape[-1], 3, seed=2)).T
    return np.exp(0.5 * a) + np.cos(b + 0.3 * a) + 0.3 * c**2 + 0.05 * np.sin(5 * U[:, 2])


def long_ridge(U):
    a = (U - 0.5) @ (np.cos(np.arange(U.shape[-1])) * (24 / U.shape[-1]) ** 0.5)
    return a + np.sin(2 * a + 1) + 0.1 * U[:, 0] * U[:, 1]


TUNED_ON = {  # each with its inputs, its runs and its noise, as a share of its own spread
    "Waves": (waves, 24, 200, 0),
    "Two directions": (two_directions, 20, 200, 0),
    "Waves, noisy": (waves, 16, 200, 0.1),
    "Two directions, noisy": (two_directions, 30, 300, 0.05),
}
PROBLEMS = {
    "Welch et al.": (published("Welch20D"), 20, 200, 0),
    "Sobol and Levitan": (published("SobolLevitan", 20), 20, 200, 0),
    "Sobol's g": (published("SobolG", 15), 15, 200, 0),
    "Genz's product peak": (published("GenzProductPeak", 20), 20, 300, 0),
    "OTL circuit": (published("OTLCircuit20D"), 20, 200, 0),
    "A coupled sum": (coupled_sum, 40, 300, 0.02),
    "A bent ridge": (bent_ridge, 30, 300, 0),
    "Three directions": (three_directions, 20, 300, 0.02),
    "A long ridge": (long_ridge, 100, 500, 0),
}


def by_study(X, Y, threshold, tests):
    from botorch_levelset import Study

    study = Study(X.new_tensor([[0], [1]]).expand(2, X.shape[-1]), threshold=threshold, seed=0)
    study.tell(X, Y)
    probability = study.level_set().probability(tests)
    return probability, study.model.candidates["kernel"][0]


def by_botorch(kind, X, Y, threshold, tests):
    model = kind(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posteriors = [model.posterior(each) for each in tests.split(512)]
        z = torch.cat([(each.mean - threshold) / each.variance.sqrt() for each in posteriors])
    return torch.special.ndtr(z[:, 0]), ""


METHODS = {
    "Ours": by_study,
    "`SingleTaskGP`": partial(by_botorch, SingleTaskGP),
    "MAP-SAAS": partial(by_botorch, AdditiveMapSaasSingleTaskGP),
}


def run(method, name, seed):
    warnings.simplefilter("ignore")
    function, d, runs, noise = (TUNED_ON | PROBLEMS)[name]
    torch.manual_seed(seed)
    X = torch.quasirandom.SobolEngine(d, scramble=True, seed=seed).draw(runs, dtype=torch.float64)
    tests = stats.qmc.Sobol(d, rng=0).random(4096)
    threshold = float(np.median(truth := function(tests)))
    Y = torch.tensor(function(X.numpy())) + noise * truth.std() * torch.randn(runs)
    start = time.process_time()
    p, kernel = METHODS[method](X, Y[:, None], threshold, torch.tensor(tests))
    return {
        "error": 100 * ((p.numpy() >= 0.5) != (truth >= threshold)).mean(),
        "expected": 100 * float(p.minimum(1 - p).mean()),
        "kernel": kernel,
        "seconds": time.process_time() - start,
    }


def earlier():
    """Store the earlier release's results. This process has imported it in place of this one."""
    for name in PROBLEMS:
        harness.over(SEEDS, run, "Ours", name, key=EARLIER)
    return []


def error_rows():
    environment = os.environ | {"PACKAGE_FROM": str(harness.package_at(EARLIER))}
    subprocess.run([sys.executable, "-m", __spec__.name, "earlier"], env=environment, check=True)
    for name, (_, d, runs, _) in PROBLEMS.items():
        row = {"Problem": name, "Inputs, runs": f"{d}, {runs}"}
        ours = harness.over(SEEDS, run, "Ours", name)
        row["Ours"] = harness.mean_and_error([each["error"] for each in ours])
        row["It expects"] = harness.mean_and_error([each["expected"] for each in ours])
        peers = [(EARLIER, "Ours", EARLIER), *((each, each, "peer") for each in [*METHODS][1:])]
        for title, method, key in peers:
            theirs = harness.over(SEEDS, run, method, name, key=key)
            row[title] = harness.mean_and_error([each["error"] for each in theirs])
        yield row


if __name__ == "__main__":
    is_earlier = "PACKAGE_FROM" in os.environ
    harness.main(**{"earlier": earlier} if is_earlier else {"errors": error_rows})
