"""How often the volume's interval and the conservative set hold, on functions from the prior.

python -m benchmarks.default.calibration [default] [kriging]
"""

import math
import warnings

import torch
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood

from benchmarks import harness
from botorch_levelset import LevelSet, UnresolvedWarning, fit_model
from botorch_levelset.models import AutoGP, KrigingGP

SEEDS, THRESHOLD, NOISE = range(200), 0.3, 0.1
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


def trial(d, name, seed):
    torch.manual_seed(seed)
    lengthscale, runs = CASES[d]
    function, X = prior_function(d, lengthscale), torch.rand(runs, d, dtype=torch.float64)
    Y = (function(X) + NOISE * torch.randn(runs)).unsqueeze(-1)
    kernel, likelihood = MaternKernel(2.5), GaussianLikelihood()
    kernel.lengthscale, likelihood.noise = lengthscale, NOISE**2
    raw = {"input_transform": None, "outcome_transform": None}
    models = {
        "`KrigingGP`, known": lambda: KrigingGP(X, Y, None, likelihood, kernel, "zero", **raw),
        "`KrigingGP`, fitted": lambda: fit_model(KrigingGP(X, Y)),
        "`AutoGP`": lambda: fit_model(AutoGP(X, Y, threshold=THRESHOLD)),
    }
    grid = torch.quasirandom.SobolEngine(d, True, seed + 1).draw(2**15, dtype=torch.float64)
    inside, bounds = function(grid) >= THRESHOLD, torch.tensor([[0.0] * d, [1.0] * d])
    with warnings.catch_warnings(record=True, action="always") as caught:
        answer = LevelSet(models[name](), THRESHOLD, bounds, num_points=4096)
    volume, safe = answer.volume(), answer.conservative_set()
    holds = volume.lower <= inside.double().mean() <= volume.upper
    is_spoilt = safe.contains(grid[~inside]).any()
    return [float(holds), float(not is_spoilt), float(bool(caught)), safe.volume]


def rows(*names):
    for d in CASES:
        for name in names:
            interval, safe, warned, size = zip(*harness.over(SEEDS, trial, d, name), strict=True)
            yield {
                "Inputs": d,
                "Model": name,
                "Volume interval holds, %": percent(interval),
                "Conservative set holds, %": percent(safe),
                "Its volume, %": percent(size),
                "Warned, %": percent(warned),
            }


def percent(shares):
    return harness.mean_and_error([100 * share for share in shares], ".1f")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UnresolvedWarning)
    harness.main(
        default=lambda: rows("`AutoGP`"),
        kriging=lambda: rows("`KrigingGP`, known", "`KrigingGP`, fitted"),
    )
