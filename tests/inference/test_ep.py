import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

from botorch_levelset.inference import ep, exact
from botorch_levelset.inference.newton import Regressions
from botorch_levelset.inference.probit import log_cdf_derivatives
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.kernels.profiles import rbf
from tests.helpers import close, line, randn, tensor


@pytest.mark.parametrize("slack", [1.0, 1e-12])
def test_moments_and_evidence_match_importance_sampling(slack):
    X = line(4)
    K, mean = 2 * (-3 * torch.cdist(X, X) ** 2).exp(), tensor([0.3, -0.5, 0.0, 0.2])
    counts = tensor([[3, 1, 0, 0], [1, 0, 0, 4]] if slack == 1 else [[1, 1, 0, 0], [0, 0, 0, 1]])
    sites = ep.fit_sites(K, mean, counts, tensor(slack))
    assert sites.converged

    f = mean + randn(400_000, 4) @ torch.linalg.cholesky(K).T
    log_weights = sum(
        torch.special.log_ndtr(s * f / slack**0.5) @ c for s, c in zip((1, -1), counts, strict=True)
    )
    weights = log_weights.softmax(0)
    solution = exact.solve(K, sites.noise, sites.y - mean)
    close(mean + K @ solution.weights, weights @ f, 0.02)
    close(K - K @ solution.factor.dense() @ K, f.T.cov(aweights=weights), 0.07)
    evidence = exact.log_evidence(K, sites.noise, sites.y - mean) + sites.log_constant
    close(evidence, log_weights.exp().mean().log(), 0.01)


def test_many_equal_observations_are_iterated_to_the_end():
    K, f = tensor([[4.0]]), line(20_001, 0, 20)[:, 0]
    sites = ep.fit_sites(K, tensor([0.0]), tensor([[1e5], [0.0]]), tensor(1.0))
    weights = (1e5 * torch.special.log_ndtr(f) - f**2 / 8).softmax(0)
    close(4 * sites.y / (4 + sites.noise), [weights @ f], 0.03)


def integrated(mean, variance, log_factor):
    """The log mass, mean and variance of a normal density times a factor, on a grid."""
    f = line(801, -16, 16)[:, 0]
    logs = Normal(mean, variance**0.5).log_prob(f) + log_factor(f)
    weights = logs.softmax(0)
    return (0.04 * logs.exp().sum()).log(), weights @ f, weights @ (f - weights @ f) ** 2


def test_a_factor_gives_its_cavity_the_moments_that_the_sign_does():
    cavity = tensor([0.6, 0.9]).view(2, 1, 1).expand(2, 2, 1)
    factors, _ = ep.matching_factors(cavity, tensor(0.7), tensor(1e9), edge=0.4)
    for sign, (precision, shift) in zip((1, -1), (cavity + factors)[..., 0].T, strict=True):
        _, *expected = integrated(
            tensor(1.5), 1 / 0.6, lambda f, s=sign: torch.special.log_ndtr(s * (f - 0.4) / 0.7**0.5)
        )
        close([shift / precision, 1 / precision], expected)


def test_the_fixed_point_matches_every_moment_and_gives_the_evidence():
    K, mean = tensor([[2.0, 0.9], [0.9, 1.4]]), tensor([0.6, -0.8])
    counts = tensor([[3, 1], [2, 4]])
    sites = ep.fit_sites(K, mean, counts, tensor(0.7), tolerance=1e-9)
    covariance = (K.inverse() + (1 / sites.noise).diag()).inverse()
    centre, variance = covariance @ (K.inverse() @ mean + sites.y / sites.noise), covariance.diag()

    # Scale each factor so that it has the mass of its sign, and integrate their product.
    precision, shift = (counts * sites.factors).sum(1)
    at_zero = [
        MultivariateNormal(*each).log_prob(0 * mean) for each in ((mean, K), (centre, covariance))
    ]
    close(1 / sites.noise, precision, 1e-5)
    close(sites.y / sites.noise, shift, 1e-5)
    expected = at_zero[0] - at_zero[1]
    for row, i in ((0, 0), (0, 1), (1, 0), (1, 1)):

        def swapped(f, row=row, i=i):
            own = sites.factors[1, row, i] * f - sites.factors[0, row, i] * f**2 / 2
            return torch.special.log_ndtr((-1) ** row * f / 0.7**0.5) - own

        log_mass, *moments = integrated(centre[i], variance[i], swapped)
        close(moments, [centre[i], variance[i]])
        expected = expected + counts[row, i] * log_mass
    found = MultivariateNormal(mean, K + sites.noise.diag()).log_prob(sites.y) + sites.log_constant
    close(found, expected, 1e-5)


def test_a_site_without_signs_faintly_observes_its_prior_mean():
    sites = ep.fit_sites(tensor([[2.5]]), tensor([0.7]), tensor([[0], [0]]), tensor(1.0))
    close(sites.y, [0.7])
    close(sites.noise, [2.5 / ep.WEAKEST])


def test_a_sign_that_the_prior_rules_out_gets_the_strongest_precision():
    sites = ep.fit_sites(tensor([[2.5]]), tensor([-1e5]), tensor([[1], [0]]), tensor(1e-12))
    close(sites.noise, [2.5 / ep.STRONGEST], 1e-3)


def test_the_curvature_keeps_its_distance_from_one_far_in_the_tail():
    z = tensor([-100, -299, -301, -1e4, -6e4])
    close((1 - log_cdf_derivatives(z)[1]) * z**2, 1 + 0 * z, 1e-3)


def led_by(monkeypatch, targets, tolerance):
    """Return the factor of three equal signs, if the sweeps ask for these in turn."""
    script = iter(targets)

    def matching_factors(cavity, *_, **__):
        return tensor(next(script)).view(2, 1, 1).expand(2, 2, 1), 0 * cavity[0]

    monkeypatch.setattr(ep, "matching_factors", matching_factors)
    monkeypatch.setattr(ep, "MAX_SWEEPS", len(targets))
    arguments = tensor([[2.5]]), tensor([0.7]), tensor([[3], [0]]), tensor(1.0)
    return ep.fit_sites(*arguments, tolerance=tolerance).factors[:, 0, 0]


def test_the_damping_tightens_after_a_worse_sweep_and_eases_after_a_better_one(monkeypatch):
    # Of the gaps 1, 10, 2 and 1, the shares are 0.8, 0.8 * 0.7, and then a tenth more each time.
    shifts = [1, 0.8 + 10, 6.4 + 2, 7.632 + 1, 0]
    close(led_by(monkeypatch, [[0, shift] for shift in shifts], 1e-9), [0, 7.632 + 0.6776])


@pytest.mark.parametrize("target", [[0.5, 4.0], [1.5, 1.2]])
def test_the_sweeps_stop_when_the_mean_and_the_precision_would_move_little(monkeypatch, target):
    target = tensor(target)
    precision, shift = tensor([1 / 2.5, 0.7 / 2.5]) + 3 * 0.8 * target
    more, push = 1e-6 * 3 * 0.2 * target
    drift = ((shift + push) / (precision + more) - shift / precision) * precision.sqrt()
    mismatch = 1e6 * float(max(drift.abs(), more / precision))
    close(led_by(monkeypatch, [target] * 3, 1.01 * mismatch), 0.8 * target)
    close(led_by(monkeypatch, [target] * 3, 0.99 * mismatch), 0.96 * target)
    close(led_by(monkeypatch, [target] * 3, 1e9), 0.8 * target)


def test_the_slopes_of_distant_labels_reach_those_of_their_exact_chances():
    theta = tensor([[-5, 0, 0.6, 0.4]]).requires_grad_()
    slopes = ep.EPSlopes(Regressions([Shape(rbf)], line(3)), tensor([[[1, 0, 1], [0, 1, 0]]]))
    found = [slopes(theta.detach()) for _ in range(6)][-1]
    scores = tensor([1, -1, 1]) * theta[0, 3] / (1 + theta[0, 2].exp()).sqrt()
    close(found.gradient, torch.autograd.grad(torch.special.log_ndtr(scores).sum(), theta)[0], 1e-3)
