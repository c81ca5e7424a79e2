"""Labels with a guess rate and a lapse rate."""

from functools import partial

import numpy as np
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from scipy import stats

from botorch_levelset import LevelSet, Study, belief_of, fit_model
from botorch_levelset.inference.probit import Labels, both_signs
from botorch_levelset.models import AutoGP, ProbitGP
from tests.helpers import array, box, check_gradient, close, line, rand, tensor


def forced_choice(count, seed=0):
    """The chance is a half below x = 0.4, and passes 0.75 at x = 0.7."""
    X = line(25).repeat(count // 25, 1)
    return X, (rand(len(X), 1, seed=seed) < 0.5 + 0.5 * torch.special.ndtr(10 * (X - 0.7))).double()


def test_derivatives_and_their_expectation():
    labels, f = Labels.of(0.5, 0.03, tensor(0.0)), tensor([-4, -1, -0.2, 0.5, 3.5]).requires_grad_()
    chance = 0.5 + 0.47 * torch.special.ndtr(f)
    for k, log_chance in enumerate([chance.log(), (1 - chance).log()]):
        (slope,) = torch.autograd.grad(log_chance.sum(), f, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), f, retain_graph=True)
        found = labels.derivatives(both_signs(f))
        close(labels.log_chances(both_signs(f))[k], log_chance)
        close(torch.stack([found[0][k], found[1][k]]), torch.stack([(1 - 2 * k) * slope, -bend]))
    fisher = (0.47 * tensor(stats.norm.pdf(array(f)))) ** 2 / (chance * (1 - chance))
    positive = labels.positive_derivatives(both_signs(f))[1]
    assert found[1].min() < 0 == positive.min()
    close((torch.stack([chance, 1 - chance]) * positive).sum(0), fisher)
    close(labels.information(f), fisher)


@pytest.mark.parametrize("inference", ["laplace", "ep"])
def test_one_site_against_quadrature(inference):
    X, Y = tensor([[0.5]] * 200), tensor([[1.0]] * 150 + [[0.0]] * 50)
    model = ProbitGP(X, Y, inference=inference, guess=0.5, lapse=0.02)
    f = np.linspace(-10, 10, 20001)
    p = 0.5 + 0.48 * stats.norm.cdf(f)
    weights = (
        p**150 * (1 - p) ** 50 * stats.norm.pdf(f, 0, model.covar_module.outputscale.item() ** 0.5)
    )
    weights /= weights.sum()
    points = belief_of(model).at(X[:1])
    assert points.mean.item() == pytest.approx(weights @ f, abs=0.02)
    assert points.variance.item() == pytest.approx(weights @ f**2 - (weights @ f) ** 2, rel=0.15)
    assert model.success_probability(X[:1]).item() == pytest.approx(weights @ p, abs=0.004)


@pytest.mark.parametrize(
    "build",
    [
        partial(ProbitGP, guess=0.5, inference="ep"),
        partial(AutoGP, guess=0.5),
        partial(AutoGP, threshold=0.75),
    ],
)
def test_the_floor_is_kept_whether_told_or_not(build):
    model = fit_model(build(*forced_choice(2000)))
    low = model.success_probability(line(9, 0, 0.35))
    assert 0.5 < low.min() < low.max() < 0.55  # These runs have 0.53, and from 0.48 to 0.59.
    (crossing,) = LevelSet(model, 0.75, box(1)).crossings(0)
    assert 0.62 < crossing.lower < 0.7 < crossing.upper < 0.78


@pytest.mark.parametrize("inference", ["laplace", "ep"])
def test_the_evidence_has_its_gradient(inference):
    model = ProbitGP(*forced_choice(50), inference=inference, guess=0.5, lapse=0.02)
    check_gradient(model.log_evidence, model, 1e-4)


def test_fantasies_succeed_by_luck_too():
    model, x = ProbitGP(*forced_choice(100), guess=0.5), tensor([[0.1]])
    labels = model.fantasize(x, SobolQMCNormalSampler(torch.Size([64]), seed=0)).data.Y[:, -1]
    assert labels.mean().item() == pytest.approx(model.success_probability(x).item(), abs=0.02)


@pytest.mark.parametrize("kind", [ProbitGP, AutoGP])
def test_refusals(kind):
    X, Y = forced_choice(25)
    for rates in ({"guess": -0.1}, {"guess": 0.6, "lapse": 0.4}):
        with pytest.raises(ValueError, match="guess and lapse"):
            kind(X, Y, **rates)
    with pytest.raises(ValueError, match="labels"):
        kind(X, Y / 2, guess=0.5)
    for threshold in (0.4, 0.5, 0.99):
        with pytest.raises(ValueError, match=rf"guess rate, 0.5.*lapse.*{threshold}"):
            LevelSet(kind(X, Y, guess=0.5, lapse=0.02), threshold)
    with pytest.raises(ValueError, match="guess rate"):
        Study(box(1), 0.4, model=partial(kind, guess=0.5))


def test_in_many_inputs_some_trials_go_where_the_model_is_sure():
    X, far = rand(100, 3), []
    for criterion in ("auto", "SUR"):
        study = Study(box(3), 0.5, criterion=criterion, seed=0)
        study.tell(X, X[:, 0] > 0.5)
        far.append(int(((study.ask(20)[:, 0] - 0.5).abs() > 0.2).sum()))
    assert far[0] >= 2 > far[1]
