"""The doubt about fitted hyperparameters, and what it does to a conservative set."""

import pytest
import torch

from botorch_levelset import LevelSet, fit_model
from botorch_levelset.models import KrigingGP
from botorch_levelset.models.parts import plausible
from botorch_levelset.models.parts.plausible import has_point_estimates, plausible_beliefs
from tests.helpers import LEVEL, box, data, line, randn


def test_the_noise_is_as_unsure_as_a_variance_from_that_many_runs(monkeypatch):
    monkeypatch.setattr(plausible, "DRAWS", 128)
    X = line(4).repeat(50, 1)
    model = fit_model(KrigingGP(X, X + 0.1 * randn(200, 1)))
    before = model.likelihood.noise.item()
    logs = torch.stack([each.noise(each.at(X[:1])) for each in plausible_beliefs(model, 0)]).log()
    assert logs.std().item() == pytest.approx((2 / 197) ** 0.5, rel=0.1)
    assert model.likelihood.noise.item() == before


def test_only_hyperparameters_that_come_from_a_fit_are_in_doubt():
    X, Y = data(40)
    model = KrigingGP(X[:30], Y[:30])
    assert not has_point_estimates(model)
    assert has_point_estimates(fit_model(model).condition_on_observations(X[30:], Y[30:]))
    loaded = KrigingGP(X, Y)
    loaded.load_state_dict(model.state_dict())
    assert has_point_estimates(loaded)


def test_a_conservative_set_shrinks_for_that_doubt_and_ignores_a_later_fit():
    model = fit_model(KrigingGP(*data(20, noise=0.2)))
    answer = LevelSet(model, LEVEL, box(), num_points=2048)
    known = LevelSet(model.requires_grad_(False), LEVEL, box(), num_points=2048)
    model.likelihood.noise = 2.0
    assert 0 < answer.conservative_set().volume < known.conservative_set().volume - 0.01
