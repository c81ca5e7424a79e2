"""Simulators on which a default study is apt to be sure and wrong."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_levelset import Study, fit_model
from botorch_levelset.auto import noises
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.models import HeteroskedasticGP, KrigingGP, VecchiaGP
from tests.helpers import array, box, line, moments, rand, randn, tensor

QUIET = {"progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::botorch_levelset.MisfitWarning")


def volume(study):
    return study.level_set(num_points=2048).volume()


def told(X, Y, threshold, bounds=None, **options):
    study = Study(box(X.shape[-1]) if bounds is None else bounds, threshold, seed=0)
    study.tell(X, Y, **options)
    return study


def predicted(study, X, **options):
    columns = study.predict(X, **options)
    return tensor([columns[name] for name in ("lower", "mean", "upper")])


@pytest.mark.parametrize(
    "simulate",
    [
        lambda a, b, rng: (0.2 + 1.6 * a) * rng.lognormal(-1.125, 1.5),
        lambda a, b, rng: a + b + rng.lognormal(-1.5, 1.2) - math.exp(-0.78),
    ],
)
def test_the_interval_holds_a_mean_that_lies_in_the_tail(simulate):
    held = 0
    for seed in range(20, 24):
        X, rng = rand(40, 2, seed=seed), np.random.default_rng(seed)
        found = volume(told(X, tensor([simulate(*x, rng) for x in X.tolist()]), 1.0))
        held += found.lower < 0.5 < found.upper
    assert held >= 3


def test_a_step_under_noise_is_not_taken_for_shocks():
    rng, Z = np.random.default_rng(0), rand(2000, 2)

    def mean(a, b):
        return b + 5 * (a + 0.3 * b > 0.7)

    study = Study(box(), 0.5, seed=0).run(lambda x: mean(*x) + rng.normal(0, 0.1), 60, 8, **QUIET)
    assert (study.level_set().contains(Z) != (mean(*Z.T) >= 0.5)).double().mean() < 0.07


def dip(x):
    return 5 + 3 * x - 6 * (-(((x - 0.63) / 0.012) ** 2)).exp()


@pytest.mark.parametrize("seed", range(3))
def test_runs_fill_the_gaps_and_the_interval_allows_for_those_that_remain(seed):
    study = Study(box(1), 5.5, seed=seed).run(dip, 20, 4, **QUIET)
    found = volume(study)
    assert found.lower < 0.804 < found.upper
    is_met = (study.Y < 4 + 3 * study.X).any()
    assert is_met or np.diff(np.sort(np.r_[0, array(study.X[:, 0]), 1])).max() < 0.12


def peak(X):
    return X[..., 0] + 2 * (-(X - X.new_tensor([0.3, 0.6])).square().sum(-1) / 0.002).exp()


def test_an_early_stop_allows_for_a_peak_that_no_run_has_met():
    found = volume(Study(box(), 0.8, seed=1).run(peak, 60, 4, tolerance=0.05, **QUIET))
    assert found.lower < 0.209 < found.upper


def test_a_study_does_not_stop_early_while_its_runs_contradict_the_model(monkeypatch):
    def runs():
        return len(Study(box(1), 0.5, seed=0).run(lambda x: x, 24, 4, tolerance=0.2, **QUIET).X)

    assert runs() < 24
    monkeypatch.setattr(Check, "passed", False)
    with pytest.warns(UserWarning, match="ended before the tolerance"):
        assert runs() == 24


def test_the_summary_warns_of_outputs_that_a_named_model_has_refused():
    study = Study(box(1), 0.5, model="LognormalGP", seed=0).run(lambda x: x - 0.2, 10, **QUIET)
    assert "the model has refused 2 output(s)" in str(study)


def test_a_stored_fit_from_before_the_laws_is_made_again(tmp_path, monkeypatch):
    X, path = line(30).repeat(2, 1), tmp_path / "a.db"
    with monkeypatch.context() as earlier:
        for name in [name for name, noise in noises.NOISES.items() if noise.law]:
            earlier.delitem(noises.NOISES, name)
        study = Study(box(1), 4.0, path=path, seed=0)
        study.tell(X, (1 + X) * (1.5 * randn(60, 1)).exp())
        study.ask()
        assert "lognormal" not in Study.load(path).model_choice.kind
    assert "lognormal" in Study.load(path).model_choice.kind


def test_a_peak_that_one_run_has_met_is_measured():
    study, Z = told(tensor([[0.32, 0.58]]), peak(tensor([[0.32, 0.58]])), 0.8), rand(9999, 2)
    answer = study.run(peak, 40, 4, **QUIET).level_set()
    assert "pocket" in str(study.model_choice)
    assert (answer.contains(Z) != (peak(Z) >= 0.8)).double().mean() < 0.005


def test_repeats_that_scatter_count_for_more_than_their_standard_errors():
    X, Z = line(12).repeat(5, 1), line(30)
    study = told(X, (5 * X).sin() + 0.3 * randn(60, 1), 0.5, sem=0.01)
    lower, _, upper = predicted(study, Z)
    assert ((lower < (5 * Z[:, 0]).sin()) & (upper > (5 * Z[:, 0]).sin())).all()
    assert study.predict(Z[:1])["noise_sd"] == pytest.approx([0.3], rel=0.25)
    assert "times as much as their standard errors" in str(study.revise(model="KrigingGP").check())
    honest = told(X, study.Y, 0.5, sem=0.3)
    assert honest.model_choice.kind == "known noise"
    assert honest.revise(model="KrigingGP").check().passed


def test_inputs_that_are_all_but_equal_hide_no_slope():
    rho, laws = -0.9999, {"a": stats.norm(), "b": stats.norm()}
    study = Study(distribution=laws, correlation={("a", "b"): rho}, target="y <= 0", seed=0)
    study.run(lambda x: x.sum() + 3 * math.sqrt(2 + 2 * rho), 16, 4, **QUIET)
    assert study.level_set().volume().estimate == pytest.approx(0.00135, rel=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_capped_delay_is_predicted_with_its_sign_and_inside_its_interval(sign):
    def delay(X):
        return sign * (1e-5 * (14 * (1 - X[:, 0]) - 3 * X[:, 1] * X[:, 2]).exp()).clamp_max(0.05)

    X, Z = rand(40, 3), rand(300, 3, seed=1)
    lower, mean, upper = predicted(told(X, delay(X), sign * 0.02), Z)
    assert (sign * torch.stack([lower, mean, upper]) >= 0).all()
    assert ((lower <= mean) & (mean <= upper)).all()
    assert ((lower <= delay(Z) + 1e-12) & (delay(Z) - 1e-12 <= upper)).double().mean() > 0.9


@pytest.mark.parametrize("confidence", [0.1, 0.95])
def test_an_estimate_behind_a_steep_link_stays_inside_its_interval(confidence):
    X, Z = (10 ** (4 * rand(30, 2) - 3)).repeat(3, 1), 10 ** (4 * rand(40, 2, seed=1) - 3)
    Y = (X[:, 0] / X[:, 1]) ** 1.5 * randn(90).exp()
    lower, mean, upper = predicted(told(X, Y, 1, 10 * box() + 1e-3), Z, confidence=confidence)
    assert ((lower >= 0) & (lower < mean) & (mean < upper)).all()


@pytest.mark.parametrize(("first", "threshold"), [(0.5, 0.5), (0.301, 0.5), (0.3, -0.1)])
def test_a_line_is_followed_past_zero_though_no_run_was_negative(first, threshold):
    X = line(12, first, 1)
    estimate = predicted(told(X, X - 0.3, threshold), [[0.1]])[1]
    assert estimate.item() == pytest.approx(-0.2, abs=0.01)


@pytest.mark.parametrize("scatter", [0, 2])
@pytest.mark.parametrize("model", ["auto", "HurdleGammaGP"])
def test_a_fixed_loss_or_nothing_has_a_mean_that_follows_its_chance(model, scatter):
    X = line(60).repeat(2, 1)
    Y = (100 + scatter * randn(120, 1)) * (rand(120, 1) < 0.1 + 0.8 * X)
    lower, _, upper = predicted(told(X, Y, 50).revise(model=model), [[0.1], [0.9]])
    assert (lower < tensor([18, 82])).all()
    assert (upper > tensor([18, 82])).all()
    assert upper[0] < 65
    assert lower[1] > 35


def test_a_study_of_noise_with_a_tail_goes_on_in_inference_mode():
    X = rand(30, 1).repeat(2, 1)
    with torch.inference_mode():
        study = told(X, (1 + X) * (1.5 * randn(60, 1)).exp(), 4.0)
        for _ in range(2):
            study.tell(study.ask(1).repeat(2, 1), [1.0, 3.0])
        assert "lognormal" in study.model_choice.kind
        assert study.ask().isfinite().all()
        assert predicted(study, [[0.5]]).isfinite().all()


def test_shares_of_a_few_trials_cannot_place_a_mean_finer_than_their_step():
    X = line(30).repeat(2, 1)
    Y = (rand(60, 10) < (20 * X - 10).sigmoid()).double().mean(-1)
    lower, _, upper = predicted(told(X, Y, 0.3), [[0.0], [1.0]])
    assert lower[0] == 0
    assert upper[0] >= 0.1 / 60
    assert lower[1] <= 1 - 0.1 / 60


def test_noise_that_varies_is_fitted_to_large_outputs_without_a_transform():
    def mean(X):
        return 5000 + 1000 * (3 * X[:, :1]).sin()

    X, Z = rand(60, 2), rand(200, 2, seed=1)
    model = fit_model(HeteroskedasticGP(X, mean(X) + 50 * randn(60, 1), outcome_transform=None))
    assert (moments(model, Z)[0] - mean(Z)[:, 0]).square().mean().sqrt() < 30


def test_residuals_of_one_sign_fail_the_check():
    X = line(30)
    model = KrigingGP(X, 300 + randn(30, 1), 9e4 + 0 * X, trend="zero", outcome_transform=None)
    assert "on one side of what the model expects" in str(Check.of(model, 299.0))


@pytest.mark.parametrize("count", [0, 1, 2])
def test_one_or_two_runs_in_a_pocket_do_not_pass_for_outliers_in_silence(count):
    X = rand(400, 2)
    X[:count] = tensor([0.8, 0.75]) + 0.004 * randn(count, 2)
    Y = X[:, :1] + 0.05 * randn(400, 1)
    Y[:count] -= 1.5
    model = fit_model(VecchiaGP(X, Y, threshold=0.4, num_inducing=100))
    assert Check.of(model, 0.4).passed == (count == 0)
