import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf

from botorch_levelset import fit_model
from botorch_levelset.acquisition import IMSE
from botorch_levelset.models import KrigingGP
from tests.helpers import box, close, data, line, moments, rand


@pytest.mark.parametrize("kind", [SingleTaskGP, KrigingGP])
@pytest.mark.parametrize("count", [10, 5])
def test_matches_botorch(kind, count):
    model, Z, X = fit_model(kind(*data())), rand(count, 2, seed=1), rand(5, 2, 2, seed=2)
    expected = moments(model, Z)[1].mean() + qNegIntegratedPosteriorVariance(model, Z)(X)
    close(IMSE(model, integration_points=Z).value(X), expected)


def test_replicates_count_as_repeated_points():
    model, x = KrigingGP(*data()), rand(1, 2, seed=1)
    close(IMSE(model, box(), replicates=4).value(x), IMSE(model, box()).value(x.repeat(4, 1)))


def test_a_gap_is_filled_whatever_the_sign_of_the_outputs():
    X, points = line(10, 0, 0.4), []
    for sign in (1, -1):
        torch.manual_seed(0)
        model = fit_model(KrigingGP(X, sign * torch.sin(9 * X)))
        points.append(optimize_acqf(IMSE(model, box(1)), box(1), 1, 4, 64)[0])
    assert points[0] > 0.6
    close(*points, 1e-4)
