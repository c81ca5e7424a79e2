"""VecchiaGP beside the exact model. `speed.py vecchia` times it beside its peers.

python -m benchmarks.speed.many_sites [accuracy]
"""

import math
import resource
import time
import warnings
from functools import partial

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskVariationalGP
from botorch.models.transforms import Standardize
from gpytorch.mlls import VariationalELBO
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import harness
from benchmarks.speed.step import waves
from botorch_levelset import fit_model
from botorch_levelset.models import AutoGP, VecchiaGP


def robot_arm(X):
    """The reach of an arm of four segments, with their angles and their lengths as the inputs."""
    angles, lengths = (math.tau * X[:, :4]).cumsum(-1), X[:, 4:]
    return torch.hypot((lengths * angles.cos()).sum(-1), (lengths * angles.sin()).sum(-1))


PROBLEMS = {  # the mean, the inputs, and the standard deviation of the noise
    "Waves, 2 inputs": (waves, 2, 0.1),
    "Waves, 8 inputs": (waves, 8, 0.1),
    "Robot arm, 8 inputs": (robot_arm, 8, 0.05),
}


def sample(problem, n, seed):
    (mean, d, std), generator = PROBLEMS[problem], torch.Generator().manual_seed(seed)
    X = torch.rand(n, d, generator=generator, dtype=torch.float64)
    return X, (mean(X) + std * torch.randn(n, generator=generator)).unsqueeze(-1)


@torch.no_grad()
def predictions(model, Z):
    found = [model.posterior(z.unsqueeze(1), observation_noise=True) for z in Z.split(500)]
    return [torch.cat([getattr(each, k).flatten() for each in found]) for k in ("mean", "variance")]


def judged(problem, Z, mean, variance):
    """The RMSE is of the mean. The log loss is that of a run, averaged over its noise."""
    truth, _, std = PROBLEMS[problem]
    squares = (mean - truth(Z)).square()
    loss = ((squares + std**2) / variance + (math.tau * variance).log()) / 2
    return {"rmse": float(squares.mean().sqrt()), "loss": float(loss.mean())}


def by_vecchia(X, Y, Z):
    return predictions(fit_model(VecchiaGP(X, Y)), Z)


def by_variational(X, Y, Z):
    """As many inducing points as ours, and 20 passes of Adam as in GPyTorch's tutorial.

    At BoTorch's own learning rate and stopping rule, it stops before it has learned the function.
    """
    outcomes = Standardize(1)
    targets = outcomes(Y)[0]
    model = SingleTaskVariationalGP(X, targets, inducing_points=X[:500].clone())
    loader = DataLoader(TensorDataset(X, targets[:, 0]), batch_size=1024, shuffle=True)
    adam = {"optimizer": partial(torch.optim.Adam, lr=0.01), "stopping_criterion": None}
    fit_gpytorch_mll(
        VariationalELBO(model.likelihood, model.model, len(X)),
        data_loader=loader,
        optimizer_kwargs={**adam, "step_limit": 20 * len(loader)},
    )
    with torch.no_grad():
        found = [model.posterior(z, observation_noise=True) for z in Z.split(500)]
        both = (torch.cat([getattr(each, k) for each in found]) for k in ("mean", "variance"))
        return [each.flatten() for each in outcomes.eval().untransform(*both)]


def by_gpboost(X, Y, Z, fitted=5000):
    """Its Vecchia approximation, with a lengthscale for each input. Like ours it is fitted on some
    of the sites, as all would take twenty times as long, and it predicts from them all."""
    import gpboost

    options = {"cov_function": "matern_ard", "cov_fct_shape": 2.5, "gp_approx": "vecchia"}
    some, every = (
        gpboost.GPModel(gp_coords=each.numpy(), num_parallel_threads=1, **options)
        for each in (X[:fitted], X)
    )
    y = (Y[:, 0] - Y.mean()).numpy()
    parameters = some.fit(y=y[:fitted]).get_cov_pars(format_pandas=False).ravel()
    found = every.predict(y=y, gp_coords_pred=Z.numpy(), cov_pars=parameters, predict_var=True)
    return Y.mean() + torch.tensor(found["mu"]), torch.tensor(found["var"])


MODELS = {
    "`VecchiaGP`": by_vecchia,
    "`SingleTaskVariationalGP`": by_variational,
    "GPBoost": by_gpboost,
}


def timed_run(name, n, problem="Robot arm, 8 inputs"):
    """A fit and 10,000 predictions."""
    torch.manual_seed(0)
    (X, Y), Z = sample(problem, n, 200), sample(problem, 10_000, 0)[0]
    start, found = time.perf_counter(), MODELS[name](X, Y, Z)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": seconds, "gigabytes": peak / 2**20, **judged(problem, Z, *found)}


def accuracy_run(problem, n, seed):
    """The exact model has the default's hyperparameters, which it would have found too."""
    (X, Y), Z = sample(problem, n, seed), sample(problem, 1000, 0)[0]
    models = {"Exact": AutoGP(X, Y), "Default": fit_model(VecchiaGP(X, Y))}
    models["500 inducing points"] = VecchiaGP(X, Y, num_inducing=500)
    for model in models.values():
        model.load_state_dict(models["Default"].state_dict())
    published = VecchiaGP(X, Y, num_inducing=0, num_neighbours=140)
    models["As published"] = fit_model(published, warm_start=models["Default"])
    return {name: judged(problem, Z, *predictions(model, Z)) for name, model in models.items()}


def accuracy_row(problem, n=4000):
    runs = harness.over(range(200, 204), accuracy_run, problem, n)
    row = {"Problem": problem}
    for name in [*runs[0]][1:]:
        ratios = [run[name]["rmse"] / run["Exact"]["rmse"] for run in runs]
        excess = [run[name]["loss"] - run["Exact"]["loss"] for run in runs]
        row[name] = f"{harness.mean_and_error(ratios)} ({harness.mean_and_error(excess, '.3f')})"
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(accuracy=lambda: map(accuracy_row, PROBLEMS))
