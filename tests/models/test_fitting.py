import math
from functools import partial

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, StudentTLikelihood
from gpytorch.means import ZeroMean

from botorch_levelset import fit_model
from botorch_levelset.inference.newton import Regressions
from botorch_levelset.kernels import ProductMaternKernel, WendlandKernel
from botorch_levelset.models import (
    HeteroskedasticGP,
    KrigingGP,
    MonotoneGP,
    ProbitGP,
    StudentTGP,
    fitting,
)
from tests.helpers import MODELS, close, data, line, moments, rand, randn, surface, tensor


@pytest.mark.parametrize("d", [1, 2, 5])
def test_ten_points_per_input_are_enough(d):
    Z = rand(200, d, seed=99)

    def error_and_coverage(kind):
        fits = [moments(fit_model(kind(*data(10 * d, d, seed=seed))), Z) for seed in range(10)]
        mean, variance = map(torch.stack, zip(*fits, strict=True))
        squared_error = (mean - surface(Z)[:, 0]).square()
        return squared_error.mean().sqrt(), (squared_error < 4 * variance).double().mean()

    peer_error, peer_coverage = error_and_coverage(SingleTaskGP)
    for kind in MODELS:
        error, coverage = error_and_coverage(kind)
        assert error < 1.2 * peer_error, kind
        assert coverage > peer_coverage, kind


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize(
    ("kind", "likelihood"),
    [
        (partial(KrigingGP, trend="zero"), GaussianLikelihood),
        (partial(KrigingGP, trend="zero"), lambda: None),
        (partial(MonotoneGP, directions={0: +1}, trend="zero"), GaussianLikelihood),
        (partial(StudentTGP, mean_module=ZeroMean()), StudentTLikelihood),
    ],
)
def test_large_outputs_that_are_not_standardised_are_not_taken_for_noise(kind, likelihood, unit):
    X = line(15)
    truth, kernel = 272 + 50 * X**2, RBFKernel(lengthscale_constraint=Interval(0.3, 2))
    parts = {"likelihood": likelihood(), "covar_module": ScaleKernel(kernel)}
    model = fit_model(kind(X, unit * (truth + randn(15, 1)), outcome_transform=None, **parts))
    assert (moments(model, X)[0] / unit - truth[:, 0]).abs().max() < 2.5


def test_the_climb_among_large_outputs_has_the_right_slope(monkeypatch):
    X, Y = data(5)
    model, calls = KrigingGP(X, 30 + Y, outcome_transform=None), []
    monkeypatch.setattr(fitting, "minimize_with_timeout", lambda *a, **k: calls.append(a))
    start = model.log_posterior().item()
    fitting._climb(model, {}, 0.04, is_large=True)
    loss, x = calls[0]
    gradient, step = loss(x)[1], 1e-6 * np.arange(1, len(x) + 1)
    assert model.log_posterior().item() == pytest.approx(start)
    assert loss(x + step)[0] == pytest.approx(gradient @ step, rel=1e-3)


@pytest.mark.parametrize("kind", MODELS)
def test_a_wiggly_function_is_not_taken_for_noise(kind):
    X, Z = line(60), rand(50, 1)
    model = fit_model(kind(X, torch.sin(40 * X) + 0.05 * randn(60, 1)))
    close(moments(model, Z)[0], torch.sin(40 * Z[:, 0]), 0.2)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-9, 1e9), (1e6, 1e-12)])
def test_units_do_not_matter(kind, x_unit, y_unit):
    (X, Y), Z = data(), rand(9, 2, seed=1)
    mean, variance = moments(fit_model(kind(X, Y)), Z)
    model = fit_model(kind(x_unit * (X + 30), y_unit * (Y - 1000)))
    scaled_mean, scaled_variance = moments(model, x_unit * (Z + 30))
    close(scaled_mean / y_unit + 1000, mean, 1e-5)
    close(scaled_variance / y_unit**2, variance, 1e-5)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("n", [1, 12])
def test_constant_outputs(kind, n):
    X = rand(n, 2)
    mean, variance = moments(fit_model(kind(X, tensor([[0.1]] * n))), rand(5, 2, seed=1))
    close(mean, [0.1] * 5, 1e-5)
    assert variance.isfinite().all()


def test_warm_start_takes_fewer_evaluations(monkeypatch):
    X, Y = data(160)
    earlier, calls = fit_model(KrigingGP(X[:150], Y[:150])), []
    slope = Regressions.slope
    monkeypatch.setattr(Regressions, "slope", lambda *given: calls.append(1) or slope(*given))
    cold = fit_model(KrigingGP(X, Y))
    cold_calls = len(calls)
    warm = fit_model(KrigingGP(X, Y), warm_start=earlier)
    assert len(calls) - cold_calls < cold_calls
    assert warm.log_posterior().item() == pytest.approx(cold.log_posterior().item(), abs=0.02)


@pytest.mark.parametrize(
    "options",
    [
        lambda: {},
        lambda: {"trend": "linear"},
        lambda: {"trend": "zero", "train_Yvar": 0.01 + 0.1 * rand(50, 1)},
        lambda: {"covar_module": ScaleKernel(ProductMaternKernel(1.5, ard_num_dims=2))},
        lambda: {"covar_module": ScaleKernel(WendlandKernel(4, ard_num_dims=2))},
        lambda: {
            "covar_module": ScaleKernel(
                RBFKernel(ard_num_dims=2, lengthscale_constraint=Interval(0.1, 0.5))
            )
        },
    ],
)
def test_newtons_method_reaches_the_peak_that_autograd_does(options, monkeypatch):
    X = data(40)[0].repeat(2, 1)[:50]
    Y = surface(X) + 0.1 * randn(50, 1)
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "_climb", None)
        by_newton = fit_model(KrigingGP(X, Y, **options())).log_posterior().item()
    monkeypatch.setattr(fitting.NewtonFit, "of", lambda model: None)
    by_autograd = fit_model(KrigingGP(X, Y, **options())).log_posterior().item()
    assert by_autograd - 0.002 < by_newton < by_autograd + 0.1


@pytest.mark.parametrize(
    "kind",
    [
        StudentTGP,
        partial(StudentTGP, scale="log-linear"),
        partial(ProbitGP, threshold=0.3),
        partial(ProbitGP, threshold=0.3, guess=0.1),
        partial(ProbitGP, threshold=0.3, inference="ep"),
        HeteroskedasticGP,
    ],
)
def test_it_does_so_for_other_likelihoods(kind, monkeypatch):
    X = data(35)[0].repeat(2, 1)[:50]
    Y = surface(X) + (0.03 + 0.6 * X[:, :1] ** 2) * randn(50, 1)
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "_climb", None)
        by_newton = fit_model(kind(X, Y))
    assert getattr(by_newton, "noise_varies", True)
    monkeypatch.setattr(fitting.NewtonFit, "of", lambda model: None)
    by_autograd = fit_model(kind(X, Y)).log_posterior().item()
    assert by_autograd - 0.02 < by_newton.log_posterior().item() < by_autograd + 0.1


def test_a_start_from_a_sample_leads_to_the_same_peak_in_fewer_steps(monkeypatch):
    (X, Y), sizes, slope = data(240), [], Regressions.slope
    monkeypatch.setattr(Regressions, "slope", lambda *a: sizes.append(len(a[0].U)) or slope(*a))
    wanted, steps = fit_model(KrigingGP(X, Y)).log_posterior().item(), len(sizes)
    monkeypatch.setattr(fitting, "MANY_SITES", 200)
    monkeypatch.setattr(fitting, "SAMPLE", 120)
    assert fit_model(KrigingGP(X, Y)).log_posterior().item() == pytest.approx(wanted, abs=1e-3)
    assert sizes[steps:].count(240) < steps


def test_frozen_parameters_stay():
    model = KrigingGP(*data())
    model.likelihood.requires_grad_(False)
    noise, before = model.likelihood.noise.clone(), model.log_posterior()
    assert torch.equal(fit_model(model).likelihood.noise, noise)
    assert model.log_posterior() > before


def test_stock_models_and_lists_are_fitted_without_global_effects():
    models, state = ModelListGP(SingleTaskGP(*data()), StudentTGP(*data())), torch.get_rng_state()
    before = [p.clone() for p in models.parameters()]
    with torch.no_grad():
        fit_model(models)
    assert not any(map(torch.equal, before, models.parameters()))
    assert torch.equal(state, torch.get_rng_state())


def test_a_warm_start_of_another_kind_is_refused():
    with pytest.raises(TypeError, match="warm_start must be a KrigingGP"):
        fit_model(KrigingGP(*data()), warm_start=StudentTGP(*data()))


def test_the_objective_for_botorch_is_the_log_posterior_for_each_input():
    model = KrigingGP(*data(5))
    close(fitting.LogEvidence(model.likelihood, model).forward(), model.log_posterior() / 5)


def test_the_second_start_has_a_fifth_of_the_lengthscales():
    model = KrigingGP(*data(5))
    before = model.covar_module.base_kernel.lengthscale.clone()
    fitting._load(model, fitting._with_short_lengthscales(model))
    close(model.covar_module.base_kernel.lengthscale, before / 5)


def test_a_start_with_no_evidence_is_the_lowest_of_all(monkeypatch):
    model = KrigingGP(*data(5))
    monkeypatch.setattr(model, "log_evidence", lambda: tensor(math.nan))
    assert fitting._height(model, {}) == fitting._climb(model, {}, 1e-4)[0] == -math.inf


def test_a_climb_minimises_the_fall_from_its_start_for_each_input(monkeypatch):
    model, calls = KrigingGP(*data(5)), []
    monkeypatch.setattr(fitting, "minimize_with_timeout", lambda *a, **k: calls.append((*a, k)))
    start = model.log_posterior().item()
    fitting._climb(model, {}, 0.04)
    loss, x, settings = calls[0]
    (first, gradient), step = loss(x), 1e-6 * np.arange(1, len(x) + 1)
    second = loss(x + step)[0]
    assert first == pytest.approx(0, abs=1e-12)
    assert second == pytest.approx((start - model.log_posterior().item()) / 5, rel=1e-5)
    assert second == pytest.approx(gradient @ step, rel=1e-3)
    assert [settings["options"][key] for key in ("ftol", "gtol")] == pytest.approx([0.008, 0.04])
