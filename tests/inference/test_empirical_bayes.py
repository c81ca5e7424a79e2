import torch
from torch.distributions import LogNormal, Normal

from botorch_levelset.inference import empirical_bayes
from botorch_levelset.inference.dual_gp import DualGP
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.inference.smc import Particles
from botorch_levelset.kernels.profiles import rbf
from tests.helpers import close, rand, randn, tensor


def test_each_particle_starts_from_a_ridge_regression_on_its_own_noise(monkeypatch):
    monkeypatch.setattr(empirical_bayes, "by_moves", lambda density, start, moves: start)
    names = "lengthscale", "outputscale", "noise_lengthscale", "noise_outputscale"
    priors = {name: LogNormal(tensor([0.0]), 1) for name in names}
    priors["noise_mean"], X = Normal(tensor([0.0]), 1), rand(3, 1)
    model = DualGP(rbf, priors, X, Replicates.find(X[[0, 1, 2, 0, 0, 2]]), randn(6))
    before = randn(5, 8) - 0.5
    after = empirical_bayes.at_median(model, Particles.equal(before)).positions
    close(after[:, :5], before[:, :5].median(0).values.expand(5, -1))

    # A run has half a unit of information about its log noise, and z has one about its old value.
    theta = model.hyperparameters(after)
    old = model.log_noise(model.hyperparameters(before), before)
    z = after[:, 5:].clone().requires_grad_()
    new = theta["noise_mean"] + z @ model.noise_root(theta)[0].T
    misfit = ((new - old).square() @ tensor([1.5, 0.5, 1.0])).sum()
    close(torch.autograd.grad(misfit, z)[0], 2 * (before[:, 5:] - z))
