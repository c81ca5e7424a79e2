import pytest
import torch

from botorch_levelset.acquisition import MCU, cSUR, tMSE
from botorch_levelset.models import KrigingGP
from tests.helpers import LEVEL, box, close, data, moments, rand


@pytest.mark.parametrize("kind", [MCU, tMSE, cSUR])
def test_each_point_is_scored_given_those_before_it(kind):
    model, X = KrigingGP(*data()), 0.5 + 0.2 * rand(3, 2, seed=1)
    options = {"replicates": 2, **({"gamma": 2.0} if kind is MCU else {})}
    scores = []
    for i in range(3):
        runs = X[:i].repeat(2, 1)
        # Outputs at the mean leave the mean alone.
        told = (
            model.condition_on_observations(runs, moments(model, runs)[0][:, None]) if i else model
        )
        scores.append(kind(told, LEVEL, **options).value(X[i : i + 1]))
        close(kind(model, LEVEL, X_pending=X[:i], **options).value(X[i : i + 1]), scores[-1])
    scores = torch.stack(scores)
    expected = scores.mean(0) if kind is MCU else scores.prod(0) ** (1 / 3)
    close(kind(model, LEVEL, **options).value(X), expected)


def test_adaptive_weight():
    model = KrigingGP(*data())
    mean, variance = moments(model, rand(4000, 1, 2, seed=1))
    expected = (mean.quantile(0.75) - mean.quantile(0.25)) / (3 * variance.sqrt().mean())
    close(MCU(model, LEVEL, bounds=box()).gamma, expected, 0.05)
    with pytest.raises(ValueError, match="gamma cannot be negative"):
        MCU(model, LEVEL, gamma=-1)


def test_a_width_widens_the_band_of_tmse_in_the_users_units():
    (X, Y), Z = data(), rand(20, 1, 2, seed=1)
    model = KrigingGP(X, 100 * Y)
    mean, variance = (each[:, 0] for each in moments(model, Z))
    band = torch.distributions.Normal(mean, (variance + 30**2).sqrt())
    close(tMSE(model, 80, width=30).value(Z), variance * band.log_prob(mean * 0 + 80).exp())
    with pytest.raises(ValueError, match="width cannot be negative"):
        tMSE(model, 80, width=-1)
