"""Beliefs of BoTorch's own models."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import MixedSingleTaskGP, ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import ChainedInputTransform, Log10
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, RQKernel
from gpytorch.likelihoods import BernoulliLikelihood
from gpytorch.means import LinearMean
from linear_operator.operators import DiagLinearOperator

from botorch_levelset import LevelSet, belief_of
from botorch_levelset.acquisition import IMSE, tMSE
from botorch_levelset.belief.posterior import PosteriorBelief
from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.belief.stock import PROBES, _agrees, _probes
from tests.belief.by_hand import kriging
from tests.helpers import CRITERIA, box, close, criterion, data, rand, tensor

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")


def variational(X, Y):
    model = SingleTaskVariationalGP(
        X, Y, input_transform=Normalize(2), outcome_transform=Standardize(1)
    )
    model.posterior(X)  # GPyTorch initialises the variational distribution on the first call.
    return model


def saas(X, Y):
    return EnsembleMapSaasSingleTaskGP(X, Y, num_taus=3, input_transform=Normalize(2))


FAST = {
    "plain": SingleTaskGP,
    "normalised": lambda X, Y: SingleTaskGP(X, Y, input_transform=Normalize(2)),
    "raw": lambda X, Y: SingleTaskGP(X, Y, outcome_transform=None),
    "known noise": lambda X, Y: SingleTaskGP(X, Y, 0.1 + rand(len(X), 1)),
    "warped": lambda X, Y: SingleTaskGP(X, Y, input_transform=Warp(2, [0], bounds=3 * box())),
    "chained": lambda X, Y: SingleTaskGP(
        X, Y, input_transform=ChainedInputTransform(log=Log10([0]), unit=Normalize(2))
    ),
    "own modules": lambda X, Y: SingleTaskGP(
        X, Y, covar_module=RQKernel() + MaternKernel(0.5), mean_module=LinearMean(2)
    ),
    "mixed": lambda X, Y: MixedSingleTaskGP(X, Y, cat_dims=[1]),
    "list of one": lambda X, Y: ModelListGP(SingleTaskGP(X, Y)),
}
GENERAL = {"variational": variational, "saas": saas}


@pytest.fixture(params=[*FAST, *GENERAL])
def name(request):
    return request.param


def build(name):
    X, Y = data()
    return {**FAST, **GENERAL}[name](1 + torch.cat([X, X[:3]]), 50 + 7 * torch.cat([Y, Y[3:6]]))


def test_belief_is_the_posterior(name):
    model, Z = build(name), 1 + rand(7, 2, seed=1)
    belief = belief_of(model)
    assert type(belief) is (SiteBelief if name in FAST else PosteriorBelief)
    latent, noisy = (model.posterior(Z, observation_noise=flag) for flag in (False, True))
    points, a, b = belief.at(Z), belief.at(Z[:3]), belief.at(Z[3:])
    close(points.mean, latent.mean[..., 0])
    close(points.variance, latent.variance[..., 0])
    close(belief.covariance(a, b), latent.covariance_matrix[..., :3, 3:])
    close(belief.noise(points), (noisy.variance - latent.variance)[..., 0])
    close(belief.train_X[:20], 1 + data()[0])


@pytest.mark.parametrize("name", ["warped", *GENERAL])
@pytest.mark.parametrize("kind", CRITERIA)
def test_every_criterion_has_gradients(name, kind):
    pending = 1 + rand(1, 2, seed=2)
    acqf = criterion(kind, build(name), 55.0, 1 + box(), X_pending=pending)
    assert torch.autograd.gradcheck(acqf, (1 + rand(2, 2, 2, seed=1)).requires_grad_(), atol=1e-4)


def test_an_ensemble_is_averaged_over_its_members():
    model, Z = build("saas"), 1 + rand(6, 2, seed=1)
    posterior = model.posterior(Z, observation_noise=False)
    z = (posterior.mean - 55) / posterior.variance.sqrt()
    close(LevelSet(model, 55).probability(Z), torch.special.ndtr(z).mean(0)[:, 0])
    noisy = model.posterior(Z, observation_noise=True).variance[:, :1, 0]
    expected = (posterior.covariance_matrix[:, 0, 1:] ** 2 / noisy).mean()
    close(IMSE(model, integration_points=Z[1:]).value(Z[:1])[0], expected)


def test_a_belief_is_a_snapshot(name):
    model, Z = build(name), 1 + rand(4, 2, seed=1)
    belief = belief_of(model)
    before = belief.at(Z).mean
    for parameter in model.parameters():
        parameter.data.add_(0.3)
    close(belief.at(Z).mean, before, 1e-12)


def test_a_model_is_never_put_in_train_mode(name, monkeypatch):
    """BoTorch's fully Bayesian models discard their samples there."""
    model, modes = build(name).eval(), []
    model.posterior(1 + rand(3, 2))
    monkeypatch.setattr(type(model), "train", lambda self, mode=True: modes.append(mode) or self)
    belief_of(model)
    assert not any(modes)


def test_unusable_models_are_refused():
    X, Y = data()
    labels = SingleTaskVariationalGP(X, (Y > 0).to(X), likelihood=BernoulliLikelihood())
    for model, message in [
        (SingleTaskGP(X, Y.repeat(1, 2)), "one output"),
        (SingleTaskGP(X.expand(3, -1, -1), Y.expand(3, -1, -1)), "batched"),
        (SingleTaskGP(X, Y.exp(), outcome_transform=Log()), "Log"),
        (labels, "BernoulliLikelihood"),
    ]:
        with pytest.raises(UnsupportedError, match=message):
            tMSE(model, tensor(0.0))


def test_the_fast_path_takes_a_prior_mean_and_replicates_with_known_noise():
    (X, Y), Z = data(6), rand(3, 2, seed=1)
    model = SingleTaskGP(X[[0, 1, 2, 3, 1, 1]], 5 + 3 * Y, 0.1 + rand(6, 1))
    model.mean_module.constant = 0.4
    belief, posterior = belief_of(model), model.posterior(Z, observation_noise=True)
    points = belief.at(Z)
    assert type(belief) is SiteBelief
    close(points.mean, posterior.mean[:, 0])
    close(points.variance + belief.noise(points), posterior.variance[:, 0])


def test_the_probes_are_runs_from_all_over_the_design_and_points_between_them():
    belief = kriging(n=10)[0]
    probes = _probes(belief)
    close(probes[:PROBES], belief.train_X[[0, 3, 6, 9]])
    assert len(probes.unique(dim=0)) == 2 * PROBES


@pytest.mark.parametrize("share", [0.95, -1.05])
def test_the_fast_path_must_agree_to_half_of_the_digits(share):
    near, size, digits = kriging()[0], 1.4 * 1.7**2, 2.0**-21
    outcomes = replace(near.prior.outcomes, offset=tensor([2.0**40]))
    far = replace(near, prior=replace(near.prior, outcomes=outcomes))

    def agrees(belief, in_mean=0.0, in_variance=0.0):
        def posterior(X, observation_noise):
            points = belief.at(X)
            variance = DiagLinearOperator(points.variance + 0.3 + share * in_variance)
            return GPyTorchPosterior(MultivariateNormal(points.mean + share * in_mean, variance))

        return _agrees(belief, SimpleNamespace(train_targets=tensor(0.0), posterior=posterior))

    assert agrees(near, in_mean=digits * size**0.5) == (abs(share) < 1)
    assert agrees(near, in_variance=digits * (size + 0.3)) == (abs(share) < 1)
    # A large mean may be off by eight of its own roundings, which are 2^-12 each.
    assert agrees(far, in_mean=6 * 2.0**-12)
    assert not agrees(far, in_mean=11 * 2.0**-12)
