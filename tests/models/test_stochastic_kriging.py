import pickle

import pytest
import torch
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.models.transforms.input import Log10
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from botorch_levelset import fit_model
from botorch_levelset.acquisition import EIGF, IMSE, MSE, cSUR
from botorch_levelset.models import StochasticKrigingGP
from tests.helpers import (
    CRITERIA,
    LEVEL,
    close,
    criterion,
    data,
    dense_posterior,
    line,
    moments,
    noise_at,
    rand,
    randn,
    surface,
    tensor,
)

RAW = {"input_transform": None, "outcome_transform": None}
TRENDS = {"zero": 0, "constant": 1, "linear": 3}


def runs(sites=6, each=5, correlation=0.7, seed=0):
    """Values and gradients of `surface`. The first slope's noise is correlated with the value's."""
    X = rand(sites, 2, seed=seed).repeat(each, 1)
    noise = randn(len(X), 3, seed=seed) * (0.1 + 0.2 * X[:, :1])
    noise[:, 1] = correlation * noise[:, 0] + (1 - correlation**2) ** 0.5 * noise[:, 1]
    grad = torch.stack([5 * torch.cos(5 * X[:, 0]), 4 * X[:, 1]], dim=-1)
    return X, surface(X) + noise[:, :1], grad + 2 * noise[:, 1:]


def dense(model, Z, trend):
    """(1.21) and (1.22) on every row, with the derivatives of an RBF kernel by autograd."""
    X, lengthscale = model.data.X, model.covar_module.lengthscale.detach()[0]

    def k(a, b):
        return (-0.5 * ((a - b) / lengthscale).square().sum()).exp()

    def jet(function):
        return lambda x, *rest: torch.cat(
            [function(x, *rest)[..., None], torch.func.jacrev(function)(x, *rest)], dim=-1
        )

    def pairs(function, A):
        return torch.vmap(torch.vmap(function, (None, 0)), (0, None))(A, X)

    K = pairs(lambda a, b: jet(lambda b, a: jet(k)(a, b))(b, a), X).transpose(1, 2)
    A = K.reshape(3 * len(X), -1) + torch.block_diag(*model.belief().run_covariance(X))
    cross = pairs(lambda z, b: jet(k)(b, z), Z).flatten(1)
    F = torch.vmap(jet(lambda x: torch.cat([x[:1] * 0 + 1, x])))(X).mT.flatten(0, 1)
    F, f = F[:, : TRENDS[trend]], torch.cat([Z[:, :1] * 0 + 1, Z], dim=-1)[:, : TRENDS[trend]]
    y, inverse = torch.cat([model.data.Y, model.data.grad], dim=-1).flatten(), A.inverse()
    W, eta = (F.T @ inverse @ F).inverse(), f - cross @ inverse @ F
    beta = W @ F.T @ inverse @ y
    mse = 1 - (cross @ inverse * cross).sum(-1) + (eta @ W * eta).sum(-1)
    return f @ beta + cross @ inverse @ (y - F @ beta), mse


@pytest.mark.parametrize("trend", TRENDS)
def test_with_gradients_it_is_the_dense_predictor(trend):
    kernel, Z = RBFKernel(ard_num_dims=2), rand(7, 2, seed=1)
    kernel.lengthscale = tensor([0.3, 0.6]).cpu()
    model = StochasticKrigingGP(*runs(), covar_module=kernel, trend=trend, **RAW)
    for ours, expected in zip(moments(model, Z), dense(model, Z, trend), strict=True):
        close(ours, expected)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("trend", TRENDS)
def test_neither_a_point_nor_a_gradient_raises_the_mse(trend, seed):
    """Theorems 2.1 to 2.4, and Corollaries 2.1 and 2.2."""
    (X, Y, grad), Z, new = runs(seed=seed), rand(200, 2, seed=9), runs(1, 1, seed=seed + 10)
    plain, rich = (StochasticKrigingGP(X, Y, each, trend=trend) for each in (None, grad))
    for before, after in [
        (plain, plain.condition_on_observations(*new[:2])),
        (plain, rich),
        (rich, rich.condition_on_observations(*new[:2], grad=new[2])),
    ]:
        fall = moments(before, Z)[1] - moments(after, Z)[1]
        assert fall.min() > -1e-12
        assert fall.max() > 1e-5


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("trend", ["zero", "linear", lambda X: X[..., :1].exp()])
def test_the_look_ahead_equals_a_refit(trend, gradients):
    """(3.5), for batches and pending runs too. Single runs leave the smoothed noise as it is."""
    (X, Y, grad), Z, new = runs(), rand(50, 2, seed=1), rand(3, 2, seed=2)
    model = fit_model(StochasticKrigingGP(X, Y, grad if gradients else None, trend=trend))

    def variance(count, at=Z):
        rows = new[:count]
        more = {"grad": rows} if gradients else {}
        return moments(model.condition_on_observations(rows, rows[:, :1], **more), at)[1]

    close(
        IMSE(model, integration_points=Z).value(new[:1]), (variance(0) - variance(1)).mean()[None]
    )
    acqf = IMSE(model, integration_points=Z, X_pending=new[:1])
    close(acqf.value(new[1:]), (variance(1) - variance(3)).mean()[None], 1e-6)
    in_turn = torch.cat([variance(1, new[1:2]), variance(2, new[2:])])
    close(MSE(model, X_pending=new[:1]).value(new[1:]), in_turn.prod().sqrt()[None], 1e-6)
    level = moments(model, new[:1])[0] + 0.02
    errors = [torch.special.ndtr(-0.02 / variance(count, new[:1]).sqrt()) for count in (0, 1)]
    close(cSUR(model, level).value(new[:1]), errors[0] - errors[1], 1e-6)


def test_replicates_divide_the_noise_of_the_gradient_too():
    model, Z, x = fit_model(StochasticKrigingGP(*runs())), rand(50, 2, seed=1), rand(1, 2, seed=2)
    together = IMSE(model, integration_points=Z, replicates=4).value(x)
    close(together, IMSE(model, integration_points=Z).value(x.repeat(4, 1)), 1e-6)


@pytest.mark.parametrize("kind", [*CRITERIA, MSE, EIGF])
def test_every_criterion_has_gradients(kind):
    acqf = criterion(kind, StochasticKrigingGP(*runs()), LEVEL, X_pending=rand(1, 2, seed=2))
    X = rand(2, 2, 2, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(acqf, X, atol=1e-4)
    assert torch.equal(pickle.loads(pickle.dumps(acqf))(X), acqf(X))


@pytest.mark.parametrize("correlation", [-0.8, 0.0, 1.0])
def test_the_noise_of_a_run_is_recovered(correlation):
    Z = rand(5, 2, seed=1)
    model = fit_model(StochasticKrigingGP(*runs(20, 30, correlation), **RAW))
    covariance = model.belief().run_covariance(Z)
    std = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    close(std, (0.1 + 0.2 * Z[:, :1]) * tensor([1, 2, 2]), 0.15)
    assert (covariance[:, 0, 1] / std[:, :2].prod(-1) - correlation).abs().max() < 0.12
    assert (covariance[:, 0, 2] / std[:, ::2].prod(-1)).abs().max() < 0.15


def test_gradients_help_whatever_the_units():
    (X, Y, grad), Z, units = runs(8), rand(100, 2, seed=1), tensor([1e-4, 1e3])
    rich = moments(fit_model(StochasticKrigingGP(X, Y, grad)), Z)[0]
    plain = moments(fit_model(StochasticKrigingGP(X, Y)), Z)[0]
    assert (rich - surface(Z)[:, 0]).norm() < 0.5 * (plain - surface(Z)[:, 0]).norm()
    scaled = fit_model(StochasticKrigingGP(units * X, 1e-6 * Y + 1, 1e-6 * grad / units))
    close(1e6 * (moments(scaled, units * Z)[0] - 1), rich, 1e-4)


def test_exact_gradients_and_float32():
    X, _, _ = runs(8, 2)
    grad = torch.stack([5 * torch.cos(5 * X[:, 0]), 4 * X[:, 1]], dim=-1)
    model = fit_model(StochasticKrigingGP(X.float(), surface(X).float(), grad.float()))
    close(moments(model, X.float())[0], surface(X)[:, 0], 1e-4)
    assert criterion(IMSE, model)(X[:, None]).isfinite().all()


def test_a_single_run_borrows_its_neighbours_noise():
    X = torch.cat([line(4).repeat(40, 1), line(2, 0.15, 0.85)])
    model = fit_model(StochasticKrigingGP(X, (4 * X).exp() * randn(162, 1)))
    close(noise_at(model, X[-2:]).log(), 8 * X[-2:, 0], 0.08)


def test_bad_input_is_refused():
    X, Y, grad = runs()
    with pytest.raises(ValueError, match="HeteroskedasticGP"):
        StochasticKrigingGP(*data())
    for wrong in (grad[:, :1], grad[1:], grad.flatten(), grad.T):
        with pytest.raises(ValueError, match="shape of the inputs, 30 x 2"):
            StochasticKrigingGP(X, Y, wrong)
    with pytest.raises(ValueError, match="train_grad must be finite"):
        StochasticKrigingGP(X, Y, grad / 0)
    with pytest.raises(UnsupportedError, match="derivatives"):
        StochasticKrigingGP(X, Y, grad, ScaleKernel(MaternKernel(1.5)))
    with pytest.raises(UnsupportedError, match="shift and scale"):
        StochasticKrigingGP(X, Y, grad, input_transform=Log10([0]))
    with pytest.raises(ValueError, match="need a gradient"):
        StochasticKrigingGP(X, Y, grad).condition_on_observations(X, Y)


def test_without_gradients_it_is_kriging_of_all_rows_with_the_smoothed_noise():
    X, Z = rand(3, 2)[[0, 1, 1, 2, 2, 2, 2]], rand(4, 2, seed=1)
    Y = 5 * randn(7, 1)
    model = StochasticKrigingGP(X, Y, trend="zero", input_transform=None)
    noise = noise_at(model, X) / Y.var()
    mean, covariance = dense_posterior(model.covar_module, X, Y - Y.mean(), noise, Z)
    close(model.posterior(Z).mean, Y.mean() + mean)
    close(model.posterior(Z).covariance_matrix, Y.var() * covariance)


def test_gradients_and_their_noise_are_transformed_with_the_inputs_and_the_outputs():
    (X, Y, grad), Z, units = runs(3, 4), rand(3, 2, seed=1), tensor([3.0, 0.2])
    X, Y = (X - X.amin(0)) / (X.amax(0) - X.amin(0)), (Y - Y.mean()) / Y.std()
    plain = StochasticKrigingGP(X, Y, grad, **RAW)
    scaled = StochasticKrigingGP(units * X + 1, 5 * Y + 2, 5 * grad / units)
    close(moments(scaled, units * Z + 1)[0], 5 * moments(plain, Z)[0] + 2, 1e-5)
    noise = plain.belief().run_covariance
    covariance = noise(Z)
    close(scaled.belief().run_covariance(units * Z + 1), 25 * covariance, 1e-5)
    close(covariance[:, 0, 0], noise_at(plain, Z))
    variances = covariance.diagonal(0, 1, 2)
    close(covariance / (variances[..., None] * variances[:, None]).sqrt(), noise.correlation(Z))
    sample_variances = Y.view(4, 3).var(0) / noise_at(plain, X[:3])
    close(noise.correlation.samples[:, 0, 0], sample_variances, 1e-6)


def test_fewer_than_three_repeated_runs_get_a_warning():
    X, Y = line(4).repeat(2, 1), randn(8, 1)
    StochasticKrigingGP(X[:7], Y[:7])
    with pytest.warns(InputDataWarning, match="three"):
        StochasticKrigingGP(X[:6], Y[:6])
