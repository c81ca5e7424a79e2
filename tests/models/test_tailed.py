"""The mean under noise with a tail, by the default model and by those that name their law."""

import numpy as np
import pytest
from scipy import stats

from botorch_levelset import LevelSet, fit_model
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.models import AutoGP, HurdleGammaGP, LognormalGP, SkewedGP
from tests.helpers import box, close, line, moments, noise_at, rand, tensor


def evenly(law, count):
    """Return quantiles in a scrambled order: a sample with no luck in it."""
    return tensor(law.ppf((0.5 + np.argsort(np.arange(count) * 0.618034 % 1)) / count))[:, None]


def runs(name, count=150):
    """Return runs whose mean is ``1 + x``."""
    X, u = line(count), evenly(stats.uniform(), count)
    mean, long = 1 + X, evenly(stats.lognorm(1), count) / np.exp(0.5)
    if name in ("mostly zero", "shocks"):
        share = 0.3 if name == "mostly zero" else 0.08
        event = -(u / share).clamp_max(1).log() / share
        return X, mean * event if name == "mostly zero" else mean + 0.05 * (
            91 * u
        ).sin() + event - 1
    if name == "two outcomes":
        return X, 4 * (u < mean / 4) + 0.1 * (91 * u).sin()
    gamma = evenly(stats.gamma(0.5, scale=2), count)
    noisy = {"lognormal": mean * long, "gamma": mean * gamma, "skewed down": mean + 1 - long}
    return X, noisy[name]


@pytest.mark.parametrize(
    ("name", "kind", "found"),
    [
        ("lognormal", LognormalGP, "lognormal noise"),
        ("gamma", HurdleGammaGP, "gamma noise"),
        ("mostly zero", HurdleGammaGP, "gamma noise with zeros"),
        ("skewed down", SkewedGP, "skewed noise"),
        ("shocks", SkewedGP, "noise with rare shocks"),
        ("two outcomes", None, "two outcomes"),
    ],
)
def test_the_law_is_found_and_the_threshold_is_about_the_mean(name, kind, found):
    X, Y = runs(name)
    for build in filter(None, (AutoGP, kind)):
        model = fit_model(build(X, Y, threshold=1.5))
        assert model.noise_kind == found
        middle = model.posterior(tensor([[0.5]])).quantile(tensor(0.5)).item()
        assert middle == pytest.approx(1.5, abs=0.2)
        volume = LevelSet(model, 1.5, box(1), num_points=1024).volume()
        assert volume.lower < 0.5 < volume.upper


def test_the_doubt_about_a_lognormal_mean_includes_that_about_its_spread():
    """The log of the mean has the variance ``s^2 / n + s^4 / (2 n)``."""
    X, Y = tensor([[0.5]] * 200), evenly(stats.lognorm(2), 200)
    model = fit_model(LognormalGP(X, Y, num_particles=3))
    assert (
        model.belief().run_noise.coefficients[1, 0] > model.stored.theta[0, 3]
    )  # It leans upwards.
    low, middle, high = model.posterior(X[:1]).quantile(tensor([0.025, 0.5, 0.975])).flatten().log()
    assert middle.item() == pytest.approx(2, abs=0.1)
    assert (high - low).item() / 3.92 == pytest.approx((12 / 200) ** 0.5, rel=0.15)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tail_on_top_of_a_fixed_amount_grows_with_the_mean(sign):
    X, Z = line(150), tensor([[0.05], [0.95]])
    Y = 100 + sign * (1 + 5 * X) * evenly(stats.lognorm(1.2), 150) / np.exp(0.72)
    model = fit_model(AutoGP(X, Y, threshold=100 + 3 * sign))
    assert model.noise_kind == "shifted lognormal noise"
    close(sign * (moments(model, Z)[0] - 100), [1.25, 5.75], 0.2)
    assert Check.of(model, model.threshold).passed


def test_a_named_law_copes_with_outputs_that_have_no_noise():
    for seed in range(3):
        X, Z = rand(30, 2, seed=seed), rand(9, 2, seed=9)
        model = fit_model(SkewedGP(X, 1 + 3 * X[:, :1] + X[:, 1:]))
        close(moments(model, Z)[0], 1 + 3 * Z[:, 0] + Z[:, 1], 0.05)


def test_one_run_scatters_as_its_law_says():
    X, Y = runs("gamma", 300)
    model, Z = fit_model(HurdleGammaGP(X, Y)), tensor([[0.5]])
    close(noise_at(model, Z), [2 * 1.5**2], 0.15)


@pytest.mark.parametrize(("name", "shift"), [("mostly zero", 0), ("skewed down", -40)])
def test_units_do_not_matter(name, shift):
    (X, Y), Z = runs(name, 40), rand(5, 1)
    kind = SkewedGP if shift else LognormalGP
    plain = moments(fit_model(kind(X, Y, threshold=1.5, num_particles=1)), Z)[0]
    other = fit_model(kind(X, 1e-9 * (Y + shift), threshold=1e-9 * (1.5 + shift), num_particles=1))
    close(1e9 * moments(other, Z)[0] - shift, plain, 1e-4)


def test_what_a_law_rules_out_is_refused():
    X = line(5)
    with pytest.raises(ValueError, match=r"zero or more.*SkewedGP"):
        LognormalGP(X, X - 0.1)
    with pytest.raises(ValueError, match="is positive, but threshold is 0"):
        HurdleGammaGP(X, X, threshold=0)


@pytest.mark.parametrize("kind", [LognormalGP, HurdleGammaGP, SkewedGP])
@pytest.mark.parametrize(
    "Y", [[0.0] * 4, [0, 0, 0, 5.0], [1.0, 0, 1, 0], [3.0], [1e-200, 1, 2, 1e200]]
)
def test_degenerate_outputs_give_a_finite_posterior(kind, Y):
    model = fit_model(kind(line(len(Y)), tensor(Y)[:, None], threshold=0.5))
    assert all(each.isfinite().all() for each in moments(model, line(3)))
