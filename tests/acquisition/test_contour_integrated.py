from types import SimpleNamespace

import pytest
import torch
from scipy import stats
from scipy.special import owens_t
from torch.special import ndtr

from botorch_levelset import fit_model
from botorch_levelset.acquisition import ICU, SUR, contour_integrated
from botorch_levelset.acquisition.contour_integrated import near_contour
from botorch_levelset.acquisition.misclassification import indicator_variance_share
from botorch_levelset.belief.law import Normal
from botorch_levelset.integration import Box
from botorch_levelset.models import KrigingGP
from tests.belief.by_hand import DF, Holder, Stated, growth, inflated, normal_rule
from tests.helpers import LEVEL, array, box, close, data, line, moments, rand, randn, tensor


@pytest.mark.parametrize("q", [1, 3])
def test_icu_is_the_fall_of_the_error_after_a_refit(q):
    model, X, Z, weights = KrigingGP(*data()), rand(q, 2, seed=1), rand(60, 2, seed=2), rand(60)
    after = model.condition_on_observations(X, moments(model, X)[0][:, None])

    def error(model):
        mean, variance = moments(model, Z)
        return ndtr(-(mean - LEVEL).abs() / variance.sqrt()) @ weights / weights.sum()

    acqf = ICU(model, LEVEL, integration_points=Z, weights=weights)
    close(acqf.value(X)[0], error(model) - error(after))


@pytest.mark.parametrize("q", [1, 3])
def test_sur_is_the_mean_fall_over_sampled_outputs(q):
    model, X, Z = KrigingGP(*data()), rand(q, 2, seed=1), rand(40, 2, seed=2)
    outputs = model.posterior(X, observation_noise=True)
    normal = torch.special.ndtri(tensor(torch.quasirandom.SobolEngine(q, True, 0).draw(4096)))
    Y = outputs.rsample_from_base_samples(torch.Size([4096]), normal)

    def doubt(model):
        mean, variance = moments(model, Z)
        p = ndtr((mean - LEVEL) / variance.sqrt())
        return (p * (1 - p)).mean()

    expected = doubt(model) - doubt(model.condition_on_observations(X, Y))
    close(SUR(model, LEVEL, integration_points=Z).value(X)[0], expected, 5e-3)


@pytest.mark.parametrize("fall", [1e-4, 0.1, 0.6, 0.999])
def test_quadrature_matches_owens_t(fall):
    a, t = line(25, 0, 6)[:, 0], ((1 - fall) / (1 + fall)) ** 0.5
    expected = 1 - owens_t(array(a), t) / owens_t(array(a), 1.0)
    close(indicator_variance_share(Normal(), a, 1 + 0 * a, fall + 0 * a), expected, 1e-6)


@pytest.mark.parametrize("kind", [ICU, SUR])
def test_gains_add_up_over_pending_points(kind):
    acqf, X = kind(KrigingGP(*data()), LEVEL, box()), rand(3, 2, seed=1)
    whole, first = acqf.value(X), acqf.value(X[:2])
    acqf.set_X_pending(X[:2])
    close(first + acqf.value(X[2:]), whole)


@pytest.mark.parametrize("kind", [ICU, SUR])
def test_points_in_doubt_beat_sobol_points_in_six_dimensions(kind):
    X = rand(150, 6)
    model = fit_model(KrigingGP(X, X.square().sum(-1, keepdim=True) + 0.05 * randn(150, 1)))
    candidates = rand(8, 1, 6, seed=1)

    def on_sobol(count, seed):
        points = tensor(torch.quasirandom.SobolEngine(6, True, seed).draw(count))
        return kind(model, 1.5, integration_points=points).value(candidates)

    exact = on_sobol(2**17, 99)
    ours = torch.stack([kind(model, 1.5, box(6), seed=9 * s).value(candidates) for s in range(20)])
    plain = torch.stack([on_sobol(512, seed) for seed in range(20)])
    assert (ours / exact - 1).square().mean() < 0.3 * (plain / exact - 1).square().mean()
    assert ((ours.mean(0) - exact).abs() < 4 * ours.std(0) / 20**0.5).all()


def test_icu_counts_particles_pending_runs_and_their_inflation():
    belief, X, Z, weights = inflated(), rand(3, 2), rand(6, 2, seed=1), rand(6, seed=2)

    def error(count):
        variance = growth(2 * count) * belief.variance_after(X[:count], Z, 2)
        scale = array((variance * (DF - 2) / DF).sqrt())
        errors = tensor(stats.t.sf(abs(array(belief.mean(Z)) - 0.4), DF, 0, scale))
        return belief.weights @ errors @ weights / weights.sum()

    options = {"integration_points": Z, "weights": weights, "X_pending": X[:1], "replicates": 2}
    close(ICU(Holder(belief), 0.4, **options).value(X[1:])[0], error(1) - error(3), 1e-6)


def test_sur_is_the_fall_of_the_doubt_by_quadrature_over_the_moves_of_the_mean():
    belief, X, Z, (nodes, weights) = Stated.of(), rand(3, 2), rand(6, 2, seed=1), normal_rule(150)

    def doubt(count):
        variance = belief.variance_after(X[:count], Z)[..., None]
        moves = (belief.std(Z)[..., None] ** 2 - variance).sqrt() * nodes
        p = ndtr((belief.mean(Z)[..., None] + moves - 0.4) / variance.sqrt())
        return (belief.weights @ ((p * (1 - p)) @ weights)).mean()

    acqf = SUR(Holder(belief), 0.4, integration_points=Z, X_pending=X[:1])
    close(acqf.value(X[1:])[0], doubt(1) - doubt(3), 1e-5)


def test_the_points_are_the_pick_of_a_larger_sample(monkeypatch):
    monkeypatch.setattr(contour_integrated, "focused", lambda box, _, *size: box.draw(*size))
    belief, counts = Stated.of(), []
    spy = SimpleNamespace(
        log_doubt=lambda X, level: counts.append(len(X)) or belief.log_doubt(X, level)
    )
    assert len(near_contour(spy, 0.4, Box(box()), 16, 0).X) == 16
    assert counts == [contour_integrated.POOL * 16]
