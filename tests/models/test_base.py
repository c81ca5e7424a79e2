"""The contract with BoTorch, for every model."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement, qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import SumMarginalLogLikelihood
from scipy import stats

from botorch_levelset import fit_model
from botorch_levelset.models import HeteroskedasticGP, KrigingGP, LogEvidence, ProbitGP, StudentTGP
from tests.helpers import BUILDERS, MODELS, array, box, close, data, moments, rand, surface, tensor


@pytest.fixture(params=BUILDERS)
def kind(request):
    return BUILDERS[request.param]


def assert_same_posterior(first, second, tolerance=1e-7):
    Z = rand(7, 2, seed=5)
    for ours, theirs in zip(moments(first, Z), moments(second, Z), strict=True):
        close(ours, theirs, tolerance)


def placed_jointly(model):
    """Whether the members of a batch share virtual points, and so differ a little from singles."""
    return hasattr(model, "directions")


def test_fit_gpytorch_mll_finds_the_same_peak(kind):
    model = kind(*data())
    fit_gpytorch_mll(LogEvidence(model.likelihood, model))
    assert_same_posterior(model, fit_model(kind(*data())), 0.3 if placed_jointly(model) else 0.03)


def test_noisy_expected_improvement_finds_the_top(kind):
    X, Y = data(30)
    model = fit_model(kind(X, Y))
    acqf = qLogNoisyExpectedImprovement(model, X)
    point, height = optimize_acqf(acqf, box(), q=1, num_restarts=3, raw_samples=32)
    assert height > acqf(rand(20, 1, 2, seed=1)).max()
    assert isinstance(model, ProbitGP) or surface(point) > 2.7  # Labels do not show the top.


def test_each_fantasy_is_the_model_given_its_draw(kind):
    model, X, Z = kind(*data()), rand(3, 2, 2, seed=1), rand(4, 2, seed=2)
    fantasy = model.fantasize(X, SobolQMCNormalSampler(torch.Size([5]), seed=0))
    assert fantasy.batch_shape == (5, 3)
    single = model.condition_on_observations(X[1], fantasy.data.Y[4, 1, -2:])
    holds_noise = isinstance(model, HeteroskedasticGP)  # Real runs would update it.
    for batched, expected in zip(moments(fantasy, Z), moments(single, Z), strict=True):
        close(batched[4, 1], expected, 0.2 if placed_jointly(model) or holds_noise else 1e-5)


@pytest.mark.parametrize("kind", MODELS)
def test_gradients_pass_through_fantasies(kind):
    acqf = qNegIntegratedPosteriorVariance(kind(*data()), rand(8, 2, seed=1))
    X = rand(2, 1, 2, seed=2).requires_grad_()
    assert torch.autograd.gradcheck(acqf, X, eps=1e-5, atol=1e-5, rtol=1e-2)


def test_conditioning_equals_building_with_all_rows(kind):
    X, Y = data()
    X[-1] = X[0]
    early = fit_model(kind(X[:15], Y[:15]))
    whole = kind(X, Y)
    whole.load_state_dict(early.state_dict())
    assert_same_posterior(early.condition_on_observations(X[15:], Y[15:]), whole)
    assert len(early.train_targets) == len(whole.train_targets) - 5


def test_model_lists(kind):
    members = [kind(*data()), kind(*data(15, seed=1))]
    models, Z = ModelListGP(*members), rand(3, 2, seed=2)
    fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models, mll_cls=LogEvidence))
    assert members[0].log_posterior() > kind(*data()).log_posterior()
    close(models.posterior(Z).mean[:, 1], moments(members[1], Z)[0])
    fantasy = models.fantasize(Z, SobolQMCNormalSampler(torch.Size([4])))
    assert fantasy.posterior(Z).mean.shape == (4, 3, 2)
    Y = rand(3, 2, seed=3)
    joint = models.condition_on_observations([Z, Z], Y)
    alone = members[1].condition_on_observations(Z, Y[:, 1:])
    close(moments(joint.models[1], Z)[0].flatten(), moments(alone, Z)[0])


def test_copies_predict_alike(kind):
    model, fresh = fit_model(kind(*data())), kind(*data())
    moments(model, rand(2, 2)), moments(fresh, rand(2, 2))  # Fill the caches.
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_same_posterior(other, model)


def test_to_moves_data_and_parameters(kind):
    model, Z = fit_model(kind(*data())), rand(4, 2, seed=1)
    expected = moments(model, Z)[0]
    model.to(torch.float32)
    assert model.train_inputs[0].dtype == model.train_targets.dtype == torch.float32
    mean = moments(model, Z.float())[0]
    assert mean.dtype == torch.float32
    close(mean, expected, 1e-4)


def test_a_changed_hyperparameter_is_noticed_in_eval_mode(kind):
    model, other = kind(*data()).eval(), kind(*data())
    moments(model, rand(2, 2))
    for changed in (model, other):
        changed.covar_module.base_kernel.lengthscale = tensor(0.1)
    assert_same_posterior(model, other)


def test_batched_data_give_independent_models(kind):
    sets, Z = [data(seed=seed) for seed in range(3)], rand(4, 2, seed=9)
    batched = kind(*map(torch.stack, zip(*sets, strict=True)))
    tolerance = 0.2 if placed_jointly(batched) else 1e-5
    close(moments(batched, Z)[0][2], moments(kind(*sets[2]), Z)[0], tolerance)
    close(batched.log_posterior()[2], kind(*sets[2]).log_posterior(), tolerance)


def test_given_noise_is_in_the_users_units_unless_a_list_of_models_passes_it():
    (X, Y), Z, noise = data(5), rand(3, 2, seed=1), 0.1 + rand(3, 1, seed=2)
    model = KrigingGP(X, 3 * Y)
    latent = moments(model, Z)[1]
    close(moments(model, Z, observation_noise=noise)[1], latent + noise[:, 0])
    listed = moments(model, Z, observation_noise=noise, output_indices=[1])[1]
    close(listed, latent + (3 * Y).var() * noise[:, 0])


def test_the_prior_has_the_mean_and_each_term_of_a_trend_has_1e5_times_the_kernels_variance():
    X, Y = data(5)
    model = StudentTGP(X, Y)
    model.mean_module.constant = tensor(0.7)
    close(model.forward(X).mean, [0.7] * 5)
    model = KrigingGP(X, Y, trend=lambda X: 3 * X[..., :1], input_transform=None)
    model.covar_module.outputscale = tensor(2.7)
    added = model.forward(X).covariance_matrix - model.covar_module(X).to_dense()
    close(added, 2.7e5 * X[:, :1] * X[:, 0] / X[:, 0].square().mean())


def test_the_loss_is_minus_the_evidence_and_the_priors_for_each_distinct_input():
    X, Y = data(7)
    X[5:] = X[:2]
    model, total = KrigingGP(X, Y), 0
    for _, module, prior, closure, _ in model.named_priors():
        law = stats.lognorm(prior.scale.item(), scale=prior.loc.exp().item())
        total += law.logpdf(array(closure(module))).sum()
    close(model.compute_custom_loss(None), -(model.log_evidence() + total) / 5)


def test_new_targets_are_taken_as_standardised():
    (X, Y), targets = data(5), rand(5, seed=1)
    model = KrigingGP(X, 3 * Y)
    model.set_train_data(targets=targets)
    close(model.data.Y[:, 0], 3 * (Y.mean() + Y.std() * targets))
