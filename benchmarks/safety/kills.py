"""Kills a process at random moments while it changes a study's file, and looks for losses.

python -m benchmarks.safety.kills
"""

import itertools
import multiprocessing
import random
import shutil
import sqlite3
import tempfile
import time
import warnings
from contextlib import closing
from pathlib import Path

from benchmarks import harness
from botorch_levelset import Study

FORK = multiprocessing.get_context("fork")
FORMAT_1 = Path(__file__).parents[2] / "tests" / "storage" / "format-1.db"
RUNS, KILLS = 20, 200


# Each change takes a study to step k, and `steps` reads back which steps the file holds.


def tell(study, k):
    study.tell([[k % 97 / 97]] * 3, [k + 0.25, k + 0.5, k + 0.75])


def ask_and_tell(study, k):
    study.tell(study.ask(3), [k + 0.25, k + 0.5, k + 0.75])


def told_steps(study):
    counts = (study.Y[RUNS:, 0] // 1).unique(return_counts=True)
    assert set(counts[1].tolist()) <= {3}, "A call was recorded in part."
    return counts[0].tolist()


def correct(study, k):
    study.correct(1 + k % RUNS, k + 0.5)


def corrected_steps(study):
    steps = [y - 0.5 for y in study.changes()["after"]]
    assert all(study.history()["y"][int(k) % RUNS] == k + 0.5 for k in steps[-RUNS:])
    return steps


def revise(study, k):
    study.revise(threshold=k, initial_runs=k)


def revised_steps(study):
    changes = study.changes()
    rows = list(zip(changes["what"], changes["after"], strict=True))
    steps = [k for what, k in rows if what == "threshold"]
    assert steps == [k for what, k in rows if what == "initial_runs"], (
        "A call was recorded in part."
    )
    return steps


CHANGES = {
    "`tell`": (tell, told_steps),
    "`ask` and `tell`": (ask_and_tell, told_steps),
    "`correct`": (correct, corrected_steps),
    "`revise`": (revise, revised_steps),
}


def killed(work, seconds):
    """Kill ``work(report)`` that long after its first report, and return all its reports."""
    ours, theirs = FORK.Pipe()
    (child := FORK.Process(target=work, args=(theirs.send,))).start()
    theirs.close()
    reports = [ours.recv()]
    time.sleep(seconds)
    child.kill()
    child.join()
    try:
        while True:
            reports.append(ours.recv())
    except (EOFError, OSError):
        return reports


def row(name, torn, changes, lost):
    return {
        "Killed during": name,
        "Kills": KILLS,
        "In the middle of a write": torn,
        "Changes confirmed": changes,
        "Lost": lost,
    }


def change_row(name, folder):
    (change, steps_of), chance = CHANGES[name], random.Random(0)
    torn = confirmed = lost = 0
    for trial in range(KILLS):
        path = folder / f"{change.__name__}-{trial // 10}.db"  # Each file survives ten kills.
        if not path.exists():
            study = Study({"x": (0, 1)}, -1, model="KrigingGP", initial_runs=2000, path=path)
            study.tell(X := study.ask(RUNS), -X)
            expected = []
        first = int(max(steps_of(Study.load(path)), default=0)) + 1

        def work(report, path=path, first=first):
            study = Study.load(path)
            for k in itertools.count(first):
                change(study, k)
                report(k)

        expected += (reports := killed(work, 0.04 * chance.random()))
        torn += Path(f"{path}-journal").exists()
        confirmed += len(reports)
        lost += len(set(expected) - set(steps_of(Study.load(path))))
    return row(name, torn, confirmed, lost)


def migration_row(folder):
    """The file gets 2,000 more runs, so that its migration takes long enough to hit."""
    old, path, chance = (
        shutil.copy(FORMAT_1, folder / "old.db"),
        folder / "new.db",
        random.Random(0),
    )
    with closing(sqlite3.connect(old)) as link, link:
        rows = [(k, k, f"[{1 + k / 4000}, 2]", k / 7) for k in range(100, 2100)]
        insert = "INSERT INTO runs (id, revision, status, x, y) VALUES (?, ?, 'finished', ?, ?)"
        link.executemany(insert, rows)
    whole = Study.load(shutil.copy(old, path)).history()

    def work(report):
        from botorch_levelset.storage import sqlite

        def announced(log, migrated=sqlite.migrated):
            report(None)
            return migrated(log)

        sqlite.migrated = announced
        Study.load(path).discard([])  # Any write will do, even of nothing.
        report("migrated")

    torn = confirmed = lost = 0
    for _ in range(KILLS):
        shutil.copy(old, path)
        confirmed += "migrated" in killed(work, 0.08 * chance.random())
        torn += Path(f"{path}-journal").exists()
        lost += Study.load(path).history() != whole
        Path(f"{path}-journal").unlink(missing_ok=True)
    return row("The move from format 1", torn, confirmed, lost)


def kill_rows():
    with tempfile.TemporaryDirectory() as folder:
        yield from (change_row(name, Path(folder)) for name in CHANGES)
        yield migration_row(Path(folder))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(kills=kill_rows)
