"""Studies with uncontrolled inputs and with an objective."""

import math

import pytest
from scipy import stats

from botorch_levelset import ASK, Categorical, Range, Study, plots
from botorch_levelset.targets import target_of

SQUARE = {"a": (0, 1), "b": (0, 1)}
LOAD = {"load": stats.norm(0.3, 0.05)}


def ran(study, simulate, budget, batch_size=2):
    return study.run(simulate, budget, batch_size, keywords=True, progress=False)


def beam(width, load):
    return {"margin": width**2 - load}


def beam_study(**changes):
    settings = {"environment": LOAD, "target": "probability(margin < 0) <= 0.01", "seed": 0}
    return Study({"width": (0.2, 1)}, **settings | {"minimize": "width"} | changes)


LEAST_WIDTH = LOAD["load"].ppf(0.99) ** 0.5


def test_from_the_question_to_the_decision():
    study = ran(beam_study(), beam, 15)
    assert study.names == ("width", "load")
    assert {"start", "probe", "criterion"} <= {*study.history()["chosen_by"]}
    best = study.best()
    assert LEAST_WIDTH <= best.inputs["width"] < 1.003 * LEAST_WIDTH
    assert best.binding == ["probability(margin < 0) <= 0.01"]

    columns = study.predict({"width": [0.62]})
    chance = LOAD["load"].sf(0.62**2)
    name = "probability(margin < 0)"
    assert (
        0.8 * chance
        < columns[f"{name}_lower"][0]
        < chance
        < columns[f"{name}_upper"][0]
        < 1.2 * chance
    )
    assert columns["mean"] == pytest.approx([0.62**2 - 0.3], abs=1e-3)
    assert columns["noise_sd"] == pytest.approx([0.05], rel=0.1)
    assert columns["probability"][0] < 1e-3
    lower, upper = study.level_set().box()["width"]
    assert LEAST_WIDTH <= lower < 1.02 * LEAST_WIDTH
    assert upper == 1
    volume = study.level_set(num_points=512).volume()
    assert volume.lower < (1 - LEAST_WIDTH) / 0.8 < volume.upper < volume.lower + 0.06
    assert plots.level_set(study).get_xlabel() == "width"


def test_a_file_goes_on_alike_and_the_question_can_be_revised(tmp_path):
    path = tmp_path / "beam.db"
    whole = ran(beam_study(), beam, 11)
    ran(beam_study(path=path), beam, 9)
    assert ran(Study.load(path), beam, 11).X.equal(whole.X)
    assert len(beam_study(path=path).X) == 11

    Study.load(path).revise(environment={"load": (0.2, 0.4)}, target="worst(margin) >= 0")
    study = Study.load(path)
    assert study.best().inputs["width"] == pytest.approx(0.4**0.5, abs=0.01)
    assert "Environment load: 0.2 to 0.4" in repr(study)
    assert study.revise(maximize="-width").answer.settings.minimize is None
    with pytest.raises(ValueError, match="inputs must stay"):
        study.revise(environment={"wind": (0, 1)})


def test_the_simulator_gets_what_is_made_and_the_answer_is_about_what_is_chosen():
    study = Study(
        {"c": Categorical([1.0, 2.2, 4.7]), "x": (0, 1)},
        tolerances={"c": (0.8, 1.2)},
        deviations={"x": stats.uniform(-0.1, 0.2)},
        constraints=["x <= 0.5"],
        target="worst(g) >= 2",
        minimize="c + x",
        seed=0,
    )
    assert study.bounds.tolist() == [pytest.approx([0.8, -0.1]), pytest.approx([5.64, 1.1])]
    ran(study, lambda c, x: {"g": c + x}, 11)
    assert study.X[:, 1].max() <= 0.6
    assert study.best().inputs == {"c": 2.2, "x": pytest.approx(0.34, abs=0.01)}


def test_a_bare_name_is_the_mean_and_no_target_is_its_surface():
    study = Study({"a": (0, 1)}, 0.5, environment={"s": (0, 1)}, initial_runs=10, seed=0)
    ran(study, lambda a, s: a + s**2, 14)
    assert study.level_set().contains({"a": [0.15, 0.18]}).tolist() == [False, True]
    ran(study.revise(threshold=None), lambda a, s: a + s**2, 16)
    assert study.predict({"a": [0.5]})["mean"] == pytest.approx([5 / 6], abs=0.005)
    assert study.imse() < 1e-4


def test_an_output_may_be_the_objective_with_or_without_a_target():
    def simulate(a, b):
        return {"loss": (a - 0.3) ** 2 + (b - 0.6) ** 2, "g": a + b}

    study = ran(Study(SQUARE, minimize="loss", seed=0), simulate, 15)
    assert study.best().inputs == pytest.approx({"a": 0.3, "b": 0.6}, abs=0.02)
    assert str(study).startswith("The best design is a = 0.")
    ran(study.revise(target="g <= 0.7"), simulate, 19)
    assert study.best().inputs == pytest.approx({"a": 0.2, "b": 0.5}, abs=0.02)


@pytest.mark.parametrize(
    ("failures", "expected"), [("outside", [0, 0, 1]), ("unknown", [0.5, 0.5, 1])]
)
def test_runs_that_fail_count_towards_the_probability_as_they_are_told_to(failures, expected):
    """Runs fail where s > a + 0.3, and all others keep the limit."""
    given = {"environment": {"s": (0, 1)}, "target": "probability(y < 0) <= 0.2"}
    study = Study({"a": (0, 1)}, **given, failures=failures, initial_runs=70, seed=0)
    ran(study, lambda a, s: None if s > a + 0.3 else 5 + a + s, 70, 70)
    found = study.predict({"a": [0.1, 0.3, 0.95]})
    assert found["probability"] == pytest.approx(expected, abs=0.1)
    assert found["success"] == pytest.approx([0.4, 0.6, 1], abs=0.12)


def test_a_quantile_of_the_noise_alone_has_a_value_too():
    def simulate(a, seed):
        return a + stats.expon.rvs(scale=0.2, random_state=seed)

    study = Study({"a": (0, 1)}, target="probability(y > 1) <= 0.1", initial_runs=150, seed=0)
    found = ran(study, simulate, 150, 150).predict({"a": [0.2, 0.9]})
    assert found["probability"] == pytest.approx([1, 0], abs=0.02)
    assert (
        found["probability(y > 1)_lower"][1] < math.exp(-0.5) < found["probability(y > 1)_upper"][1]
    )
    found = study.revise(target="quantile(y, 0.9) <= 1").predict({"a": [0.5]})
    lower, upper = (found[f"quantile(y, 0.9)_{end}"][0] for end in ("lower", "upper"))
    assert lower < 0.5 + 0.2 * math.log(10) < upper < lower + 0.35


@pytest.mark.parametrize(
    ("text", "standard"),
    [
        ("0 <= worst(g)", "worst(g) >= 0"),
        ("not worst(g) >= 0", "not worst(g) >= 0"),
        ("not (worst(g) < 1 or h > 2)", "not worst(g) < 1 and h <= 2"),
        (
            "1 - probability(not (a >= 0 and `b c` < 1)) >= 0.75",
            "probability(a < 0 or `b c` >= 1) <= 0.25",
        ),
    ],
)
def test_a_target_is_written_in_a_way_that_reads_back_alike(text, standard):
    assert (target := target_of(text, None, True)).text == standard
    assert target_of(standard, None, True).parts == target.parts


def test_the_worst_case_is_set_by_the_comparison_as_it_is_written():
    texts = "worst(g) >= 0", "not worst(g) >= 0", "worst(g) < 0", "-worst(g) > 0"
    assert [target_of(k, None, True).parts[0].is_least for k in texts] == [True, True, False, False]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"environment": {"a": (0, 1)}}, "both chosen and in the environment"),
        ({"environment": LOAD, "target": "worst(g) > 0"}, "worst needs bounded inputs"),
        ({"deviations": {"c": (0, 1)}}, "names 'c', but the inputs"),
        ({"deviations": {"a": 0.1}}, "a law or a pair"),
        ({"environment": LOAD, "tolerances": {"load": (1, 2)}}, "no chosen value"),
        ({"tolerances": {"a": stats.norm(0, 0.05)}}, r"write \(0.95, 1.05\)"),
        (
            {"bounds": {"a": Range(0.1, 99, log=True)}, "deviations": {"a": (-0.2, 0.2)}},
            "down to -0.1",
        ),
        ({"bounds": {"a": (1, 5)}, "deviations": {"a": stats.norm(0, 2)}}, "never run at zero"),
        ({"bounds": {"a": Categorical([*"pq"])}, "deviations": {"a": (0, 1)}}, "no numbers"),
        ({"deviations": {"a": (0, 0.1)}, "constraints": ["a + b == 1"]}, "no run would keep it"),
        ({"bounds": {"width": (0, 1)}, "minimize": "widht"}, "Did you mean 'width'"),
        ({"environment": LOAD, "minimize": "a * load"}, "no part of a design"),
        ({"target": None, "minimize": "a"}, "no run could tell"),
        ({"minimize": "a", "criterion": "tMSE"}, "criterion must be one of"),
        ({"minimize": "a", "replicates": ASK(0.1)}, "ASK do not go"),
        ({"environment": LOAD, "candidates": [[0.5, 0.5]]}, "candidates does not go"),
        ({"target": "probability(g < 0) <= 5"}, "such as 0.01 for 1%"),
        ({"target": "probability(worst(g) < 0) <= 0.1"}, "single runs' outputs"),
    ],
)
def test_bad_settings_are_refused_before_any_run(settings, message):
    with pytest.raises(ValueError, match=message):
        Study(**{"bounds": SQUARE, "target": "g >= 0"} | settings)


def test_a_positive_input_is_never_run_at_zero():
    study = Study({"a": (0.5, 10)}, 0.0, deviations={"a": stats.norm(0, 0.3)})
    assert 0 < study.bounds[0, 0] < 0.5


def test_an_objective_that_no_run_returns_stops_the_study_at_once():
    study = Study(SQUARE, target="g >= 0", minimize="weight")
    with pytest.raises(Exception, match="weight"):
        ran(study, lambda a, b: {"g": a}, 20, 1)
    assert len(study.X) == 1
