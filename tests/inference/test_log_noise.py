import pytest
import torch
from torch.distributions import Gamma, MultivariateNormal

from botorch_levelset.inference.log_noise import (
    LONGEST_STEP,
    LogNoise,
    VaryingRegressions,
    log_scatter_density,
)
from botorch_levelset.inference.newton import Observations, Regressions
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.kernels.profiles import rbf
from tests.helpers import close, rand, randn, tensor


def inputs():
    return tensor([[0.1], [0.35], [0.55], [0.9]])


def counts():
    return tensor([3, 1, 5, 8])


def kernel(theta):
    """From a log lengthscale, an idle bend and a log variance."""
    V = inputs() / theta[0].exp()
    return (theta[2] - (V - V.T) ** 2 / 2).exp()


def covariance(K):
    return (K.inverse() + (counts() / 2).diag()).inverse()


def penalty(K, level, log_noise):
    """The bound less the log likelihood, as the module's first lines have it."""
    S = covariance(K)
    g = log_noise - level + S.diag() / 2
    return (S.logdet() - K.logdet() - g @ K.inverse() @ g) / 2


def log_likelihood(log_noise):
    shape, rate = counts() / 2, (-log_noise).exp() / 2
    return Gamma(shape, rate).log_prob(tensor([4.1, 0.3, 2.2, 19.0])).sum(-1)


def gradient(value, x):
    return torch.autograd.grad(value, x, retain_graph=True)[0]


def trials(K, level, counts, likelihood, **options):
    """Return the log noises at which a fit evaluates the likelihood."""
    seen = []
    LogNoise.fit(K, level, counts, lambda v: likelihood(seen.append(v.detach()) or v), **options)
    return torch.stack(seen)


def test_the_scatter_has_a_gamma_density():
    v = randn(2, 4)
    found = log_scatter_density(v, tensor([4.1, 0.3, 2.2, 19.0]), counts())
    close(found.diff(), log_likelihood(v).diff())


def test_the_fit_is_the_peak_of_the_bound_and_has_its_gradients():
    theta = tensor([-1.4, 0, 0.3, -0.4]).requires_grad_()
    K, level = kernel(theta), theta[3:]
    fit = LogNoise.fit(K, level, counts(), log_likelihood, tolerance=1e-16)
    v = fit.log_noise.clone().requires_grad_()
    expected = log_likelihood(v) + penalty(K, level, v)
    assert gradient(expected, v).abs().max() < 1e-6

    found = fit.bound(K, level, log_likelihood(v))
    close(found, expected)
    close(gradient(found, theta), gradient(expected, theta), 1e-6)
    with torch.no_grad():
        close(fit.bound(K, level, log_likelihood(v)), expected)
    close(torch.linalg.solve(K + (2 / counts()).diag(), fit.pseudo - level), fit.weights)
    close(trials(K, level, counts(), log_likelihood, start=fit.pseudo), v[None])


def test_the_steps_are_those_of_dense_bfgs_from_fisher_scoring():
    K, level = kernel(tensor([-1.4, 0, 0.3])), tensor([0.5])
    seen = trials(K, level, counts(), log_likelihood)[:5].requires_grad_()
    slopes = gradient(sum(log_likelihood(v) + penalty(K, level, v) for v in seen), seen)
    H = covariance(K)
    close(seen[0], level - H.diag() / 2)
    for step, fall, slope in zip(seen.diff(dim=0), -slopes.diff(dim=0), slopes, strict=False):
        close(step, H @ slope, 1e-6)
        turn = torch.eye(4).to(K) - step.outer(fall) / (step @ fall)
        H = turn @ H @ turn.T + step.outer(step) / (step @ fall)


def moves(ratio, slope=1.4, **options):
    """One site, whose bound has this slope at first, and ``ratio`` times the curvature of 2 that
    Fisher scoring expects. The fit starts at 0.7 - 1 / 4."""

    def likelihood(v):
        return (slope * v - (2 * ratio - 0.5) * (v - 0.45) ** 2 / 2).sum(-1)

    return trials(tensor([[2.0]]), tensor([0.7]), tensor([3]), likelihood, **options)[1:, 0] - 0.45


def test_a_step_is_kept_if_it_gains_and_cut_to_a_quarter_if_it_loses():
    close(moves(1.95), [0.7, 0.7 / 1.95])
    close(moves(2.05), [0.7, 0.7 / 4, 0.7 / 2.05])
    close(moves(9), [0.7, 0.7 / 4, 0.7 / 16, 0.7 / 9])


def test_a_long_step_is_as_long_as_its_cap():
    close(moves(1, slope=-15), [-LONGEST_STEP, -2 * LONGEST_STEP, -7.5])


def test_the_fit_ends_when_the_step_that_it_trusts_promises_little():
    assert [len(moves(9, tolerance=share * 1.4 * 0.7)) for share in (1.1, 0.9, 0.26, 0.24)] == [
        0,
        1,
        1,
        2,
    ]


def test_rounding_in_a_large_likelihood_does_not_stop_the_last_steps():
    K, level, errors = kernel(tensor([-1.4, 0, 0.3])), tensor([0.5]), iter(range(999))
    fit = LogNoise.fit(K, level, counts(), lambda v: log_likelihood(v) - 1e9 - 1e-4 * next(errors))
    v = fit.log_noise.requires_grad_()
    assert gradient(log_likelihood(v) + penalty(K, level, v), v).abs().max() < 1e-5


@pytest.mark.parametrize(("size", "is_capped"), [(1, False), (200, True)])
def test_the_joint_slopes_follow_one_step_of_fisher_scoring(size, is_capped):
    theta = tensor([-1.1, 0, 0.4, -0.6, -1.4, 0, 0.3]).requires_grad_()
    y, noise, scatter, pseudo = randn(4), 0.2 + rand(4), size * rand(4, seed=1), randn(4, seed=2)
    data = Observations(y[None], noise[None], None, scatter[None], counts()[None] - 1)
    regressions = Regressions([Shape(rbf)], inputs())
    slopes = VaryingRegressions(regressions, regressions, data, pseudo[None])
    slope = slopes(theta.detach()[None])

    def log_noise_given(pseudo):
        g = K @ torch.linalg.solve(K + (2 / counts()).diag(), pseudo - level)
        return (level + g - S.diag() / 2).detach().requires_grad_()

    K, level = kernel(theta[4:]), theta[3]
    S = covariance(K)
    before, after = log_noise_given(pseudo), log_noise_given(slopes.pseudo[0])
    A = kernel(theta) + (noise * before.exp()).diag()
    fit = MultivariateNormal(0 * y, A).log_prob(y)
    fit = fit - ((counts() - 1) * before + scatter / before.exp()).sum() / 2
    step = S @ gradient(fit + penalty(K, level, before), before)
    assert (step.abs().max() > LONGEST_STEP) == is_capped
    close(after - before, LONGEST_STEP * step / step.abs().max() if is_capped else step)
    close(slope.gradient[0], gradient(fit + penalty(K, level, after), theta))
