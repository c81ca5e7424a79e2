import math

import pytest
import torch
from torch.distributions import Gamma, LogNormal, MultivariateNormal, Normal

from botorch_levelset.inference.dual_gp import NUGGET, DualGP
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.kernels.profiles import rbf
from tests.helpers import close, rand, randn, tensor

SITE = [0, 1, 0, 2, 3, 1, 0]


def dual(latent, X):
    priors = {
        "lengthscale": LogNormal(tensor([-0.5, 0.2]), 0.7),
        "outputscale": Gamma(tensor([2.5]), 1.5),
        "noise_mean": Normal(tensor([-1.0]), 1.3),
    }
    if latent:
        priors["noise_lengthscale"] = LogNormal(tensor([-0.3, 0.1]), 0.8)
        priors["noise_outputscale"] = Gamma(tensor([1.5]), 0.8)
    return DualGP(rbf, priors, X, Replicates.find(X[SITE]), randn(7, seed=3))


def correlation(X, lengthscale):
    return (((X[:, None] - X) / lengthscale).square().sum(-1) / -2).exp()


def dense_log_noise(model, x):
    if not model.latent:
        return x[3].expand(4)
    K = x[6].exp() * (correlation(model.inputs, x[4:6].exp()) + NUGGET * torch.eye(4).to(x))
    return x[3] + torch.linalg.cholesky(K) @ x[7:]


def dense_log_density(model, x, powers):
    """Of every row. A power on a normal density divides its variance, and leaves a factor."""
    noise = dense_log_noise(model, x).exp()[SITE]
    K = x[2].exp() * correlation(model.inputs[SITE], x[:2].exp()) + (noise / powers).diag()
    total = MultivariateNormal(0 * noise, K).log_prob(model.y) - x[7:].square().sum() / 2
    total = total + ((1 - powers) * (math.tau * noise).log() - powers.log()).sum() / 2
    for (name, prior), raw in zip(
        model.priors.items(), x.tensor_split([2, 3, 4, 6, 7]), strict=False
    ):
        each = prior.log_prob(raw) if name == "noise_mean" else prior.log_prob(raw.exp()) + raw
        total = total + each.sum()
    return total


@pytest.mark.parametrize(("latent", "size"), [(True, 11), (False, 4)])
def test_the_tempered_density_and_its_gradient_are_those_of_all_the_rows(latent, size):
    model, positions = dual(latent, rand(4, 2)), (0.6 * randn(2, size) - 0.4).requires_grad_()
    found = model.log_density(positions, model.sites(known=4, power=0.3))
    powers = tensor([1, 1, 1, 1, 0.3, 0.3, 0.3])
    expected = torch.stack([dense_log_density(model, x, powers) for x in positions])
    close(found, expected)
    close(*(torch.autograd.grad(each.sum(), positions)[0] for each in (found, expected)))


@pytest.mark.parametrize(("latent", "size"), [(True, 11), (False, 4)])
def test_a_draw_gives_each_site_its_log_noise(latent, size):
    model = dual(latent, rand(4, 2))
    positions = model.draw(3)
    assert positions.shape == (3, size)
    found = model.log_noise(model.hyperparameters(positions), positions)
    close(found, torch.stack([dense_log_noise(model, x) for x in positions]))


def test_sites_that_nearly_coincide_have_a_density_without_noise():
    model = dual(False, 1e-10 * rand(4, 2))
    assert model.log_density(tensor([[0.1, 0.2, 0.3, -90]]), model.sites()).isfinite()


def test_a_position_that_blew_up_has_no_density():
    model = dual(False, rand(4, 2))
    assert model.log_density(tensor([[0.1, 0.2, 0.3, 300]]), model.sites()) == -math.inf
