import pytest
import torch
from scipy.special import owens_t
from torch.special import ndtr

from botorch_levelset import fit_model
from botorch_levelset.acquisition import ICU, SUR
from botorch_levelset.acquisition.misclassification import indicator_variance_share
from botorch_levelset.belief.law import Normal
from botorch_levelset.models import KrigingGP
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
