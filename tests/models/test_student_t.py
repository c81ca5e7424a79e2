import numpy as np
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from scipy import stats
from torch.distributions import StudentT

from botorch_levelset import belief_of, fit_model
from botorch_levelset.acquisition import IMSE
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models import KrigingGP, StudentTGP
from botorch_levelset.models.student_t import _StudentTFamily, _StudentTRows
from tests.helpers import (
    array,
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
    rows = model._site_likelihood(model.site_prior(frozen=True))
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


def family():
    """Four rows at two sites, with the logs of nu and tau^2 and a slope, and each row's tau."""
    y, sites = tensor([0.3, -1.9, 0.8, 2.6]), Replicates.find(tensor([[0], [1], [0], [0]]))
    features, sizes = tensor([[1, -0.3], [1, 0.4], [1, -0.3], [1, -0.3]]), tensor([2, 3, 1, 4])
    parameters = tensor([[1.3, -0.6, 0.9]])
    scale = ((-0.6 + 0.9 * features[:, 1]).exp() / sizes).sqrt()
    return _StudentTFamily(y, sites, features, sizes), parameters, scale


def test_the_rows_have_the_student_t_density_and_its_derivatives():
    (kind, parameters, scale), f = family(), tensor([[0.5, -1.2]]).requires_grad_()
    rows, site = kind.at(parameters), kind.replicates.site
    locations = f[0, site]
    density = StudentT(tensor(1.3).exp(), locations, scale).log_prob(kind.y).sum()
    slope, pulls = torch.autograd.grad(density, (f, locations), create_graph=True)
    close(rows.log_density(f)[0], density)
    close(rows.derivatives(f)[0], slope)
    close(rows.derivatives(f)[1], -torch.autograd.grad(slope.sum(), f)[0])
    # The parabola that touches a row's density at f, and peaks at its output, lies below it.
    weights = pulls / (kind.y - locations)
    close(rows.safe_precision(f)[0], torch.stack([weights[site == i].sum() for i in (0, 1)]))


def test_the_curvature_is_fishers_information_in_what_the_fit_leaves_of_each_row():
    (kind, parameters, scale), variance = family(), tensor([[0.02, 0.11]])
    u = np.linspace(-12, 12, 481)[:, None]
    y, slopes = np.sinh(u) * array(scale), array(kind.features[:, 1])

    def log_density(change):  # of log nu, log tau^2, its slope, and the location
        stretch = np.exp((change[1] + change[2] * slopes) / 2)
        return stats.t.logpdf(y, np.exp(1.3 + change[0]), change[3], array(scale) * stretch)

    scores = np.array([log_density(h) - log_density(-h) for h in 1e-5 * np.eye(4)]) / 2e-5
    weights = np.exp(log_density(np.zeros(4))) * np.cosh(u) * array(scale) * 0.05
    fisher = tensor(np.einsum("iyr,jyr,yr->rij", scores, scores, weights))
    left = 1 - variance[0, kind.replicates.site] * fisher[:, 3, 3]
    expected = torch.einsum("r,rij->ij", left**2, fisher[:, :3, :3])
    close(kind.curvature(parameters, variance)[0], expected, 1e-6)


def test_the_scale_relaxes_from_the_outputs_variance_in_even_steps_of_ten_or_less():
    y = tensor([-3.0, 7.0])  # Their variance is 25, or 125 times the spread.
    rows = _StudentTRows(y, Replicates.find(line(2)), tensor([3.7]), tensor([0.2]))
    close(torch.cat([each.spread for each in rows.relaxations()]), [25.0, 5.0, 1.0])


def test_wild_outputs_are_standardised_as_if_three_central_widths_out():
    Y = torch.cat([tensor([[-1e3]]), line(9, 2, 7), tensor([[1e4]])])
    clipped = torch.cat([tensor([[2 - 15]]), line(9, 2, 7), tensor([[7 + 15]])])
    transform = StudentTGP(line(11), Y).outcome_transform
    close(transform.means[0, 0], clipped.mean())
    close(transform.stdvs[0, 0], clipped.std())


def test_a_tilted_scale_reaches_the_likelihood_the_look_ahead_and_the_noise_of_a_run():
    X, Z = rand(2, 2).repeat_interleave(tensor([3, 2]).long(), 0), tensor([[0.2, 0.9], [1.6, -0.3]])
    Y, slopes = 5 * randn(5, 1), tensor([0.8, -1.3])
    model = StudentTGP(X, Y, input_transform=None, scale="log-linear", replicates=2)
    model.likelihood.deg_free, model.likelihood.noise = tensor(3.7), tensor(0.3)
    model.initialize(noise_slopes=slopes[None])
    unit, f = model.outcome_transform.stdvs[0], tensor([0.4, -0.2])
    y = (torch.cat([Y[:3].mean(0), Y[3:].mean(0)]) - model.outcome_transform.means[0]) / unit
    scale = (0.3 * ((X[2:4] - 0.5) @ slopes).exp() / tensor([3, 2])).sqrt()
    rows = model._site_likelihood(model.site_prior(frozen=True))
    close(rows.log_density(f), StudentT(tensor(3.7), f, scale).log_prob(y).sum())
    squared_scale = 0.3 * unit**2 * (tensor([[-0.3, 0.4], [0.5, -0.5]]) @ slopes).exp()
    close(model.belief().noise(model.belief().at(Z)), squared_scale * 4.7 / 2.7)
    close(noise_at(model, Z), squared_scale * stats.t.var(3.7))
