import pytest
import torch

from botorch_levelset.inference import newton
from botorch_levelset.kernels.mixed import MixedCovariance, Shape
from botorch_levelset.kernels.profiles import matern12, matern32, matern52, rbf
from tests.helpers import close, data, rand, randn

SHAPES = [Shape(rbf), Shape(matern12), Shape(matern52), Shape(matern52), Shape(matern32, True)]
N, D = 15, 2


def dense_covariance(shape, U, theta):
    """Written out from the definitions, one member at a time."""
    length, bend, variance = theta[:D].exp(), theta[D : 2 * D], theta[2 * D].exp()
    V = ((bend * (U - 0.5)).exp() - 1) / bend / length
    gaps = (V[:, None] - V).abs()
    r = gaps if shape.is_product else (gaps.square().sum(-1, keepdim=True) + 1e-300).sqrt()
    g = {
        rbf: lambda: (-(r**2) / 2).exp(),
        matern12: lambda: (-r).exp(),
        matern32: lambda: (1 + 3**0.5 * r) * (-(3**0.5) * r).exp(),
        matern52: lambda: (1 + 5**0.5 * r + 5 * r**2 / 3) * (-(5**0.5) * r).exp(),
    }[shape.profile]()
    return variance * (g.prod(-1) + 1)


@pytest.mark.parametrize("has_trend", [False, True])
def test_derivatives_match_autograd_on_the_dense_evidence(has_trend):
    (U, Y), P = data(N), len(SHAPES)
    basis = torch.cat([U, U[:, :1] ** 0], -1) if has_trend else None
    theta = 0.5 * randn(P, 2 * D + 3) - 0.5
    observed = newton.Observations(
        Y.T.expand(P, -1), 0.1 + rand(P, N), randn(P, N, 2, seed=1), rand(P, N), 0 * rand(P, N) + 2
    )
    slope = newton.Regressions(SHAPES, U, True, 1.0, basis).slope(theta, observed)
    for p, shape in enumerate(SHAPES):

        def matrix(at, p=p, shape=shape):
            factor = (observed.features[p] @ at[-2:]).exp()
            return dense_covariance(shape, U, at) + (observed.noise[p] * factor).diag(), factor

        def evidence(at, p=p):
            A, factor = matrix(at)
            R, log_det = A.inverse(), A.logdet()
            if has_trend:
                log_det = log_det + (basis.T @ R @ basis).logdet()
                R = R - R @ basis @ (basis.T @ R @ basis).inverse() @ basis.T @ R
            scatter = (2 * factor.log() + observed.scatter[p] / factor).sum()
            return -(Y[:, 0] @ R @ Y[:, 0] + log_det + scatter) / 2, R

        gradient, R = torch.func.grad(evidence, has_aux=True)(theta[p])
        close(slope.gradient[p], gradient, 1e-6)
        moves = torch.func.jacrev(lambda at: matrix(at)[0])(theta[p]).mT @ (R @ Y[:, 0])
        close(slope.information[p, :-2], (moves.T @ R @ moves / 2)[:-2], 1e-6)


def test_the_mixed_covariance_is_the_one_that_is_fitted():
    U, theta = rand(N, D), 0.5 * randn(len(SHAPES), 2 * D + 1)
    length, bend, variance = theta[:, None].tensor_split([D, 2 * D], -1)
    covariance = MixedCovariance(SHAPES, length.exp(), variance.exp(), bend, None, None)
    expected = torch.stack([dense_covariance(s, U, t) for s, t in zip(SHAPES, theta, strict=True)])
    close(covariance(U, U), expected)
    close(covariance.diagonal(U).expand(-1, N), expected.diagonal(0, -2, -1))


def test_left_out_matches_a_refit():
    U, Y = data(N)
    K, noise = dense_covariance(SHAPES[2], U, 0.1 + 0 * rand(5)), 0.1 + rand(N)
    solved, _ = newton.Regressions(SHAPES[2:3], U).solve(K[None], Y.T, noise[None])
    gain = torch.linalg.solve(K[1:, 1:] + noise[1:].diag(), K[1:, 0])
    close([each[0, 0] for each in solved.left_out], [gain @ Y[1:, 0], K[0, 0] - gain @ K[1:, 0]])
    gain = torch.linalg.solve(K + noise.diag(), K[:, 0])
    close([each[0, 0] for each in solved.posterior], [gain @ Y[:, 0], K[0, 0] - gain @ K[:, 0]])
