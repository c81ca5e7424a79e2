import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from torch.distributions import StudentT

from botorch_levelset import belief_of, fit_model
from botorch_levelset.acquisition import IMSE
from botorch_levelset.models import KrigingGP, StudentTGP
from tests.helpers import (
    check_gradient,
    close,
    data,
    line,
    moments,
    noise_at,
    rand,
    randn,
    surface,
    tensor,
)

RAW = {"input_transform": None, "outcome_transform": None}


def with_outliers():
    X, Y = data(16)
    Y[[3, 7]] += tensor([[2.5], [-1.5]])
    return torch.cat([X, X[:2]]), torch.cat([Y, Y[:2] + 0.1])


def test_laplace_posterior_and_evidence_match_autograd():
    (X, Y), Z = with_outliers(), rand(5, 2, seed=1)
    model, sites, site = StudentTGP(X, Y, **RAW), X[:16], [*range(16), 0, 1]
    K = model.covar_module(sites).to_dense().detach()
    noise = StudentT(model.likelihood.deg_free.detach(), 0, model.likelihood.noise.detach().sqrt())

    def log_joint(f):
        return noise.log_prob(Y[:, 0] - f[site]).sum() - 0.5 * f @ torch.linalg.solve(K, f)

    mode = moments(model, sites)[0]
    assert torch.autograd.functional.jacobian(log_joint, mode).abs().max() < 1e-5
    curvature = -torch.autograd.functional.hessian(log_joint, mode)
    assert (curvature - K.inverse()).diagonal().min() < -0.1, "some site must be negative"
    gain = model.covar_module(Z, sites).to_dense() @ K.inverse()
    expected = model.covar_module(Z).to_dense() + gain @ (curvature.inverse() - K) @ gain.T
    close(model.posterior(Z).covariance_matrix, expected, 1e-6)
    close(model.log_evidence(), log_joint(mode) - 0.5 * (K @ curvature).logdet(), 1e-6)


def test_laplace_is_close_to_quadrature():
    Y = torch.cat([0.5 + 0.2 * randn(19, 1), tensor([[4.0]])])
    model, f = StudentTGP(torch.zeros_like(Y), Y, **RAW), line(4001, -2, 2)[:, 0]
    log_joint = StudentT(tensor(5.0), f, 0.05**0.5).log_prob(Y).sum(0) - f**2 / 2
    weights = log_joint.softmax(0)
    mean, variance = moments(model, tensor([[0.0]]))
    close(mean[0], weights @ f, 0.01)
    close(variance[0], weights @ (f - weights @ f) ** 2, 0.08)
    close(model.log_evidence(), log_joint.logsumexp(0) + tensor(1e-3 / 2.506628).log(), 0.005)


def test_evidence_gradient_counts_the_moving_mode():
    model = StudentTGP(*with_outliers())
    check_gradient(model.log_posterior, model)


def test_look_ahead_is_equation_4_6():
    model, Z = StudentTGP(*with_outliers()), rand(2, 2, seed=1)
    covariance, df = model.posterior(Z).covariance_matrix, model.likelihood.deg_free
    scale = model.likelihood.noise * model.outcome_transform.stdvs[0] ** 2
    expected = covariance[0, 1] ** 2 / (scale * (df + 1) / (df - 1) + covariance[0, 0])
    close(IMSE(model, integration_points=Z[1:]).value(Z[:1]), expected)
    noise = moments(model, Z, observation_noise=True)[1] - covariance.diagonal()
    close(noise, (scale * df / (df - 2)).expand(2))


@pytest.mark.parametrize("size", [10, 1e6])
def test_an_outlier_barely_moves_the_mean(size):
    X = line(30)
    clean = torch.sin(6 * X) + 0.1 * randn(30, 1)
    dirty = clean + size * (X[12] == X)

    def shift(kind):
        before, after = (belief_of(fit_model(kind(X, Y))).at(X).mean for Y in (clean, dirty))
        return (after - before).abs().max()

    assert shift(StudentTGP) < 0.15
    assert shift(KrigingGP) > 0.4


def test_degrees_of_freedom_follow_the_tails():
    X = line(40).repeat(15, 1)
    normal = randn(600, 1)
    heavy = normal / randn(600, 3, seed=1).square().mean(-1, keepdim=True).sqrt()
    fits = [fit_model(StudentTGP(X, torch.sin(6 * X) + 0.1 * noise)) for noise in (heavy, normal)]
    assert 2.3 < fits[0].likelihood.deg_free < 4
    assert fits[1].likelihood.deg_free > 10


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("repeats", [1, 2])
def test_predictions_use_a_good_mode_when_there_are_many(seed, repeats):
    X = rand(30 // repeats, 1, seed=seed).repeat(repeats, 1)
    Y = torch.sin(6 * X) + 0.02 * (repeats - 1) * randn(30, 1, seed=seed)
    Y[:3] += 3 * randn(3, 1, seed=seed + 50)
    error = moments(fit_model(StudentTGP(X, Y)), X[3:])[0] - torch.sin(6 * X[3:, 0])
    assert error.abs().median() < 0.03
    assert error.square().mean().sqrt() < 0.1


def test_a_log_linear_scale_is_learned_and_gives_the_stated_density():
    X = rand(150, 2)
    noise = randn(150, 1) / randn(150, 3, seed=1).square().mean(-1, True).sqrt()
    Y = surface(X) + 0.05 * (2 * X[:, :1]).exp() * noise
    model = StudentTGP(X, Y, input_transform=None, outcome_transform=None, scale="log-linear")
    close(fit_model(model).noise_slopes.detach(), [[4, 0]], 0.3)
    f, likelihood = surface(X)[:, 0], model.likelihood
    scale = (likelihood.noise * ((X - 0.5) @ model.noise_slopes[0]).exp()).sqrt()
    stated = torch.distributions.StudentT(likelihood.deg_free, f, scale)
    rows = model._site_likelihood(model._prior(frozen=True))
    close(rows.log_density(f), stated.log_prob(Y[:, 0]).sum())
    close(noise_at(model, X), stated.variance)
    check_gradient(model.log_posterior, model, 1e-3)


@pytest.mark.parametrize("df", [2.11, 6.0])
def test_a_run_has_the_quantiles_of_student_t_noise_however_large_its_variance(df):
    X, Z = line(40), line(3, 0.2, 1.5)
    model = StudentTGP(X, X + 0.1 * randn(40, 1), outcome_transform=None)
    model.likelihood.deg_free, model.likelihood.noise = tensor(df), tensor(0.01)
    posterior, levels = model.posterior(Z, observation_noise=True), tensor([0.025, 0.7, 0.975])
    mean, variance = moments(model, Z)
    noise = 0.1 * torch.distributions.StudentT(tensor(df)).sample((200_000, 3))
    runs = mean + variance.sqrt() * randn(200_000, 3) + noise
    quantiles = posterior.quantile(levels)[..., 0]
    draws = SobolQMCNormalSampler(torch.Size([8192]), seed=0)(posterior)[..., 0]
    for sample, tolerance in ((runs, 0.003), (draws, 0.01)):
        shares = (sample[:, None] <= quantiles).double().mean(0)
        close(shares, levels[:, None].expand(3, 3), tolerance)
    near = ((runs - 0.3).abs() < 0.01).double().mean(0) / 0.02
    close(posterior.density(tensor(0.3))[:, 0], near, 0.06)


def test_outputs_with_no_outlier_are_standardised_as_they_are():
    X, Y = data(40)
    close(StudentTGP(X, Y).outcome_transform.stdvs, Y.std().view(1, 1))
