"""HeteroskedasticGP beside hetGPy's hetGP and BoTorch's SingleTaskGP.

python -m benchmarks.papers.noise [motorcycle] [synthetic]
"""

import math
import warnings
from functools import partial

import hetgpy
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from hetgpy.example_data import mcycle

from benchmarks import harness
from benchmarks.speed.step import waves
from botorch_levelset import fit_model
from botorch_levelset.models import HeteroskedasticGP

SEEDS = range(100, 110)


def from_posterior(fit):
    def predict(X, Y, Z):
        model = fit(X, Y)
        with torch.no_grad():
            posterior = model.posterior(Z.unsqueeze(1), observation_noise=True)
            return posterior.mean.flatten(), posterior.variance.flatten()

    return predict


def single_task(X, Y):
    return fit_model(SingleTaskGP(X, Y, input_transform=Normalize(X.shape[-1])))


def by_hetgpy(covtype, X, Y, Z):
    model = hetgpy.hetGP()
    model.mle(X.numpy(), Y[:, 0].numpy(), covtype=covtype)
    prediction = model.predict(Z.numpy())
    return torch.tensor(prediction["mean"]), torch.tensor(prediction["sd2"] + prediction["nugs"])


MODELS = {  # Each maps data and test inputs to the mean and the variance of a run.
    "`HeteroskedasticGP`": from_posterior(lambda X, Y: fit_model(HeteroskedasticGP(X, Y))),
    "hetGPy, Matérn 5/2": partial(by_hetgpy, "Matern5_2"),
    "hetGPy, Gaussian": partial(by_hetgpy, "Gaussian"),
}


def log_loss(mean, variance, truth, true_variance=0.0):
    """The negative log predictive density, averaged over normal runs about the truth."""
    return (((mean - truth) ** 2 + true_variance) / variance + (math.tau * variance).log()) / 2


def motorcycle_rows():
    X, Y = (torch.tensor(mcycle()[key]).double().view(-1, 1) for key in ("times", "accel"))
    fold = torch.arange(len(X)) % 10
    losses = {}
    for name, predict in (MODELS | {"`SingleTaskGP`": from_posterior(single_task)}).items():
        losses[name] = torch.cat(
            [
                log_loss(*predict(X[fold != k], Y[fold != k], X[fold == k]), Y[fold == k, 0])
                for k in range(10)
            ]
        )
        excess = losses[name] - next(iter(losses.values()))
        yield {
            "Model": name,
            "Log loss": f"{losses[name].mean():.3f}",
            "Less the first row": harness.mean_and_error(excess.tolist(), ".3f"),
        }


PROBLEMS = {  # inputs, sites, runs at each, and the standard deviation of the noise
    "1-D, smooth noise": (1, 100, 1, lambda X: 0.05 + 0.25 * (1 + torch.sin(5 * X[:, 0]))),
    "2-D, constant noise": (2, 100, 1, lambda X: 0.2 + 0 * X[:, 0]),
    "2-D, a step in the noise": (2, 150, 1, lambda X: 0.1 + 0.4 * (X.sum(-1) > 1)),
    "6-D, 5 runs at each site": (6, 150, 5, lambda X: 0.2 * (3 * X[:, 0] - X[:, 1]).exp()),
}


def sample(d, sites, runs, std, seed):
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(sites, d, generator=generator, dtype=torch.float64).repeat(runs, 1)
    noise = std(X) * torch.randn(len(X), generator=generator, dtype=torch.float64)
    return X, (waves(X) + noise).unsqueeze(-1)


def scores(problem, model, seed):
    d, *_, std = PROBLEMS[problem]
    Z = torch.quasirandom.SobolEngine(d, True, 0).draw(1024, dtype=torch.float64)
    mean, variance = MODELS[model](*sample(*PROBLEMS[problem], seed), Z)
    loss = log_loss(mean, variance, waves(Z), std(Z) ** 2).mean()
    return float(loss), float((mean - waves(Z)).square().mean().sqrt())


def synthetic_rows():
    for problem in PROBLEMS:
        for model in MODELS:
            losses, errors = zip(*harness.over(SEEDS, scores, problem, model), strict=True)
            yield {
                "Problem": problem,
                "Model": model,
                "Log loss": harness.mean_and_error(losses, ".3f"),
                "RMSE": harness.mean_and_error(errors, ".3f"),
            }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(
        motorcycle=motorcycle_rows,
        synthetic=synthetic_rows,
    )
