"""A study with nothing chosen, on simulators that jump, saturate, explode, or show nothing."""

import random
import warnings

import pytest
import torch
from botorch.exceptions import InputDataWarning

from botorch_levelset import LevelSet, MisfitWarning, Study, fit_model
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.integration import Box
from botorch_levelset.models import AutoGP, KrigingGP, ProbitGP
from tests.helpers import LEVEL, box, close, data, line, moments, rand, randn, surface, tensor

QUIET = {"progress": False}
MAY_WARN = pytest.mark.filterwarnings("ignore::botorch_levelset.MisfitWarning")


def told(X, Y, threshold, bounds=None, **options):
    study = Study(box(X.shape[-1]) if bounds is None else bounds, threshold, seed=0, **options)
    study.tell(X, Y)
    return study


def volume(study):
    return study.level_set(num_points=2048).volume()


def error_and_claim(study, mean):
    Z = rand(4000, len(study.names), seed=7)
    p = study.level_set().probability(Z)
    wrong = (p >= 0.5) != (mean(*Z.T) >= study.threshold)
    return wrong.double().mean(), torch.minimum(p, 1 - p).mean()


def goldstein_price(a, b):
    x, y = 4 * a - 2, 4 * b - 2
    first = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    second = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return (1 + (x + y + 1) ** 2 * first) * (30 + (2 * x - 3 * y) ** 2 * second)


EXACT = {  # the mean, the threshold, the runs, and the greatest error of chosen and of told runs
    "goldstein-price": (goldstein_price, 1000, 60, 0.035, 0.09),
    "wave with a jump": (
        lambda a, b: (3 * a).sin() + b + 6 * (a + 0.3 * b**2 > 0.75),
        *(1.2, 50, 0.02, 0.05),
    ),
    "plane with a jump": (lambda a, b: b + 5 * (a + 0.3 * b > 0.7), 0.5, 60, 0.02, 0.05),
    "step": (lambda a, b: b + 5 * (a > 0.7), 0.5, 40, 0.02, 0.05),
    "bump": (
        lambda a, b: (30 * (0.09 - (a - 0.6) ** 2 - 2 * (b - 0.4) ** 2)).clamp_min(0) ** 2,
        *(0.2, 50, 0.01, 0.03),
    ),
    "decades": (lambda a, b: 10 ** (5 * (a**2 + b)), 1000, 32, 0.001, 0.001),
    "plateaus": (lambda a, b: (8 - 12 * a - 12 * b).erf(), 0, 40, 0.004, 0.03),
    "tie": (lambda a, b: (a + b).clamp_max(1), 1, 28, 0.003, 0.003),
    "smooth": (lambda a, b: (5 * a).sin() * (4 * b).cos() + a, 0.5, 40, 0.001, 0.01),
}


@MAY_WARN
@pytest.mark.parametrize("name", EXACT)
def test_awkward_simulators_get_the_right_answer(name):
    mean, threshold, runs, *limits = EXACT[name]
    chosen = Study(box(), threshold, seed=1).run(lambda x: mean(*x), runs, 4, **QUIET)
    X = Study(box(), threshold, initial_runs=runs, seed=3).ask(runs)
    assert chosen.model_choice.kind == "no noise"
    for study, limit in zip((chosen, told(X, mean(*X.T), threshold)), limits, strict=True):
        error, claim = error_and_claim(study, mean)
        assert error <= limit
        assert error <= 3 * claim + 0.001


def test_errors_of_one_sign_beside_a_pole_are_in_the_interval(monkeypatch):
    def sway(a, b, c, d):
        load = (0.2 + a) * (0.7 + 0.6 * b) ** 2 / (0.6 + c)
        return ((0.5 + d) / (1 - load).clamp_min(1e-9)).clamp_max(1e3)

    X, truth = (
        Box(box(4)).points(100, 1),
        (sway(*Box(box(4)).points(2**14, 0).T) >= 4).sum() / 2**14,
    )
    study = told(X, sway(*X.T), 4)
    volume = study.level_set(num_points=2048).volume()
    assert volume.lower < truth < volume.upper
    monkeypatch.setattr(MixtureBelief, "shared_error", lambda *_: 0.0)
    assert truth < study.level_set(num_points=2048).volume().lower


@MAY_WARN
@pytest.mark.parametrize("kind", ["queue", "counts"])
def test_noise_that_grows_with_the_mean(kind):
    def mean(a, b):
        if kind == "counts":
            return (-2 + 6 * a**2 + 2 * (3 * b).sin()).exp()
        return (0.3 + 0.69 * a) * (1 + (0.2 + 1.8 * b) ** 2) / (2 * (0.7 - 0.69 * a))

    def simulate(x):
        if kind == "counts":
            return torch.poisson(mean(*x))
        return mean(*x) * torch.distributions.Gamma(4.0, 4.0).sample()

    right_model, found = "PoissonGP" if kind == "counts" else "GammaGP", []
    for seed in range(2):
        study = Study(box(), 5 if kind == "counts" else 3, seed=seed).run(simulate, 68, 8, **QUIET)
        best = error_and_claim(told(study.X, study.Y, study.threshold, model=right_model), mean)[0]
        found.append(torch.stack([best, *error_and_claim(study, mean)]))
    best, error, claim = torch.stack(found).mean(0)
    assert error < min(1.5 * best + 0.005, 2.5 * claim, 0.05)


@pytest.mark.parametrize("above", [True, False])
def test_outputs_on_the_threshold_belong_to_the_set(above):
    X, sign = line(11), -1 if above else 1
    Y = sign * (X - 0.75).clamp_min(0)
    for model in ("auto", "ProbitGP"):
        with warnings.catch_warnings(action="ignore"):
            found = volume(told(X, Y, 0, above=above, model=model))
        assert found.estimate == pytest.approx(0.75, abs=0.02 if model == "auto" else 0.06)
    assert LevelSet(AutoGP(X, Y), 0, above=above).contains(line(70, 0, 0.7)).all()
    assert LevelSet(ProbitGP(X, Y, 0, above=above), 0, above=above).contains(X[:6]).all()
    assert told(X, Y, 0, above=not above).level_set().contains(line(50)).all()
    stairs = told(line(41), (4 * line(41)).floor(), 2, above=above)
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        assert volume(stairs).estimate == pytest.approx(0.5 if above else 0.75, abs=0.03)


@MAY_WARN
@pytest.mark.parametrize(
    ("high", "threshold", "above"), [(1, 1, True), (2, 1, True), (3, 0, False)]
)
def test_a_step_between_two_outputs_is_cut_at_the_step(high, threshold, above):
    X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(30).double()
    Y = high * (X[:, :1] > 0.5).double()
    found = volume(told(X, Y, threshold, above=above))
    assert found.lower < 0.5 < found.upper
    assert found.estimate == pytest.approx(0.5, abs=0.06)


@MAY_WARN
def test_no_damage_is_found_under_noise():
    X = line(30).repeat(2, 1)
    Y = (X - 0.6).clamp_min(0) * (0.3 * randn(60, 1)).exp()
    assert volume(told(X, Y, 0, above=False)).estimate == pytest.approx(0.6, abs=0.03)


def test_corners_cannot_show_curvature():
    X = torch.cartesian_prod(*[tensor([-1, 1])] * 6)
    study = told(X, X[:, 0] + X.square().sum(-1), 2, 2 * box(6) - 1)
    assert volume(study).lower < 0.463
    mean, variance = moments(study.model, 0 * X[:1])
    assert mean < 2.5 * variance.sqrt()


@pytest.mark.parametrize("X", [[0.05], [0.01 * i for i in range(10)]])
def test_equal_outputs_leave_the_same_doubt_in_any_units(X):
    X = tensor(X)[:, None]
    chances = [told(X, s + 0 * X, 1.5 * s).level_set().probability(X**0)[0] for s in (1e-6, 1, 1e6)]
    close(chances, [chances[0]] * 3, 1e-6)
    assert 0.1 < chances[0] < 0.5


def test_while_all_outputs_are_equal_the_runs_fill_the_square():
    X = Study(box(), 2.0, seed=0).run(lambda x: 0.0, 48, 4, **QUIET).X
    assert (torch.minimum(X, 1 - X).amin(-1) < 0.02).sum() <= 8
    assert (
        torch.cdist(line(2, 0.1, 0.9).T.lerp(1 - line(2, 0.1, 0.9).T, rand(999, 2)), X)
        .amin(-1)
        .max()
        < 0.13
    )
    assert (X - tensor([0.83, 0.21])).norm(dim=-1).min() < 0.1


@pytest.mark.parametrize("model", ["auto", "KrigingGP"])
def test_earlier_runs_outside_the_bounds_inform_the_fit(model):
    (X, Y), narrow = data(40, noise=0), tensor([[0.5, 0], [0.501, 1]])
    with pytest.warns(InputDataWarning, match="outside the bounds"):
        study = told(X, Y, LEVEL, narrow, model=model)
    Z = narrow[0].lerp(narrow[1], rand(20, 2, seed=1))
    close(moments(study.model, Z)[0], surface(Z)[:, 0], 0.01)


@pytest.mark.parametrize("kind", [AutoGP, KrigingGP])
def test_a_column_that_is_constant_but_for_rounding(kind):
    (X, Y), Z = data(30, 1, noise=0.02), rand(9, 1, seed=1)
    model = fit_model(kind(torch.cat([X, (0.1 + X) - X], -1), Y))
    close(moments(model, torch.cat([Z, 0.1 + 0 * Z], -1).float())[0], surface(Z)[:, 0], 0.03)


@pytest.mark.filterwarnings("ignore::botorch_levelset.UnresolvedWarning")
@MAY_WARN
@pytest.mark.parametrize(
    ("outputs", "threshold", "share"),
    [
        (lambda x: 1e-300 * (x + 1), 1.3e-300, 0.7),
        (lambda x: 1e300 * (x - 0.5), -2e299, 0.7),
        (lambda x: 10 ** (600 * (x - 0.5)), 1e-120, 0.7),
        (lambda x: x.where((x - 0.8).abs() > 0.02, 1e300), 0.3, 0.7),
        (lambda x: (x + 0.01 * (1e5 * x).sin()).where((x - 0.8).abs() > 0.02, 1e30), 0.3, 0.7),
        (lambda x: x.where(x < 0.8, torch.finfo(x.dtype).max), 0.3, 0.7),
        (lambda x: x + 1e9, 0, 1),
        (lambda x: x, 1e300, 0),
        (lambda x: 0 * x + 3, 3, 1),
    ],
)
def test_extreme_outputs_get_a_finite_and_sensible_answer(outputs, threshold, share):
    study = told(line(21), outputs(line(21)), threshold).run(outputs, 25, 2, **QUIET)
    inside, found = study.level_set().contains(line(200)), volume(study)
    assert inside.double().mean() == pytest.approx(share, abs=0.04)
    assert found.lower - 0.01 <= share <= found.upper + 0.01
    assert all(each.isfinite().all() for each in moments(study.model, line(7)))
    assert told(study.X, study.Y, None).ask(2).isfinite().all()


# Finding out whether there is noise.


@pytest.mark.parametrize(
    ("noise", "deterministic", "repeats", "kind"),
    [
        (lambda chance: 0, None, 1, "no noise"),
        (lambda chance: 0, True, 0, "no noise"),
        (lambda chance: chance.gauss(0, 0.2), None, None, "constant noise"),
    ],
)
def test_one_point_is_run_twice(noise, deterministic, repeats, kind):
    chance, study = random.Random(0), Study(box(), LEVEL, deterministic=deterministic, seed=0)
    study.run(lambda x: surface(x) + noise(chance), 28, 4, **QUIET)
    again = len(study.X) - len(study.X.unique(dim=0))
    assert again == repeats if repeats is not None else again >= 1
    assert (study.model_choice.kind == "no noise") == (kind == "no noise")


def test_counts_must_agree_three_times_and_a_plateau_proves_nothing():
    study = Study(box(1), 30.5, seed=0).run(
        lambda x: (200 * x - 100).round().clamp_min(0), 16, **QUIET
    )
    sites, counts = study.X.unique(return_counts=True)
    assert counts.max() == 4
    assert sites[counts.argmax()] > 0.5


def test_a_repeat_that_differs_ends_the_exact_model():
    study = told(line(40), (5 * line(40)).sin(), 0.5, criterion="tMSE")
    again = study.ask()
    assert "no noise" in str(study)
    assert again not in study.ask(2)  # It is on its way.
    study.tell(again, (5 * again).sin() + 0.1)
    study.ask()
    assert "Model at 41 runs" in str(study)
    assert "no noise" not in str(study)


def test_two_results_at_one_input_are_refused_if_it_is_deterministic(tmp_path):
    study = Study({"a": (0, 1)}, deterministic=True, path=tmp_path / "a.db")
    study.tell([0.1, 0.1], [1, 1])
    with pytest.raises(
        ValueError, match=r"row 2 of Y is 2.0, and an earlier run at \[0.1\] gave 1"
    ):
        Study.load(tmp_path / "a.db").tell([0.5, 0.1, 0.1], [3, float("nan"), 2])
    assert len(study.X) == 2
    with pytest.raises(ValueError, match="has deterministic = True"):
        Study({"a": (0, 1)}, deterministic=False, path=tmp_path / "a.db")
    with pytest.raises(ValueError, match="repeat teaches nothing"):
        Study(box(), deterministic=True, replicates=2)


@pytest.mark.parametrize(
    ("noise", "kind"),
    [
        (lambda x, z, t: 0 * x, "no noise"),
        (lambda x, z, t: 0.2 * z, "constant noise"),
        (lambda x, z, t: (0.02 + 0.6 * x**2) * z, "input-dependent noise"),
        (lambda x, z, t: 0.1 * t, "heavy-tailed noise"),
        (lambda x, z, t: 0.02 * (3 * x).exp() * t, "heavy-tailed, input-dependent noise"),
        (None, "binary outputs"),
    ],
)
def test_it_says_what_it_found(noise, kind):
    X, z = line(120), randn(120, 1)
    t = z / randn(120, 3, seed=1).square().mean(-1, True).sqrt()
    Y = (5 * X).sin() + 0.3 * z > 0 if noise is None else (5 * X).sin() + noise(X, z, t)
    choice = told(X, Y.double(), None).model_choice
    assert (choice.kind, choice.runs) == (kind, 120)
    assert str(choice).startswith(f"{kind}: the best at predicting runs")


@pytest.mark.parametrize("criterion", ["ESLOO", "HSGPIMSE"])
def test_criteria_that_need_one_gp_get_one(criterion):
    X = line(40)
    assert len(told(X, (9 * X).exp(), None, criterion=criterion, deterministic=True).ask(2)) == 2


# Ties that are chance, and means that are not the bulk.


def grid(steps):
    return torch.cartesian_prod(*[line(steps)[:, 0]] * 2)


def test_ties_along_a_contour_or_by_symmetry_are_no_plateau():
    assert volume(told(grid(5), grid(5).sum(-1), 1)).estimate == pytest.approx(0.5, abs=0.01)
    X = (grid(4) * 3).round() / 4 + 0.125
    peak = told(X, (-(X - 0.5).square().sum(-1) / 0.125).exp(), 0.82)
    assert volume(peak).upper > 0.078


def test_the_order_of_counts_that_tie_with_the_threshold_does_not_matter():
    X = line(6).repeat(100, 1)
    Y = torch.poisson(1 + 4 * X)
    Y[:6, 0] = tensor([1, 1, 2, 4, 2, 4])
    assert volume(told(X, Y, 4)).estimate == pytest.approx(0.25, abs=0.05)


def test_a_plateau_in_single_precision_meets_its_threshold():
    X = rand(40, 2).float()
    study = told(X, X.sum(-1).clamp_max(0.7), 0.7)
    assert volume(study).estimate == pytest.approx(0.755, abs=0.01)


@MAY_WARN
def test_rare_costs_in_one_region_are_part_of_the_mean():
    X = line(20).repeat(30, 1)
    Y = X + 0.05 * randn(600, 1) + 1.5 * (line(600, 0, 599) // 20 % 6 == 0) * (X > 0.5)
    found = volume(told(X, Y, 0.8))
    assert 0.3 < found.lower < 0.45 < found.upper < 0.6


@pytest.mark.filterwarnings("ignore::botorch_levelset.UnresolvedWarning")
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("count", [1, 5])
def test_rare_huge_costs_are_never_set_aside_in_silence(count, sign):
    X = torch.cat(
        [tensor([[0.9, 0.1], [0.9, 0.9], [0.5, 0.5], [0.2, 0.9], [0.3, 0.1]]), rand(55, 2)]
    )
    Y = 10 + 5 * X[:, 1] + 0.3 * randn(60)
    Y[:count] += 200
    study = told(X, sign * Y, sign * 20, above=sign > 0)
    if count == 1:
        with pytest.warns(MisfitWarning, match="1 of 60 outputs lay far beyond the threshold"):
            volume(study)
    else:  # The mean of the runs is 29.
        assert study.model_choice.kind == "noise with rare shocks"
        assert volume(study).estimate > 0.5


@pytest.mark.parametrize("deterministic", [None, True])
def test_a_lone_peak_may_be_a_rare_event_unless_the_simulator_is_exact(deterministic):
    X = line(40)
    study = told(X, X.where(X[9] != X, 1e3), 0.7, deterministic=deterministic)
    assert ("rare events" in str(study.check())) == (deterministic is None)


def test_an_output_beyond_two_plateaus_is_not_clipped():
    X, far = rand(30, 2), tensor([[0.97, 0.97]])
    model = fit_model(
        AutoGP(X, (12 * X.sum(-1, True) - 12).tanh(), threshold=0, deterministic=True)
    )
    close(moments(model.condition_on_observations(far, tensor([[5]])), far)[0], [5], 0.01)
