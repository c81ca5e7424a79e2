"""Files of every format open whole, and edited ones are refused."""

import json
import multiprocessing
import os
import random
import shutil
import signal
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import pytest
import torch

from botorch_levelset import Estimate, StorageError, Study
from botorch_levelset.storage.formats import Format3

QUIET = {"progress": False}


@pytest.fixture
def copy_of(tmp_path):
    return lambda k: shutil.copy(Path(__file__).with_name(f"format-{k}.db"), tmp_path / "study.db")


def query(path, statement, *values):
    with closing(sqlite3.connect(path)) as link, link:
        return link.execute(statement, values).fetchall()


def test_format_one_opens_whole(copy_of):
    path = copy_of(1)
    rows = query(path, "SELECT id, status, x, y, reason, asked, ended FROM runs ORDER BY id")
    identity = query(path, "SELECT id, made_by FROM study")
    before = path.read_bytes()
    for is_written in (False, True):
        if is_written:
            Study.load(path).discard([])
        study = Study.load(path)
        assert (study.names, study.threshold, study.seed) == (("rate", "servers"), 1.5, 7)
        history = study.history()
        statuses = ["finished"] * 8 + ["failed"] + ["finished"] * 3 + ["cancelled", "pending"]
        assert (history["status"], history["reason"][8]) == (statuses, "out of memory")
        columns = (history[name] for name in ("id", "status", "rate", "servers", "y", "reason"))
        expected = [(id, status, *json.loads(x), y, why) for id, status, x, y, why, *_ in rows]
        assert list(zip(*columns, strict=True)) == expected
        assert "Constraint: 1 rate + 1 servers <= 9" in repr(study)
        assert "Model at 11 runs" in repr(study)
        assert (path.read_bytes() != before) == is_written
    assert query(path, "PRAGMA user_version") == [(3,)]
    assert query(path, "SELECT id, made_by FROM study") == identity
    assert query(path, "SELECT asked, ended FROM runs ORDER BY id") == [row[-2:] for row in rows]
    assert len(study.run(lambda x: x.prod() / 3, 15, **QUIET).X) == 14


def migrate_and_die(path):
    def append_and_die(log, entries, append=Format3.append):
        log.link.execute("PRAGMA cache_size = 1")  # so that changed pages reach the file
        append(log, entries)
        log.link.execute("CREATE TABLE filler AS SELECT zeroblob(1000000)")
        os.kill(os.getpid(), signal.SIGKILL)

    Format3.append = append_and_die
    Study.load(path).discard([])


@pytest.mark.skipif(torch.cuda.is_available(), reason="CUDA does not survive a fork.")
def test_a_kill_during_the_migration_leaves_format_one(copy_of):
    whole = Study.load(copy_of(1)).history()
    before = (path := copy_of(1)).read_bytes()
    child = multiprocessing.get_context("fork").Process(target=migrate_and_die, args=(path,))
    child.start()
    child.join()
    assert (child.exitcode, path.read_bytes() == before) == (-signal.SIGKILL, False)
    assert query(path, "PRAGMA user_version") == [(1,)]
    assert Study.load(path).history() == whole


def test_format_two_opens_whole(copy_of):
    def ward(rate, servers, triage, hours):
        return {"wait": Estimate(rate / servers + (triage == "none"), 0.1), "cost": servers * hours}

    study = Study.load(copy_of(2))
    assert (study.threshold, study.above, study.seed) == (1.25, False, 7)
    assert study.bounds.tolist() == [[0.1, 2, 0, 8], [12, 8, 1, 8]]
    history, changes = study.history(), study.changes()
    statuses = ["finished", "discarded"] + ["finished"] * 7 + ["failed", "cancelled", "pending"]
    assert (history["id"], history["status"]) == (list(range(1, 13)), statuses)
    for i in range(9):
        outputs = ward(*(history[name][i] for name in study.names))
        assert Estimate(history["wait"][i], history["sem"][i]) == outputs["wait"]
        assert history["cost"][i] == (outputs["cost"] if i < 8 else None)
    assert (history["seed"][0], history["label"][8]) == (1550149395, "A-1")
    assert history["reason"][9] == "out of memory"
    assert (changes["what"], changes["id"][:2]) == (["wait", "wait", "bounds", "target"], [9, 2])
    assert (changes["before"][0], changes["before"][3].threshold) == (Estimate(15, 0.1), 1.5)
    assert "Constraint: rate / servers <= 3" in repr(study)
    assert "Model at 8 runs" in repr(study)
    assert len(study.run(ward, 11, keywords=True, **QUIET).X) == 10


def test_format_three_opens_whole(copy_of):
    study = Study.load(copy_of(3))
    history = study.history()
    assert history["chosen_by"] == ["start"] * 6 + ["repeat", "criterion", None, "criterion"]
    assert history["status"] == ["finished"] * 8 + ["failed", "pending"]
    assert history["wait"][:8] == pytest.approx([rate**2 for rate in history["rate"][:8]])
    costless = [[rate, 8] for rate in history["rate"][:8] if rate > 1.5]
    assert study.answer.state.failures.lacking["cost"].tolist() == costless != []
    assert "Model of wait at" in repr(study)
    study.run(lambda x: {"wait": x[0] ** 2, "cost": 3 - x[0]}, 11, **QUIET)
    assert len(study.X) == 10


@pytest.mark.parametrize("name", ["cost", "it's ]. \\"])
def test_format_two_has_its_missing_outputs_in_the_reason(tmp_path, name):
    path = tmp_path / "s.db"
    study = Study({"x": (0, 1)}, target=f"wait < 1 and `{name}` < 1", path=path, seed=0)
    X = study.ask(3)
    study.tell(X[:2], {"wait": [0.5, 0.6], name: [0.1, 0.2]})
    study.tell(X[2:], {"wait": [0.7]})
    for column in ("chosen_by", "missing"):
        query(path, f"ALTER TABLE runs DROP COLUMN {column}")
    query(path, "PRAGMA user_version = 2")
    for version in (2, 3):
        assert query(path, "PRAGMA user_version") == [(version,)]
        study = Study.load(path)
        assert study.answer.state.failures.lacking[name].tolist() == X[2:].tolist()
        study.discard([])


def with_setting(path, name, text):
    ((arguments,),) = query(path, "SELECT arguments FROM settings ORDER BY number DESC LIMIT 1")
    pairs = [[key, "?" if key == name else value] for key, value in json.loads(arguments)["dict"]]
    query(
        path, "UPDATE settings SET arguments = ?", json.dumps({"dict": pairs}).replace('"?"', text)
    )


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("initial_runs", "100000"),
        ("replicates", "1000000000000"),
        ("bounds", '{"tensor": ["torch.float64", [1000000000, 1000000000], []]}'),
        ("candidates", '{"tensor": ["torch.float64", [1000000000, 1000000000, 0], []]}'),
        ("constraints", "[" * 5000 + "]" * 5000),
        ("constraints", """["open('ran', 'w').write('1') < rate"]"""),
        ("target", '''"open('ran', 'w').write('1') < wait"'''),
        ("model", '{"partial": ["exec", ["open(\'ran\', \'w\')"], {"dict": []}]}'),
        ("model", '{"record": ["Popen", {"dict": []}]}'),
    ],
    ids=lambda each: each[:20],
)
def test_edited_settings_are_refused_and_nothing_is_run(copy_of, name, text, monkeypatch):
    with_setting(path := copy_of(2), name, text)
    monkeypatch.chdir(path.parent)
    before = path.read_bytes()
    with pytest.raises(StorageError, match="damaged"):
        Study.load(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(
    "edit",
    ["x = '[1]'", "x = '{'", "x = '[[1], 2]'", "status = 'done'", "grad = '7'", "ended = 'x'"],
)
def test_edited_rows_are_refused(copy_of, version, edit):
    query(path := copy_of(version), f"UPDATE runs SET {edit} WHERE id = 1")
    before = path.read_bytes()
    with pytest.raises(StorageError, match="damaged"):
        Study.load(path)
    assert path.read_bytes() == before


ODD = [None, True, -1, 0, 0.5, 1e308, 10**30, float("nan"), "", "auto", [], [[]], {}, {"dict": []}]
ODD += [{"foreign": "f"}, {"class": "KrigingGP"}, {"tensor": ["torch.bool", [1], [True]]}]


def mutated(value, chance):
    """Replace or drop one part, at any depth."""
    if not isinstance(value, list | dict) or not value or chance.random() < 0.04:
        return chance.choice(ODD)
    key = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    value = value.copy()
    if chance.random() < 0.03:
        del value[key]
    elif isinstance(value, list) and len(value) == 2 and isinstance(value[0], str):
        value[1] = mutated(value[1], chance)  # A wrong name is always refused at once.
    else:
        value[key] = mutated(value[key], chance)
    return value


def test_any_edit_of_the_settings_works_or_is_a_storage_error(copy_of):
    ((text,),) = query(copy_of(2), "SELECT arguments FROM settings ORDER BY number DESC LIMIT 1")
    chance, opened = random.Random(0), 0
    for _ in range(tries := 150):
        edited = json.dumps(mutated(json.loads(text), chance))
        query(path := copy_of(2), "UPDATE settings SET arguments = ?", edited)
        try:
            with warnings.catch_warnings(action="ignore"):
                study = Study.load(path)
        except StorageError:
            continue
        assert len(study.history()["id"]) == 12
        assert repr(study).startswith("Study of")
        opened += 1
    assert 0 < opened < tries / 2


def test_a_joint_target_opens_with_all_that_its_runs_returned(copy_of):
    target = "quantile(wait, 0.9) <= 30 and not 1 <= cost < 2"
    study = Study({"a": (0, 1)}, target=target, path=copy_of("2-joint"))
    history = study.history()
    assert history["wait"] == [5.5, 12.5, 28.5, 70.5, None]
    assert history["cost"] == [0.5, 1.25, None, 2.5, None]
    assert history["note"] == ["calm", None, "no bill", "busy", None]
    assert "Model of cost at 3 runs" in repr(study)
    assert study.pending.tolist() == [[0.6]]
