"""Cheap sources and costs, through a study."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

from botorch_levelset import Fidelity, Range, Study
from botorch_levelset.report import write_report
from tests.helpers import close, tensor

MESH = Fidelity({"coarse": 0.05, "fine": 1})
BOUNDS = {"a": (0, 1), "mesh": MESH}
QUIET = {"keywords": True, "progress": False}


def wave(a, mesh):
    fine = math.sin(12 * a) + a
    return fine if mesh == "fine" else 0.6 * fine + 0.5 - 0.3 * a


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("fidelity") / "study.db"
    return Study(BOUNDS, 0.5, seed=0, path=path).run(wave, 32, 4, max_cost=7, **QUIET), path


def test_a_budget_of_runs_does_not_leave_the_cost_unspent():
    bounds = {"a": (0, 1), "mesh": Fidelity({"coarse": 1e-6, "fine": 1})}
    assert 7 <= Study(bounds, 0.5, seed=0).run(wave, 32, 2, max_cost=8, **QUIET).spent <= 8


def test_the_answer_is_about_the_dear_source_and_costs_no_more_than_allowed(finished):
    study, _ = finished
    meshes = study.history()["mesh"]
    assert study.spent == pytest.approx(meshes.count("fine") + 0.05 * meshes.count("coarse"))
    assert study.spent <= 7
    a = [k / 20 for k in range(21)]
    truth = [wave(each, "fine") for each in a]
    for points in ({"a": a}, tensor(a)[:, None], [[each] for each in a]):
        found = study.predict(points)
        assert all(
            map(
                lambda *row: row[0] - 1e-4 <= row[1] <= row[2] + 1e-4,
                found["lower"],
                truth,
                found["upper"],
            )
        )
        close(tensor(found["mean"]), truth, 0.03)
    answer = study.level_set()
    assert answer.names == ("a",)
    assert answer.error_rate(lambda X: (12 * X).sin() + X) < 0.005
    assert (
        [*answer.box()]
        == [*study.best(minimize="a").inputs]
        == [*study.sensitivity().total]
        == ["a"]
    )
    with pytest.raises(ValueError, match="'fine', which the answer is about"):
        study.predict({"a": [0.5], "mesh": ["coarse"]})


def test_the_summary_says_what_each_source_was_worth(finished, tmp_path):
    study, _ = finished
    write_report(study, tmp_path / "page.html")
    for text in (str(study), (tmp_path / "page.html").read_text()):
        assert "times as unsure" in text
        assert "cannot be shown" not in text


def test_it_is_stored_and_its_costs_and_its_answer_can_be_revised(finished, tmp_path):
    study, path = finished
    (tmp_path / "copy.db").write_bytes(path.read_bytes())
    again = Study(BOUNDS, 0.5, path=tmp_path / "copy.db")
    assert again.spent == study.spent
    again.revise(bounds={"mesh": Fidelity({"coarse": 0.1, "fine": 2}, answer="coarse")})
    assert Study.load(tmp_path / "copy.db").spent == pytest.approx(2 * study.spent)
    assert again.predict([[0.3]])["mean"][0] == pytest.approx(wave(0.3, "coarse"), abs=0.01)
    assert "Fidelity mesh" in repr(again.revise(bounds={"a": (0, 0.9)}))


def test_a_source_that_is_wrong_in_one_place_does_not_make_the_volume_sure():
    """No dear run has come near the part of the set that the cheap source lacks."""
    study = Study(BOUNDS, 0.75, deterministic=True, seed=0)
    a = [k / 29 for k in range(30)] + [0.0, 0.55, 0.75, 1.0]
    study.tell({"a": a, "mesh": ["coarse"] * 30 + ["fine"] * 4}, a)
    assert study.level_set().volume().upper > 0.25 + 0.15


def test_an_unrelated_source_is_soon_left_alone():
    def simulator(a, mesh):
        return wave(a, mesh) if mesh == "fine" else math.cos(7 * a + 1)

    study = Study(BOUNDS, 0.5, deterministic=True, seed=0).run(simulator, 33, 4, **QUIET)
    assert study.level_set().error_rate(lambda X: (12 * X).sin() + X) < 0.01
    assert study.history()["mesh"][13:].count("fine") >= 10


def test_an_exact_cheap_source_does_not_pass_a_noisy_dear_one_as_exact():
    def simulator(a, mesh, seed):
        return a + 0.2 * stats.norm.rvs(random_state=seed) * (mesh == "fine")

    study = Study(BOUNDS, 0.5, seed=0).run(simulator, 25, 4, **QUIET)
    assert study.predict([[0.5]])["noise_sd"][0] > 0.04


def test_told_cheap_runs_alone_come_with_a_warning_and_are_followed_by_dear_ones():
    study = Study(BOUNDS, 0.5, deterministic=True, seed=0)
    study.tell({"a": (a := [k / 19 for k in range(20)]), "mesh": ["coarse"] * 20}, a)
    assert "so few runs at the answer's fidelity" in str(study)
    assert study.ask_table(3)["mesh"] == ["fine"] * 3


def test_a_range_is_answered_at_its_dearest_end():
    step = Fidelity((0.02, 0.5), cost="0.02 / step")
    study = Study({"step": step, "a": (0, 1)}, 0.5, deterministic=True, seed=0)
    study.run(lambda a, step: a**2 + step * a, 21, 4, max_cost=7, **QUIET)
    assert study.spent == pytest.approx(sum(0.02 / each for each in study.history()["step"]))
    (crossing,) = study.level_set().crossings("a")
    assert crossing.estimate == pytest.approx(0.6972, abs=0.003)


def test_it_goes_with_an_environment_two_outputs_and_a_best_design():
    def simulator(a, mesh, load):
        error = 0.2 * (mesh == "coarse")
        return {"g": a - load + error, "h": 2 - a - error}

    question = {"target": "probability(g < 0) <= 0.1 and h >= 0", "minimize": "a"}
    study = Study(BOUNDS, environment={"load": (0, 0.5)}, **question, deterministic=True, seed=0)
    best = study.run(simulator, 20, 4, max_cost=9, **QUIET).best()
    assert 0.45 <= best.inputs.pop("a") < 0.5
    assert not best.inputs


def test_it_goes_with_a_failure_probability():
    def simulator(a, b, mesh):
        return a + b + 0.5 * (mesh == "coarse")

    laws = dict.fromkeys("ab", stats.norm())
    study = Study({"mesh": MESH}, 4.0, distribution=laws, deterministic=True, seed=0)
    answer = study.run(simulator, 24, 4, max_cost=12, **QUIET).level_set(num_points=4096)
    assert answer.volume().estimate == pytest.approx(stats.norm.sf(4 / 2**0.5), rel=0.05)
    close(answer.design_points(), [[2, 2]], 0.05)


@pytest.mark.parametrize("cost", ["1 + 99 * a", "work"])
def test_runs_go_where_they_are_cheap_and_a_cost_is_learned(cost):
    def simulator(a, seed):
        return {"y": abs(a - 0.5) + 0.05 * stats.norm.rvs(random_state=seed), "work": 1 + 99 * a}

    study = Study({"a": (0, 1)}, 0.3, cost=cost, seed=0).run(simulator, 30, 4, **QUIET)
    assert study.spent == pytest.approx(sum(study.history()["work"]))
    assert (study.X[10:] < 0.5).sum() >= 13


def test_pending_runs_count_towards_the_limit():
    study = Study({"a": (0, 1)}, 0.5, cost="1 + a", initial_runs=4, seed=0)
    with ThreadPoolExecutor(4) as pool:
        study.run(lambda a: a, 99, 4, pool, max_cost=13, **QUIET)
    assert 11 < study.spent <= 13
    study.ask(3)
    assert study.run(lambda a: a, 99, max_cost=13, **QUIET).spent <= 13


def test_seconds_are_measured_and_failed_runs_cost_too(monkeypatch):
    clock = iter(range(0, 1000, 2))
    monkeypatch.setattr("botorch_levelset.running.call.perf_counter", lambda: next(clock))
    study = Study({"a": (0, 1)}, 0.5, cost="seconds", initial_runs=6, seed=0)
    study.run(lambda a: a if a < 0.8 else None, 99, 2, max_cost=17, **QUIET)
    assert study.history()["seconds"] == [2] * 8
    assert len(study.failed)
    assert study.spent == 16


def test_without_a_cost_each_run_costs_one():
    assert Study({"a": (0, 1)}, seed=0).run(lambda a: a, 99, max_cost=11.5, **QUIET).spent == 11


@pytest.mark.parametrize(
    ("mesh", "settings", "message"),
    [
        (Fidelity({"coarse": 0, "fine": 1}), {}, "must be positive"),
        (Fidelity({"coarse": 1, "fine": 1}), {}, "cost the same"),
        (Fidelity({"fine": 1}), {}, "from 2 to 8"),
        (Fidelity(MESH.values, answer="finest"), {}, "The answer of 'mesh'"),
        (Fidelity(MESH.values, answer=1), {}, "The answer of 'mesh'"),
        (Fidelity(Range(1, 9, integer=True), cost="mesh", answer=2.5), {}, "The answer of"),
        (Fidelity((1, 9), cost="mesh - 2"), {}, "must be positive"),
        (Fidelity((1, 9), cost="cells"), {}, "names 'cells'"),
        (Fidelity((1, 9)), {}, "needs costs"),
        (MESH, {"cost": "a - 0.5"}, "must be positive"),
        (MESH, {"cost": "secnods"}, "Did you mean 'seconds'"),
        (MESH, {"criterion": "tMSE"}, "With a Fidelity"),
        (MESH, {"gamma": 0.5}, "gamma does not go"),
    ],
)
def test_bad_settings_are_refused(mesh, settings, message):
    with pytest.raises(ValueError, match=message):
        Study({"a": (0, 1), "mesh": mesh}, 0.5, **settings)


@pytest.mark.parametrize(("limit", "message"), [(3, "The start would"), (0, "must be positive")])
def test_a_limit_that_cannot_be_kept_is_refused_before_any_run(limit, message):
    study = Study(BOUNDS, 0.5)
    with pytest.raises(ValueError, match=message):
        study.run(wave, 30, max_cost=limit, **QUIET)
    assert not study.history()["id"]


def test_a_cost_that_never_comes_stops_the_study_at_once():
    study = Study({"a": (0, 1)}, 0.5, cost="work")
    with pytest.raises(ValueError, match="The cost is the output 'work'"):
        study.run(lambda a: a, 30, **QUIET)
    assert len(study.X) == 1
