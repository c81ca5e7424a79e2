import math

import pytest
import torch

from botorch_levelset.integration import Box, focused, thinned
from botorch_levelset.integration.mixture import Mixture
from tests.helpers import box, close, rand, randn, tensor


def shell(width):
    """The log of a Gaussian bump around the sphere of radius 0.35."""
    return lambda X: -0.5 * (((X - 0.5).norm(dim=-1) - 0.35) / width) ** 2


@pytest.mark.parametrize(("d", "width"), [(1, 1e-5), (2, 0.02), (2, 2e-4), (6, 0.02)])
def test_thin_shells_are_integrated_without_bias(d, width):
    radius = tensor(torch.linspace(-7, 7, 2001)) * width + 0.35
    area = 2 * math.pi ** (d / 2) / math.gamma(d / 2) * radius ** (d - 1)
    exact = torch.trapezoid(area * (-0.5 * ((radius - 0.35) / width) ** 2).exp(), radius)
    estimates, totals, log_bump = [], [], shell(width)
    for seed in range(40):
        pool = focused(Box(box(d)), log_bump, 2048, 10 * seed)
        kept, weights = thinned(pool, log_bump(pool.X), 256, seed)
        assert len(kept.unique()) == 256
        estimates.append(weights @ log_bump(pool.X[kept]).exp() / exact)
        totals.append(weights.sum())
    for values in map(torch.stack, (estimates, totals)):
        assert (values.mean() - 1).abs() < 3.5 * values.std() / math.sqrt(40)
    # A plain random sample of 256 has about this relative error.
    assert torch.stack(estimates).std() < 0.5 / math.sqrt(256 * exact)


def test_mixture_density_matches_torch():
    unit = tensor([1.0, 5.0, 0.1])
    mixture, X = Mixture.around(randn(30, 3) * unit + 4, unit), rand(9, 3) * unit + 4
    components = torch.distributions.MultivariateNormal(
        mixture.origin + unit * mixture.centres, scale_tril=unit[:, None] * mixture.roots
    )
    close(mixture.log_density(X), components.log_prob(X[:, None]).logsumexp(-1) - math.log(30))
