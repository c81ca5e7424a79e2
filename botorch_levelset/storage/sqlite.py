"""A study's file: SQLite, with one transaction for each change."""

import json
import os
import sqlite3
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Self

from botorch_levelset.storage.run import PENDING, QUEUED, Run

APPLICATION_ID = 0x426F4C53  # "BoLS"
VERSION = 1
PATIENCE = 120.0
"""Seconds to wait for another process's transaction."""

SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
    """CREATE TABLE study (
        id TEXT NOT NULL,
        made_by TEXT NOT NULL,
        settings TEXT NOT NULL,
        plans INTEGER NOT NULL DEFAULT 0,
        state TEXT
    )""",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY,
        revision INTEGER NOT NULL UNIQUE,
        status TEXT NOT NULL,
        x TEXT NOT NULL,
        y REAL,
        grad TEXT,
        reason TEXT,
        asked REAL,
        ended REAL
    )""",
)


class StorageError(OSError):
    """A study's file cannot be read or written. What it held before is unchanged."""


@dataclass(frozen=True)
class Transaction:
    connection: sqlite3.Connection

    def runs_after(self, revision: int) -> list[tuple[int, Run]]:
        """Return the runs that have changed since, with their revisions, oldest first."""
        rows = self.connection.execute(
            "SELECT revision, id, status, x, y, grad, reason FROM runs WHERE revision > ? "
            "ORDER BY revision",
            (revision,),
        )
        return [
            (at, Run(id, status, json.loads(x), y, grad and json.loads(grad), reason))
            for at, id, status, x, y, grad, reason in rows
        ]

    def status_of(self, id: int | None) -> str:
        return self.connection.execute("SELECT status FROM runs WHERE id = ?", (id,)).fetchone()[0]

    def write(self, runs: Iterable[Run]) -> None:
        now = time.time()
        self.connection.executemany(
            """INSERT INTO runs (id, revision, status, x, y, grad, reason, asked, ended)
            VALUES (?, (SELECT 1 + IFNULL(MAX(revision), 0) FROM runs), ?, ?, ?, ?, ?, ?, ?)
            ON CONFLICT (id) DO UPDATE SET
                revision = excluded.revision, status = excluded.status, x = excluded.x,
                y = excluded.y, grad = excluded.grad, reason = excluded.reason,
                asked = IFNULL(excluded.asked, asked), ended = excluded.ended""",
            [
                (
                    *(run.id, run.status, json.dumps(run.x)),
                    *(run.y, run.grad and json.dumps(run.grad), run.reason),
                    now if run.status == PENDING else None,
                    None if run.status in (QUEUED, PENDING) else now,
                )
                for run in runs
            ],
        )

    def identity(self) -> tuple[str, int]:
        """Return what tells this study from any other, and its latest revision."""
        (version,) = self.connection.execute("PRAGMA user_version").fetchone()
        query = "SELECT id, (SELECT IFNULL(MAX(revision), 0) FROM runs) FROM study"
        id, revision = self.connection.execute(query).fetchone()
        return f"{id} {version}", revision

    def plans_after(self, plans: int) -> tuple[int, str] | None:
        """Return the number of plans so far and the state after the last, if there are more."""
        query = "SELECT plans, state FROM study WHERE plans > ?"
        return self.connection.execute(query, (plans,)).fetchone()

    def write_plan(self, state: str) -> None:
        self.connection.execute("UPDATE study SET plans = plans + 1, state = ?", (state,))


@dataclass(frozen=True)
class Store:
    """It connects afresh each time, so threads, forks and copies can all use it."""

    path: Path

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> Self:
        return cls(Path(path).expanduser().absolute())

    @property
    def is_blank(self) -> bool:
        return not self.path.exists() or self.path.stat().st_size == 0

    @contextmanager
    def transaction(self, *, write: bool = False, mode: str = "rw") -> Iterator[Transaction]:
        """Commit to the disk at the end, or change nothing."""
        try:
            address = f"{self.path.as_uri()}?mode={mode}"
            with closing(
                sqlite3.connect(address, timeout=PATIENCE, isolation_level=None, uri=True)
            ) as link:
                link.execute("PRAGMA synchronous = EXTRA")
                link.execute("PRAGMA trusted_schema = OFF")
                link.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield Transaction(link)
                link.execute("COMMIT")
        except (sqlite3.Error, json.JSONDecodeError) as error:
            advice = "Check the disk's space and the file's permissions, and try again"
            if not isinstance(error, sqlite3.OperationalError):
                advice = (
                    "It is damaged, cut short or not a study: restore a copy, or use a new path"
                )
            verb = "write" if write else "read"
            raise StorageError(f"Cannot {verb} {str(self.path)!r}: {error}. {advice}.") from error

    def create(self, settings: str) -> None:
        """Make the file whole or not at all, unless another process is first."""
        if not self.path.parent.is_dir():
            raise StorageError(f"Cannot write {str(self.path)!r}: make its folder first.")
        # SQLite would replay a deleted study's journal into a linked file, though not a new one.
        if not self.path.with_name(f"{self.path.name}-journal").exists():
            draft = Store(self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex}.new"))
            try:
                draft._lay_out(settings)
                with suppress(OSError):  # The path exists, or its file system has no links.
                    os.link(draft.path, self.path)
            finally:
                draft.path.unlink(missing_ok=True)
        if self.is_blank:
            self._lay_out(settings)

    def _lay_out(self, settings: str) -> None:
        with self.transaction(write=True, mode="rwc") as transaction:
            link = transaction.connection
            if link.execute("SELECT COUNT(*) FROM sqlite_master").fetchone()[0] == 0:
                for statement in SCHEMA:
                    link.execute(statement)
                row = uuid.uuid4().hex, _package_version(), settings
                link.execute("INSERT INTO study (id, made_by, settings) VALUES (?, ?, ?)", row)

    @cached_property
    def settings(self) -> str:
        """The file's settings, which never change. Reading them checks the whole file."""
        name = repr(str(self.path))
        if not self.path.exists():
            raise FileNotFoundError(f"There is no study at {name}. Study(..., path=) makes one.")
        with self.transaction() as transaction:
            link = transaction.connection
            owner, version, pages, page_size = (
                link.execute(f"PRAGMA {pragma}").fetchone()[0]
                for pragma in ("application_id", "user_version", "page_count", "page_size")
            )
            if owner != APPLICATION_ID:
                raise StorageError(f"{name} is not a study. Use another path.")
            if version > VERSION:
                raise StorageError(
                    f"{name} has format {version}, but this version of botorch-levelset reads up "
                    f"to {VERSION}. Upgrade it."
                )
            # SQLite would read the missing end of a last page as zeros.
            whole = self.path.stat().st_size >= pages * page_size
            if not whole or link.execute("PRAGMA quick_check").fetchone()[0] != "ok":
                raise StorageError(f"{name} is damaged or cut short. Restore a copy.")
            return link.execute("SELECT settings FROM study").fetchone()[0]


def _package_version() -> str:
    try:
        return metadata.version("botorch-levelset")
    except metadata.PackageNotFoundError:
        return "unknown"
