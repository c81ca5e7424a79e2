"""Studies whose runs fail in a region, return a code for failure, or return infinity."""

import json
import math
import random
import sqlite3
from contextlib import closing

import pytest
import torch
from scipy import stats

from botorch_levelset import Categorical, Estimate, Range, Study
from botorch_levelset.storage.censoring import Censoring
from botorch_levelset.utils.tensors import sobol
from tests.helpers import tensor

INF = math.inf
SQUARE, LINE = {"a": (0, 1), "b": (0, 1)}, {"x": (0, 1)}
BY_NAME = {"keywords": True, "progress": False}
KNOWN = 0.5775


def plane(a, b):
    if a > 0.7:
        raise ValueError("It has diverged.")
    return 1 + a / 2 + b


def volume_of(study):
    return study.level_set(num_points=2048).volume()


def told(function, count=48, **options):
    study = Study(SQUARE, model="KrigingGP", seed=0, **options)
    X = sobol(count, study.bounds, seed=0)
    study.tell(X, [function(*x) for x in X.tolist()])
    return study


def misclassified(study, is_in):
    X = study.bounds[0] + study.bounds.diff(dim=0) * sobol(2048, study.bounds, seed=1)
    return float((study.level_set().contains(X) != is_in(*X.T)).double().mean())


# Regions without results.


def test_a_region_is_unknown_until_the_study_is_told_what_it_counts_as(tmp_path):
    study = Study(SQUARE, target="y <= 2", model="KrigingGP", path=tmp_path / "s.db", seed=0)
    study.run(plane, 48, 4, **BY_NAME)
    with pytest.warns(UserWarning, match="before the tolerance.*no run gives a result"):
        study.run(plane, 50, 4, tolerance=0.05, **BY_NAME)
    assert len(study.failed) <= 12  # Six are in the start.
    volume = volume_of(study)
    assert KNOWN - 0.04 < volume.lower < KNOWN + 0.003
    assert KNOWN + 0.297 < volume.upper < KNOWN + 0.34
    cases = {"a": [0.3, 0.9], "b": [0.2, 0.2]}
    assert study.predict(cases)["probability"] == pytest.approx([1, 0.5], abs=0.01)
    assert study.predict(cases)["success"] == pytest.approx([1, 0], abs=0.01)
    study.revise(failures="outside")
    assert Study.load(tmp_path / "s.db").predict(cases)["probability"][1] < 0.01


def test_runs_locate_an_edge_that_bounds_the_set():
    study = Study(SQUARE, target="y <= 2", failures="inside", model="KrigingGP", seed=0)
    study.run(plane, 40, 4, **BY_NAME)
    assert volume_of(study).estimate == pytest.approx(KNOWN + 0.3, abs=0.01)
    assert (study.failed[:, 0] - 0.7).min() < 0.01 > (0.7 - study.X[:, 0]).min()


def test_an_edge_is_located_though_all_outputs_are_equal():
    study = Study(LINE, target="y <= 1", failures="outside", model="KrigingGP", seed=0)
    study.run(lambda x: 0.0 if x < 0.62 else None, 28, **BY_NAME)
    assert 0.61 < study.X.max() < 0.62 < study.failed.min() < 0.63


def test_a_large_batch_of_a_category_that_always_fails():
    bounds = {"n": Range(1, 30, integer=True), "solver": Categorical(["a", "b", "c"])}
    study = Study(bounds, target="y <= 15.5", failures="outside", model="KrigingGP", seed=0)
    study.run(lambda n, solver: None if solver == "b" else float(n), 38, 18, **BY_NAME)
    chances = study.predict({"n": [5, 5, 5], "solver": ["a", "b", "c"]})["probability"]
    assert chances == pytest.approx([1, 0, 1], abs=0.03)


def test_a_failure_probability_spans_a_region_in_the_tail():
    normal = stats.norm()
    study = Study(distribution={"a": normal, "b": normal}, target="y <= 0", seed=0)
    study.run(lambda a, b: None if a > 3.3 else 3.5 - b, 36, 4, **BY_NAME)
    volume, known = volume_of(study), normal.sf(3.5)
    assert 0.8 * known < volume.lower < 1.02 * known
    assert known + normal.sf(3.3) < volume.upper < 0.01


def test_one_output_that_is_missing_in_a_region_leaves_the_others_their_say():
    def simulate(a, b):
        return {"wait": b, "cost": math.nan if a > 0.7 else a}

    study = told(simulate, target="wait <= 0.5 and cost <= 0.9")
    cases = {"a": [0.3, 0.85, 0.85], "b": [0.2, 0.2, 0.8]}
    assert study.predict(cases)["probability"] == pytest.approx([1, 0.5, 0], abs=0.01)
    assert "success" not in study.predict(cases)
    assert volume_of(study).unknown == pytest.approx(0.15, abs=0.02)
    study.revise(failures="inside")
    assert study.predict(cases)["probability"] == pytest.approx([1, 1, 0], abs=0.01)


def test_a_study_of_failed_runs_alone_says_so():
    study = Study(LINE, threshold=0.5, failure_values=[-1])
    study.tell([[0.1], [0.2]], [-1, None])
    assert "all 2 so far have failed" in str(study)
    with pytest.raises(RuntimeError, match=r"retry.*The output is -1, which failure_values lists"):
        study.level_set()


def test_any_returned_number_can_be_predicted():
    study = told(lambda a, b: {"wait": a + b, "cost": 3 * a - b}, 16, target="wait <= 1")
    found = study.predict({"a": [0.5], "b": [0.2]}, output="cost")
    assert [*found] == ["mean", "lower", "upper", "noise_sd", "probability"]
    assert (found["mean"][0], found["probability"][0]) == pytest.approx((1.3, 1), abs=0.01)
    with pytest.raises(ValueError, match=r"one of \['wait', 'cost'\], but is 'price'"):
        study.predict({"a": [0.5], "b": [0.2]}, output="price")


# Values that stand for a failure.


def test_failure_values_are_revised_both_ways_and_lose_nothing(tmp_path):
    study = Study(LINE, threshold=0.5, path=(path := tmp_path / "s.db"), seed=0)
    study.tell({"x": [0.1, 0.2, 0.3]}, [{"y": y, "steps": 7} for y in (0.4, -1, -999.9)])
    before = study.history()
    study.revise(failure_values=[-1, -999.9])
    study = Study.load(path)
    assert study.history()["status"] == ["finished", "failed", "failed"]
    assert study.Y.tolist() == [[0.4]]
    study.revise(failure_values=[-1])
    assert study.Y.tolist() == [[0.4], [-999.9]]
    assert Study.load(path).revise(failure_values=None).history() == before


def test_failure_values_hold_however_a_result_comes():
    study = Study(LINE, 3, model="PoissonGP", failure_values=[-999.9, INF], seed=0)
    results = iter([2, torch.tensor(-999.9, dtype=torch.float32), INF, 4])
    study.run(lambda x: next(results), 4, progress=False)
    study.tell({"x": 0.5}, -999.9)
    study.correct(4, INF)
    study.correct(2, 5)
    assert study.history()["y"] == [2, 5, None, None, None]
    assert all("failure_values" in reason for reason in study.history()["reason"][2:])
    with pytest.raises(ValueError, match="counts"):  # It would be a result again.
        study.revise(failure_values=[])
    study.retry()
    assert len(study.revise(failure_values=[]).X) == 2


def test_a_failure_value_in_one_of_several_outputs_is_a_missing_one():
    study = Study(LINE, target="wait <= 1 and cost <= 1", failure_values=[-1])
    study.tell({"x": [0.1, 0.2, 0.3]}, {"wait": [0.5, -1, -1], "cost": [0.6, 0.7, -1]})
    assert study.Y.nan_to_num(9).tolist() == [[0.5, 0.6], [9, 0.7]]
    assert study.failed.tolist() == [[0.3]]
    assert study.revise(failure_values=None).Y.tolist() == [[0.5, 0.6], [-1, 0.7], [-1, -1]]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"failures": "out"}, "one of 'unknown', 'outside', 'inside', but is 'out'"),
        ({"failures": [-1]}, "there is failure_values"),
        ({"failure_values": ["error"]}, "list of numbers.*but has 'error'"),
        ({"failure_values": [True]}, "but has True"),
        ({"failure_values": [math.nan]}, "but has nan"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Study(LINE, threshold=0.5, **settings)


# Infinite results.


def delay(T, p):
    return 2e-9 * math.e ** (15000 / T) / p**0.5


@pytest.mark.parametrize(("noise", "most"), [(0, 0.005), (0.2, 0.03)])
def test_an_event_that_never_comes_is_late(noise, most):
    def simulate(T, p, seed):
        tau = delay(T, p) * random.Random(seed).lognormvariate(-(noise**2) / 2, noise)
        return INF if tau > 0.05 else tau

    study = Study({"T": (700, 1200), "p": (1, 30)}, target="tau >= 0.02", seed=0)
    study.run(simulate, 40, 4, **BY_NAME)
    assert (len(study.X), bool(study.Y.isposinf().any())) == (40, True)
    assert misclassified(study, lambda T, p: delay(T, p) >= 0.02) < most
    found = study.predict({"T": [710, 900], "p": [2, 10]})
    assert found["mean"] == pytest.approx([INF, delay(900, 10)], rel=0.3)
    assert found["upper"][0] == INF


def test_a_set_in_which_every_run_is_infinite():
    def is_far(a, b):
        return (a - 0.3) ** 2 + (b - 0.4) ** 2 > 0.2

    study = Study(SQUARE, threshold=5, seed=0)
    study.run(lambda a, b: INF if is_far(a, b) else a + b, 60, 4, **BY_NAME)
    assert misclassified(study, is_far) < 0.06
    assert study.predict({"a": [0.95], "b": [0.9]})["mean"] == [INF]


def test_minus_infinity_is_below_every_limit():
    study = Study(LINE, target="y <= -1", seed=0)
    study.run(lambda x: math.log(x - 0.3) if x > 0.3 else -INF, 16, **BY_NAME)
    assert volume_of(study).estimate == pytest.approx(0.3 + math.exp(-1), abs=0.005)
    assert study.predict({"x": [0.1]})["mean"] == [-INF]


def test_stand_ins_lie_beyond_the_outputs_and_the_thresholds():
    Y = tensor([[0.5], [2.5], [INF], [-INF]])
    assert Censoring.of(Y, [1.0]).stand_ins == pytest.approx((0.3, 2.7))
    jump = Censoring.of(Y[:3], [10.0])
    assert (jump.stand_ins, jump.cuts) == ((-INF, 17.5), (-INF, 10.0))
    assert jump.restored(tensor([-99.0, 9.0, 11.0])).tolist() == [-99, 9, INF]
    assert Censoring.of(tensor([[0], [4], [INF]]), [2.0]).stand_ins[1] == 5  # still a count


def test_a_reopened_study_goes_on_alike_as_the_stand_in_moves(tmp_path):
    def simulate(x):
        return INF if x > 0.8 else math.exp(3 * x)

    options = {"threshold": 10.5, "model": "KrigingGP", "initial_runs": 12, "seed": 0}
    whole = Study(LINE, **options).run(simulate, 18, **BY_NAME)
    for budget in range(13, 19):
        parts = Study(LINE, path=tmp_path / "s.db", **options).run(simulate, budget, **BY_NAME)
    assert parts.history() == whole.history()
    assert whole.Y[whole.Y.isfinite()].argmax() >= 10  # A chosen run has moved it.
    whole.ask()
    planning = whole._campaign.planner().surrogates.each[0]._planning
    assert torch.equal(planning.data.Y, whole.model.data.Y)
    with closing(sqlite3.connect(tmp_path / "s.db")) as link:
        for (text,) in link.execute("SELECT outputs FROM runs"):
            json.loads(text, parse_constant=pytest.fail)


def test_infinite_results_need_no_standard_error_or_gradient():
    study = Study(LINE, threshold=0.5, model="KrigingGP")
    study.tell({"x": 0.9}, INF)
    study.tell({"x": [0.1, 0.4]}, [Estimate(0.1, 0.02), Estimate(0.4, 0.02)])
    assert study.model.data.Yvar[:, 0].tolist() == pytest.approx([4e-4] * 3)
    sloped = Study(LINE, gradients=True, replicates=2, seed=0)
    sloped.run(lambda x: INF if x > 0.5 else (x, [1.0]), 8, **BY_NAME)
    assert torch.equal(sloped.grad == 0, sloped.Y.isinf())


def test_a_deterministic_input_cannot_be_both_finite_and_infinite():
    study = Study(LINE, threshold=0.5, deterministic=True)
    study.tell({"x": [0.9, 0.9, 0.1]}, [INF, INF, 0.1])
    with pytest.raises(ValueError, match=r"row 0 of Y is inf.*gave 0\.1"):
        study.tell({"x": 0.1}, INF)


def test_a_study_of_infinite_runs_alone_says_so_and_keeps_them():
    study = Study(LINE, threshold=0.5, initial_runs=4, seed=0)
    with pytest.warns(UserWarning, match="the output is inf in all 6 run.*failure_values"):
        study.run(lambda x: INF, 6, **BY_NAME)
    assert study.history()["y"] == [INF] * 6


def test_an_output_that_the_model_refuses_counts_under_another():
    study = Study({"x": (0, 1)}, model="LognormalGP", seed=0)
    history = study.run(lambda x: float(x) - 0.2, 10, progress=False).history()
    assert history["status"].count("failed") == 2
    assert len(study.revise(seed=1).failed) == 2
    study.revise(model="KrigingGP")
    assert study.history()["y"] == pytest.approx([x - 0.2 for x in history["x"]])
