"""Why each run was chosen, and what the steps remember."""

import math
from collections import Counter

import pytest
from scipy import stats

from botorch_levelset import Range, Study
from botorch_levelset.policy import planner
from botorch_levelset.policy.steps.base import Step
from tests.helpers import box, line


def reasons(simulator, budget, batch_size=1, bounds=None, **settings):
    study = Study(box(1) if bounds is None else bounds, seed=0, **settings)
    return study.run(simulator, budget, batch_size, progress=False).history()


def test_the_start_is_followed_by_one_repeat_and_then_by_the_criterion():
    history = reasons(lambda x: x**2, 12, threshold=0.3)
    assert history["chosen_by"] == ["start"] * 10 + ["repeat", "criterion"]
    assert history["x0"][10] in history["x0"][:10]


def test_a_repeat_that_fails_is_made_at_another_input():
    study = Study(box(1), 0.3, seed=0).run(lambda x: x**2, 10, progress=False)
    study.fail(first := study.ask())
    second = study.ask()
    assert study.history()["chosen_by"][10:] == ["repeat"] * 2
    assert second in study.X
    assert not second.equal(first)


def test_while_all_outputs_are_equal_each_run_is_in_the_largest_gap():
    history = reasons(lambda x: 1.0, 6, threshold=3, initial_runs=4)
    assert history["chosen_by"] == ["start"] * 4 + ["gap"] * 2
    for k in (4, 5):
        room = [min(abs(x - each) for each in history["x0"][:k]) for x in line(501)[:, 0].tolist()]
        own = min(abs(history["x0"][k] - each) for each in history["x0"][:k])
        assert own > 0.9 * max(room)


def test_without_a_contour_every_other_run_is_in_a_gap():
    history = reasons(lambda x: x, 14, threshold=50, deterministic=True)
    assert Counter(history["chosen_by"][10:]) == {"gap": 2, "criterion": 2}


def test_a_small_probability_gets_probes():
    laws = {"a": stats.norm(), "b": stats.norm()}
    study = Study(threshold=3, distribution=laws, seed=0)
    found = study.run(lambda x: x[0], 12, 4, progress=False).history()["chosen_by"]
    assert found[:8] == ["start"] * 8
    assert found[8:10] == ["repeat", "probe"]  # An earlier step does not use up their quota.


def test_replicates_share_their_points_reason_and_told_runs_have_none(tmp_path):
    study = Study(box(1), 0.3, replicates=2, initial_runs=4, seed=0, path=tmp_path / "s.db")
    study.tell(line(2), line(2))
    X = study.ask(6)
    study.tell(X, X)
    study.fail(study.ask(2))
    study.retry()
    study.ask(2)
    study.correct(3, 0.2)
    expected = [None] * 2 + ["start"] * 6 + ["criterion"] * 2
    assert Study.load(tmp_path / "s.db").history()["chosen_by"] == expected


@pytest.mark.parametrize(
    ("points", "message"),
    [([[5.0, 1]], "rule out"), ([[0.5, 1.5]], "rule out"), ([[0.5, 1]] * 2, "1 more point")],
)
def test_a_new_step_may_add_only_what_can_be_run(points, message, monkeypatch):
    class Mine(Step):
        def apply(self, draft):
            draft.add(draft.X.new_tensor(points), "mine")

    monkeypatch.setattr(planner, "STEPS", [Mine, *planner.STEPS])
    study = Study({"a": (0, 1), "n": Range(0, 3, integer=True)}, 0.5)
    with pytest.raises(ValueError, match=f"Mine has added.*{message}"):
        study.ask()
    assert not len(study.pending)


def test_a_new_step_takes_its_share_and_keeps_its_state_in_the_file(tmp_path, monkeypatch):
    class Sweep(Step):
        done = 0

        def apply(self, draft):
            self.done += 1
            draft.add(draft.results.X.new_full((1, 1), 1 / (1 + self.done)), "sweep")

        def state(self):
            return {"swept": self.done}

        def restore(self, state):
            self.done = state.get("swept", 0)

    monkeypatch.setattr(planner, "STEPS", [planner.STEPS[0], Sweep, *planner.STEPS[1:]])
    options = {"model": "KrigingGP", "initial_runs": 4, "seed": 0, "path": tmp_path / "s.db"}
    for budget in (6, 8):
        history = Study(box(1), 0.3, **options).run(math.sqrt, budget, 2, progress=False).history()
    assert history["chosen_by"][4:] == ["sweep", "criterion"] * 2
    assert history["x0"][4::2] == pytest.approx([1 / 2, 1 / 3])
