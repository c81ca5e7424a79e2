import pytest
import torch
from scipy import stats

from botorch_levelset.kernels.slopes import Slopes
from botorch_levelset.models import KrigingGP, MonotoneGP, MonotoneProbitGP
from botorch_levelset.models.parts.virtual import slopes_of_basis
from tests.helpers import close, rand, randn, tensor


def twins(trend, scale=1.0):
    """A monotone model, and the same with no constraint. The inputs range over 2-6 and 1-4."""
    X = tensor([[2, 1], [6, 2], [3, 4], [4.5, 3], [3, 4], [6, 2], [3, 4]])
    Y = scale * (0.2 * X[:, :1] - 0.1 * X[:, 1:] + 0.5 * randn(7, 1))
    options = {"trend": trend, "outcome_transform": None}
    models = MonotoneGP(X, Y, {0: 1, 1: -1}, **options), KrigingGP(X, Y, **options)
    for model in models:
        model.covar_module.base_kernel.lengthscale = tensor([0.7, 0.9])
        model.covar_module.outputscale = tensor(0.3 * scale**2)
        model.likelihood.noise = tensor(0.2 * scale**2)
    return models


@torch.no_grad()
def signed_slopes(model, slopes):
    """The mean and covariance of central differences along the wanted directions."""
    steps = 1e-3 * tensor([[1, 0], [0, -1]])[slopes.axes]
    U = torch.cat([slopes.points + steps, slopes.points - steps])
    posterior, identity = (
        model.posterior(tensor([2, 1]) + tensor([4, 3]) * U),
        torch.eye(len(steps)),
    )
    D = torch.cat([identity, -identity], -1).to(U) / 2e-3
    return D @ posterior.mean[:, 0], D @ posterior.covariance_matrix @ D.T


def test_the_slopes_of_a_trend_are_in_the_transformed_inputs():
    model = twins(lambda X: torch.stack([X[..., 0] ** 2, X.prod(-1)], -1))[0]
    slopes = Slopes.every(tensor([[0.25, 0.5]]))  # at (3, 2.5)
    expected = [[4 * 2 * 3, 4 * 2.5], [0, 3 * 3]]
    close(slopes_of_basis(model.site_prior(frozen=True), slopes), expected)


@pytest.mark.parametrize("axis", [0, 1])
def test_one_virtual_sign_multiplies_a_monotone_models_evidence_by_its_chance(axis):
    model, free = twins("linear")
    model._memo["virtual"] = virtual = Slopes(tensor([[0.3, 0.1]]), tensor([axis]).long())
    mean, variance = signed_slopes(free, virtual)
    chance = stats.norm.cdf(mean.item() / variance.item() ** 0.5)
    close((model.log_evidence() - free.log_evidence()).exp(), chance, 1e-4)


def test_one_label_and_a_virtual_sign_at_the_same_input_are_independent_for_a_monotone_classifier():
    x = tensor([[0.3]])
    model = MonotoneProbitGP(x, 0 * x, {0: -1}, input_transform=None)
    model.mean_module.constant, model._memo["virtual"] = tensor(0.9), Slopes.every(x)
    close(model.log_evidence().exp(), stats.norm.sf(0.9 / (1 + 4) ** 0.5) / 2, 1e-4)


@pytest.mark.parametrize("scale", [1.0, 0.003])
def test_the_worst_violations_are_taken_but_not_those_that_go_with_a_worse_one(scale):
    (model, free), candidates = twins("linear", scale), Slopes.every(3 * rand(40, 2) - 1)
    mean, covariance = signed_slopes(free, candidates)
    std = covariance.diagonal().sqrt()
    z, correlation = mean / std, covariance / std.outer(std)
    ranked = [i for i in z.argsort().tolist() if z[i] < 0.8]
    kept = [i for n, i in enumerate(ranked) if (correlation[i, ranked[:n]] < 0.7).all()]
    assert 5 < len(kept) < len(ranked) < 80
    prior, none = model.site_prior(frozen=True), candidates[candidates.axes < 0]
    found = model._violations(prior, none, free.belief().solution, candidates)
    assert found.points.equal(candidates.points[kept])
    assert found.axes.equal(candidates.axes[kept])
