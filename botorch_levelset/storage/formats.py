"""How each format lays a study's log out in SQLite's tables."""

import ast
import json
import logging
import math
import re
import sqlite3
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from botorch_levelset.storage import codec
from botorch_levelset.storage.base import Numbered, Plan, Revision
from botorch_levelset.storage.run import Estimate, Run
from botorch_levelset.targets import OUTPUT

logger = logging.getLogger(__name__)

APPLICATION_ID = 0x426F4C53  # "BoLS"
VERSION = 3
SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
    """CREATE TABLE study (
        id TEXT NOT NULL,
        made_by TEXT NOT NULL,
        plan INTEGER NOT NULL DEFAULT 0,
        state TEXT
    )""",
    "CREATE TABLE settings (number INTEGER PRIMARY KEY, arguments TEXT NOT NULL, time REAL)",
    """CREATE TABLE runs (
        number INTEGER PRIMARY KEY,
        id INTEGER NOT NULL,
        status TEXT NOT NULL,
        x TEXT NOT NULL,
        outputs TEXT NOT NULL,
        grad TEXT,
        reason TEXT,
        seed INTEGER,
        label TEXT,
        asked REAL,
        ended REAL,
        chosen_by TEXT,
        missing TEXT
    )""",
)


@dataclass(frozen=True)
class Format3:
    """The current tables: `study`, `settings` and `runs`.

    Settings and runs are only ever added. The latest plan is in the study's one row.
    """

    link: sqlite3.Connection
    _later_columns = "chosen_by, missing"

    def lay_out(self, id: str | None = None, made_by: str | None = None) -> None:
        for statement in SCHEMA:
            self.link.execute(statement)
        row = id or uuid.uuid4().hex, made_by or _package_version()
        self.link.execute("INSERT INTO study (id, made_by) VALUES (?, ?)", row)

    @property
    def last(self) -> int:
        query = """SELECT MAX(plan, (SELECT IFNULL(MAX(number), 0) FROM runs),
            (SELECT IFNULL(MAX(number), 0) FROM settings)) FROM study"""
        return self.link.execute(query).fetchone()[0]

    def read(self, after: int) -> list[Numbered]:
        settings, runs, plans = (
            self.link.execute(query, (after,))
            for query in (
                "SELECT number, arguments, time FROM settings WHERE number > ?",
                "SELECT number, id, status, x, outputs, grad, reason, seed, label, asked, ended, "
                f"{self._later_columns} FROM runs WHERE number > ?",
                "SELECT plan, state FROM study WHERE plan > ?",
            )
        )
        entries: list[Numbered] = [(number, Revision(*rest)) for number, *rest in settings]
        entries += [(number, _plan(state)) for number, state in plans]
        entries += [(number, self._run(*cells)) for number, *cells in runs]
        return sorted(entries, key=lambda each: each[0])

    def _run(self, id: int, status: str, x: str, outputs: str, grad: Any, *cells: Any) -> Run:
        reason, seed, label, asked, ended, chosen_by, missing = cells
        named, extras, withheld = _read_outputs(outputs)
        return Run(
            id,
            status,
            json.loads(x),
            named,
            grad and json.loads(grad),
            reason,
            seed,
            label,
            asked,
            ended,
            extras,
            withheld,
            missing=self._missing(missing),
            chosen_by=chosen_by,
        )

    def _missing(self, cell: str | None) -> tuple[str, ...]:
        return () if cell is None else tuple(json.loads(cell))

    def append(self, entries: Sequence[Numbered]) -> None:
        for number, entry in entries:
            match entry:
                case Revision(arguments, time):
                    row = number, arguments, time
                    self.link.execute("INSERT INTO settings VALUES (?, ?, ?)", row)
                case Plan(state):
                    plan = number, codec.dumps(state)
                    self.link.execute("UPDATE study SET plan = ?, state = ?", plan)
                case Run(id, status, x, _, grad, reason, seed, label, asked, ended):
                    texts = json.dumps(x), _written_outputs(entry), grad and json.dumps(grad)
                    later = entry.chosen_by, json.dumps(entry.missing) if entry.missing else None
                    self.link.execute(
                        "INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                        (number, id, status, *texts, reason, seed, label, asked, ended, *later),
                    )


class Format2(Format3):
    """Format 3 without the last two columns of its runs. It is only read."""

    _later_columns = "NULL, CASE status WHEN 'finished' THEN reason END"

    def _missing(self, cell: str | None) -> tuple[str, ...]:
        """Parse the missing outputs from the reason, which alone names them in this format."""
        found = re.match(
            r"""It has no value for (\[(?:(['"])(?:\\.|(?!\2)[^\\])*\2(?:, )?)+\])""", cell or ""
        )
        return () if found is None else tuple(ast.literal_eval(found[1]))

    def append(self, entries: Sequence[Numbered]) -> None:
        raise sqlite3.OperationalError("format 2 cannot be written")


@dataclass(frozen=True)
class Format1:
    """One set of settings, and one row for each run with its one output. It is only read."""

    link: sqlite3.Connection

    @property
    def last(self) -> int:
        return self.link.execute("SELECT 2 + IFNULL(MAX(revision), 0) FROM runs").fetchone()[0]

    def read(self, after: int) -> list[Numbered]:
        settings, state = self.link.execute("SELECT settings, state FROM study").fetchone()
        entries: list[Numbered] = [(1, Revision(settings))]
        for number, id, status, x, y, grad, reason, *times in self.link.execute(
            "SELECT 1 + revision, id, status, x, y, grad, reason, asked, ended FROM runs "
            "ORDER BY revision"
        ):
            if number <= 1:
                raise ValueError(f"Run {id} has the revision {number - 1}.")
            outputs = {} if y is None else {OUTPUT: Estimate(y, None)}
            x = json.loads(x)
            grad = grad and json.loads(grad)
            entries.append((number, Run(id, status, x, outputs, grad, reason, None, None, *times)))
        entries.append((self.last, Plan({}) if state is None else _plan(state)))
        return [each for each in entries if each[0] > after]

    def append(self, entries: Sequence[Numbered]) -> None:
        raise sqlite3.OperationalError("format 1 cannot be written")


Format = Format1 | Format3
FORMATS: dict[int, type[Format]] = {1: Format1, 2: Format2, VERSION: Format3}


def migrated(old: Format) -> Format3:
    """Rewrite the tables. That is part of the caller's transaction, so it is all or nothing."""
    entries = old.read(after=0)
    identity = old.link.execute("SELECT id, made_by FROM study").fetchone()
    for table in ("study", "settings", "runs"):
        old.link.execute(f"DROP TABLE IF EXISTS {table}")
    log = Format3(old.link)
    log.lay_out(*identity)
    log.append(entries)
    return log


def _written_outputs(run: Run) -> str:
    def cell(estimate: Estimate) -> dict[str, Any]:
        value = estimate.value  # JSON has no infinite number.
        return {"value": value if math.isfinite(value) else str(value), "sem": estimate.sem}

    cells = {name: cell(each) for name, each in run.outputs.items()}
    cells |= {name: {"extra": each} for name, each in run.extras.items()}
    cells |= {name: {"withheld": cell(each)} for name, each in run.withheld.items()}
    return json.dumps(cells)


def _read_outputs(text: str) -> tuple[dict[str, Estimate], dict[str, Any], dict[str, Estimate]]:
    """Return a run's outputs, its extras and its withheld numbers."""
    outputs = {}
    extras = {}
    withheld = {}
    for name, cell in json.loads(text).items():
        if "extra" in cell:
            extras[name] = cell["extra"]
        elif "withheld" in cell:
            withheld[name] = Estimate(**cell["withheld"])
        else:
            outputs[name] = Estimate(**cell)
    return outputs, extras, withheld


def _plan(state: str) -> Plan:
    try:
        return Plan(dict(codec.loads(state, "cpu")))
    except codec.ERRORS as error:  # The runs are what matters.
        logger.warning("The stored fit cannot be read, so it will be made again: %r", error)
        return Plan({})


def _package_version() -> str:
    try:
        return metadata.version("botorch-levelset")
    except metadata.PackageNotFoundError:
        return "unknown"
