import math

import pytest
import torch
from scipy.optimize import brentq

from botorch_levelset.inference import ripples
from botorch_levelset.inference.newton import Solved
from botorch_levelset.inference.ripples import WAVES, fitted_ripples, log_ripples
from tests.helpers import close, line, rand, randn, tensor

N = 40


@pytest.fixture(autouse=True)
def few_sites_suffice(monkeypatch):
    monkeypatch.setattr(ripples, "FEWEST", N)


def cosines():
    """The constant and the waves of one input, as Chebyshev polynomials."""
    return torch.special.chebyshev_polynomial_t((math.pi * line(N)).cos(), tensor(range(WAVES + 1)))


def share():
    return 0.2 + 0.7 * rand(N, seed=1)


def freedom():
    return (2 + 6 * rand(N, seed=2)).floor()


def mean_score(g):
    return tensor(1.0).lerp(g.exp(), share())


def solved_with(scores):
    precision = 0.5 + rand(N, seed=3)
    return Solved(
        None, share()[None] / precision, (scores * precision).sqrt()[None], precision[None]
    )


def fit_of_data_that_peak_at(beta, spread=0.0):
    """The sums of squares balance the pulls of the prior and of the scores."""
    F = cosines()
    g = (F @ beta).requires_grad_()
    scores = mean_score(g).detach() * (1 + spread * (rand(N, seed=4) - 0.5))
    log_likelihood = torch.distributions.Gamma(0.5, 0.5 / mean_score(g)).log_prob(scores).sum()
    pull = torch.autograd.grad(log_likelihood, g)[0] - F @ torch.linalg.solve(F.T @ F, beta)
    squares = g.detach().exp() * (freedom() - 2 * pull)
    return fitted_ripples(line(N), solved_with(scores), squares, freedom())


def test_the_ripples_are_a_constant_and_cosines():
    beta = randn(WAVES + 1)
    close(log_ripples(line(N), beta), cosines() @ beta)


def test_the_fit_is_the_peak_of_the_posterior():
    beta = tensor([0.4, 0.9, -0.6, 0.3, 0, 0.1, -0.2, 0, 0.1, 0, -0.1])
    close(fit_of_data_that_peak_at(beta, spread=1.5), beta, 1e-6)


def test_waves_are_kept_from_where_their_wald_statistic_passes_schwarzs_criterion():
    F, direction = cosines(), tensor([0.5, 0.9, -0.6, 0.3, 0, 0.1, -0.2, 0, 0.1, 0, -0.1])

    def excess(size):
        g, waves = (size * F @ direction).requires_grad_(), size * direction[1:]
        moves = torch.autograd.grad(mean_score(g).log().sum(), g)[0]
        information = F.T @ ((moves**2 + freedom()) / 2).diag() @ F + torch.eye(WAVES + 1).to(F)
        wald = waves @ information.inverse()[1:, 1:].inverse() @ waves
        return float(wald) - WAVES * math.log(N + 1)

    size = brentq(excess, 0.1, 3, xtol=1e-6)
    assert fit_of_data_that_peak_at(0.999 * size * direction) is None
    close(fit_of_data_that_peak_at(1.001 * size * direction), 1.001 * size * direction, 1e-6)


def test_ten_steps_raise_the_log_noise_by_at_most_fifteen():
    squares = freedom() * (40 + cosines()[:, 1]).exp()
    beta = fitted_ripples(line(N), solved_with(rand(N)), squares, freedom())
    assert 13 < (cosines() @ beta).max() < 15.001


def test_an_input_that_the_noise_ignores_gets_no_waves():
    U, squares = torch.cat([rand(N, 1), line(N)], -1), 5 * freedom() * cosines()[:, 2].exp()
    beta = fitted_ripples(U, solved_with(rand(N)), squares, 5 * freedom())
    assert not beta[1 : WAVES + 1].any()
    close(beta[WAVES + 2], 1, 0.1)
