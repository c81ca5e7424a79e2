import logging
import math
import tempfile
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from botorch_levelset import Categorical, Range, Study

QUIET = {"progress": False}
LINE = {"x": (0, 1)}


def volume(study):
    return study.level_set().volume().estimate


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.db"


@pytest.fixture
def study(path):
    return Study(LINE, 0.5, deterministic=True, path=path, seed=0).run(lambda x: x, 10, **QUIET)


def test_assigning_changes_the_question(study, path):
    other = Study.load(path)
    study.threshold = 0.8
    assert volume(study) == pytest.approx(0.2, abs=0.005)
    assert study.ask().item() == pytest.approx(0.8, abs=0.05)
    study.above = False
    assert volume(other) == pytest.approx(0.8, abs=0.005)
    changes = Study.load(path).changes()
    rows = zip(changes["what"], changes["before"], changes["after"], strict=True)
    assert list(rows) == [("threshold", 0.5, 0.8), ("above", True, False)]
    with pytest.raises(AttributeError):
        study.bounds = torch.zeros(2, 1)


def test_the_first_script_opens_a_revised_study(study, path):
    study.revise(threshold=0.8, criterion="tMSE")
    with pytest.warns(UserWarning, match="has been revised"):
        assert Study(LINE, 0.5, path=path).threshold == 0.8
    assert len(Study(LINE, 0.8, criterion="tMSE", path=path).X) == 10
    with pytest.raises(ValueError, match="revise"):
        Study(LINE, 0.9, path=path)


def test_a_wider_range_is_explored(study):
    def simulate(x):  # The model of the first half is sure that it only goes on rising.
        return x - 3 * torch.exp(-(((x - 1.6) / 0.15) ** 2))

    x = torch.linspace(0, 2, 4001)
    study.revise(bounds={"x": (0, 2)}).run(simulate, 24, **QUIET)
    assert volume(study) == pytest.approx((simulate(x) >= 0.5).double().mean().item(), abs=0.01)


def test_a_narrower_space_keeps_its_runs_and_cancels_what_is_ruled_out(study):
    study.revise(threshold=0.9).ask()
    study.revise(bounds={"x": (0, 0.6)}, threshold=0.45, constraints=["x >= 0.3"])
    assert (len(study.X), study.history()["status"][-1]) == (10, "cancelled")
    assert volume(study) == pytest.approx(0.5, abs=0.01)
    assert 0.3 <= study.ask(3).min() <= study.pending.max() <= 0.6


def test_categories_come_and_go():
    def simulate(x, metal):
        return x + {"steel": 0, "zinc": 0.2, "tin": -0.3}[metal]

    study = Study({"x": (0, 1), "metal": "steel"}, 0.5, seed=0)
    study.run(simulate, 10, keywords=True, **QUIET)
    study.revise(bounds={"metal": Categorical(["tin", "zinc", "steel"])})
    study.run(simulate, 26, 3, keywords=True, **QUIET)
    assert volume(study) == pytest.approx((0.5 + 0.7 + 0.2) / 3, abs=0.01)
    with pytest.warns(UserWarning, match="history keeps them"):
        study.revise(bounds={"metal": Categorical(["zinc", "tin"])})
    assert volume(study) == pytest.approx((0.7 + 0.2) / 2, abs=0.02)
    assert len(study.revise(bounds={"metal": Categorical(["steel", "tin", "zinc"])}).X) == 26


@pytest.mark.parametrize(
    "changes",
    [
        {"threshold": math.nan},
        {"threshold": 0.7, "bounds": {"x": (1, 0)}},
        {"bounds": {"z": (0, 1)}},
        {"constraints": ["x > 2"]},
        {"constraints": ["exit() < 1"]},
        {"model": "NoSuchGP"},
        {"model": "PoissonGP"},
        {"threshold": None, "criterion": "SUR"},
        {"gradients": True},
        {"treshold": 1},
    ],
    ids=str,
)
def test_a_refused_revision_changes_nothing(study, path, changes):
    before = path.read_bytes(), repr(study)
    with pytest.raises((ValueError, TypeError)):
        study.revise(**changes)
    assert (path.read_bytes(), repr(study)) == before


def test_a_typo_is_mended_and_the_file_keeps_it(study, path):
    study.tell([0.31], 31)
    study.tell([0.77], -5)
    study.ask()
    with pytest.warns(UserWarning, match="call discard or correct"):
        study.cancel([0.31])
    typo, stray = study.history()["id"][10:12]
    study.correct(typo, 0.31)
    study.discard(stray)
    again = Study.load(path)
    assert torch.equal(again.X, again.Y)
    assert volume(again) == volume(study) == pytest.approx(0.5, abs=0.005)
    changes = again.changes()
    rows = zip(changes["id"], changes["before"], changes["after"], strict=True)
    assert list(rows) == [(typo, 31, 0.31), (stray, -5, "discarded")]
    study.correct(stray, 0.77)
    assert len(again.X) == 12
    for call in (lambda: study.correct(99, 1), lambda: study.discard([typo, 99])):
        with pytest.raises(ValueError, match="no run with the id 99"):
            call()
    assert len(again.X) == 12


def test_a_corrected_study_goes_on_as_if_it_had_been_right():
    x = torch.linspace(0, 1, 10, dtype=torch.float64)
    right, wrong = (Study(LINE, 0.5, deterministic=True, seed=0) for _ in range(2))
    right.tell(x, x**2)
    wrong.tell(x, (x**2).index_fill(0, torch.tensor(3), 50))
    wrong.ask()
    wrong.cancel()
    wrong.correct(4, x[3] ** 2)
    assert torch.equal(wrong.ask(2), right.ask(2))


def test_decisions_are_logged(study, caplog):
    with caplog.at_level(logging.INFO, "botorch_levelset"):
        study.revise(threshold=0.2).ask()
    assert "Revised threshold." in caplog.messages
    assert "Choosing 1 point(s) by SUR." in caplog.messages


INPUTS = {"x": (0, 1), "metal": Categorical(["steel", "zinc"])}
OPTIONS = {"model": "KrigingGP", "criterion": "tMSE", "initial_runs": 6, "seed": 0}
RESULTS = st.one_of(st.floats(-9, 9), st.floats(-9, 9), st.just(math.nan))
REVISIONS = [
    {"threshold": 0.3},
    {"above": False},
    {"bounds": {"x": (0, 2)}},
    {"bounds": {"x": Range(0.25, 1, log=True)}},
    {"bounds": {"metal": Categorical(["tin", "steel"])}},
    {"bounds": INPUTS},
    {"constraints": ["x <= 0.7"]},
    {"constraints": ["x > 5"]},
    {"criterion": "MCU", "replicates": 2},
]


class Twins(RuleBasedStateMachine):
    """A study in a file, one in memory, and a plain record of the results that they should hold."""

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name) / "study.db"
        self.memory, self.file = (Study(INPUTS, 0, path=p, **OPTIONS) for p in (None, self.path))
        self.results = {}

    def teardown(self):
        self.folder.cleanup()

    def both(self, act):
        first, second = act(self.memory), act(self.file)
        assert first == second
        return first

    def row(self, data, *statuses):
        history = self.memory.history()
        rows = [
            i for i, status in enumerate(history["status"]) if status in statuses or not statuses
        ]
        i = data.draw(st.sampled_from(rows))
        return {name: history[name][i] for name in ("id", *INPUTS)}

    @rule(q=st.integers(1, 4))
    def ask(self, q):
        self.both(lambda study: study.ask_table(q))

    @precondition(lambda self: len(self.memory.pending))
    @rule(data=st.data(), y=RESULTS, times=st.integers(1, 2))
    def tell(self, data, y, times):
        row = self.row(data, "pending")
        for _ in range(times):
            self.both(lambda study: study.tell(row, y))
        self.results[row["id"]] = y

    @rule(x=st.floats(0.25, 0.7))
    def tell_others(self, x):
        first = len(self.results)
        rows = [{"x": x + k / 10, "metal": "steel", "id": f"{first}.{k}."} for k in range(3)]
        self.both(lambda study: study.tell(rows, [100.5 + first + k for k in range(3)]))
        history = self.memory.history()
        for k, row in enumerate(rows):
            self.results[history["id"][history["label"].index(row["id"])]] = 100.5 + first + k

    @precondition(lambda self: len(self.memory.pending))
    @rule(everything=st.booleans())
    def cancel(self, everything):
        self.both(lambda study: study.cancel(None if everything else study.pending[:1]))

    @precondition(lambda self: self.results)
    @rule(data=st.data(), y=RESULTS)
    def correct(self, data, y):
        id = self.row(data)["id"]
        self.both(lambda study: study.correct(id, y))
        self.results[id] = y

    @precondition(lambda self: self.results)
    @rule(data=st.data())
    def discard(self, data):
        id = self.row(data)["id"]
        self.both(lambda study: study.discard(id))
        self.results[id] = math.nan

    @rule(changes=st.sampled_from(REVISIONS))
    def revise(self, changes):
        if changes == {"constraints": ["x > 5"]}:
            for study in (self.memory, self.file):
                with pytest.raises(ValueError, match="no room"):
                    study.revise(**changes)
        else:
            self.both(lambda study: study.revise(**changes).threshold)

    @rule()
    def reopen(self):
        self.file = Study.load(self.path)

    @invariant()
    def they_are_equal_and_right(self):
        history = self.both(Study.history)
        self.both(lambda study: (study.X.tolist(), study.Y.tolist(), study.pending.tolist()))
        self.both(lambda study: (study.threshold, study.above, study.bounds.tolist()))
        self.both(lambda study: str([study.changes()[key] for key in ("what", "id", "after")]))
        rows = zip(history["id"], history["y"], history["status"], strict=True)
        expected = {id: y for id, y in self.results.items() if not math.isnan(y)}
        assert {id: y for id, y, status in rows if status == "finished"} == expected


def test_a_file_and_a_study_in_memory_stay_equal():
    options = {"max_examples": 12, "stateful_step_count": 25, "derandomize": True}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        run_state_machine_as_test(Twins, settings=settings(deadline=None, database=None, **options))
