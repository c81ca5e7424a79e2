import math

import pytest

from botorch_levelset.acquisition.box import closed_form
from botorch_levelset.acquisition.box.closed_form import ExactGram, average_fall
from botorch_levelset.acquisition.look_ahead import PendingBelief, PlannedRuns
from botorch_levelset.kernels.trend import LinearBasis, constant_basis
from tests.acquisition.quadrature import bounds, gram_by_quadrature
from tests.belief.by_hand import kriging
from tests.helpers import close, rand, tensor


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("trend", ["linear", "constant", "zero"])
def test_an_expansions_gram_matrix_and_the_average_fall_match_quadrature(trend, q):
    basis = {"linear": LinearBasis(tensor([0.2, 0.7])), "constant": constant_basis}.get(trend)
    belief, X = kriging(basis)[0], rand(q, 2)
    ahead = PendingBelief.of(belief, rand(2, 2, seed=1), 1)
    gram, runs = ExactGram.of(belief, bounds()).given(ahead), PlannedRuns.at(ahead, X, 1)
    expected = gram_by_quadrature(ahead, X)
    close(gram(runs.points), expected)
    A = ahead.covariance(runs.points, runs.points) + runs.noise.diag()
    close(average_fall(gram, runs), (A.inverse() @ expected).trace())


@pytest.mark.parametrize("scale", [1.7, 40.0])
def test_rounding_is_judged_by_the_size_of_the_terms_that_cancel(scale, monkeypatch):
    """At the only site, the covariance is ``k - a k`` with the kriging weight ``a``."""
    belief, runs = kriging(n=1, scale=scale)
    a = 1.4 / (1.4 + runs.noise.item())
    cancellation = math.hypot(1, a) ** 2 / (1 - a) ** 2
    gram, probes = ExactGram.of(belief, bounds()), PlannedRuns.at(belief, runs.X[None], 1)
    for share in (0.98, 1.02):
        monkeypatch.setattr(closed_form, "ROUNDING", share * 4 * math.ulp(1.0) * cancellation)
        assert gram.survives_rounding(probes) == (share > 1)
