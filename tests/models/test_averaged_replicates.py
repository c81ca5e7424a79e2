"""The set is that of the mean, so replicates must lead there, also under skewed noise."""

from functools import partial

import pytest
import torch

from botorch_levelset import Study, leave_one_out
from botorch_levelset.acquisition import EAVC, GlobalMI
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models import MonotoneProbitGP, ProbitGP, StudentTGP, student_t
from tests.helpers import LEVEL, close, line, moments, rand, randn, surface, tensor

RAW = {"input_transform": None, "outcome_transform": None}


def four_times():
    """Six inputs in turn, four times over: all the rows, and the inputs with their averages."""
    X = rand(6, 2)
    Y = surface(X) + randn(4, 6, 1).exp() - 1
    return (X.repeat(4, 1), Y.view(-1, 1)), (X, Y.mean(0))


def test_groups_follow_the_order_of_each_inputs_rows_and_the_last_takes_the_rest():
    sites = (5 * rand(60)).floor().tolist()
    names = [
        (x, min(sites[:i].count(x) // 4, sites.count(x) // 4 - 1)) for i, x in enumerate(sites)
    ]
    expected = [[*dict.fromkeys(names)].index(name) for name in names]
    assert Replicates.find(tensor(sites)[:, None]).in_blocks(4).site.tolist() == expected


@pytest.mark.parametrize("kind", [ProbitGP, partial(MonotoneProbitGP, directions={1: 1})])
def test_a_classifier_sees_the_sign_of_each_average(kind):
    (rows, averages), Z = four_times(), rand(5, 2, seed=1)
    model, by_hand = kind(*rows, threshold=LEVEL, replicates=4), kind(*averages, threshold=LEVEL)
    for ours, theirs in zip(moments(model, Z), moments(by_hand, Z), strict=True):
        close(ours, theirs, 1e-5)


def test_labels_stay_counts():
    ((X, Y), _), Z = four_times(), rand(5, 2, seed=1)
    labels = Y > LEVEL
    close(moments(ProbitGP(X, labels, replicates=4), Z)[1], moments(ProbitGP(X, labels), Z)[1])


def test_an_average_has_a_smaller_student_t_scale():
    (rows, averages), Z = four_times(), rand(5, 2, seed=1)
    model, by_hand = StudentTGP(*rows, replicates=4, **RAW), StudentTGP(*averages, **RAW)
    by_hand.likelihood.noise = model.likelihood.noise / 4
    close(model.log_evidence(), by_hand.log_evidence(), 1e-5)
    for ours, theirs in zip(moments(model, Z), moments(by_hand, Z), strict=True):
        close(ours, theirs, 1e-5)


@pytest.mark.filterwarnings("ignore::botorch_levelset.MisfitWarning")
@pytest.mark.parametrize("model", ["StudentTGP", "ProbitGP"])
def test_replicates_lead_to_the_contour_of_the_mean(model):
    """The noise's median is 0.65 below its mean, which would put the crossing at 0.72."""
    X = line(24).repeat_interleave(48, 0)
    Y = 3 * (X - 0.5) + randn(len(X), 1).exp() - torch.e**0.5
    shares = []
    for replicates in (1, 48):
        study = Study({"x": (0, 1)}, 0, model=model, replicates=replicates, seed=0)
        study.tell(X, Y)
        shares.append(study.level_set().contains(line(201)).double().mean().item())
    assert shares[0] < 0.35
    assert shares[1] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("power", "replicates", "is_lost"), [(1, 1, True), (1, 48, False), (3, 1, False)]
)
def test_the_check_tells_when_a_student_t_fit_has_lost_the_mean(power, replicates, is_lost):
    """The noise is log-normal, or else the cube of a normal, whose tails are heavy but even."""
    X = line(12).repeat_interleave(48, 0)
    z = randn(len(X), 1)
    study = Study({"x": (0, 1)}, 700, model="StudentTGP", replicates=replicates, seed=0)
    study.tell(X, 700 + 30 * (X - 0.5) + 10 * (z.exp() - torch.e**0.5 if power == 1 else z**3))
    assert ("skewed" in str(study.check())) == is_lost
    assert ("No run could be checked" in str(study.check())) != is_lost


def test_skew_is_measured_in_the_scales_of_the_fit(monkeypatch):
    (rows, (X, Y)), seen = four_times(), []
    monkeypatch.setattr(student_t, "student_t_leans", lambda *all: seen.extend(all) or all[0])
    model = StudentTGP(*rows, replicates=4)
    model.log_factor_of_skew()
    scale = model.outcome_transform.stdvs * model.likelihood.noise.sqrt() / 2
    close(seen[0], ((Y[:, 0] - moments(model, X)[0]) / scale).detach(), 1e-6)


def test_a_group_that_comes_in_parts_has_the_label_of_its_average():
    X, Y = line(2).repeat_interleave(8, 0), tensor([-1.0] * 8 + [9.0] + [-0.1] * 7)[:, None]
    whole = ProbitGP(X, Y, threshold=0, replicates=8)
    parts = ProbitGP(X[:10], Y[:10], threshold=0, replicates=8)
    for rows in (slice(10, 13), slice(13, 16)):
        parts = parts.condition_on_observations(X[rows], Y[rows])
    assert moments(whole, X[-1:])[0] > 0
    close(moments(parts, X)[0], moments(whole, X)[0], 1e-5)


def test_a_group_that_is_left_out_is_one_label():
    rows, averages = four_times()
    ours = leave_one_out(ProbitGP(*rows, threshold=LEVEL, replicates=4))
    close(ours.residual, leave_one_out(ProbitGP(*averages, threshold=LEVEL)).residual, 1e-5)


@pytest.mark.parametrize("kind", [EAVC, GlobalMI])
def test_a_planned_group_has_the_two_outcomes_of_one_label(kind):
    (rows, averages), X = four_times(), rand(3, 2, 2, seed=2)
    options = {"threshold": LEVEL, "integration_points": rand(9, 2, seed=1)}
    grouped = kind(ProbitGP(*rows, threshold=LEVEL, replicates=4), replicates=4, **options)
    close(grouped.value(X), kind(ProbitGP(*averages, threshold=LEVEL), **options).value(X), 1e-5)


def test_the_default_follows_the_mean_where_the_skew_changes_sides():
    """The median of the noise is 0.3 above its mean in every other sixth, and else as far below."""
    X = line(24).repeat_interleave(30, 0)
    side = 1 - 2 * (6 * X).floor().remainder(2)
    Y = X - 0.42 + side * (rand(len(X), 1).log() + 1)
    study = Study({"x": (0, 1)}, 0, replicates=30, seed=0)
    study.tell(X, Y)
    table = study.model.candidates
    rows = zip(table["noise"], table["weight"], strict=True)
    assert sum(weight for noise, weight in rows if "Student" in noise) < 0.01
    assert study.level_set().contains(line(201)).double().mean() == pytest.approx(0.58, abs=0.1)


@pytest.mark.parametrize("shortfall", [0, 1])
def test_the_check_sees_groups_on_a_side_that_was_ruled_out(shortfall):
    study = Study({"x": (0, 1)}, 0.7, model="ProbitGP", criterion="tMSE", replicates=15, seed=0)
    X, new = line(60).repeat_interleave(15, 0), line(12, 0.801, 0.951).repeat(15, 1)
    study.tell(X, 0.2 + X)
    study.cancel(study.ask_points(1))
    study.tell(new, 0.7 - shortfall * new)  # A tie with the threshold is a success.
    assert study.check().passed == (shortfall == 0)
