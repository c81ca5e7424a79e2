"""Autograd's modes, and second derivatives."""

from contextlib import nullcontext
from functools import partial

import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, RBFKernel
from torch.autograd.functional import hessian
from torch.distributions import Normal

from botorch_levelset import LevelSet, Range, Study, fit_model, optimize_batch
from botorch_levelset.acquisition import SUR
from botorch_levelset.kernels import GeneralMaternKernel, ProductMaternKernel
from botorch_levelset.models import AutoGP, FullyBayesianGP, KrigingGP, PoissonGP
from tests.helpers import (
    BUILDERS,
    CRITERIA,
    LEVEL,
    SURFACE,
    box,
    close,
    criterion,
    data,
    rand,
    surface,
    tensor,
)

MODES = nullcontext, torch.no_grad, torch.inference_mode
MODELS = {
    **BUILDERS,
    "stock": SingleTaskGP,
    "counts": lambda X, Y: PoissonGP(X, Y.exp().round()),
    "mixture": partial(AutoGP, threshold=LEVEL),
    "particles": partial(FullyBayesianGP, noise="constant", num_particles=16),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_and_a_batch_in_inference_mode(name):
    def work():
        model = fit_model(MODELS[name](*data(10)))
        acqf = criterion(SUR, model)
        return model, optimize_batch(acqf, box(), 2, raw_samples=32, steps=2)[0]

    expected = work()[1]
    with torch.inference_mode():
        model, X = work()
        LevelSet(model, LEVEL).probability(X)
    close(X, expected, 1e-9)
    # What it kept is fit for use outside.
    Z = rand(1, 2).requires_grad_()
    assert torch.autograd.grad(criterion(SUR, model)(Z), Z)[0].any()


@pytest.mark.parametrize("kind", CRITERIA + SURFACE)
def test_a_criterion_in_every_mode(kind):
    batches, model = [], KrigingGP(*data())
    for mode in MODES:
        with mode():
            acqf = criterion(kind, model, X_pending=rand(1, 2, seed=2))
            batches.append(optimize_batch(acqf, box(), 2, raw_samples=32, steps=2)[0])
    close(torch.stack(batches[1:]), batches[0].expand(2, -1, -1), 1e-9)


@pytest.mark.parametrize("model", ["auto", "KrigingGP"])
def test_a_study_in_every_mode(model):
    def simulate(x):
        return torch.nan if x[0] > 0.9 else surface(x)[0]

    found = []
    for mode in MODES:
        with mode():
            options = {"constraints": [({"a": 1, "b": 1}, "<=", 1.7)], "initial_runs": 10}
            if model != "auto":
                options |= {"distribution": Normal(tensor([0.5, 0.5]), 0.1), "criterion": "tMSE"}
            bounds = {"a": (0, 1), "b": Range(0.1, 1, log=model == "auto")}
            study = Study(bounds, LEVEL, model=model, seed=0, device=box().device, **options)
            study.run(simulate, 13, progress=False)
            found.append(
                [*study.ask()[0].tolist(), study.level_set(num_points=512).empirical_error()]
            )
    close(found[1:], [found[0]] * 2, 1e-9)


def second_derivatives(function, x):
    """By autograd, and by central differences of the gradient."""

    def gradient(at):
        return torch.autograd.grad(function(at.requires_grad_()), at)[0]

    steps = 1e-6 * torch.eye(len(x)).to(x)
    numeric = torch.stack([gradient(x + h) - gradient(x - h) for h in steps]) / 2e-6
    return hessian(function, x), numeric


KERNELS = {
    "rbf": RBFKernel,
    "matern 1/2": partial(MaternKernel, 0.5),
    "matern 3/2": partial(MaternKernel, 1.5),
    "product 3/2": partial(ProductMaternKernel, 1.5),
    "product 5/2": partial(ProductMaternKernel, 2.5),
}


@pytest.mark.parametrize("name", [*MODELS, *KERNELS])
def test_the_posteriors_hessian_is_right(name):
    X, Y = data()
    model = MODELS[name](X, Y) if name in MODELS else KrigingGP(X, Y, covar_module=KERNELS[name]())
    smooth_at_runs = name not in ("matern 1/2", "stock", "mixture")
    for x in (tensor([0.3, 0.6]), X[0])[: 1 + smooth_at_runs]:
        for moment in ("mean", "variance"):

            def function(x, moment=moment):
                return getattr(model.posterior(x[None]), moment).sum()

            close(*second_derivatives(function, x), 1e-3)


@pytest.mark.parametrize("kind", CRITERIA + SURFACE)
def test_a_criterions_hessian_is_right_or_raises(kind):
    model, x = KrigingGP(*data(), covar_module=RBFKernel()), tensor([0.1, 0.4, 0.65, 0.75])
    acqf = criterion(kind, model)
    if kind is SUR:
        with pytest.raises(NotImplementedError, match="second derivative"):
            hessian(lambda x: acqf(x.view(2, 2))[0], x)
    else:
        close(*second_derivatives(lambda x: acqf(x.view(2, 2))[0], x), 1e-4)


def test_hand_written_gradients_raise():
    model = KrigingGP(*data(), covar_module=GeneralMaternKernel(2.0))
    with pytest.raises(NotImplementedError, match="second derivative"):
        hessian(lambda x: model.posterior(x).mean.sum(), rand(1, 2))
    raw = model.likelihood.raw_noise
    (slope,) = torch.autograd.grad(model.log_evidence(), raw, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.autograd.grad(slope, raw)
