import warnings
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from botorch.exceptions import InputDataWarning, UnsupportedError
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.utils.warnings import NumericalWarning

from botorch_levelset import LevelSet, fit_model
from botorch_levelset.acquisition import IMSE
from botorch_levelset.inference import ep, laplace
from botorch_levelset.models import KrigingGP, MonotoneGP, MonotoneProbitGP, ProbitGP
from tests.helpers import check_gradient, close, data, line, moments, rand, randn, tensor


def falling_with_a_bump():
    X = line(15)
    return X, 1 - 2 * X + 0.8 * (-((X - 0.55) / 0.1).square()).exp() + 0.02 * randn(15, 1)


@pytest.mark.parametrize("kernel", [None, RBFKernel])
def test_a_local_rise_is_flattened(kernel):
    (X, Y), grid = falling_with_a_bump(), line(400)
    free = fit_model(KrigingGP(X, Y))
    model = fit_model(MonotoneGP(X, Y, {0: -1}, covar_module=kernel and ScaleKernel(kernel())))
    assert LevelSet(free, 0.45).contains(grid).diff().sum() == 3
    assert LevelSet(model, 0.45).contains(grid).diff().sum() == 1
    assert moments(model, grid)[0].diff().max() < 0


def test_a_subset_of_inputs_in_either_direction():
    X, Z = rand(40, 3), rand(500, 3, seed=1)
    Y = (X[:, :1] - 0.5).relu() + torch.sin(7 * X[:, 1:2]) - X[:, 2:] ** 4 + 0.2 * randn(40, 1)
    belief = fit_model(MonotoneGP(100 * X, Y, {0: +1, 2: -1})).belief()
    slopes = torch.autograd.grad(belief.at(100 * Z.requires_grad_()).mean.sum(), Z)[0]
    assert slopes[:, 0].min() > 0 > slopes[:, 2].max()
    assert slopes[:, 1].min() < -1 < 1 < slopes[:, 1].max()


@pytest.mark.filterwarnings("ignore:A not p.d.")
def test_posterior_is_close_to_that_of_monotone_sample_paths():
    X, grid = line(5), line(41)
    Y = tensor([[0.0], [0.5], [0.4], [0.9], [1.6]])
    paths = KrigingGP(X, Y).posterior(grid).rsample(torch.Size([200_000]))[..., 0]
    rising = paths[(paths.diff() > 0).all(-1)]
    mean, variance = moments(MonotoneGP(X, Y, {0: 1}), grid)
    assert (mean - rising.mean(0)).abs().max() < 0.5 * (paths.mean(0) - rising.mean(0)).abs().max()
    close(variance.sqrt(), rising.std(0), 0.1)


@pytest.mark.parametrize("kind", [MonotoneGP, MonotoneProbitGP])
def test_evidence_gradient(kind):
    X, Y = falling_with_a_bump()
    model = kind(X, Y > 0.45 if kind is MonotoneProbitGP else Y, {0: -1})
    model.covar_module.base_kernel.lengthscale = tensor(0.2)
    assert model.belief().width > 17, "there must be virtual points"
    check_gradient(model.log_posterior, model, tolerance=1e-3, step=1e-4)


@pytest.mark.parametrize("kind", [MonotoneGP, MonotoneProbitGP])
def test_look_ahead_is_near_the_real_fall(kind):
    X, x, Z = line(20), tensor([[0.47]]), line(9, 0.3, 0.7)
    Y = 2 * X - 1 + 0.4 * randn(20, 1)
    model = kind(X, Y, {0: 1}, **({"threshold": 0} if kind is MonotoneProbitGP else {}))
    mean, variance = moments(model, x, observation_noise=True)
    outputs = mean + variance.sqrt() * torch.special.ndtri(line(21)[1::2])
    after = [moments(model.condition_on_observations(x, y[None]), Z)[1] for y in outputs]
    fall = moments(model, Z)[1].mean() - torch.stack(after).mean()
    close(IMSE(model, integration_points=Z).value(x)[0], fall, 0.35)


def test_monotone_labels():
    X, grid = line(30), line(200)
    Y = (X > 0.3) & ((X < 0.55) | (X > 0.7))
    chance = fit_model(MonotoneProbitGP(X, Y, {0: 1})).success_probability(grid)
    assert (chance > 0.5).diff().sum() == 1
    assert chance[0] < 0.2 < 0.8 < chance[-1]


@pytest.mark.parametrize("case", ["noisy", "exact", "labels", "one class"])
@pytest.mark.filterwarnings("ignore:Expectation propagation did not converge")
def test_data_against_the_direction_give_finite_answers(case):
    X = line(12)
    build = {
        "noisy": lambda: MonotoneGP(X, 0.01 * randn(12, 1) - X, {0: 1}),
        "exact": lambda: MonotoneGP(X, -X, {0: 1}, 0 * X),
        "labels": lambda: MonotoneProbitGP(X, X < 0.5, {0: 1}),
        "one class": lambda: MonotoneProbitGP(X, X < 9, {0: 1}),
    }[case]
    with pytest.warns(InputDataWarning, match="contradict") if case == "exact" else nullcontext():
        model = build()
    mean, variance = moments(fit_model(model), line(50))
    assert mean.abs().max() < 10
    assert 0 < variance.min() <= variance.max() < 100
    assert case == "exact" or mean.diff().min() > 0


def test_iterations_that_do_not_converge_warn(monkeypatch):
    X, Y = falling_with_a_bump()
    monkeypatch.setattr(ep, "MAX_SWEEPS", 1)
    monkeypatch.setattr(laplace, "MAX_STEPS", 5)
    monkeypatch.setattr(laplace, "_newton_step", lambda K, factor, residual: 1e-2 * residual)
    with pytest.warns(NumericalWarning, match="Expectation propagation did not converge"):
        MonotoneGP(X, Y, {0: 1}).belief()
    with pytest.warns(NumericalWarning, match="Newton's method did not converge"):
        ProbitGP(X.repeat(20, 1), Y.repeat(20, 1) > 0).belief()


@pytest.mark.parametrize(
    ("directions", "message"),
    [({2: 1}, "input 2"), ({-1: 1}, "input -1"), ({0: 0}, r"\+1 or -1"), ({}, "must map")],
)
def test_bad_directions_are_refused(directions, message):
    with pytest.raises(ValueError, match=message):
        MonotoneGP(*data(), directions)


def test_a_kernel_without_derivatives_is_refused():
    with pytest.raises(UnsupportedError, match=r"MaternKernel\(nu=0.5\)"):
        MonotoneGP(*data(), {0: 1}, covar_module=ScaleKernel(MaternKernel(0.5)))


@pytest.mark.parametrize(("noise", "error"), [(0.0, 0.002), (0.05, 0.055)])
def test_a_steep_rise_between_flat_parts_is_kept(noise, error):
    X, Z = line(20), line(200)
    Y = (30 * (X - 0.5)).sigmoid() + noise * randn(20, 1)
    model = fit_model(MonotoneGP(X, Y, {0: 1}, None if noise else 0 * Y))
    assert (moments(model, Z)[0] - (30 * (Z[:, 0] - 0.5)).sigmoid()).square().mean() < error**2
    assert all(parameter.requires_grad for parameter in model.parameters())


@pytest.mark.filterwarnings("ignore:A not p.d.")
@pytest.mark.parametrize("trend", ["zero", "linear", lambda X: torch.cat([X**0, X**2], -1)])
def test_any_trend_is_close_to_its_monotone_sample_paths(trend):
    X, grid = line(5, 0.2, 1.2), line(41, 0.2, 1.2)
    Y = tensor([[0.0], [0.5], [0.4], [0.9], [1.6]])
    paths = KrigingGP(X, Y, trend=trend).posterior(grid).rsample(torch.Size([50_000]))[..., 0]
    rising = paths[(paths.diff() > 0).all(-1)]
    mean, variance = moments(MonotoneGP(X, Y, {0: 1}, trend=trend), grid)
    assert (mean - rising.mean(0)).norm() < 0.5 * (paths.mean(0) - rising.mean(0)).norm()
    close(variance.sqrt(), rising.std(0), 0.15)


@pytest.mark.parametrize("kind", [ProbitGP, partial(MonotoneProbitGP, directions={0: 1})])
def test_with_a_zero_trend_a_classifier_has_even_odds_far_from_its_runs(kind):
    X, far = line(20), tensor([[1e4]])
    learned, zero = (fit_model(kind(X, X > 0.1, trend=trend)) for trend in ("constant", "zero"))
    assert moments(learned, far)[0].abs() > 0.05
    assert moments(zero, far)[0].abs() < 1e-9 < moments(zero, X[-1:])[0]


def test_exact_outputs_may_fall_by_rounding():
    X = line(4)
    with warnings.catch_warnings(action="error", category=InputDataWarning):
        MonotoneGP(X, tensor([[0.0], [1.0], [1 - 1e-12], [2.0]]), {0: 1}, 0 * X)


def test_virtual_points_do_not_depend_on_the_outputs_units():
    (X, Y), widths = falling_with_a_bump(), set()
    for size in (1e-2, 1e2):
        model = MonotoneGP(X, size * Y, {0: -1}, 1e-3 * size**2 + 0 * Y, outcome_transform=None)
        model.covar_module.initialize(outputscale=size**2, **{"base_kernel.lengthscale": 0.2})
        widths.add(model.belief().width)
    assert len(widths) == 1


@pytest.mark.parametrize(
    ("second", "contradicts"),
    [
        ([0.7, 0.2, 0.5], True),
        ([0.7, 0.4, 0.5], True),
        ([0.1, 0.2, 0.5], False),
        ([0.7, 0.6, 0.5], False),
        ([0.7, 0.2, 0.9], False),
    ],
)
def test_a_lower_exact_run_contradicts_only_if_every_input_says_so(second, contradicts):
    X, Y = tensor([[0.3, 0.4, 0.5], second]), tensor([[2.0], [1.0]])
    with pytest.warns(InputDataWarning, match="contradict") if contradicts else nullcontext():
        MonotoneGP(X, Y, {0: 1, 1: -1}, 0 * Y)


def test_a_fit_raises_the_noise_to_the_mean_squared_residual():
    X = line(3).repeat_interleave(tensor([1, 3, 2]).long(), 0)
    Y = 0.3 * X + 0.5 * randn(6, 1)
    model = MonotoneGP(X, Y, {0: 1}, outcome_transform=None)
    expected = (Y[:, 0] - moments(model, X)[0]).square().mean()
    assert expected > model.likelihood.noise
    list(model.fit_stages())
    close(model.likelihood.noise[0], expected, 1e-6)


def test_a_misfit_beyond_the_users_limit_on_the_noise_stops_at_it():
    X, likelihood = line(15), GaussianLikelihood(noise_constraint=Interval(1e-3, 0.05))
    model = fit_model(MonotoneGP(X, (9 * X).sin(), {0: +1}, likelihood=likelihood))
    assert model.likelihood.noise.item() == pytest.approx(0.05, rel=0.01)
    assert model.likelihood.raw_noise.isfinite().all()
