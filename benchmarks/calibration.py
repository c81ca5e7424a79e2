"""How often the volume's interval and the conservative set hold, on functions from the prior.

python benchmarks/calibration.py
"""

import math
import warnings

import harness

import torch
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood

from botorch_levelset import LevelSet, UnresolvedWarning, fit_model
from botorch_levelset.models import KrigingGP

DRAWS, THRESHOLD, NOISE = 200, 0.3, 0.1
CASES = {2: (0.3, 40), 4: (0.8, 80)}  # inputs: lengthscale, runs


def prior_function(d, lengthscale, features=1024):
    """A Matérn-5/2 path by random Fourier features, whose frequencies are Student-t with 5 df."""
    stretch = (5 / torch.distributions.Chi2(5.0).sample((features,))).sqrt()
    frequencies = torch.randn(d, features) * stretch / lengthscale
    phases, weights = math.tau * torch.rand(features), torch.randn(features)

    def function(X):
        parts = [(part.float() @ frequencies + phases).cos() @ weights for part in X.split(512)]
        return math.sqrt(2 / features) * torch.cat(parts).double()

    return function


def trial(d, seed):
    torch.manual_seed(seed)
    lengthscale, runs = CASES[d]
    function, X = prior_function(d, lengthscale), torch.rand(runs, d, dtype=torch.float64)
    Y = (function(X) + NOISE * torch.randn(runs)).unsqueeze(-1)
    kernel, likelihood = MaternKernel(2.5), GaussianLikelihood()
    kernel.lengthscale, likelihood.noise = lengthscale, NOISE**2
    raw = {"input_transform": None, "outcome_transform": None}
    models = {
        "known": KrigingGP(X, Y, None, likelihood, kernel, "zero", **raw),
        "fitted": fit_model(KrigingGP(X, Y)),
    }
    grid = torch.quasirandom.SobolEngine(d, True, seed + 1).draw(2**15, dtype=torch.float64)
    inside, bounds = function(grid) >= THRESHOLD, torch.tensor([[0.0] * d, [1.0] * d])
    result = {}
    for name, model in models.items():
        answer = LevelSet(model, THRESHOLD, bounds)
        volume, safe = answer.volume(), answer.conservative_set().contains(grid)
        holds = volume.lower <= inside.double().mean() <= volume.upper
        result[name] = [float(holds), float(inside[safe].all())]
    return result


def rows():
    for d in CASES:
        trials = harness.over(range(DRAWS), trial, d)
        for name in ("known", "fitted"):
            interval, safe = ([100 * t[name][i] for t in trials] for i in range(2))
            yield {
                "Inputs": d,
                "Hyperparameters": name,
                "Volume interval holds, %": harness.mean_and_error(interval, ".1f"),
                "Conservative set holds, %": harness.mean_and_error(safe, ".1f"),
            }


if __name__ == "__main__":
    warnings.simplefilter("ignore", UnresolvedWarning)
    harness.main(coverage=rows)
