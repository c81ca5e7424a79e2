from types import SimpleNamespace

import pytest
from scipy import stats

from botorch_levelset.belief import Points
from botorch_levelset.models import KrigingGP
from botorch_levelset.readout.base import Readout, readout_of
from tests.helpers import array, close, data, moments, rand, tensor


@pytest.mark.parametrize("level", [0.02, 0.9])
def test_a_quantile_of_a_normal_posterior_in_large_units(level):
    (X, Y), Z = data(5), rand(3, 2, seed=1)
    model = KrigingGP(X, 1e3 * Y)
    mean, variance = map(array, moments(model, Z))
    close(
        readout_of(model).quantiles(Z, [level])[0],
        stats.norm.ppf(level, mean, variance**0.5),
        1e-10,
    )


def test_particles_add_the_variance_of_their_means():
    belief = SimpleNamespace(weights=tensor([0.2, 0.8]), noise=lambda _: tensor([[0.5], [1.5]]))
    points = Points(rand(1, 1), tensor([[-1.0], [4.0]]), tensor([[0.7], [0.2]]))
    readout = Readout(None)
    readout.belief = belief
    close(readout.moments_at(points)[:, 0], [3.0, 0.3 + 0.2 * 0.8 * 5**2, 1.3])
