import math

import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.cross_validation import loo_cv
from botorch.exceptions import UnsupportedError
from botorch.sampling import SobolQMCNormalSampler
from hetgpy.example_data import mcycle
from torch.distributions import MultivariateNormal, kl_divergence

from botorch_levelset import fit_model, leave_one_out
from botorch_levelset.acquisition import IMSE
from botorch_levelset.models import HeteroskedasticGP, KrigingGP, StochasticKrigingGP
from tests.helpers import (
    check_gradient,
    close,
    data,
    dense_posterior,
    line,
    moments,
    noise_at,
    rand,
    randn,
    tensor,
)

RAW = {"input_transform": None, "outcome_transform": None}
BOTH = pytest.mark.parametrize("kind", [HeteroskedasticGP, StochasticKrigingGP])


def spreading(sites=12, runs=(1, 3), seed=0):
    X = line(sites).repeat_interleave(tensor(runs).long().repeat(sites // len(runs)), 0)
    return X, torch.sin(6 * X) + (0.1 + 0.9 * X) * randn(len(X), 1, seed=seed)


def test_the_bound_is_the_variational_one_over_all_rows():
    X, Y = spreading()
    model = HeteroskedasticGP(X, Y, trend="zero", **RAW)
    site, sites = model.data.replicates.site, model.data.sites
    with torch.no_grad():
        K, K_g = model.covar_module(X).to_dense(), model.likelihood.covar_module(sites).to_dense()
        level = model.likelihood.noise.log().expand(12)
    S = torch.linalg.inv(K_g.inverse() + torch.diag(site.bincount() / 2))

    def bound(mean):  # Equation (5) of Lázaro-Gredilla and Titsias, with a g for each site
        noise = (mean - S.diagonal() / 2).exp()[site]
        fit = MultivariateNormal(0 * noise, K + noise.diag()).log_prob(Y[:, 0])
        penalty = kl_divergence(MultivariateNormal(mean, S), MultivariateNormal(level, K_g))
        return fit - S.diagonal()[site].sum() / 4 - penalty

    mean = level.clone().requires_grad_()
    search = torch.optim.LBFGS([mean], max_iter=200, line_search_fn="strong_wolfe")
    search.step(lambda: (search.zero_grad(), loss := -bound(mean), loss.backward())[1])
    close(model.log_evidence(), bound(mean), 1e-5)
    close(noise_at(model, sites), (mean + S.diagonal() / 2).exp(), 1e-3)


def test_the_bound_is_a_little_below_the_evidence():
    X, Y = spreading(6)
    model = HeteroskedasticGP(X, Y / 4, trend="zero", **RAW).requires_grad_(False)
    root = torch.linalg.cholesky(model.likelihood.covar_module(model.data.sites).to_dense())
    noise = model.likelihood.noise * (randn(20_000, 6) @ root.T).exp()
    K = model.covar_module(X).to_dense() + noise[:, model.data.replicates.site].diag_embed()
    evidence = MultivariateNormal(0 * Y[:, 0], K).log_prob(Y[:, 0] / 4).exp().mean().log()
    assert evidence - 1 < model.log_evidence() < evidence


def test_gradient_of_the_bound():
    model = HeteroskedasticGP(*spreading(), trend="linear")
    for _ in range(3):
        model.log_evidence()  # Each call goes on from the last one's optimum.
    check_gradient(model.log_evidence, model, 5e-3, step=1e-3)


@BOTH
def test_noise_that_grows_is_found(kind):
    model = fit_model(kind(*spreading(30, (20,))))
    ratio = noise_at(model, line(2, 0.1, 0.9)) / tensor([0.036, 0.83])
    assert ((ratio > 0.5) & (ratio < 2)).all()


def test_the_motorcycle_data():
    X, Y = (tensor(mcycle()[key]).view(-1, 1) for key in ("times", "accel"))
    model = fit_model(HeteroskedasticGP(X, Y))
    early, late = noise_at(model, line(2, 5, 30)).sqrt()
    assert late > 8 * early
    assert 0.8 < leave_one_out(model).residual.std() < 1.3


def test_constant_noise_falls_back_to_kriging_and_stays_so_when_loaded():
    (X, Y), Z = data(60), rand(9, 2, seed=1)
    model, copy = fit_model(HeteroskedasticGP(X, Y)), HeteroskedasticGP(X, Y)
    copy.load_state_dict(model.state_dict())
    assert not model.noise_varies
    plain = fit_model(KrigingGP(X, Y))
    close(moments(copy, Z)[0], moments(plain, Z)[0], 1e-3)
    close(noise_at(copy, Z), noise_at(plain, Z), 1e-2)


@pytest.mark.parametrize(("kind", "runs"), [(HeteroskedasticGP, 1), (StochasticKrigingGP, 5)])
def test_noise_over_six_orders_of_magnitude(kind, runs):
    X, Z = line(150 // runs).repeat(runs, 1), line(5, 0.05, 0.95)
    model = fit_model(kind(X, torch.sin(6 * X) + 10 ** (3 * X - 3) * randn(150, 1)))
    assert (noise_at(model, Z).log10() - (6 * Z[:, 0] - 6)).abs().max() < math.log10(5)
    close(moments(model, Z[:2])[0], torch.sin(6 * Z[:2, 0]), 0.01)


@BOTH
def test_identical_replicates_everywhere_are_exact(kind):
    X = line(12).repeat(4, 1)
    model = fit_model(kind(X, torch.sin(6 * X)))
    close(moments(model, X)[0], torch.sin(6 * X[:, 0]), 1e-4)
    assert noise_at(model, X).max() < 1e-6
    assert IMSE(model, line(2))(line(9)[:, None]).isfinite().all()


@BOTH
@pytest.mark.parametrize("seed", range(2))
def test_replicates_that_tie_by_chance_are_not(kind, seed):
    X, Z = line(20).repeat(10, 1), line(9)
    model = fit_model(kind(X, (rand(200, 1, seed=seed) < 0.02 + 0.5 * X**2).to(X)))
    mean, variance = moments(model, Z)
    assert ((mean - 0.02 - 0.5 * Z[:, 0] ** 2).abs() < 4 * variance.sqrt()).all()
    assert noise_at(model, Z).max() < 0.5


def test_real_runs_update_the_noise_that_a_fantasy_holds():
    model, x = HeteroskedasticGP(*spreading()), line(1)
    fantasy = model.fantasize(x, SobolQMCNormalSampler(torch.Size([1])))
    told = fantasy.condition_on_observations(x.repeat(9, 1), 9 * randn(9, 1))
    assert noise_at(told, x) > 10 * noise_at(fantasy, x)


@BOTH
def test_the_look_ahead_is_that_of_fantasies(kind):
    model, Z = fit_model(kind(*spreading(20, (2, 4)))), line(16)
    X = line(3, 0.13, 0.81)[:, None].requires_grad_()
    stock = qNegIntegratedPosteriorVariance(model, Z)(X) + moments(model, Z)[1].mean()
    ours = IMSE(model, integration_points=Z).value(X)
    close(ours, stock, 1e-6)
    close(*(torch.autograd.grad(value.sum(), X)[0] for value in (ours, stock)), 1e-5)


@BOTH
def test_cross_validation_that_would_ignore_the_noise_is_refused(kind):
    with pytest.raises(UnsupportedError, match="leave_one_out"):
        loo_cv(kind(*spreading()))


def test_given_the_noise_the_likelihood_is_the_density_of_all_rows():
    X, Y = spreading(6, (1, 4, 3))
    model, log_noise = HeteroskedasticGP(X, Y, trend="zero", **RAW), randn(6, seed=1) - 1
    K = model.covar_module(X).to_dense() + log_noise.exp()[model.data.replicates.site].diag()
    found = model._log_likelihood(model.covar_module(line(6)).to_dense(), None, log_noise)
    close(found, MultivariateNormal(0 * Y[:, 0], K).log_prob(Y[:, 0]))


def test_given_the_noise_the_posterior_is_that_of_all_rows():
    (X, Y), Z = spreading(3, (1, 4, 3)), rand(4, 1)
    model = HeteroskedasticGP(X, Y, trend="zero", **RAW)
    mean, variance = moments(model, Z)
    noise = model._memo["noise"][0][model.data.replicates.site]
    expected = dense_posterior(model.covar_module, X, Y[:, 0], noise, Z)
    close(mean, expected[0])
    close(variance, expected[1].diagonal())


def test_a_fantasy_at_a_new_input_has_the_noise_that_was_expected_there():
    (X, Y), x = spreading(3, (1, 4, 3)), tensor([[0.3]])
    model = HeteroskedasticGP(X, 5 * Y)
    fantasy = model.fantasize(x, SobolQMCNormalSampler(torch.Size([1]), seed=0))
    close(1 / moments(fantasy, x)[1][0], 1 / moments(model, x)[1] + 1 / noise_at(model, x), 1e-6)


def test_the_noise_varies_only_if_that_gains_one_nat_for_each_model(monkeypatch):
    model, heights = HeteroskedasticGP(rand(3, 4, 1), randn(3, 4, 1)), tensor([-4.0, 2.0, -7.0])
    for gain in (0.9, 1.1):
        monkeypatch.setattr(model, "log_posterior", lambda g=gain: heights + g * model.noise_varies)
        assert list(model.fit_stages()) == [True, False]
        assert model.noise_varies == (gain > 1)
