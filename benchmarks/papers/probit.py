"""ProbitGP beside BoTorch's variational GP with a Bernoulli likelihood, on 500 labels.

python -m benchmarks.papers.probit
"""

import statistics
import time
import warnings

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskVariationalGP
from gpytorch.likelihoods import BernoulliLikelihood
from gpytorch.mlls import VariationalELBO

from benchmarks import harness
from botorch_levelset import fit_model
from botorch_levelset.models import ProbitGP
from botorch_levelset.test_functions import BraninHoo, Hartman6

LABELS, HELD_OUT, SEEDS = 500, 5000, range(100, 105)
PROBLEMS = [(BraninHoo, "t/small"), (BraninHoo, "t/large"), (Hartman6, "t/large")]


def variational(X, Y):
    model = SingleTaskVariationalGP(X, Y, likelihood=BernoulliLikelihood())
    fit_gpytorch_mll(VariationalELBO(model.likelihood, model.model, len(X)))
    return model


def trial(problem, seed):
    """Return the seconds and the held-out log loss of our model, and then of the peer."""
    torch.manual_seed(seed)
    X = torch.rand(LABELS + HELD_OUT, problem.dim, dtype=torch.float64)
    Y, result = (problem(X) >= 0).double().unsqueeze(-1), []
    for fit in (lambda X, Y: fit_model(ProbitGP(X, Y)), variational):
        start = time.perf_counter()
        model = fit(X[:LABELS], Y[:LABELS])
        seconds = time.perf_counter() - start
        with torch.no_grad():
            f = model.posterior(X[LABELS:].view(-1, 100, problem.dim))
        z = (f.mean / (1 + f.variance).sqrt()).view(-1, 1)
        result += [seconds, -torch.special.log_ndtr((2 * Y[LABELS:] - 1) * z).mean().item()]
    return result


def row(kind, noise):
    trials = [trial(kind(noise), seed) for seed in SEEDS]
    ours, loss, theirs, _ = zip(*trials, strict=True)
    return {
        "Problem": f"{kind.__name__}, {noise}",
        "Fit": f"{statistics.median(ours):.2f} s",
        "Faster": f"{statistics.median(theirs) / statistics.median(ours):.0f} x",
        "Log loss": harness.mean_and_error(loss, ".3f"),
        "Less the peer's": harness.mean_and_error([t[1] - t[3] for t in trials], ".4f"),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(probit=lambda: (row(*case) for case in PROBLEMS))
