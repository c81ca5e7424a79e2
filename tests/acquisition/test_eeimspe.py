import functools

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf
from scipy.stats import norm

from botorch_levelset import fit_model
from botorch_levelset.acquisition import EEIMSPE, EIGF, ESLOO, HSGPIMSE, IMSE, MSE
from botorch_levelset.integration import Box
from botorch_levelset.models import FullyBayesianGP, KrigingGP
from tests import helpers
from tests.belief.by_hand import Holder, Stated, conditioned
from tests.helpers import CRITERIA, LEVEL, box, close, criterion, data, rand, randn, tensor

RAW = {"input_transform": None, "outcome_transform": None}


@functools.cache
def _model(device):
    X, Y = data(13, noise=0.2)
    first = fit_model(FullyBayesianGP(X[:12], Y[:12], num_particles=8, ess_threshold=0, **RAW))
    return fit_model(first.condition_on_observations(X[:1], Y[:1] + 0.1))


@pytest.fixture
def model():
    return _model(helpers.DEVICE)


def literal(model, Z, new):
    """``C1 - C2`` of (9) and (10) at each ``z``, by 4,000 inner draws, once ``new`` is in."""
    target, belief = model._target(), model.belief()
    theta = target.hyperparameters(model._particles.positions)
    v = target.log_noise(theta, model._particles.positions)
    points, X = belief.at(new), torch.cat([model.data.X, new])
    y = torch.cat([model.data.Y[:, 0], belief.weights @ points.mean])
    C1 = C2 = 0

    def k(A, B, i, prefix=""):
        scale = theta[prefix + "lengthscale"][i]
        return (
            theta[prefix + "outputscale"][i] * (torch.cdist(A / scale, B / scale) ** 2 / -2).exp()
        )

    for i, w in enumerate(belief.weights):
        sites, level = target.inputs, theta["noise_mean"][i]
        K_v, at = k(sites, sites, i, "noise_"), torch.cat([new, Z])
        to_v = torch.linalg.solve(K_v + 1e-6 * K_v.diag().diag(), k(sites, at, i, "noise_")).T
        explained = (to_v * k(at, sites, i, "noise_")).sum(-1)
        spread = (1 + 1e-6) * theta["noise_outputscale"][i] - explained
        # The first is the particle's own normal score, for the noise of the new runs.
        score = norm.ppf((0.5 + i * (5**0.5 - 1) / 2) % 1)
        scores = torch.cat([tensor([[score]]), randn(4000, 1, seed=i)])
        log_noise = level + to_v @ (v[i] - level) + spread.clamp_min(0).sqrt() * scores
        own, draws = log_noise[0, : len(new)], log_noise[1:, len(new) :]
        noise = torch.cat([v[i][model.data.replicates.site], own]).exp()
        gain = torch.linalg.solve(k(X, X, i) + noise.diag(), k(X, Z, i)).T
        variance = theta["outputscale"][i] - (gain * k(Z, X, i)).sum(-1)
        C1 = C1 + w * (variance + draws.exp().mean(0) + (gain @ y) ** 2)
        C2 = C2 + w * gain @ y
    return C1 - C2**2


def test_it_is_the_fall_of_the_papers_sum(model):
    Z, new, weights = rand(30, 2, seed=1), rand(3, 2, seed=2), rand(30, seed=3)
    assert model.belief().weights.std() > 0.005
    totals = [literal(model, Z, new[:q]) @ weights / weights.sum() for q in range(4)]
    acqf = EEIMSPE(model, integration_points=Z, weights=weights)
    close(acqf.value(new[:1])[0], totals[0] - totals[1], 1e-5)
    close(acqf.value(new)[0], totals[0] - totals[3], 1e-5)
    acqf.set_X_pending(new[:2])
    close(acqf.value(new[2:])[0], totals[2] - totals[3], 1e-5)
    variance = model.posterior(Z, observation_noise=True).variance[:, 0]
    close(variance, literal(model, Z, new[:0]), 0.05)


def test_with_one_particle_it_is_imse():
    X = rand(5, 2, 2, seed=1)
    single = FullyBayesianGP(*data(8), "constant", hyperparameters="median", num_particles=8)
    for model in (single, KrigingGP(*data())):
        close(EEIMSPE(model, box()).value(X), IMSE(model, box()).value(X))


def test_a_threshold_weighs_points_by_the_doubt_about_their_side(model):
    Z, X = rand(200, 2, seed=1), rand(30, 1, 2, seed=2)
    doubt = model.belief().log_doubt(Z, LEVEL).exp()
    by_hand = EEIMSPE(model, integration_points=Z, weights=doubt).value(X)
    close(EEIMSPE(model, integration_points=Z, threshold=LEVEL).value(X), by_hand)
    fine = EEIMSPE(model, integration_points=Box(box()).points(4096, 0), threshold=LEVEL)
    close(EEIMSPE(model, box(), threshold=LEVEL).value(X), fine.value(X), 0.1)


@pytest.mark.parametrize("sequential", [False, True])
def test_batches_by_gradient_search(model, sequential):
    acqf = EEIMSPE(model, box(), num_points=64)
    X, _ = optimize_acqf(acqf, box(), 3, 3, 64, {"maxiter": 30}, sequential=sequential)
    assert acqf(X) > acqf(rand(100, 3, 2, seed=1)).max()


@pytest.mark.parametrize("kind", [*CRITERIA, MSE, EIGF, EEIMSPE])
def test_every_criterion_has_gradients_with_particles(model, kind):
    pending = {"X_pending": rand(2, 2, seed=2)}
    acqf = (
        EEIMSPE(model, box(), **pending) if kind is EEIMSPE else criterion(kind, model, **pending)
    )
    assert torch.autograd.gradcheck(
        acqf, rand(2, 2, 2, seed=1).requires_grad_(), atol=1e-3, rtol=0.01
    )


@pytest.mark.parametrize("kind", [ESLOO, HSGPIMSE])
def test_criteria_for_a_single_gp_are_refused(model, kind):
    with pytest.raises(UnsupportedError, match="IMSE"):
        kind(model, box())


@pytest.mark.parametrize("threshold", [None, 0.4])
def test_it_is_the_fall_of_the_mixtures_variance_when_runs_return_its_mean(threshold):
    belief, X, Z, weights = Stated.of(), rand(4, 2), rand(6, 2, seed=1), rand(6, seed=2)
    options = {"integration_points": Z, "weights": weights, "X_pending": X[:2]}
    acqf, w = EEIMSPE(Holder(belief), threshold=threshold, **options), belief.weights
    if threshold is not None:
        above = w @ torch.special.ndtr((belief.mean(Z) - threshold) / belief.std(Z))
        weights = weights * above.minimum(1 - above)

    def variance(X):
        surprise = w @ belief.mean(X) - belief.mean(X)
        moves, covariance = conditioned(belief.between, X, surprise, belief.noise_at(X), Z)
        mean = belief.mean(Z) + moves
        total = w @ (covariance.diagonal(0, 1, 2) + mean.square()) - (w @ mean).square()
        return total @ weights / weights.sum()

    close(acqf.value(X[2:])[0], variance(X[:2]) - variance(X))
