import json
import pickle
from dataclasses import replace

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement, qNegIntegratedPosteriorVariance
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler

from botorch_levelset import LevelSet, fit_model, leave_one_out
from botorch_levelset.acquisition import IMSE, SUR
from botorch_levelset.auto.table import Candidate, priors_of
from botorch_levelset.models import AutoGP, LogEvidence, StudentTGP
from tests.auto.given import candidate, mixture
from tests.helpers import (
    LEVEL,
    box,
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


def rmse(model, Z, truth):
    return (moments(model, Z[:, None])[0] - truth).square().mean().sqrt()


def explosive(n=40):
    X = rand(n, 2)
    return X, (2 * surface(X) + 0.3 * randn(n, 1) - 0.045).exp()


def test_a_stored_fit_names_its_candidates():
    X, Y = explosive(12)
    model, other = fit_model(AutoGP(X, Y)), AutoGP(X, Y)
    other.load_state_dict(model.state_dict())
    first = bytes(other.stored.names[0].tolist()).rstrip(b"\0").decode()
    assert json.loads(first) == [model.candidates[name][0] for name in Candidate._fields]
    assert other.stored.fits().candidates == model.fits().candidates


def test_the_table_of_candidates_and_botorchs_way_to_fit():
    X, Y = explosive()
    model = AutoGP(X, Y)
    fit_gpytorch_mll(LogEvidence(model.likelihood, model))
    table = model.candidates
    assert table == AutoGP(X, Y).candidates  # It fits itself when it is first used.
    assert list(table) == ["kernel", "input_scale", "link", "noise", "weight"]
    assert sum(table["weight"]) == pytest.approx(1)
    assert table["link"][0].startswith("log")


def test_moments_quantiles_and_density_match_the_draws():
    posterior = AutoGP(*explosive()).posterior(rand(3, 2, 2, seed=1))
    draws = SobolQMCNormalSampler(torch.Size([2**14]), seed=0)(posterior)
    assert draws.min() > 0
    close(draws.mean(0) / posterior.mean, torch.ones_like(draws[0]), 0.01)
    close(draws.var(0) / posterior.variance, torch.ones_like(draws[0]), 0.15)
    close((draws < posterior.quantile(tensor(0.9))).double().mean(0), 0 * draws[0] + 0.9, 0.01)
    sampled = torch.cov(draws[:, 0, :, 0].T)
    close(posterior.distribution.covariance_matrix[0], sampled, 0.1)
    y, near = draws[:, 0, 0].median(), 0.1 * draws[:, 0, 0].std()
    share = ((draws[:, 0, 0] - y).abs() < near).double().mean()
    close(posterior.density(y)[0, 0, 0], share / (2 * near), 0.1)


def test_a_level_set_agrees_with_the_posterior_at_any_threshold():
    model, Z = AutoGP(*explosive(), threshold=5.0), rand(6, 2, seed=1)
    for z, h in zip(Z, model.posterior(Z).quantile(tensor(0.3)), strict=True):
        close(LevelSet(model, h).probability(z[None]), [0.7], 1e-6)


@pytest.mark.parametrize("noise", ["log-normal", "shifted exponential", "spikes"])
def test_the_target_is_the_mean_and_not_the_median(noise):
    X, Z, z = line(400), line(20, 0.1, 0.9), randn(400, 1)
    z = z - z.mean()  # The luck of the sample is no model's error.
    truth, errors = (2 * X).exp(), -torch.special.log_ndtr(z)
    if noise == "log-normal":
        Y, gap = truth * (0.8 * z - 0.32).exp(), 0.27 * truth.mean()
    elif noise == "spikes":
        Y, gap = truth + 0.05 * z + 3 * ((X[3::10, 0] == X).sum(-1, True) - 0.1), 0.3
    else:
        Y, gap = truth - 9 + 2 * (errors - 1), 0.61
    found = moments(AutoGP(X, Y), Z)[0] + 9 * (noise == "shifted exponential")
    assert (found - (2 * Z[:, 0]).exp()).mean().abs() < gap / 3


def test_a_few_gross_outliers_that_lean_to_one_side_are_discounted():
    X, Z = line(100), line(50)
    Y = (5 * X).sin() + 0.05 * randn(100, 1)
    Y[[11, 30, 52, 77, 90], 0] += tensor([9, 14, -6, 11, 8])
    robust = rmse(fit_model(StudentTGP(X, Y)), Z, (5 * Z).sin())
    assert rmse(AutoGP(X, Y), Z, (5 * Z).sin()) < 2 * robust


@pytest.mark.parametrize("threshold", [None, 0.3])
def test_units_do_not_matter(threshold):
    (X, Y), Z = data(25), rand(5, 2, seed=1)
    plain = AutoGP(X, Y - 1, threshold=threshold)
    level = threshold and 1e-7 * (threshold - 20)
    scaled = AutoGP(1e5 * (X + 3), 1e-7 * (Y - 21), threshold=level)
    mean, variance = moments(scaled, 1e5 * (Z + 3))
    close(1e7 * mean + 20, moments(plain, Z)[0], 1e-4)
    close(1e14 * variance, moments(plain, Z)[1], 1e-3)


def test_known_noise_and_labels():
    X, Z = line(60), line(5)
    Yvar = (0.02 + X) ** 2
    model = AutoGP(X, 3 * X + Yvar.sqrt() * randn(60, 1), Yvar)
    close(moments(model, Z)[0], 3 * Z[:, 0], 0.15)
    noise = moments(model, Z, observation_noise=True)[1] - moments(model, Z)[1]
    close(noise[1:4], (0.02 + Z[1:4, 0]) ** 2, 0.3)
    labels = AutoGP(X.repeat(5, 1), (6 * X.repeat(5, 1) - 3 + randn(300, 1) > 0).double())
    close(labels.success_probability(Z), torch.special.ndtr(6 * Z[:, 0] - 3), 0.12)
    with pytest.raises(ValueError, match="not labels"):
        model.success_probability(Z)


def test_leave_one_out_matches_leaving_a_run_out():
    X = line(12)
    Y = (5 * X).sin()
    model = fit_model(AutoGP(X, Y, deterministic=True, num_particles=1))
    rest = AutoGP(X[1:], Y[1:], deterministic=True, num_particles=1)
    rest.load_state_dict(model.state_dict())
    left_out = leave_one_out(model)
    close(left_out.mean[0], moments(rest, X[:1])[0][0], 1e-2)


def test_new_runs_keep_the_fit_unless_they_rule_it_out():
    X, Y = explosive()
    model = fit_model(AutoGP(X[:36], Y[:36]))
    more = model.condition_on_observations(X[36:], Y[36:])
    assert more.candidates == model.candidates == pickle.loads(pickle.dumps(model)).candidates
    assert (moments(more, X[36:])[1] < moments(model, X[36:])[1]).any()
    assert "log" in model.candidates["link"]
    assert "log" not in model.condition_on_observations(X[36:], -Y[36:]).candidates["link"]


def test_a_fantasy_is_the_model_with_those_runs():
    X, Y = data(30)
    plain = [candidate(noise="known")]
    model = mixture(X[:28], Y[:28] - 1, plain, Yvar=0.01 + 0 * Y[:28], num_particles=1)
    Z = rand(4, 2, seed=1)
    new = X[28:], Y[28:], 0.02 + 0 * Y[28:]
    fantasy = model.condition_on_observations(*(each[None] for each in new))
    for one, other in zip(
        moments(fantasy, Z), moments(model.condition_on_observations(*new), Z), strict=True
    ):
        close(one[0], other, 1e-6)


def test_criteria_have_the_right_gradients():
    X, Y = explosive(20)
    model, Z = AutoGP(X, Y, threshold=5.0, num_particles=4), rand(2, 2, 2, seed=1)
    for criterion in (
        SUR(model, 5.0, box(), num_points=32),
        IMSE(model, box(), num_points=32),
        qNegIntegratedPosteriorVariance(model, rand(8, 2)),
        qLogNoisyExpectedImprovement(model, X[:3], prune_baseline=False),
    ):
        assert torch.autograd.gradcheck(criterion, Z.requires_grad_(), atol=1e-4, rtol=1e-2)


def test_imse_weighs_each_particle_in_the_users_units():
    model, targets, x = (
        AutoGP(*explosive(), num_particles=3),
        rand(16, 2, seed=1),
        rand(1, 2, seed=2),
    )
    belief = model.belief()
    at, run = belief.at(targets), belief.at(x)
    fall = belief.covariance(at, run)[..., 0] ** 2 / (run.variance + belief.noise(run))
    slope = (belief.links.inverse(at.mean + 1e-6) - belief.links.inverse(at.mean - 1e-6)) / 2e-6
    expected = belief.weights @ (slope**2 * fall).mean(-1)
    close(IMSE(model, integration_points=targets).value(x)[0], expected, 1e-6)


def test_bad_arguments_are_refused():
    X, Y = data(6)
    with pytest.raises(ValueError, match=r"row 6 of train_Y is .* and row 0"):
        AutoGP(X.repeat(2, 1), torch.cat([Y, Y + 1]), deterministic=True)
    with pytest.raises(ValueError, match="not all zero"):
        AutoGP(X, Y, Y**2, deterministic=True)
    with pytest.raises(TypeError, match="deterministic must be True or False"):
        AutoGP(X, Y, deterministic="yes")
    with pytest.raises(UnsupportedError, match="one set of data"):
        AutoGP(X[None], Y[None], threshold=LEVEL)


def test_labels_of_minus_one_give_the_same_chances_as_zeros():
    X, Y = data(30)
    zeros, signs = (AutoGP(X, (Y > LEVEL) * (1 - low) + low + 0 * Y) for low in (0, -1))
    close(signs.success_probability(X), zeros.success_probability(X), 1e-3)


def test_the_noise_of_a_new_run_grows_along_an_input_as_the_runs_did():
    X, Z = line(300), line(3, 0.1, 0.9)
    model = fit_model(AutoGP(X, (5 * X).cos() + 0.05 * (3 * X).exp() * randn(300, 1)))
    close(noise_at(model, Z).sqrt() / (0.05 * (3 * Z[:, 0]).exp()), [1.0] * 3, 0.25)


def test_a_categorys_values_are_as_far_apart_as_the_ends_of_a_range():
    X, Y = data(9, 4)
    outputs = replace(AutoGP(X, Y).observed, sources=(0, 1, 1, 1))
    candidate = Candidate("Matérn 5/2", "as given", "identity", "constant")
    lengthscales = priors_of([candidate], outputs).centre[0, :4].exp()
    ends = tensor([[1.0, 0, 0, 0], [0, 1, -1, 0]])
    close((ends / lengthscales).norm(dim=-1), [2**0.5] * 2)


def test_each_labels_posterior_has_the_moments_that_propagation_asks_for():
    """With one particle: further ones borrow their parent's sites."""
    X, Y = data(30, noise=0.5)
    belief = fit_model(AutoGP(X, (Y > LEVEL).to(Y), guess=0.0, num_particles=1)).belief()
    rest, now = belief.left_out(), belief.at(X)
    t = torch.special.ndtri(line(2001)[1::2]).unsqueeze(-1)
    f = rest.mean + rest.variance.sqrt() * t
    weights = torch.special.log_ndtr((Y[:, 0] - LEVEL).sign() * f).softmax(0)
    mean = (weights * f).sum(0)
    close(now.mean, mean, 0.03)
    close(now.variance, (weights * (f - mean).square()).sum(0), 0.03)
