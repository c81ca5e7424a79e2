"""Decisions where runs fail, are infinite or take a few values."""

import math

import pytest
from scipy.stats import qmc

from botorch_levelset import Categorical, Study, UnresolvedWarning

pytestmark = pytest.mark.filterwarnings("ignore::botorch_levelset.MisfitWarning")
LINE, EVEN = {"x": (0, 1)}, {"environment": {"e": (0, 1)}}


def told(simulate, count, **settings):
    study = Study(LINE, seed=0, **settings)
    X = qmc.Halton(len(study.names), rng=0).random(count).tolist()
    study.tell(X, [simulate(*row) for row in X])
    return study


@pytest.mark.parametrize("target", ["y <= 30", "probability(y > 30) <= 0.01"])
def test_infinite_results_pass_a_far_limit_where_a_mean_is_needed_too(target):
    settings = EVEN | {"target": target, "minimize": "y - 5 * x"}
    study = told(lambda x, e: math.inf if x > 0.6 else x + e, 32, **settings)
    found = study.predict({"x": [0.2, 0.9]})
    assert found["probability"] == pytest.approx([1, 0], abs=0.1)
    assert found["mean"][1] == math.inf


def test_a_mean_over_some_infinite_runs_is_infinite():
    study = told(lambda x, e: math.inf if e > 0.8 else x + e, 32, target="y <= 1.8", **EVEN)
    found = study.predict({"x": [0.2]})
    assert found["mean"] == [math.inf]
    assert found["probability"][0] < 0.05


@pytest.mark.parametrize("target", [None, "g >= 0.2"])
@pytest.mark.parametrize("none", [math.nan, math.inf])
def test_the_best_design_has_a_finite_objective(target, none):
    def simulate(x):
        return {"g": x, "cost": none if x > 0.6 else -x / 10}

    study = told(simulate, 16, target=target, minimize="cost - 5 * x")
    assert 0.5 < study.best().inputs["x"] <= 0.6


def test_the_best_design_by_its_inputs_alone_is_one_that_runs():
    study = told(lambda x: math.nan if x > 0.6 else x, 16)
    assert 0.5 < study.best(maximize="x").inputs["x"] <= 0.6


def test_a_limit_beyond_both_labels_is_never_passed():
    target = "probability(y > 1) <= 0.1 and y <= 2"
    study = told(lambda x, e: float(x + 0.3 * e > 0.6), 24, target=target, **EVEN)
    assert study.predict({"x": [0.9]})["probability(y > 1)"][0] < 0.01


@pytest.mark.parametrize(
    ("share", "low", "high"), [(0.2, 0, 0.05), (0.25, 0.05, 0.95), (0.3, 0.95, 1)]
)
def test_a_chance_that_equals_its_limit_stays_in_doubt(share, low, high):
    given = {"environment": {"e": Categorical([*"abcd"])}, "model": "KrigingGP", "seed": 0}
    study = Study(LINE, target=f"probability(y > 1) <= {share}", deterministic=True, **given)
    runs = [{"x": k / 5, "e": e} for e in "abcd" for k in range(6)]
    study.tell(runs, [each["x"] + 5 * (each["e"] == "d") for each in runs])
    assert low <= study.predict({"x": [0.1]})["probability"][0] <= high


def test_both_extremes_get_columns_and_the_environment_gets_none():
    study = told(lambda x, e: x + e, 12, target="worst(y) >= 0.2 and worst(y) <= 1.5", **EVEN)
    found = study.predict({"x": [0.9]})
    assert found["least(y)"] + found["greatest(y)"] == pytest.approx([0.9, 1.9], abs=0.02)
    for ask in (study.predict, study.level_set().probability):
        with pytest.raises(ValueError, match="'e', which is in the environment"):
            ask({"x": [0.9], "e": [1]})


def test_a_box_far_from_zero_keeps_its_digits():
    study = told(lambda x, e: 1e9 + 100 * x + e, 12, threshold=1e9 + 20.53, **EVEN)
    assert study.level_set().box()["x"] == pytest.approx((0.215, 1), abs=0.015)


def test_the_set_names_only_a_listed_design():
    table = [[k / 7] for k in range(8)]
    study = Study(LINE, candidates=table, target="y >= 0.5", deterministic=True, seed=0)
    study.tell(table, [x for (x,) in table])
    assert study.level_set().best(minimize="x").inputs == {"x": 4 / 7}
    with pytest.warns(UnresolvedWarning, match="No box"):
        study.level_set().box(containing={"x": 1 / 7})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tolerances": {"x": (95, 105)}}, "a factor near 1"),
        ({"environment": {"e": ["al", "cu"]}}, r"Categorical.*but are \['al', 'cu'\]"),
        ({"minimize": "x^2"}, r"/ \*\*"),
        ({"target": "probability(y > 1) <= 1%"}, "not as 1%"),
    ],
)
def test_common_slips_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Study(LINE, **settings)
