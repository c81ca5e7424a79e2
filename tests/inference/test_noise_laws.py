"""Each law against quadrature of its own density, and against SciPy where that has it."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from botorch_levelset.inference import noise_laws as laws
from botorch_levelset.inference.noise_laws import Parameters, information
from tests.helpers import array, close, tensor

F = 0.4
POSITIVE = np.exp(np.linspace(-30, 12, 60_001))
REAL = np.sinh(np.linspace(-9, 9, 60_001))
CASES = {  # the law, its parameters, its mean, and the outputs to integrate over
    "lognormal": (laws.Lognormal(), (-0.2, 0.1, 0, 0), np.exp(F), POSITIVE),
    "gamma": (laws.Gamma(), (0.1, -0.1, 0, 0), np.exp(F), POSITIVE),
    "lognormal or zero": (laws.Hurdle(laws.Lognormal()), (-0.2, 0.1, -1, 0.5), np.exp(F), POSITIVE),
    "gamma or zero": (laws.Hurdle(laws.Gamma()), (-0.3, 0, 0.4, -1), np.exp(F), POSITIVE),
    "skewed": (laws.Skewed(), (-0.5, 0.2, -0.1, 1.3), F, REAL),
    "skewed down": (laws.Skewed(), (-0.5, 0, -0.4, -0.8), F, REAL),
    "shocks": (laws.Shocks(1), (-1, 0.2, 0.7, -2), F, REAL),
    "shocks down": (laws.Shocks(-1), (-1, 0, 0.7, -1), F, REAL),
    "proportional": (laws.Proportional(laws.Shocks(1)), (-1.5, 0, 0.5, -2), np.exp(F), REAL),
    "two outcomes": (laws.TwoOutcomes(), (-3, 0, -2, 0), special.ndtr(F), REAL),
}


def parameters(*values):
    return Parameters(*tensor(values))


def masses(law, values, y, f=F):
    """Return the outputs, an exact zero first, and the chance that each stands for."""
    p = parameters(*values)
    chances = array(law.log_density(tensor(y), tensor(f), p).exp()) * np.gradient(y)
    has_zeros = isinstance(law, laws.Hurdle)
    zero = law.log_density(tensor(0.0), tensor(f), p).exp().item() if has_zeros else 0
    return np.r_[0, y], np.r_[zero, chances]


@pytest.mark.parametrize("name", CASES)
def test_the_density_has_the_mean_the_variance_and_the_tails_that_the_law_states(name):
    law, values, mean, y = CASES[name]
    y, chances = masses(law, values, y)
    variance = law.variance(tensor(F), parameters(*values)).item()
    close([chances.sum(), chances @ y, chances @ (y - mean) ** 2], [1, mean, variance], 1e-4)
    below, above = law.tails(tensor([0.1, 0.9, 3.0]), tensor([F]), parameters(*values))
    close(below, [chances[y < t].sum() for t in (0.1, 0.9, 3.0)], 1e-3)
    close(below + above, [1] * 3)


@pytest.mark.parametrize("name", CASES)
def test_the_information_is_the_variance_of_the_score(name):
    law, values, _, y = CASES[name]
    point, chances = np.r_[F, values], masses(law, values, y)[1]
    logs = [
        np.log(masses(law, moved[1:], y, moved[0])[1] + 1e-300)
        for sign in (1, -1)
        for moved in point + sign * 1e-5 * np.eye(5)
    ]
    scores = (np.array(logs[:5]) - logs[5:]) / 2e-5
    expected = scores * chances @ scores.T
    found = array(information(law, tensor([F]), parameters(*values)))[0]
    sizes = np.sqrt(expected.diagonal()) + 1e-4
    assert (abs(found - expected) < 0.2 * np.outer(sizes, sizes)).all()  # Bins lose a little.
    assert 0.9 < found[0, 0] / expected[0, 0] < 1.001


def test_the_named_laws_are_scipys():
    y, mean, p = np.array([0.01, 0.7, 20]), np.exp(F), parameters(np.log(1.3), 0, np.log(0.6), 0.9)
    multiple = 1.3 / (0.6 * np.cosh(0.9))
    skewed = stats.johnsonsu(-0.9 / 0.6, 1 / 0.6, scale=multiple)
    for law, expected in [
        (laws.Lognormal(), stats.lognorm(1.3, scale=mean * np.exp(-(1.3**2) / 2)).logpdf(y)),
        (laws.Gamma(), stats.gamma(1.3**-2, scale=mean * 1.3**2).logpdf(y)),
        (laws.Skewed(), skewed.logpdf(y - F + skewed.mean())),
    ]:
        close(law.log_density(tensor(y), tensor(F), p), expected)


@pytest.mark.parametrize("name", ["lognormal", "skewed", "skewed down"])
def test_the_excess_is_the_distance_from_the_median(name):
    law, values, *_ = CASES[name]
    bulk = F - law.excess(tensor([F]), parameters(*values))
    median = bulk.exp() if name == "lognormal" else bulk
    close(law.tails(median, tensor([F]), parameters(*values))[0], [0.5])


@pytest.mark.parametrize("name", CASES)
def test_extreme_values_give_no_nan(name):
    law, values, *_ = CASES[name]
    y, f = tensor([1e-300, 1.0, 1e100]), tensor([[-700.0], [0.0], [700.0]])
    assert not torch.isnan(law.log_density(y, f, parameters(*values))).any()
    assert not torch.isnan(law.tails(y, f, parameters(*values))).any()
