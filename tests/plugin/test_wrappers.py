"""Our criteria in BoTorch's wrappers and optimisers, and our models under its criteria."""

from functools import partial

import pytest
import torch
from botorch import acquisition as theirs
from botorch.acquisition.penalized import L2Penalty, PenalizedAcquisitionFunction
from botorch.acquisition.prior_guided import PriorGuidedAcquisitionFunction
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from botorch.generation import MaxPosteriorSampling, gen
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_cyclic
from botorch.optim.optimize import optimize_acqf_list
from botorch.sampling import IIDNormalSampler, ListSampler, SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import PeriodicKernel

from botorch_levelset import fit_model
from botorch_levelset.acquisition import IMSE, MCU, SUR, GammaStabilized, tMSE
from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.kernels import ProductMaternKernel
from botorch_levelset.models import (
    AutoGP,
    BinomialGP,
    FullyBayesianGP,
    GammaGP,
    KrigingGP,
    PoissonGP,
    StochasticKrigingGP,
)
from botorch_levelset.search.climb import climbed
from tests.helpers import BUILDERS, box, close, criterion, data, moments, rand, randn, tensor

SEARCH = {"num_restarts": 2, "raw_samples": 64, "options": {"maxiter": 15}}
MODELS = {
    **BUILDERS,
    "mixture": lambda X, Y: AutoGP(X, Y.exp(), threshold=3.0),
    "particles": lambda X, Y: FullyBayesianGP(X, Y, noise="constant", num_particles=16),
}


@pytest.fixture(params=[SUR, IMSE, tMSE, MCU, "gamma"])
def acqf(request):
    model = KrigingGP(*data())
    if request.param == "gamma":
        return GammaStabilized(criterion(IMSE, model), box())
    return criterion(request.param, model)


def test_fixed_features_pass_pending_runs_on(acqf):
    fixed = theirs.FixedFeatureAcquisitionFunction(acqf, 2, [1], tensor([0.4]))
    X, height = optimize_acqf(fixed, box(1), q=2, **SEARCH)
    assert height > fixed(rand(20, 2, 1)).median()
    fixed.X_pending, Z = X, rand(5, 1, 2)
    assigned = acqf(Z)
    acqf.set_X_pending(torch.cat([X, 0 * X + 0.4], dim=-1))
    assert assigned.equal(acqf(Z))
    acqf.X_pending = None
    assert not assigned.equal(acqf(Z))


def test_a_penalty_and_a_prior_draw_the_choice(acqf):
    centre = tensor([0.3, 0.9])

    class LogPrior(torch.nn.Module):
        def forward(self, X):
            return -2e3 * (X - centre).square().sum(-1)

    for wrapped in (
        PenalizedAcquisitionFunction(acqf, L2Penalty(centre), 2e3),
        PriorGuidedAcquisitionFunction(acqf, LogPrior(), log=True),
    ):
        assert (optimize_acqf(wrapped, box(), q=1, **SEARCH)[0] - centre).norm() < 0.1


@pytest.mark.filterwarnings("ignore:If using a 2-dim")  # BoTorch, of its own call
def test_cyclic_and_list_optimisers(acqf):
    X, _ = optimize_acqf_cyclic(acqf, box(), q=2, cyclic_options={"maxiter": 2}, **SEARCH)
    Z, _ = optimize_acqf_list([acqf, acqf], box(), **SEARCH)
    assert min(torch.pdist(X), torch.pdist(Z)) > 0.01


def test_nonlinear_constraints(acqf):
    starts, in_circle = 0.3 * rand(2, 1, 2), [(lambda x: 0.25 - x.square().sum(), True)]
    X, height = optimize_acqf(
        *(acqf, box(), 1, 2),
        nonlinear_inequality_constraints=in_circle,
        batch_initial_conditions=starts,
        options={"batch_limit": 1, "maxiter": 20},
    )
    assert X.norm() <= 0.5 + 1e-6
    assert height >= acqf(starts).max()


def test_a_climb_has_one_tolerance_with_either_optimiser(monkeypatch):
    def climb(tolerance):
        return climbed(lambda U: -(U - 0.3).pow(4).sum((1, 2)), rand(3, 1, 2), 50, tolerance)

    rough, fine = climb(1e-3), climb(1e-9)
    assert (rough - 0.3).abs().max() > 2 * (fine - 0.3).abs().max()
    monkeypatch.setattr(gen, "get_reasons_against_fast_path", lambda **_: ["a newer SciPy"])
    close(climb(1e-3), rough, 1e-6)


@pytest.mark.parametrize("name", ["t process", "mixture", "particles"])
def test_botorchs_criteria_and_samplers(name):
    (X, Y), Z = data(), rand(3, 1, 2, seed=1).requires_grad_()
    model = MODELS[name](X, Y)
    draws = IIDNormalSampler(torch.Size([4000]), seed=0)(model.posterior(Z))
    sampler = SobolQMCNormalSampler(torch.Size([1024]), seed=0)
    close(theirs.qSimpleRegret(model, sampler)(Z), draws.mean(0).flatten(), 0.03)
    criteria = [
        theirs.LogExpectedImprovement(model, 1.0),
        theirs.UpperConfidenceBound(model, 2.0),
        theirs.qLogNoisyExpectedImprovement(model, X),
        theirs.qUpperConfidenceBound(model, 2.0),
        PathwiseThompsonSampling(model),
    ]
    if name != "particles":
        criteria.append(theirs.qNegIntegratedPosteriorVariance(model, rand(6, 2)))
    for each in criteria:
        (slopes,) = torch.autograd.grad(each(Z).sum(), Z)
        assert slopes.isfinite().all()
        assert slopes.any()
    assert (
        moments(model, MaxPosteriorSampling(model)(X, 2))[0] > moments(model, X)[0].mean()
    ).all()


@pytest.mark.parametrize("name", ["kriging", "t process", "mixture", "particles"])
def test_means_and_variances_need_no_joint_covariance(name, monkeypatch):
    model, Z = MODELS[name](*data()), rand(5, 2, seed=1)
    diagonal = model.posterior(Z).distribution.covariance_matrix.diagonal()
    monkeypatch.setattr(SiteBelief, "covariance", lambda *_: pytest.fail("It is computed."))
    close(model.posterior(Z).variance[:, 0], diagonal)


def with_gradients(X, Y):
    X = X[:6].repeat(3, 1)
    return StochasticKrigingGP(X, X.sum(-1, True) + 0.1 * randn(18, 1), 1 + randn(18, 2, seed=1))


@pytest.mark.parametrize("name", [*MODELS, "product", "gradients"])
def test_paths_have_the_posteriors_moments(name):
    """In six inputs, most of the variance is left to the Fourier features."""
    more = {
        "product": lambda X, Y: KrigingGP(X, Y, covar_module=ProductMaternKernel(1.5).to(X)),
        "gradients": with_gradients,
    }
    d = 6 if name in ("kriging", "product") else 2
    model = (MODELS | more)[name](*data(12, d))
    Z = 1.4 * rand(4, d, seed=1) - 0.2
    Z[1] = Z[0] + 0.1
    paths, posterior = draw_matheron_paths(model, torch.Size([3000])), model.posterior(Z)
    draws, std = paths(Z), posterior.variance[:, 0].sqrt()
    assert ((draws.mean(0) - posterior.mean[:, 0]).abs() < 0.08 * std).all()
    gaps = (draws.T.cov() - posterior.distribution.covariance_matrix) / std.outer(std)
    assert gaps.abs().max() < (0.4 if name in ("mixture", "particles") else 0.15)
    close(paths(Z[2:3]), draws[:, 2:3], 1e-6)


def test_paths_broadcast_and_have_gradients():
    paths = draw_matheron_paths(KrigingGP(*data()), torch.Size([3, 2]))
    Z = rand(3, 2, 4, 2)
    close(paths(Z)[2, 1], paths(Z[2, 1])[2, 1])
    assert torch.autograd.gradcheck(paths, Z[0, 0].requires_grad_(), atol=1e-4)
    with pytest.raises(UnsupportedError, match="RBF or Matérn"):
        draw_matheron_paths(KrigingGP(*data(), covar_module=PeriodicKernel()), torch.Size([1]))


def test_noise_from_a_list_has_botorchs_meaning():
    (X, Y), Z = data(), rand(2, 2, seed=1)
    ours = fit_model(KrigingGP(X, 30 * Y, 9 + 0 * Y, trend="zero"))
    stock = SingleTaskGP(X, 30 * Y, 9 + 0 * Y, covar_module=ours.covar_module)
    stock.mean_module.constant.data.zero_()
    stock.input_transform = ours.input_transform
    models, noise = ModelListGP(ours, stock, ours), tensor([[0.3] * 3, [0.02] * 3])
    fantasy = models.fantasize(Z, SobolQMCNormalSampler(torch.Size([2])), noise)
    variances = fantasy.posterior(Z).variance
    close(variances[..., 0], variances[..., 1], 1e-6)
    noisy = ModelListGP(stock, ours).posterior(Z, observation_noise=noise[:, :2]).variance
    close(noisy[:, 1], noisy[:, 0], 1e-6)
    # A call of the model itself is in the user's units.
    close(moments(ours, Z, observation_noise=noise[:, :1])[1] - moments(ours, Z)[1], noise[:, 0])


@pytest.mark.parametrize("kind", [PoissonGP, GammaGP, partial(BinomialGP, trials=40)])
def test_fantasies_of_counts_average_to_the_present(kind):
    (X, Y), x = data(10), tensor([[0.5, 0.5]])
    model = kind(X, (4 * Y + 8).round())
    mean, variance = moments(model, x)
    means, variances = moments(model.fantasize(x, SobolQMCNormalSampler(torch.Size([128]), 0)), x)
    assert (means.mean() - mean).abs() < 0.2 * variance.sqrt()
    close(means.var() + variances.mean(0), variance, 0.25)
    assert variances.mean() < 0.95 * variance


@pytest.mark.parametrize("name", [*BUILDERS, "mixture"])
def test_a_fantasy_of_no_points(name):
    model, Z = MODELS[name](*data()), rand(3, 2, seed=1)
    sampler = ListSampler(*[SobolQMCNormalSampler(torch.Size([4])) for _ in range(2)])
    mask = tensor([[1, 0]]).bool()
    fantasy = ModelListGP(model, model).fantasize(Z[:1], sampler, evaluation_mask=mask)
    posterior = fantasy.posterior(Z)
    close(posterior.mean[..., 1], moments(model, Z)[0].expand(4, -1), 1e-5)
    assert posterior.mean[:, 0, 0].std() > 0
