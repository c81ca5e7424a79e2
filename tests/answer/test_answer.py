"""An answer is a snapshot, and is all that the code which shows a study reads."""

import ast
import pickle
from copy import deepcopy
from pathlib import Path

import pytest

import botorch_levelset
from botorch_levelset import Study
from tests.helpers import box, close, line


def told():
    study = Study(box(1), 0.25, model="KrigingGP", seed=0)
    study.tell(line(9), line(9) ** 2)
    return study


def test_it_is_the_same_until_the_study_changes():
    study = told()
    answer = study.answer
    assert study.answer is answer
    study.ask()
    assert study.answer is not answer
    assert study.answer.models[0] is answer.models[0]  # There is nothing new to fit.


@pytest.mark.filterwarnings("ignore::botorch_levelset.MisfitWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda study: study.tell([0.3], [0.5]),
        lambda study: study.correct(5, 0.9),
        lambda study: study.revise(threshold=0.8),
    ],
    ids=["told", "corrected", "revised"],
)
def test_an_old_answer_and_the_study_leave_each_other_alone(change):
    study, unchanged, changed = told(), told(), told()
    old = study.answer
    change(study), change(changed)
    for answer, alike in ((old, unchanged), (study.answer, changed)):
        found, expected = answer.predict(line(7), 0.95, None), alike.predict(line(7))
        close(found["mean"], expected["mean"])
        close(found["probability"], expected["probability"])
    assert old.state.ledger.count("finished") == 9


def test_an_old_answer_keeps_the_forecasts_that_fail_its_check():
    def truth(X):
        return X[:, :1] ** 2 + X[:, 1:] / 2

    study = Study(box(), 0.5, seed=0, initial_runs=12, model="KrigingGP")
    for step, error in enumerate([0, 0, 0, 0, 0, 0.15, -0.15]):
        X = study.ask(1 if step else 12)
        study.tell(X, truth(X) + error)
    old, alike = study.answer, deepcopy(study)
    study.tell([[0.1, 0.1]], [0.06])
    assert not old.check.passed
    assert old.summary.lines == alike.answer.summary.lines


def test_a_pickle_does_not_hold_the_answer():
    study = told()
    study.check()
    size = len(pickle.dumps(study))
    str(study)
    assert len(pickle.dumps(study)) < 2 * size


def test_a_column_of_the_users_own_may_be_called_chosen_by():
    study, other = Study({"a": (0, 1)}), Study({"a": (0, 1)})
    table = {"a": [0.1, 0.2], "y": [1.0, 2.0], "chosen_by": ["day shift", "night shift"]}
    study.tell(table, table)
    assert study.history()["chosen_by"] == table["chosen_by"]
    table["chosen_by"] = ["start", None]
    other.tell(table, table)
    assert list(other.history())[-2:] == ["seed", "chosen_by"]


@pytest.mark.parametrize("room", ["plots", "report", "cli", "sheets", "ax"])
def test_no_private_name_of_this_package_is_read_from_outside(room):
    """Ax has some that it gives no other way to."""
    of_ax = {"_experiment", "_maybe_generation_strategy"}
    of_ax |= {"_log_scale", "_logit_scale", "_is_fidelity"}
    paths = sorted((Path(botorch_levelset.__file__).parent / room).rglob("*.py"))
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
                is_own = ast.unparse(node.value) in ("self", "cls", "super()")
                assert is_own or node.attr in of_ax, f"{path.name}:{node.lineno}"
