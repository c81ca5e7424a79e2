from contextlib import nullcontext

import hetgpy
import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataWarning
from botorch.models import SingleTaskGP
from gpytorch import settings
from gpytorch.kernels import RBFKernel, ScaleKernel
from hetgpy import contour
from scipy.stats import multivariate_normal

from botorch_levelset import fit_model
from botorch_levelset.acquisition import IMSE, MCU, MEE, cSUR, tMSE
from botorch_levelset.models import KrigingGP, StudentTProcess
from tests.helpers import (
    LEVEL,
    array,
    check_gradient,
    close,
    data,
    dense_posterior,
    line,
    moments,
    noise_at,
    rand,
    randn,
    surface,
    tensor,
)

RAW = {"input_transform": None, "outcome_transform": None}


def replicated():
    X = rand(12, 2)[(12 * rand(40, seed=1)).long()]
    return X, surface(X) + 0.2 * randn(40, 1)


@pytest.mark.parametrize("given_noise", [False, True])
def test_simple_kriging_matches_single_task_gp(given_noise):
    X, Y = replicated()
    Yvar = 0.01 + 0.1 * rand(40, 1, seed=2) if given_noise else None
    peer = fit_model(SingleTaskGP(X, Y, Yvar))
    peer.mean_module.constant = tensor(0.0)
    likelihood = None if given_noise else peer.likelihood
    model = KrigingGP(X, Y, Yvar, likelihood, peer.covar_module, "zero", input_transform=None)
    Z = rand(3, 5, 2, seed=3)
    for noisy in (False, Yvar is None):  # BoTorch takes given noise to be the same everywhere.
        ours, theirs = (m.posterior(Z, observation_noise=noisy) for m in (model, peer))
        close(ours.mean, theirs.mean)
        close(ours.covariance_matrix, theirs.covariance_matrix)


@pytest.fixture
def twins():
    """Ordinary kriging in hetGPy, and ours with the same hyperparameters."""
    X, Y = replicated()
    peer, theta = hetgpy.homGP(), np.array([0.2, 0.5])
    peer.mle(array(X), array(Y[:, 0]), known={"theta": theta, "g": 0.05}, eps=1e-14)
    model = KrigingGP(X, Y, covar_module=ScaleKernel(RBFKernel(ard_num_dims=2)), **RAW)
    model.covar_module.base_kernel.lengthscale = tensor(theta / 2).sqrt()
    model.covar_module.outputscale = tensor(peer.nu_hat)
    model.likelihood.noise = tensor(0.05 * peer.nu_hat)
    return model, peer


def test_ordinary_kriging_matches_hetgpy(twins):
    (model, peer), Z = twins, rand(9, 2, seed=3)
    expected = peer.predict(array(Z), xprime=array(Z))
    close(model.posterior(Z).mean[:, 0], expected["mean"])
    close(model.posterior(Z).covariance_matrix, expected["cov"])
    close(moments(model, Z, observation_noise=True)[1], expected["sd2"] + expected["nugs"])


@pytest.mark.parametrize(
    ("kind", "options", "name", "peer_options"),
    [
        (cSUR, {}, "crit_cSUR", {}),
        (tMSE, {}, "crit_tMSE", {"seps": 0}),
        (MCU, {"gamma": 2}, "crit_MCU", {"gamma": 2}),
        (MEE, {}, "crit_MEE", {}),
    ],
)
def test_local_criteria_match_hetgpy(twins, kind, options, name, peer_options):
    (model, peer), Z = twins, rand(30, 1, 2, seed=3)
    expected = [getattr(contour, name)(array(z), peer, LEVEL, **peer_options).item() for z in Z]
    close(kind(model, LEVEL, **options).value(Z), expected)


def quadratic(X):
    return torch.cat([torch.ones_like(X[..., :1]), X, X**2], dim=-1)


@pytest.mark.parametrize(("trend", "columns"), [("constant", 1), ("linear", 3), (quadratic, 5)])
def test_estimated_trend_is_the_limit_of_a_vague_prior(trend, columns):
    (X, Y), Z = replicated(), rand(6, 2, seed=3)
    model = KrigingGP(X, Y, trend=trend, **RAW)
    both = torch.cat([X, Z])
    basis = quadratic(both)[:, :columns]
    K = (model.covar_module(both).to_dense() + 1e7 * basis @ basis.T).detach()
    noisy = K[:40, :40] + model.likelihood.noise.item() * torch.eye(40).to(K)
    gain = torch.linalg.solve(noisy, K[:40, 40:]).T
    close(model.posterior(Z).mean, gain @ Y, 1e-5)
    close(model.posterior(Z).covariance_matrix, K[40:, 40:] - gain @ K[:40, 40:], 1e-5)


@pytest.mark.parametrize("given_noise", [False, True])
def test_merged_evidence_is_the_density_of_all_rows(given_noise):
    X, Y = replicated()
    Yvar = 0.01 + rand(40, 1, seed=2) if given_noise else None
    model = KrigingGP(X, Y, Yvar, trend="zero", **RAW)
    noise = Yvar[:, 0] if given_noise else model.likelihood.noise.expand(40)
    covariance = model.covar_module(X).to_dense() + noise.diag()
    close(model.log_evidence(), multivariate_normal(cov=array(covariance)).logpdf(array(Y[:, 0])))


def test_evidence_with_a_trend_integrates_it_out():
    X, Y = replicated()
    flat, means = KrigingGP(X, Y, **RAW), line(101, -15, 15)
    evidence = [KrigingGP(X, Y - c, trend="zero", **RAW).log_evidence() for c in means]
    close(flat.log_evidence(), torch.stack(evidence).logsumexp(0) + tensor(0.3).log())


@pytest.mark.parametrize("trend", ["zero", "linear"])
def test_evidence_gradient(trend):
    model = KrigingGP(*replicated(), trend=trend)
    check_gradient(model.log_posterior, model)


def test_scatter_of_replicates_gives_the_noise():
    X = line(4).repeat(500, 1)
    model = fit_model(KrigingGP(X, surface(X) + 0.3 * randn(2000, 1)))
    noise = moments(model, X[:1], observation_noise=True)[1] - moments(model, X[:1])[1]
    assert noise.item() == pytest.approx(0.09, rel=0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exact_outputs_are_interpolated_despite_near_duplicates(dtype):
    X = torch.cat([rand(15, 2), rand(15, 2)[:5] + 1e-9]).to(dtype)
    Y = surface(X)
    mean, variance = moments(fit_model(KrigingGP(X, Y, torch.zeros_like(Y))), X)
    close(mean, Y[:, 0], 1e-5)
    assert 0 < variance.min() <= variance.max() < 1e-6


def test_exact_rows_that_disagree_are_reported():
    with pytest.warns(InputDataWarning, match="different outputs"):
        KrigingGP(tensor([[0.0], [0.0], [1.0]]), tensor([[1.0], [2.0], [0.0]]), tensor([[0.0]] * 3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_close_points_with_uneven_noise(dtype):
    X, Yvar = line(100, 0, 0.01).to(dtype), line(100, 0.004, 0.6).to(dtype)
    model = fit_model(KrigingGP(X, Yvar.sqrt() * randn(100, 1).to(dtype), Yvar))
    variance = moments(model, X)[1]
    assert variance.dtype == dtype
    assert 0 < variance.min() <= variance.max() < 0.6


def test_approximate_solves_of_gpytorch_play_no_part():
    X, Z = line(1000), rand(5, 1)
    Y = torch.sin(12 * X) + 0.1 * randn(1000, 1)
    model = KrigingGP(X, Y, trend="zero", **RAW)
    noise = model.likelihood.noise.expand(1000)
    mean, covariance = dense_posterior(model.covar_module, X, Y, noise, Z)
    with settings.fast_computations(), settings.max_cholesky_size(10), settings.fast_pred_var():
        close(model.posterior(Z).mean, mean)
        close(model.posterior(Z).covariance_matrix, covariance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "cubic"}, "trend must be"),
        ({"trend": lambda X: X[..., 0]}, "n x p basis"),
        ({"trend": lambda X: torch.cat([X, X], -1)}, "determine only 2"),
    ],
)
def test_bad_trends_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        KrigingGP(*data(), **options)


@pytest.mark.parametrize("kind", [KrigingGP, StudentTProcess])
def test_given_variances_predict_the_noise_of_the_next_run(kind):
    X, Z = line(40), line(3, 0.11, 0.89)
    model = kind(X, torch.sin(6 * X), train_Yvar=(0.05 + X) ** 2)
    noise = noise_at(model, Z)
    close((noise / noise[1]).log(), 2 * ((0.05 + Z[:, 0]) / 0.55).log(), 0.02)
    if kind is KrigingGP:
        close(noise, (0.05 + Z[:, 0]) ** 2, 0.02)
        after = model.condition_on_observations(Z[:1], Z[:1], noise[:1, None])
        fall = (moments(model, X)[1] - moments(after, X)[1]).mean()
        close(IMSE(model, integration_points=X).value(Z[:1]), fall[None])


def test_exact_runs_among_noisy_ones():
    X = line(40)
    quiet, loud = noise_at(KrigingGP(X, X, 0.3 * (X > 0.5).to(X)), line(2, 0.2, 0.8))
    assert quiet < 1e-4
    assert loud.item() == pytest.approx(0.3, rel=0.1)


def test_one_huge_variance_does_not_raise_the_others():
    X = line(30)
    Yvar = torch.where(X == 1, 10, 0.01 + 0 * X)
    assert noise_at(KrigingGP(X, X, Yvar), X[:20]).max() < 0.03


def test_known_noise_is_standardised_with_the_outputs_and_averaged_at_each_input():
    X, Z = rand(3, 2)[[0, 1, 1, 2, 2, 2]], rand(4, 2, seed=1)
    Y, Yvar = 5 * randn(6, 1), tensor([0.3, 0.1, 0.5, 0.2, 0.6, 0.1])  # 0.3 on average at each
    model = KrigingGP(X, Y, Yvar[:, None], trend="zero", input_transform=None)
    close(model.likelihood.noise, Yvar / Y.var())
    mean, covariance = dense_posterior(model.covar_module, X, Y - Y.mean(), Yvar / Y.var(), Z)
    close(model.posterior(Z).mean, Y.mean() + mean)
    close(model.posterior(Z).covariance_matrix, Y.var() * covariance)
    close(noise_at(model, Z), [0.3] * 4)


def test_learned_noise_is_in_the_users_units():
    X, Y = data(4)
    close(noise_at(KrigingGP(X, 5 * Y), X), (0.05 * (5 * Y).var()).expand(4))


@pytest.mark.parametrize("share", [0.7e-6, 1.4e-6])
def test_exact_rows_may_differ_from_their_average_by_a_millionth_of_the_largest_output(share):
    X, Y = tensor([[0.0], [0.0], [1.0]]), 500 * tensor([[0.4 - share], [0.4 + share], [-1.0]])
    with pytest.warns(InputDataWarning, match="different") if share > 1e-6 else nullcontext():
        KrigingGP(X, Y, 0 * Y, **RAW)
