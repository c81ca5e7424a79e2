import pytest
import torch
from scipy import stats

from botorch_levelset.integration import measure_of
from botorch_levelset.test_functions import BraninHoo, FourBranch, Hartman6, Quadratic
from tests.helpers import array, box, close, rand, tensor


@pytest.mark.parametrize(
    ("kind", "values", "share"),
    [
        (Quadratic, [-0.3125, -0.5456], 0.25),
        (BraninHoo, [-0.573827, 1.418566], 0.378),
        (Hartman6, [0.1132842, -0.9054978], 0.883),
    ],
)
def test_values_and_shares(kind, values, share):
    problem = kind().to(box())
    X = tensor([[0.5] * kind.dim, [0.13 + 0.1 * i for i in range(kind.dim)]])
    close(problem(X), values, 1e-6)
    close((problem(rand(100_000, kind.dim)) >= 0).double().mean(), share, 0.015)


@pytest.mark.parametrize(
    ("noise", "cdf"),
    [
        ("t/small", stats.t(3, scale=0.1).cdf),
        ("t/large", stats.t(3, scale=0.5).cdf),
        ("gsn/mix", lambda e: (stats.norm.cdf(e) + stats.norm.cdf(2 * e)) / 2),
        ("t/hetero", stats.t(3, scale=1.6).cdf),
    ],
)
def test_noise(noise, cdf):
    X = tensor([[0.75]] * 20_000)  # The mean is zero here.
    first, second = (Quadratic(noise, seed=1).to(X)(X) for _ in range(2))
    assert torch.equal(first, second)
    assert stats.kstest(array(first), cdf).pvalue > 0.01


def test_four_branch_failure_probability():
    problem = FourBranch().to(box())
    sample = measure_of(None, problem.distribution, box()).draw(2**19, seed=0)
    close(sample.weights @ (problem(sample.X) <= 0).double(), 4.4573e-3, 3e-3)
