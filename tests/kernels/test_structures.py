import math

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_levelset.inference import newton
from botorch_levelset.kernels import LearnedDirectionsKernel, NearlyAdditiveKernel
from botorch_levelset.kernels.biases import Biases
from botorch_levelset.kernels.directions import find_directions
from botorch_levelset.kernels.matrices import Hyperparameters
from botorch_levelset.kernels.mixed import MixedCovariance, Shape
from botorch_levelset.kernels.profiles import matern52
from botorch_levelset.kernels.structures import WAVES, Additive, Directions
from tests.helpers import close, rand, randn

N, D = 14, 3
STRUCTURES = [None, Additive(), Additive(), Directions(1), Directions(2)]
SHAPES = [Shape(matern52, structure=each) for each in STRUCTURES]
WIDTH = 2 * D + 1


def matern(V):
    t = (5 * (V[:, None] - V).square().sum(-1) + 1e-300).sqrt()
    return (1 + t + t**2 / 3) * (-t).exp()


def written_out(structure, U, theta):
    """The whole covariance of one member, from the definitions."""
    own, rest = theta[:WIDTH], theta[WIDTH:]
    K = rest[2 * D].exp() * (matern(U / rest[:D].exp()) + 1)
    if isinstance(structure, Directions):
        W = own[-1 - structure.count * D : -1].view(-1, D)
        return K + own[-1].exp() * (matern(U @ W.T) + 1)
    if structure is None:
        return K
    omega, nu = torch.arange(WAVES).to(U) * math.pi / 2, own[-1].exp()
    for j, x in enumerate(U.T):
        spectrum = (1 + (own[D + j].exp() * omega) ** 2 / (2 * nu)) ** (-nu - 0.5)
        basis = torch.stack([2 * x - 1, *((w * (x + 0.5)).cos() for w in omega[1:])], -1)
        K = K + 2 * own[j].exp() * (basis * spectrum / spectrum.sum()) @ basis.T
    return K + 1


def fitted_slope(U, y, theta):
    ones = 1 + 0 * y.expand(len(theta), -1)
    features = torch.zeros_like(ones[..., None]).repeat(1, 1, 2 + 2 * D)
    observed = newton.Observations(y * ones, 0.1 * ones, features, 0 * ones, 0 * ones)
    regressions = newton.Regressions(SHAPES, U, constant=1.0)
    return regressions, regressions.slope(theta, observed)


def test_derivatives_match_autograd_on_the_written_out_evidence():
    U, y = rand(N, D), randn(N)
    theta = 0.5 * randn(len(SHAPES), WIDTH + Hyperparameters.size(D), seed=1)
    slope = fitted_slope(U, y, theta)[1]
    for p, structure in enumerate(STRUCTURES):

        def matrix(at, structure=structure):
            return written_out(structure, U, at) + (0.1 + 0 * y).diag()

        def evidence(at):
            return -(y @ matrix(at).inverse() @ y + matrix(at).logdet()) / 2

        close(slope.gradient[p], torch.func.grad(evidence)(theta[p]), 1e-6)
        R = matrix(theta[p]).inverse()
        moves = torch.func.jacrev(matrix)(theta[p]).mT @ (R @ y)
        close(slope.information[p], moves.T @ R @ moves / 2, 1e-6)


def test_a_site_is_left_out_as_if_each_hyperparameter_were_a_basis_function():
    U, y = rand(N, D), randn(N)
    theta = 0.5 * randn(len(SHAPES), WIDTH + Hyperparameters.size(D), seed=1)
    found = fitted_slope(U, y, theta)[1].refitting(2 + 0 * theta)
    for p, structure in enumerate(STRUCTURES):
        A = written_out(structure, U, theta[p]) + (0.1 + 0 * y).diag()
        jacobian = torch.func.jacrev(lambda at, s=structure: written_out(s, U, at))(theta[p])
        basis = jacobian[..., :WIDTH].mT @ A.inverse() @ y
        close(found.precision[p], (A + basis @ basis.T / 2).inverse().diag(), 1e-6)


def test_predictions_use_the_covariance_that_is_fitted():
    U = rand(N, D)
    theta = 0.5 * randn(len(SHAPES), WIDTH + Hyperparameters.size(D), seed=1)
    parts = Hyperparameters.of(theta, D)
    sizes = parts.log_lengthscale.exp()[:, None], parts.log_variance.exp()[:, None]
    structured = newton.Regressions(SHAPES, U).structured(theta)
    covariance = MixedCovariance(SHAPES, *sizes, None, None, None, structured)
    pairs = zip(STRUCTURES, theta, strict=True)
    expected = torch.stack([written_out(each, U, row) for each, row in pairs])
    close(covariance(U[None, :5], U), expected[:, :5])
    close(covariance.diagonal(U[None]), expected.diagonal(0, -2, -1))
    X = U[None, :2].add(0.01).requires_grad_()
    assert torch.autograd.gradcheck(lambda X: covariance(X, U), X)


@pytest.mark.parametrize("count", [1, 2])
def test_the_directions_are_found_and_counted(count):
    U, true = rand(150, 12), torch.linalg.qr(randn(12, count)).Q
    V = 3 * (U - 0.5) @ true
    y = V[:, 0].sin() + 0.4 * V[:, -1] ** 2 + 0.02 * randn(150, seed=1)
    found, left = find_directions(U, y, most=3)
    assert left[count - 1] < 0.01
    assert count == 1 or left[0] > 0.1
    span = torch.linalg.qr(found[count - 1].T).Q
    assert torch.linalg.svdvals(span.T @ true).min() > 0.995


@pytest.mark.parametrize("is_a_sum", [True, False])
def test_botorchs_own_model_and_fit_take_the_public_kernels(is_a_sum):
    def f(X):
        return ((5 * X).sin().sum(-1) if is_a_sum else (1.5 * X.sum(-1)).sin())[:, None]

    X, new = rand(70, 7), rand(200, 7, seed=1)
    kernel = NearlyAdditiveKernel(7) if is_a_sum else LearnedDirectionsKernel.from_runs(X, f(X), 1)
    errors = []
    for module in (kernel, None):
        model = SingleTaskGP(X, f(X), covar_module=module)
        options = {"options": {"maxiter": 30}}
        fit_gpytorch_mll(
            ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs=options
        )
        errors.append((model.posterior(new).mean - f(new)).square().mean().sqrt())
    assert errors[0] < errors[1] / 5
    batch = rand(2, 4, 7)
    close(kernel(batch, diag=True), kernel(batch).to_dense().diagonal(0, -2, -1))


def test_a_kernel_refuses_more_directions_than_inputs():
    with pytest.raises(ValueError, match="num_directions"):
        LearnedDirectionsKernel(2, num_directions=3)
    with pytest.raises(ValueError, match="n x 1"):
        LearnedDirectionsKernel.from_runs(rand(9, 3), rand(9))


def test_the_errors_of_cheap_sources_have_the_derivatives_and_covariances_of_their_definition():
    """The last three columns are indicators, and the middle one is the answer's."""
    U = torch.cat([rand(N, 2), torch.eye(3).to(y := randn(N))[torch.arange(N) % 3]], -1)
    biases = Biases((2, 3, 4), (0.0, 1.0, 0.0))
    theta = 0.5 * randn(2, 8 + Hyperparameters.size(5), seed=1)

    def matrix(at):
        w = U[:, [2, 4]]
        gains = 1 + w @ at[[3, 7]]
        K = gains.outer(gains) * at[18].exp() * (matern(U / at[8:13].exp()) + 1)
        for own, each in zip(at[:8].view(2, 4), w.T, strict=True):
            K = K + each.outer(each) * own[2].exp() * (matern(U[:, :2] / own[:2].exp()) + 1)
        return K + (0.1 + 0 * y).diag()

    ones = 1 + 0 * y.expand(2, -1)
    features = torch.zeros_like(ones[..., None]).repeat(1, 1, 12)
    regressions = newton.Regressions([Shape(matern52, structure=biases)] * 2, U, constant=1.0)
    observed = newton.Observations(y * ones, 0.1 * ones, features, 0 * ones, 0 * ones)
    slope = regressions.slope(theta, observed)
    parts = Hyperparameters.of(theta, 5)
    sizes = parts.log_lengthscale.exp()[:, None], parts.log_variance.exp()[:, None]
    structured = regressions.structured(theta)
    covariance = MixedCovariance(regressions.shapes, *sizes, None, None, None, structured)
    for p, row in enumerate(theta):
        evidence = torch.func.grad(lambda at: y @ matrix(at).inverse() @ y + matrix(at).logdet())
        close(slope.gradient[p], evidence(row) / -2, 1e-6)
        R = matrix(row).inverse()
        moves = torch.func.jacrev(matrix)(row).mT @ (R @ y)
        close(slope.information[p], moves.T @ R @ moves / 2, 1e-6)
        close(covariance(U[None], U)[p] + (0.1 + 0 * y).diag(), matrix(row))
        close(covariance.diagonal(U[None])[p] + 0.1, matrix(row).diag())
