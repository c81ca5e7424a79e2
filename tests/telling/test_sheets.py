import datetime
import io
import math

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from botorch.exceptions import InputDataWarning

from botorch_levelset import Categorical, Estimate, Range, Study
from tests.helpers import rand

QUIET = {"progress": False}
LINE = {"x": (0, 1)}
FRAMES = [dict, pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table]


@pytest.mark.parametrize("frame", FRAMES)
def test_any_frame_is_read_by_name(frame):
    study = Study({"a": (0, 1), "metal": Categorical(["steel", "zinc"]), "b": (5, 6)})
    columns = {"b": [5, 6, 5], "out": [1.5, None, 3.5], "metal": ["zinc", "steel", "zinc"]}
    study.tell(
        frame(columns | {"note": list("pqr"), "se": [0.1, 0.2, 0.3], "a": [0.0, 0.5, 1.0]}),
        "out",
        sem="se",
    )
    assert study.X.tolist() == [[0, 1, 5], [1, 1, 5]]
    assert study.failed.tolist() == [[0.5, 0, 6]]
    history = study.history()
    assert (history["metal"], history["sem"]) == (columns["metal"], [0.1, None, 0.3])


def sheet(rows, **more):
    x = rand(21)[:rows].tolist()
    return {"x": x, "y": [math.sin(5 * each) for each in x], **more}


@pytest.mark.parametrize("ids", [range(21), range(1, 22), [f"S-{i}" for i in range(21)]], ids=str)
def test_a_row_with_an_id_counts_once(ids, tmp_path):
    Study(LINE, path=tmp_path / "s.db").tell(sheet(20, id=ids[:20]), "y")
    for _ in range(2):
        (study := Study.load(tmp_path / "s.db")).tell(pd.DataFrame(sheet(21, id=ids))[::-1], "y")
        assert study.X[:, 0].tolist() == sheet(21)["x"]
    first, second = ids[:2]
    with pytest.raises(ValueError, match=r"Row 0 .* call correct\([01], 7.0\)"):
        study.tell(sheet(1, id=ids[:1], y=[7]), "y")
    study.correct(first, 7)
    study.discard(second)
    study.tell(sheet(21, id=ids), "y")  # The old sheet undoes neither.
    assert (len(study.Y), study.Y[0].item()) == (20, 7)


def test_a_sheet_without_ids_that_is_told_again_warns():
    (study := Study(LINE)).tell(sheet(20), "y")
    with pytest.warns(UserWarning, match="holds 20 of these 21"):
        study.tell(sheet(21), "y")
    assert len(study.X) == 21


def test_equal_labels_and_counts_are_replicates():
    study = Study(LINE, 0.5)
    for _ in range(3):
        study.tell([0.2, 0.2, 0.7, 0.7, 0.9], [0, 0, 1, 4, 4])
    assert len(study.X) == 15


def test_blank_results():
    study = Study(LINE, seed=0)
    table = study.ask_table(4)
    study.tell(table, [1.5, None, math.nan, " "])
    assert study.history()["status"] == ["finished", "failed", "failed", "pending"]
    study.tell(table, [1.5, 2.5, "", ""])
    study.tell([table["x"][2]], 3.5)
    assert study.history()["y"] == [1.5, 2.5, 3.5, None]
    assert (len(study.failed), study.pending.tolist()) == (0, [[table["x"][3]]])


@pytest.mark.parametrize("decimals", [3, 5])
def test_a_new_study_each_round_goes_on_with_the_start(decimals):
    X = torch.empty(0, 2, dtype=torch.float64)
    for _ in range(6):
        (study := Study({"a": (0, 1), "b": (10, 30)}, seed=0)).tell(X, X.sum(-1))
        X = torch.cat([X, study.ask(3).round(decimals=decimals)])
    assert len(X.unique(dim=0)) == 18


def test_points_that_are_typed_back_with_three_digits_find_their_runs():
    study = Study({"T": (290, 310)}, seed=0)
    typed = [float(f"{x:.3g}") for x in study.ask(10)[:, 0].tolist()]
    study.tell(typed[::-1], list(map(math.sqrt, typed[::-1])))
    assert (len(study.pending), study.history()["T"]) == (0, typed)


def test_an_id_finds_its_run_wherever_that_was_made():
    study = Study(LINE, seed=0)
    table = study.ask_table(2)
    with pytest.warns(UserWarning, match="takes that run's place"):
        study.tell({"id": [float(table["id"][1])], "x": [(table["x"][1] + 0.5) % 1]}, 1.5)
    assert study.history()["status"] == ["pending", "finished"]


SECONDS = np.array([30, 90], "timedelta64[s]")


@pytest.mark.parametrize(
    "column",
    [
        SECONDS,
        SECONDS.astype("timedelta64[ns]"),
        pd.Series(SECONDS),
        pl.Series(SECONDS.astype("timedelta64[ms]")),
        pd.to_datetime(["2020-01-01", "2021-01-01"]),
        np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]"),
        [datetime.date(2020, 1, 1)] * 2,
        np.ma.masked_equal([-999, 3], -999),
        ["55,5", "1"],
    ],
    ids=lambda each: type(each).__name__,
)
def test_what_is_no_number_is_refused_by_row_and_column(column):
    study = Study({"a": (0, 1), "t": (0, 100)})
    with pytest.raises(ValueError, match=r"column 't' .* row 0"):
        study.tell({"a": [0, 1], "t": column}, [1, 2])
    with pytest.raises(ValueError, match="row 0"):
        study.tell([[0, 1], [1, 2]], column)
    assert not study.history()["id"]


@pytest.mark.parametrize("word", ["fail", "55,5", "pass"])
def test_a_word_as_a_result_names_its_row(word):
    with pytest.raises(ValueError, match=f"row 1 is '{word}'"):
        Study(LINE).tell(pd.DataFrame({"x": [0, 1], "y": ["1.5", word]}), "y")


def test_words_as_results():
    (study := Study(LINE, 0.5)).tell([0.1, 0.2, 0.3, 0.4], ["Pass", "fail", "failed", "1"])
    assert study.history()["y"] == [1, 0, None, 1]


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv], ids=["pandas", "polars"])
def test_an_empty_cell_that_a_frame_has_read_fails_no_pending_run(read):
    study = Study(LINE, seed=0)
    text = pd.DataFrame(study.ask_table(3)).assign(y=[1.5, "", "failed"]).to_csv(index=False)
    frame = read(io.StringIO(text))
    for Y in ("y", ["y"], frame["y"], frame):
        with pytest.raises(ValueError, match=r"Row 1 .* failed run, or an empty cell"):
            study.tell(frame, Y)
    study.tell(pd.read_csv(io.StringIO(text), keep_default_na=False), "y")
    assert study.history()["status"] == ["finished", "pending", "failed"]
    study.tell(pd.DataFrame(study.history()), "y")  # Its statuses leave no doubt.
    assert study.history()["status"] == ["finished", "pending", "failed"]


def test_a_status_counts():
    study = Study(LINE, seed=0)
    frame = pd.DataFrame(study.ask_table(3)).assign(y=[1.5, 0, None])
    for word, message in [("crashed", "has a result"), ("night", "does not say")]:
        with pytest.raises(ValueError, match=f"Row 1 has the status '{word}'.*{message}"):
            study.tell(frame.assign(status=["ok", word, None]), "y")
    with pytest.raises(ValueError, match="Row 1 has exit_code = 139"):
        study.tell(frame.assign(exit_code=[0, 139, 0]), "y")
    study.tell(frame.assign(y=[1.5, None, None], status=["pending", "ERROR", "running"]), "y")
    assert study.history()["status"] == ["finished", "failed", "pending"]
    with pytest.warns(UserWarning, match="has a result, which stays"):
        study.tell(frame[:1], ["failed"])


@pytest.mark.parametrize("columns", ["xxy", "xyy"])
def test_a_column_that_a_frame_has_twice_is_named(columns):
    with pytest.raises(ValueError, match=f"'{columns[1]}' more than once"):
        Study(LINE).tell(pd.DataFrame([[0.1, 0.2, 0.3]], columns=[*columns]), "y")


def test_values_that_an_input_cannot_take():
    study = Study({"n": Range(1, 9, integer=True), "metal": Categorical(["steel", "zinc"])})
    with pytest.warns(InputDataWarning, match=r"between the allowed values, of 'n'.*row 1 has 1.5"):
        study.tell({"n": [1, 1.5], "metal": ["zinc"] * 2}, [1, 2])
    with pytest.raises(ValueError, match=r"'metal' must be one of .* row 1 is 'Zinc'"):
        study.tell({"n": [1, 2], "metal": ["zinc", "Zinc"]}, [1, 2])


@pytest.mark.parametrize("model", ["auto", "KrigingGP"])
def test_a_result_counts_as_much_as_its_standard_error_says(model):
    x, sem = torch.linspace(0, 1, 15).tolist(), [0.01] * 15
    y, sem[7] = [each + 2 * (i == 7) for i, each in enumerate(x)], 2.0
    told, estimated = (Study(LINE, model=model, seed=0) for _ in range(2))
    told.tell(x, y, sem=sem)
    estimated.tell(x, list(map(Estimate, y, sem)))
    columns = told.predict([0.5])
    assert columns == estimated.predict([0.5])
    assert 0.47 < columns["lower"][0] < 0.5 < columns["upper"][0] < 0.53
    told.tell(X := told.ask(2), X + 3, sem=3)
    assert told.check().forecasts.score.tolist() == pytest.approx([1, 1], abs=0.1)


def test_a_simulator_may_return_estimates_by_name():
    def simulate(x):
        return {"cost": 3 * x, "wait": Estimate(x, 0.02), "log": "fine"}

    study = Study(LINE, target="wait <= 0.3", seed=0).run(simulate, 11, keywords=True, **QUIET)
    history = study.history()
    assert (history["wait"], history["sem"]) == (history["x"], [0.02] * 11)
    assert study.level_set().volume().estimate == pytest.approx(0.3, abs=0.02)
    study.revise(target="cost >= 0.3")
    assert study.level_set().volume().estimate == pytest.approx(0.9, abs=0.02)


def test_standard_errors_that_cannot_be_used_say_so():
    (study := Study(LINE)).tell([0.1], 1.5, sem=0.1)
    with pytest.warns(UserWarning, match="Only some runs"):
        study.tell([0.2], 2.5)
    with pytest.warns(UserWarning, match="noise of its own"):
        Study(LINE, model="StudentTGP").tell([0.1], 1.5, sem=0.1)
    with pytest.raises(ValueError, match="row 1 is -1"):
        study.tell([0.3, 0.4], [1, 2], sem=[1, -1])
    with pytest.raises(ValueError, match="leave sem out"):
        Study(LINE, deterministic=True).tell([0.1], 1.5, sem=0.1)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv], ids=["pandas", "polars"])
@pytest.mark.parametrize(
    "values",
    [["true", "false"], ["1", "2", "3"], ["02", "01"], [True, False], ["a", None], ["1.5", "b"]],
    ids=str,
)
def test_categories_survive_a_csv_file(values, read):
    study = Study({"x": (0, 1), "lot": Categorical(values)}, seed=0)
    table = study.ask_table(6)
    text = pd.DataFrame(table).assign(y=table["x"]).to_csv(index=False)
    study.tell(read(io.StringIO(text)), "y")
    study.tell(study.ask(4).tolist(), [1.5, 2.5, 3.5, 4.5])
    assert (study.history()["lot"][:6], len(study.pending)) == (table["lot"], 0)


def test_a_flag_or_a_gap_is_no_code():
    study = Study({"x": (0, 1), "lot": Categorical(["yes", "NA"])})
    for cell, message in [(True, "row 0 is True"), (math.nan, "keep_default_na")]:
        with pytest.raises(ValueError, match=message):
            study.tell({"x": [0.5], "lot": [cell]}, 1)


def test_one_output_is_not_taken_for_another():
    table = sheet(5, id=range(5), wait=[0.5] * 5, cost=[7.5] * 5)
    with pytest.raises(ValueError, match="about 'wait'"):
        Study(LINE, target="wait <= 1").tell(table, "cost")
    for study in (Study(LINE, 1.0), Study(LINE, target="wait <= 1")):
        study.tell(table, "wait")
        with pytest.warns(UserWarning, match="5 run.* lack the target's output"):
            study.revise(target="cost <= 9")
        with pytest.warns(UserWarning, match="budget is spent"):
            study.run(lambda x: x, 5, **QUIET)
        study.tell(table, "cost")
        assert (study.Y[:, 0].tolist(), study.history()["wait"]) == (table["cost"], table["wait"])
    (study := Study(LINE, 1.0)).tell([0.5], 1.5)
    with pytest.warns(UserWarning, match="taken to be 'cost'"):
        study.revise(target="cost <= 9")


def test_a_sheet_that_is_told_rounded_and_in_full_counts_once():
    study = Study({"t": (290, 310), "p": (0, 1)}, 0.5, seed=0)
    frame = pd.DataFrame(study.ask_table(4)).assign(y=[0.11, 0.22, 0.33, 0.44])
    study.tell(frame.round({"t": 0, "p": 1}), "y")
    study.tell(frame, "y")
    assert len(study.X) == 4


@pytest.mark.parametrize("columns", [["x"], ["x", "id"]], ids=str)
def test_a_late_result_answers_a_run_that_was_queued_again(columns):
    study = Study(LINE, seed=0)
    frame = pd.DataFrame(study.ask_table(1))[columns]
    study.tell(frame, [None])
    study.retry()
    study.tell(frame, [0.2])
    assert (study.history()["id"], study.ask_table()["id"]) == ([1], [2])


def test_the_users_own_ids_name_the_runs():
    (study := Study(LINE)).tell({"id": [3, 1, 2], "x": [0.1, 0.2, 0.3]}, [0.5, 0.6, 0.7])
    study.discard(3)
    assert study.X[:, 0].tolist() == [0.2, 0.3]
    study.tell([0.4], 0.8)
    study.tell({"id": [4], "x": [0.9]}, 0.9)
    with pytest.raises(ValueError, match="another was told with it"):
        study.discard(4)
    study.correct("4", 1.5)
    study.correct("#4", 2.5)
    assert study.history()["y"][3:] == [2.5, 1.5]


def test_a_history_with_the_users_own_ids_can_be_told_back():
    (study := Study(LINE)).tell({"id": ["S1", "S2"], "x": [0.1, 0.2]}, [3, None])
    study.tell(study.history(), "y")
    assert study.history()["label"] == ["S1", "S2"]


def test_a_seed_that_was_changed_is_recorded():
    study = Study(LINE, seed=0)
    table = study.ask_table(2)
    study.tell(table | {"seed": [77, "1.3E+09"]}, [1.5, 2.5])
    assert study.history()["seed"] == [77, table["seed"][1]]


def test_a_history_can_be_told():
    first, second = Study(LINE, seed=0), Study(LINE)
    first.tell(first.ask(4)[:3], [1.5, 2.5, None])
    first.discard(1)
    for study in (second, first):
        study.tell(first.history(), "y")
        assert (study.Y.tolist(), len(study.failed)) == ([[2.5]], 1)
    assert len(first.pending) == 1
