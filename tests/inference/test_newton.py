import pytest
import torch

from botorch_levelset.inference import newton
from botorch_levelset.inference.linalg import JITTER
from botorch_levelset.kernels.mixed import MixedCovariance, Shape
from botorch_levelset.kernels.profiles import matern12, matern32, matern52, rbf
from tests.helpers import close, data, rand, randn, tensor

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


def test_a_site_that_the_others_fix_keeps_a_trace_of_doubt():
    solved = newton.Solved(*tensor([[0.3], [4.0], [0.7], [0.25]]))
    close(solved.left_out[1], [4e-12])


def test_replicates_add_their_slope_and_the_mean_of_observed_and_expected_information():
    features, scatter, freedom, at = (
        randn(4, 2),
        3 * rand(4),
        tensor([2, 0, 5, 1]),
        randn(2, seed=1),
    )

    def log_likelihood(beta, scatter=scatter):
        return -(freedom @ features @ beta + scatter @ (-features @ beta).exp()) / 2

    observed = newton.Observations(None, None, features[None], scatter[None], freedom[None])
    blank = newton.Slope(0 * rand(1, 3), 0 * rand(1, 3, 3))
    slope = observed.with_scatter(blank, observed.factor(at[None]))
    close(slope.gradient[0, 1:], torch.autograd.functional.jacobian(log_likelihood, at))
    seen, expected = (
        -torch.autograd.functional.hessian(lambda beta, s=each: log_likelihood(beta, s), at)
        for each in (scatter, freedom * (features @ at).exp())
    )
    close(slope.information[0], torch.block_diag(tensor(0), (seen + expected) / 2))


def test_joined_slopes_have_a_block_diagonal_information():
    first, second = (
        newton.Slope(rand(1, 2), rand(1, 2, 2)),
        newton.Slope(randn(1, 3), randn(1, 3, 3)),
    )
    expected = torch.block_diag(first.information[0], second.information[0])
    close((first + second).information[0], expected)


def test_where_the_jitter_is_the_noise_it_follows_the_variance_and_not_the_coefficients():
    # Equal inputs, so that the jitter decides the determinant. The last site has real noise.
    U, y, terms = 0 * rand(3, 1), tensor([0.7, 0.7, -0.4]), tensor([[1.3], [1.3], [0.6]])
    noise, features, theta = tensor([0, 0, 0.3]), randn(3, 1), tensor([0.1, 0, 0.6, -0.4])
    observed = newton.Observations(y[None], noise[None], features[None], 0 * y[None], 0 * y[None])
    regressions = newton.Regressions(SHAPES[:1], U, features=terms[None])
    found = regressions.slope(theta[None], observed).gradient[0]

    K = theta.requires_grad_()[2].exp() + terms @ terms.T
    A = K + (noise * (features @ theta[3:]).exp()).maximum(JITTER * K.diag()).diag()
    evidence = torch.distributions.MultivariateNormal(0 * y, A).log_prob(y)
    close(found, torch.autograd.grad(evidence, theta)[0], 1e-3)


def test_coupled_priors_add_a_quadratic_and_a_value_at_its_limit_drops_out():
    centre, precision, root = randn(1, 3), 0.5 + rand(1, 3), randn(3, 3, seed=1)
    theta, slope = randn(1, 3, seed=2), newton.Slope(randn(1, 3, seed=3), rand(1, 3, 3))
    lower, upper, whole = theta - 1, theta + 1, precision[0].diag() + root @ root.T
    lower[0, 2] = upper[0, 2] = theta[0, 2]
    priors = newton.Priors(centre, precision, lower, upper, root @ root.T)
    close(priors.information[0], whole)
    gradient, curvature = priors.posterior(theta, slope)
    log_prior = torch.distributions.MultivariateNormal(centre, precision_matrix=whole).log_prob
    pull = torch.autograd.grad(log_prior(theta.requires_grad_()), theta)[0]
    close(gradient, (slope.gradient + pull) * tensor([1, 1, 0]))
    close(curvature[0, :2, :2], (slope.information + whole)[0, :2, :2])
    assert curvature[0, 2].tolist() == [0, 0, 1e12]


def climbed(gradient, information, steps=1, tolerance=0.0, true=None):
    """Climb a quadratic with flat priors from 0.3, where it has that gradient."""
    gradient, information = tensor([gradient]), tensor([information])
    true, zero = information if true is None else tensor([true]), 0 * gradient

    def slope_at(theta):
        return newton.Slope(gradient - (theta - 0.3) @ true[0], information)

    priors = newton.Priors(zero, zero, zero - 50, zero + 50)
    return newton.climb(slope_at, zero + 0.3, priors, steps, tolerance)


def test_a_step_is_newtons_with_a_ridge_of_a_quarter_of_the_gradient():
    # [[3 + 0.5, 1], [1, 2 + 0.3]] has the determinant 7.05. The third value is idle.
    problem = [2, -1.2, 0], [[3, 1, 0], [1, 2, 0], [0, 0, 0]]
    close(climbed(*problem).ahead - 0.3, [[5.8 / 7.05, -6.2 / 7.05, 0]])
    promise = (2 * 5.8 + 1.2 * 6.2) / 7.05 / 2
    assert climbed(*problem, tolerance=1.01 * promise).converged
    assert not climbed(*problem, tolerance=0.99 * promise).converged


def test_a_long_step_is_shortened_to_the_longest():
    # It would be -12 / (1 + 3) and 4 / (3 + 1).
    close(
        climbed([-12, 4], [[1, 0], [0, 3]]).ahead - 0.3, newton.LONGEST_STEP * tensor([[-1, 1 / 3]])
    )


def test_the_second_step_knows_the_true_curvature():
    # After 2 / (3.5 + 0.5) the gradient is 2 - 0.5 * 2.4.
    peak = climbed([2], [[3.5]], steps=2, true=[[2.4]])
    close(peak.theta, [[0.8]])
    close(peak.ahead, [[0.8 + 0.8 / (2.4 + 0.2)]])


def test_noise_just_above_the_jitter_follows_its_coefficients():
    noise, own, total = JITTER * tensor([[2.5, 2.6]]), tensor([[1.5, 1.5]]), tensor([[2.5, 2.5]])
    slopes = newton.noise_slopes(own, total, noise, tensor([[[0.7], [-2]]]))
    close(slopes / JITTER, [[[1.5, 0], [0, -5.2]]])


def test_the_faintest_slope_without_curvature_still_leads_uphill():
    assert climbed([1e-9], [[0]]).ahead > 0.3
