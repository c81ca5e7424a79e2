import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_levelset import Study
from botorch_levelset.space.derived import formula_named, worked_out
from botorch_levelset.space.expressions import name_of, read_output
from botorch_levelset.targets import target_of

QUIET = {"keywords": True, "progress": False}
TIMES = np.linspace(0, 1, 10_000)


def study_of(target, **options):
    return Study({"x": (0, 2)}, target=target, model="KrigingGP", seed=0, **options)


def oven(x):
    return {"temp": x * np.sin(3 * TIMES) + 1, "load": x * x, "strength": 3 - x}


def edge(study):
    (found,) = study.level_set().crossings("x")
    return found.estimate


formulas = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5", "max(c)", "c[-1]", "mean(c * a)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("(-{})".format, inner)
        | st.builds("(abs({} * a) ** {})".format, inner, st.sampled_from(["2", "-1", "b ** 2"]))
        | st.builds("min({}, b)".format, inner)
    ),
    max_leaves=6,
)


@given(formulas)
@settings(derandomize=True, database=None, deadline=None, max_examples=150)
def test_a_name_reads_back_as_its_formula(text):
    text = f"{text} * b"
    values = {"a": np.float64(1.3), "b": np.float64(0.7), "c": np.array([1.0, 4.0, 2.5])}
    with np.errstate(all="ignore"):
        try:
            expected = eval(text, {"mean": np.mean, "min": np.minimum, **values})
        except ZeroDivisionError:
            return
    name = name_of(read_output(text))
    assert formula_named(name) is not None
    found = worked_out(name, {key: each.tolist() for key, each in values.items()})
    assert found == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "outputs"),
    [
        ("load/strength <= 1", ["load / strength"]),
        ("load < strength", ["load - strength"]),
        ("3 >= a+b and 2*max(t) < 9", ["a + b", "max(t)"]),
        ("quantile(a/b, 0.9) < 1 or worst(abs(`x y`-1)) < 2", ["a / b", "abs(`x y` - 1)"]),
        ("probability(t[0] > max(t) / 2) < 0.1", ["t[0] - max(t) / 2"]),
        ("`2 * a` < 1 and b < 1", ["2 * a", "b"]),
    ],
)
def test_targets_name_their_formulas(text, outputs):
    target = target_of(text, None, True)
    assert [*target.outputs] == outputs
    assert target_of(target, None, True).outputs == target.outputs


def test_new_questions_of_old_curves(tmp_path):
    study = study_of("max(temp) <= 1.8", path=tmp_path / "s.db").run(oven, 12, **QUIET)
    assert edge(study) == pytest.approx(0.8, abs=1e-3)
    study = Study.load(tmp_path / "s.db")
    assert len(study.history()["temp"][0]) == 10_000
    assert edge(study.revise(target="load / strength <= 1")) == pytest.approx(1.303, abs=0.01)
    assert edge(study.revise(target="temp[-1] > 1.1")) == pytest.approx(0.1 / math.sin(3), abs=1e-3)
    with pytest.raises(ValueError, match="worked out from"):
        study.correct(1, 5.0)
    study.correct(1, {"temp": [7.0, 8.0], "load": 0.0})
    assert study.history()["temp[-1]"][0] == 8
    assert study.revise(target="load / strength <= 1").history()["load / strength"][0] == 0
    assert study.revise(target="max(temp) <= 1.8").history()["max(temp)"][0] == 8


def test_a_lone_result_is_what_the_formula_takes():
    assert study_of("abs(g) < 1").run(lambda x: -2.0, 1, **QUIET).Y.item() == 2
    assert study_of("min(g) < 1").run(lambda x: [3, 2], 1, **QUIET).Y.item() == 2
    assert study_of("`max(T)` < 1").run(lambda x: 4.0, 1, **QUIET).Y.item() == 4
    (study := study_of("g ** 2 < 1")).tell([[1.0]], [-3.0])
    assert study.Y.item() == 9


def test_an_unnamed_output_stays_what_it_was():
    study = Study({"x": (0, 2)}, 1, model="KrigingGP")
    study.tell([[0.1], [0.2]], [9.0, 12.0])
    with pytest.warns(UserWarning, match="lack the target's output"):
        assert not len(study.revise(target="y / strength <= 1").Y)
    with pytest.warns(UserWarning, match="taken to be 'gain'"):
        assert study.revise(target="abs(gain - 10) <= 1").Y.tolist() == [[1], [2]]
    assert study.revise(target=None, threshold=1).Y.tolist() == [[9], [12]]
    with pytest.raises(TypeError, match="the study is about"):
        study_of("y / strength <= 1").tell([[0.1]], {"y": [300], "strenght": [400]})
    listed = study_of("abs(g) < 2", failure_values=[-1])
    listed.run(lambda x: -1.0 if x > 1 else 1.0, 4, **QUIET)
    assert len(listed.failed) == 2


def test_a_new_formula_of_what_was_never_measured_marks_no_failure():
    study = study_of("load <= 1").run(oven, 6, **QUIET)
    with pytest.warns(UserWarning, match="no run has yet"):
        study.revise(target="max(temp) <= 2 and mass / load <= 1")
    assert not any(run.missing for run in study.answer.state.ledger.runs.values())


def test_no_number_is_lost():
    study = study_of("a / b <= 1 and c <= 2")
    study.tell([[0.1]], {"a / b": [0.7], "a": [None], "b": [None], "c": [1]})
    run = study.ask_table()
    study.tell(run, {"a": [1], "c": [1]})
    study.tell(run, {"b": [2], "c": [1]})
    assert study.Y.tolist() == [[0.7, 1], [0.5, 1]]
    costly = study_of("w <= 1", cost="cpu")
    costly.tell([[0.1], [0.2]], {"w": [math.nan, 1], "cpu": [50, 1]})
    assert costly.spent == 51


def test_outputs_are_adopted_whole_or_not_at_all():
    study = study_of(None)
    with pytest.raises(ValueError, match="zz"):
        study.tell([[0.1], [0.2]], {"a": [1, 2], "typo": [1, "zz"]})
    study.run(lambda x: {"a": x, "b": x if len(study.X) else math.nan}, 3, **QUIET)
    assert study.Y.isnan().tolist() == [[False, True], [False, False], [False, False]]


def test_results_are_told_before_the_formula():
    study = study_of("a / b <= 1 and max(t) <= 2")
    study.tell([[0.1], [0.2]], {"a": [1, 2], "b": [4, 0], "t": [[1, 3], [5]]})
    study.tell({"x": 0.3}, {"a": 1, "b": 2, "t": [1, 9, 2]})
    study.tell([[0.4]], {"a / b": [7.0], "max(t)": [8.0]})
    assert study.Y.tolist() == [[0.25, 3], [math.inf, 5], [0.5, 9], [7, 8]]


def test_a_failure_in_an_ingredient_fails_the_formula_and_no_other_does():
    study = study_of("a - b <= 1", failure_values=[-1])
    study.tell([[0.1], [0.2], [0.3]], {"a": [-1, 2, math.nan], "b": [4, 3, 1]})
    assert study.history()["status"] == ["failed", "finished", "failed"]
    assert sorted(study.revise(failure_values=None).Y.tolist()) == [[-5], [-1]]
    curve = study_of("max(t) < 1").run(lambda x: {"t": [0.5, None if x > 1 else 0]}, 4, **QUIET)
    assert (curve.failed > 1).all()
    assert len(curve.failed) + len(curve.X) == 4 > len(curve.X)


def test_bad_formulas_are_refused():
    for target, message in [
        ("load / x <= 1", "'x' is an input"),
        ("t[0.5] <= 1", "whole number"),
        ("max(worst(t)) <= 1", "one run's outputs"),
        ("abs(a, b) <= 1", r"abs\(a\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            study_of(target)
    with pytest.raises(TypeError, match="use worst"):
        study_of("max(load) <= 1").run(oven, 3, **QUIET)
    with pytest.raises((TypeError, RuntimeError), match="at most 10,000"):
        study_of("max(t) <= 1").run(lambda x: {"t": np.zeros(10_001)}, 3, **QUIET)


@pytest.mark.parametrize("target", [None, "flat, wavy", ["flat", "wavy"]])
def test_several_whole_surfaces(target, tmp_path):
    def simulate(x):
        return {"flat": 1000 * x, "wavy": math.sin(8 * x)}

    study = study_of(target, path=tmp_path / "s.db", initial_runs=8).run(simulate, 20, 2, **QUIET)
    study = Study.load(tmp_path / "s.db")
    assert "that of wavy to" in str(study)
    X = torch.linspace(0, 2, 30).double()[:, None]
    assert study.predict(X)["wavy_mean"] == pytest.approx((8 * X[:, 0]).sin().tolist(), abs=0.05)
    (told := study_of(target)).tell(study.X, {k: study.history()[k] for k in ("flat", "wavy")})
    assert told.Y.equal(study.Y)
