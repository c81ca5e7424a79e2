import copy
import math
import pickle
import sys

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement, qSimpleRegret
from botorch.exceptions import SamplingWarning, UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from torch.distributions import (
    ExpTransform,
    Gamma,
    InverseGamma,
    MultivariateNormal,
    Normal,
    Poisson,
    TransformedDistribution,
    Uniform,
)

from botorch_levelset import LevelSet, fit_model
from botorch_levelset.inference import smc
from botorch_levelset.models import FullyBayesianGP, LogEvidence
from tests.helpers import box, close, data, line, moments, noise_at, rand, randn, tensor

RAW = {"input_transform": None, "outcome_transform": None}
FEW = {"num_particles": 16}


def wave(n=12):
    X = torch.cat([line(n - 2), line(2)])
    return X, torch.sin(5 * X) + (0.1 + 0.4 * X) * randn(n, 1)


@pytest.fixture(scope="module")
def sampled():
    return {}


@pytest.fixture
def uneven(sampled, device):
    """A model whose particles have unequal weights."""
    if device not in sampled:
        X, Y = wave()
        model = fit_model(FullyBayesianGP(X, Y, ess_threshold=0, **FEW))
        sampled[device] = fit_model(model.condition_on_observations(X[4:5] + 0.05, Y[4:5] - 0.3))
    return copy.deepcopy(sampled[device])


@pytest.mark.parametrize("noise", ["latent", "constant"])
@pytest.mark.parametrize("kernel", ["rbf", "matern32", "matern52"])
def test_the_density_is_that_of_all_rows_and_has_the_right_gradient(kernel, noise):
    X, Y = data(8)
    X[5:] = X[:3]
    model = FullyBayesianGP(X, Y, noise, kernel, **RAW)
    target = model._target()
    positions = target.draw(3).requires_grad_()
    theta, expected = target.hyperparameters(positions), []
    for i in range(3):
        k, v = model.covar_module.__class__(ard_num_dims=2).to(X), theta["noise_mean"][i].expand(5)
        k.nu = getattr(model.covar_module, "nu", None)
        total = sum(prior.log_prob(theta[name][i]).sum() for name, prior in model.priors.items())
        total += positions[i, 1 : target.hyper_count].sum()  # the Jacobian of the logs
        if noise == "latent":
            k.lengthscale, z = theta["noise_lengthscale"][i].detach(), positions[i, -5:]
            K = theta["noise_outputscale"][i] * k(X[:5]).add_jitter(1e-6).to_dense()
            v, total = v + torch.linalg.cholesky(K) @ z, total - z @ z / 2
        k.lengthscale = theta["lengthscale"][i].detach()
        K = theta["outputscale"][i] * k(X).to_dense() + torch.cat([v, v[:3]]).exp().diag()
        expected.append(total + MultivariateNormal(0 * Y[:, 0], K).log_prob(Y[:, 0]))
    close(target.log_density(positions, target.sites()), torch.stack(expected), 1e-5)
    tempered = target.sites(4, 0.3)
    assert torch.autograd.gradcheck(lambda x: target.log_density(x, tempered), positions, atol=1e-3)


@pytest.mark.parametrize("way", ["at once", "one by one", "nuts"])
def test_the_posterior_is_that_of_importance_sampling_from_the_prior(way):
    (X, Y), Z = wave(8), line(7, 0.05, 0.95)
    noise, options = (
        ("constant", {"sampler": "nuts", "chain": (50, 128)}) if way == "nuts" else ("latent", {})
    )
    exact = FullyBayesianGP(X, Y, noise, **RAW)
    target = exact._target()
    draws = smc.Particles.equal(target.draw(20_000))
    before, after = (target.log_density(draws.positions, target.sites(0, p)) for p in (0, 1))
    exact._particles = smc.Particles(draws.positions, (after - before).softmax(0), rows=8)
    options["num_particles"] = 128
    first = 4 if way == "one by one" else 8
    model = fit_model(FullyBayesianGP(X[:first], Y[:first], noise, **RAW, **options))
    for n in range(first + 1, 9):
        model = fit_model(FullyBayesianGP(X[:n], Y[:n], **RAW, **options), warm_start=model)
    (mean, variance), (true_mean, true_variance) = moments(model, Z), moments(exact, Z)
    assert ((mean - true_mean).square() / true_variance).mean().sqrt() < 0.15
    assert ((variance / true_variance).sqrt() - 1).abs().max() < 0.25


def test_a_new_run_multiplies_each_weight_by_its_predictive_density():
    X, Y = wave()
    model = fit_model(FullyBayesianGP(X, Y, ess_threshold=0, **FEW))
    belief, x = model.belief(), X[3:4]  # At a site, each particle knows the noise.
    points = belief.at(x)
    y = belief.weights @ points.mean
    density = Normal(points.mean, (points.variance + belief.noise(points)).sqrt()).log_prob(y)
    after = model.condition_on_observations(x, y[None])
    close(after.belief().weights, density[:, 0].softmax(0), 0.02)
    assert after.diagnostics().rejuvenations == model.diagnostics().rejuvenations
    model.ess_threshold = 1.0
    after = model.condition_on_observations(x, y[None])
    assert after.diagnostics().rejuvenations == model.diagnostics().rejuvenations + 1
    assert after.belief().weights.std() == 0


def test_the_posterior_and_stock_criteria_honour_the_weights(uneven):
    Z, belief = line(3, -0.2, 0.5), uneven.belief()
    points, posterior = belief.at(Z), uneven.posterior(Z)
    assert belief.weights.max() > 2 * belief.weights.min()
    close(posterior.mean[:, 0], belief.weights @ points.mean)
    draws = SobolQMCNormalSampler(torch.Size([8192]), seed=0)(posterior)[..., 0]
    close(draws.T.cov(), posterior.covariance_matrix, 0.02)
    close(draws.quantile(0.1, dim=0), posterior.quantile(tensor(0.1))[:, 0], 0.02)
    close(qSimpleRegret(uneven)(Z[:, None]), posterior.mean[:, 0], 0.02)
    close(LevelSet(uneven, 0.5, box(1)).probability(Z), (draws > 0.5).double().mean(0), 0.02)
    grid = line(2000, -9, 9)[:, 0]
    close(posterior.density(grid)[:, 1].sum() * 18 / 1999, 1, 1e-3)
    X = rand(2, 2, 1).requires_grad_()
    assert torch.autograd.gradcheck(
        qLogNoisyExpectedImprovement(uneven, Z), X, atol=1e-3, rtol=0.01
    )
    with pytest.raises(UnsupportedError, match="EEIMSPE"):
        uneven.fantasize(Z, SobolQMCNormalSampler(torch.Size([2])))


def test_noise_that_grows_is_found_and_units_do_not_matter():
    X, Z = line(10).repeat(20, 1), line(2, 0.1, 0.9)
    Y = torch.sin(6 * X) + (0.1 + 0.9 * X) * randn(200, 1)
    model, scaled = FullyBayesianGP(X, Y, **FEW), FullyBayesianGP(64 * X, Y / 1024, **FEW)
    assert (noise_at(model, Z) / tensor([0.036, 0.83])).log().abs().max() < math.log(2)
    close(1024 * moments(scaled, 64 * Z)[0], moments(model, Z)[0], 1e-6)
    ours, theirs = model.diagnostics().quantiles, scaled.diagnostics().quantiles
    close(theirs["lengthscale"], 64 * ours["lengthscale"], 1e-6)
    close(theirs["noise_mean"], ours["noise_mean"] - math.log(2**20), 1e-6)


@pytest.mark.parametrize("noise", ["latent", "constant"])
def test_hyperparameters_held_at_their_median(noise):
    model = FullyBayesianGP(*wave(), noise, hyperparameters="median", **FEW, **RAW)
    belief, median = model.belief(), model.diagnostics().quantiles["lengthscale"][1]
    close(belief.prior.covariance.lengthscale.unique(), median)
    distinct = len(belief.noise(belief.at(line(1))).unique())
    assert distinct > 8 if noise == "latent" else distinct == 1


def test_the_noise_at_the_median_is_that_of_weighted_prior_draws():
    sites, size = line(4), tensor([[0.05], [0.1], [0.7], [2.0]])
    X, Y = sites.repeat(4, 1), size.repeat(4, 1) * randn(16, 1)
    model = FullyBayesianGP(X, Y, hyperparameters="median", num_particles=128, **RAW)
    median = {name: table[1] for name, table in model.diagnostics().quantiles.items()}

    def kernel(A, prefix=""):
        distances = torch.cdist(A, A) / median[prefix + "lengthscale"]
        return median[prefix + "outputscale"] * (-distances.square() / 2).exp()

    root = torch.linalg.cholesky(kernel(sites, "noise_") + 1e-6 * torch.eye(4).to(X))
    v = median["noise_mean"] + randn(20_000, 4, seed=1) @ root.T
    outputs = MultivariateNormal(0 * Y[:, 0], kernel(X) + v.exp().repeat(1, 4).diag_embed())
    weights = outputs.log_prob(Y[:, 0]).softmax(0)
    assert weights.square().sum() < 1 / 100
    mean, belief = weights @ v, model.belief()
    ours = belief.noise(belief.at(sites)).log()
    assert mean[-1] - mean[0] > 2
    assert (belief.weights @ ours - mean).abs().max() < 0.25
    close(ours.std(0), (weights @ (v - mean).square()).sqrt(), 0.3)


def test_the_spacing_gives_lengthscales_a_prior_mean_of_ten_steps():
    X, Y = data(8)
    X = X * tensor([3.0, 200.0])
    model = FullyBayesianGP(X, Y, spacing=[0.01, 5], **FEW)
    for name in ("lengthscale", "noise_lengthscale"):
        close(model.priors[name].mean * (X.amax(0) - X.amin(0)), [0.1, 50.0])
        close(model.priors[name].concentration, [2.0, 2.0])
    with pytest.raises(ValueError, match="one positive number or 2"):
        FullyBayesianGP(X, Y, spacing=[1, 2, 3])


def test_copies_keep_the_particles_and_other_rows_do_not(uneven):
    X, Y, Z = uneven.data.X, uneven.data.Y, line(5)
    loaded, fewer = FullyBayesianGP(X, Y, **FEW), FullyBayesianGP(X[1:], Y[1:], **FEW)
    for model in (loaded, fewer):
        model.load_state_dict(uneven.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(uneven))):
        assert torch.equal(moments(other, Z)[0], moments(uneven, Z)[0])
    fit_gpytorch_mll(LogEvidence(fewer.likelihood, fewer))
    assert fewer._particles.rows == len(X) - 1
    close(moments(copy.deepcopy(uneven).float(), Z.float())[0], moments(uneven, Z)[0], 1e-4)


def test_a_wild_run_and_a_broken_particle_leave_a_healthy_sample(uneven):
    uneven.ess_threshold = 0.8
    uneven._particles.positions[0, 2], uneven._particles.positions[1, 0] = math.nan, 1e3
    x = line(1, 0.35, 0.35)
    mean, variance = moments(
        uneven.condition_on_observations(x, x.sin()), x, observation_noise=True
    )
    wild = uneven.condition_on_observations(x, (mean + 50 * variance.sqrt())[None])
    assert not wild.diagnostics().collapsed
    assert noise_at(wild, x) > 10 * variance


def test_diagnostics_are_readable_and_collapse_is_reported(uneven):
    report = uneven.diagnostics()
    assert 4 < report.ess < 16
    assert f"{report.ess:.0f} effective particles of 16" in str(report)
    assert "noise_lengthscale" in str(report)
    uneven._particles.positions[1:] = uneven._particles.positions[0]
    with pytest.warns(SamplingWarning, match="collapsed"):
        fit_model(uneven.condition_on_observations(uneven.data.X[:1], uneven.data.Y[:1]))


def test_the_users_priors_bound_the_particles():
    priors = {
        "lengthscale": Uniform(tensor([0.1, 2]), tensor([0.2, 3])),
        "outputscale": InverseGamma(1.0, 1.0),
    }
    model = FullyBayesianGP(*data(8), "constant", priors=priors, **FEW, **RAW)
    assert priors["lengthscale"].support.check(model.diagnostics().quantiles["lengthscale"]).all()


def test_bad_input_is_refused(monkeypatch):
    for options, message in [
        ({"priors": {"length": Gamma(2.0, 2.0)}}, "unknown key 'length'"),
        ({"priors": {"lengthscale": Normal(1.0, 1.0)}}, "positive numbers only"),
        ({"priors": {"outputscale": Poisson(1.0)}}, "continuous"),
        ({"priors": {"noise_mean": Gamma(1.0, 1.0)}}, "log variance"),
        ({"priors": {"lengthscale": Gamma(torch.ones(3), 1.0)}}, "batch of 1"),
        ({"kernel": "cubic"}, "'matern52'"),
        ({"noise": "none"}, "'latent'"),
        ({"ess_threshold": 2}, "from 0 to 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            FullyBayesianGP(*wave(), **options)
    with pytest.raises(UnsupportedError, match="one set of data"):
        FullyBayesianGP(rand(2, 5, 1), rand(2, 5, 1))
    monkeypatch.setitem(sys.modules, "pyro.infer", None)
    with pytest.raises(ImportError, match=r"botorch-levelset\[nuts\]"):
        FullyBayesianGP(*wave(), sampler="nuts")


@pytest.mark.parametrize("flat", [0.0, 1e-6])
def test_a_warm_start_from_flat_outputs_is_dropped(flat):
    X = line(12)
    Y = torch.where(X < 0.4, flat * randn(12, 1), 1e3 * (X - 0.4) + 10 * randn(12, 1))
    earlier = fit_model(FullyBayesianGP(X[:4], Y[:4], "constant", **FEW))
    model = fit_model(FullyBayesianGP(X, Y, "constant", **FEW), warm_start=earlier)
    close(moments(model, X)[0], Y[:, 0], 0.1)


def test_particles_do_not_pass_to_other_settings(uneven):
    X, Y, lengthscale = uneven.data.X, uneven.data.Y, Gamma(2.0, 2.0)
    for options in (
        {"num_particles": 8},
        {"kernel": "matern32"},
        {"priors": {"lengthscale": lengthscale}},
    ):
        model = FullyBayesianGP(X, Y, **FEW | options)
        model.load_state_dict(uneven.state_dict())
        assert model._particles is None


def test_a_log_uniform_prior_under_inference_mode():
    prior = TransformedDistribution(Uniform(-3.0, 0.0), ExpTransform())
    model = FullyBayesianGP(*wave(), "constant", priors={"lengthscale": prior}, **FEW)
    with torch.inference_mode():
        model.posterior(line(2))
    assert model.diagnostics().quantiles["lengthscale"].log().sub(-1.5).abs().max() < 1.5


def test_the_default_priors_are_those_of_the_manual():
    priors = FullyBayesianGP(*data(8, 4), **FEW).priors
    medians = {name: prior.icdf(tensor(0.5)).mean().item() for name, prior in priors.items()}
    sizes = {"noise_mean": math.log(0.2), "outputscale": 1, "noise_outputscale": 0.6}
    assert medians == pytest.approx({"lengthscale": 0.8, "noise_lengthscale": 0.8, **sizes}, 0.02)


def test_the_diagnostics_are_in_the_users_units():
    X, Y = wave()
    model = FullyBayesianGP(3 * X + 1, 5 * Y, num_particles=1)
    position = model._target().draw(1)
    model._particles = smc.Particles(position, tensor([1.0]), rows=len(X))
    own, found = model._target().hyperparameters(position), model.diagnostics().quantiles
    close(found["noise_mean"][1].exp(), own["noise_mean"][0].exp() * (5 * Y).var())
    close(found["outputscale"][1], own["outputscale"][0] * (5 * Y).var())
    close(found["noise_outputscale"][1], own["noise_outputscale"][0])
    close(found["noise_lengthscale"][1], 3 * own["noise_lengthscale"][0])


@pytest.mark.parametrize(
    ("x", "shift", "continues"), [(7, 0, True), (19, 0, False), (12, 1.0, True), (12, 1.6, False)]
)
def test_particles_pass_on_while_the_data_move_by_one_scale_and_stretch_by_two_at_most(
    x, shift, continues
):
    X, Y = line(6, 10, 14), 20 + 3 * randn(6, 1)
    more = tensor([[x]] * 18), (Y + shift * Y.std()).repeat(3, 1)  # three quarters of all the rows
    model = FullyBayesianGP(torch.cat([X, more[0]]), torch.cat([Y, more[1]]))
    assert model._continues(FullyBayesianGP(X, Y)) == continues
