import math

import pandas as pd
import pytest
import torch

from botorch_levelset import Range, Study

QUIET = {"progress": False}
SQUARE = {"a": (0, 1), "b": (0, 1)}


def test_a_log_scale_is_the_linear_one_of_the_logs():
    def simulate(u):
        return u + 0.05 * torch.sin(300 * u)

    plain = Study({"u": (-6, 0)}, -4.5, seed=0).run(simulate, 12, **QUIET)
    logs = Study({"x": Range(1e-6, 1, log=True)}, -4.5, seed=0)
    logs.run(lambda x: simulate(x.log10()), 12, **QUIET)
    assert (logs.X.log10() - plain.X)[:10].abs().max() < 1e-9
    assert (logs.X.log10()[10:] + 4.5).abs().max() < 0.5
    assert logs.level_set().volume().estimate == pytest.approx(0.75, abs=0.02)
    assert logs.level_set().contains(torch.tensor([[1e-5], [1e-4]])).tolist() == [False, True]


def test_integers_and_constraints_are_kept():
    bounds = {"rate": Range(0.1, 10, log=True), "servers": Range(1, 5, integer=True)}
    study = Study(bounds, 1.0, constraints=[({"rate": 1, "servers": -1}, "<=", 0.5)], seed=0)
    rate, servers = study.run(lambda x: x[0] / x[1], 26, 3, **QUIET).X.T
    assert set(servers.tolist()) == {1, 2, 3, 4, 5}
    assert (rate <= servers + 0.5).all()
    assert (rate / servers - 1)[20:].abs().median() < 0.15


def test_volumes_are_shares_of_the_feasible_part():
    study = Study(SQUARE, 0.5, constraints=[({"a": -1, "b": -1}, ">=", -1)], seed=0)
    study.run(lambda x: x[0], 22, **QUIET)
    assert study.X.sum(-1).max() <= 1
    assert study.level_set().volume().estimate == pytest.approx(0.25, abs=0.01)


def test_a_small_integer_space_is_a_table():
    study = Study({"n": Range(1, 6, integer=True)}, seed=0)
    with pytest.warns(UserWarning, match="All candidates"):
        study.run(lambda x: x.square(), 20, **QUIET)
    assert set(study.X[:, 0].tolist()) == {1, 2, 3, 4, 5, 6}


def test_frames_are_matched_by_name_and_the_history_is_a_table():
    study, frame = (
        Study({"y": (0, 1), "b": (5, 6)}),
        pd.DataFrame({"b": [5, 6], "out": [1, 2], "y": [0, 1]}),
    )
    study.tell(frame, "out")
    study.tell(frame[["b", "y"]], frame[["out"]])
    study.tell(frame.iloc[1], math.nan)
    study.tell([{"b": 5.5, "y": 0.5}], [3])
    assert study.X.tolist() == [[0, 5], [1, 6]] * 2 + [[0.5, 5.5]]
    history = pd.DataFrame(study.history())
    assert list(history) == ["y", "b", "y_", "status", "reason", "id", "seed", "chosen_by"]
    assert history.y_.sum() == 9
    for told, message in [
        ((frame.drop(columns="b"), "out"), "each column of"),
        ((frame, "result"), "only"),
        ((frame, frame.out[::-1]), "same index"),
        (({"y": [0, 1], "b": [5]}, [1, 2]), "array of numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            study.tell(*told)
    assert len(study.X) == 5


@pytest.mark.parametrize(
    ("bounds", "constraints", "message"),
    [
        ({"a": Range(0, 1, log=True)}, None, "positive bounds"),
        ({"a": Range(0, 1.5, integer=True)}, None, "whole bounds"),
        (SQUARE, [({"a": 1, "b": 1}, ">=", 2.5)], "no room"),
        (SQUARE, [({"a": 1}, ">=", 0.5), ({"a": 1}, "<=", 0.5)], "equality"),
        (SQUARE, ["(a - b) ** 2 <= 1e-14"], "too little to find"),
        (SQUARE, [({"c": 1}, "<=", 1)], "some of the inputs"),
        (SQUARE, ({"a": 1}, "<=", 1), "list of triples"),
        ({"n": Range(0, 1, integer=True)}, [({"n": 1}, ">=", 0.3), ({"n": 1}, "<=", 0.6)], "whole"),
    ],
)
def test_bad_spaces_are_refused_before_a_file_is_made(bounds, constraints, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        Study(bounds, constraints=constraints, path=tmp_path / "study.db")
    assert not list(tmp_path.iterdir())
