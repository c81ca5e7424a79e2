"""Expectation propagation under a stated law, against closed forms and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal

from botorch_levelset.inference.law_members import LawMembers
from botorch_levelset.inference.law_sites import LawSites
from botorch_levelset.inference.newton import Slope, Solved
from botorch_levelset.inference.noise_laws import Gamma, Lognormal, Parameters, Shocks
from botorch_levelset.inference.replicates import Replicates
from tests.auto.given import exponential, links, straight
from tests.helpers import array, close, line, randn, tensor


def settled(law, link, X, y, K, values):
    """Return the sites at the fixed point, the solve with them, and its ``R``."""
    groups, coefficients = Replicates.find(X), tensor([values])
    members = LawMembers.of([law], links(link))
    sites = LawSites.start(members, y, groups, 0 * K[:1], coefficients)
    for _ in range(25):
        R = (K + sites.noise.diag_embed()).inverse()
        solved = Solved(sites.y, sites.noise, sites.y @ R[0], R.diagonal(0, 1, 2))
        sites = sites.matched(solved, coefficients)
    return sites, solved, R


def test_lognormal_runs_are_a_regression_of_their_logs_with_its_gradient():
    U = line(6)
    X, K = U[[0, 1, 1, 2, 3, 4, 5, 5, 5]], (-4 * (U - U.T).square()).exp() + 1
    y, site = (X[:, 0] + 0.9 * randn(9)).exp(), Replicates.find(X).site
    sites, solved, R = settled(Lognormal(), exponential(1.7), X, y, K, [np.log(0.8), 0, 0, 0])
    counts = tensor([1, 2, 1, 1, 1, 3])
    logs = tensor([y.log()[site == k].mean().item() for k in range(6)])
    close(sites.y[0], (logs + 0.32) / 1.7, 1e-3)
    close(sites.noise[0], 0.64 / 1.7**2 / counts, 1e-3)

    log_scale = tensor(np.log(0.8)).requires_grad_()
    variance = (2 * log_scale).exp()
    covariance = 1.7**2 * K[site][:, site] + (variance + 0 * y).diag()
    MultivariateNormal(0 * y - variance / 2, covariance).log_prob(y.log()).backward()
    slope = Slope(tensor([[0.0] * 4]), tensor(np.zeros((1, 4, 4))))
    sites.slope.add_to(slope, 0, solved.weights, R)
    close(slope.gradient[0, 0], log_scale.grad, 2e-3)
    close(sites.slope.shifts[0, 0], [-0.64 / 1.7] * 6, 0.02)  # The mean rises by the variance.


@pytest.mark.parametrize("count", [1, 3, 30, 1000])
@pytest.mark.parametrize("log_y", [0.0, 2.0])
def test_the_quadrature_resolves_a_site_of_any_precision(count, log_y):
    X = tensor([[0.5]] * count)
    y = (log_y + 0 * X[:, 0]).exp()
    sites = settled(Lognormal(), exponential(), X, y, tensor([[2.0]]), [0.0] * 4)[0]
    close(count * sites.noise, [[1]], 0.01)
    close(sites.y, [[log_y + 0.5]], 0.01)


def test_one_site_gets_the_moments_of_its_posterior():
    f = np.linspace(-8, 8, 20_001)
    for law, link, values, y in [
        (Gamma(), exponential(), [0.2, 0, 0, 0], [0.01, 4.0]),
        (Shocks(1), straight(), [-1.5, 0, 1, -2], [0.3, 0.5, 0.2, 6.0]),
    ]:
        X = tensor([[0.5]] * len(y))
        solved = settled(law, link, X, tensor(y), tensor([[2.0]]), values)[1]
        rows = law.log_density(tensor(y)[:, None], tensor(f), Parameters(*tensor(values)))
        weights = stats.norm.pdf(f, scale=2**0.5) * array(rows.sum(0).exp())
        mean = np.average(f, weights=weights)
        close(solved.posterior[0][0], [mean], 0.02)
        close(solved.posterior[1][0], [np.average((f - mean) ** 2, weights=weights)], 0.1)


def test_a_prediction_integrates_the_law_over_the_doubt_in_each_members_units():
    both = links(straight(), exponential(1.5))
    members = LawMembers.of([None, Lognormal()], replace(both, width=7 * both.width))
    coefficients, mean = tensor([[9.0] * 4, [np.log(0.8), 0, 0, 0]]), tensor([[0.3]] * 2)
    z = members.normal_score(tensor([[[20.0]]]), mean, 0.2 + 0 * mean, coefficients)
    close(z[0, :, 0], [0, (np.log(20 / 7) - 0.45 + 0.32) / (0.64 + 2.25 * 0.2) ** 0.5], 1e-4)
    close(members.variance(mean, coefficients)[1], [49 * np.exp(0.9) * np.expm1(0.64)])
    noise = members.information(coefficients).noise(torch.cat([mean, mean + 2.4], -1))
    close(noise[1], [0.64 / 2.25] * 2, 0.02)
