"""A study's file: SQLite, with one transaction for each change."""

import math
import os
import sqlite3
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from botorch_levelset.storage import codec
from botorch_levelset.storage.base import (
    DamagedError,
    InUseError,
    Log,
    Memory,
    Numbered,
    Storage,
    StorageError,
)
from botorch_levelset.storage.formats import (
    APPLICATION_ID,
    FORMATS,
    VERSION,
    Format,
    Format3,
    migrated,
)

PATIENCE = 120.0
"""Seconds to wait for another process's transaction."""
BRIEFLY = 0.2
"""Seconds for which SQLite itself waits. No signal is handled meanwhile."""


class _Connection(sqlite3.Connection):
    """Waits for a lock in short spells, so that Ctrl-C can act between them."""

    may_wait: Callable[[float], bool]  # given the time at which the wait began

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        started = time.monotonic()
        while True:
            try:
                return super().execute(sql, parameters)
            except sqlite3.OperationalError as error:
                if not (_is_busy(error) and self.may_wait(started)):
                    raise


class SQLite(Storage):
    """A study in one file. It connects afresh each time, so threads and forks can all use it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self._id: str | None = None  # of the study that the file held when it was first read
        self._give_up_at = -math.inf

    def __str__(self) -> str:
        return str(self.path)

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[Log]:
        if not self.path.exists() or self.path.stat().st_size == 0:
            if self._id is not None:
                raise self._replaced()
            if not write:
                yield Memory()
                return
            self._create()
        with self._connected(self.path, write) as link:
            if self._id is None and not link.execute("SELECT * FROM sqlite_master").fetchone():
                if not write:  # Another process is making it.
                    yield Memory()
                    return
                Format3(link).lay_out()
            with self._reading():
                log = self._log_of(link, write)
            yield _Checked(self, log)

    @property
    def identity(self) -> str:
        return str(self.path.resolve())

    @contextmanager
    def driven(self) -> Iterator[None]:
        """Hold the right to do the runs, by locking an empty database beside the study.

        The system frees that lock if the process dies. A forked worker does not inherit it, as it
        would one of ``flock``.
        """
        study = Path(self.identity)
        lock = study.with_name(f".{study.name}.lock")
        with ExitStack() as stack:
            try:
                link = stack.enter_context(closing(sqlite3.connect(lock, timeout=0)))
                link.execute("PRAGMA journal_mode = OFF")
                link.execute("BEGIN IMMEDIATE")
            except sqlite3.Error as error:
                if _is_busy(error):
                    raise InUseError.of(self) from None
                raise StorageError(f"Cannot write {str(lock)!r}: {error}.") from error
            try:
                yield
            finally:
                with suppress(OSError):  # Windows keeps a file that is open.
                    lock.unlink()

    def hurry(self) -> None:
        self._give_up_at = time.monotonic() + 5 * BRIEFLY

    def _may_wait(self, started: float) -> bool:
        now = time.monotonic()
        return now < started + PATIENCE and not started < self._give_up_at < now

    @contextmanager
    def _connected(self, path: Path, write: bool) -> Iterator[sqlite3.Connection]:
        """Commit to the disk at the end, or change nothing."""
        try:
            # A URI could not name a share on a Windows network.
            link = sqlite3.connect(path, timeout=BRIEFLY, isolation_level=None, factory=_Connection)
            link.may_wait = self._may_wait
            with closing(link):
                link.execute("PRAGMA synchronous = EXTRA")
                link.execute("PRAGMA trusted_schema = OFF")
                link.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield link
                link.execute("COMMIT")
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorname", "SQLITE_ERROR")
            advice = "Check the disk's space and the file's permissions, and try again"
            if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                advice = "Another process holds it, such as a database browser: close that"
            elif code == "SQLITE_ERROR" or not isinstance(error, sqlite3.OperationalError):
                advice = (
                    "It is damaged, cut short or not a study: restore a copy, or use a new path"
                )
            verb = "write" if write else "read"
            raise StorageError(f"Cannot {verb} {str(self)!r}: {error}. {advice}.") from error

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except codec.ERRORS as error:
            raise DamagedError.of(self, f"A row cannot be read: {error!r}.") from error

    def _create(self) -> None:
        """Make the tables whole or not at all, unless another process is first."""
        if not self.path.parent.is_dir():
            raise StorageError(f"Cannot write {str(self)!r}: make its folder first.")
        # SQLite would replay a deleted study's journal into a linked file, though not a new one.
        if not self.path.with_name(f"{self.path.name}-journal").exists():
            draft = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex}.new")
            try:
                with self._connected(draft, write=True) as link:
                    Format3(link).lay_out()
                with suppress(OSError):  # The path exists, or its file system has no links.
                    os.link(draft, self.path)
            finally:
                draft.unlink(missing_ok=True)

    def _log_of(self, link: sqlite3.Connection, write: bool) -> Format:
        owner, version = (_pragma(link, name) for name in ("application_id", "user_version"))
        if owner != APPLICATION_ID or version < 1:
            raise StorageError(f"{str(self)!r} is not a study. Use another path.")
        if version > VERSION:
            raise StorageError(
                f"{str(self)!r} has format {version}, but this version of botorch-levelset reads "
                f"up to {VERSION}. Upgrade it."
            )
        if self._id is None:
            self._check_whole(link)
        ((id,),) = link.execute("SELECT id FROM study").fetchall()
        if self._id not in (None, id):
            raise self._replaced()
        self._id = id
        log = FORMATS[version](link)
        return migrated(log) if write and version < VERSION else log

    def _check_whole(self, link: sqlite3.Connection) -> None:
        # SQLite would read the missing end of a last page as zeros. With a write-ahead log, the
        # latest pages are in another file.
        size = self.path.stat().st_size
        page = _pragma(link, "page_size")
        is_ahead = _pragma(link, "journal_mode") == "wal"
        is_cut = size % page if is_ahead else size < _pragma(link, "page_count") * page
        # A view in a table's place, or a trigger, could run for ever.
        code = """SELECT * FROM sqlite_master WHERE type IN ('view', 'trigger')
            AND LOWER(tbl_name) IN ('study', 'settings', 'runs')"""
        if is_cut or link.execute(code).fetchone() or _pragma(link, "quick_check") != "ok":
            raise StorageError(f"{str(self)!r} is damaged or cut short. Restore a copy.")

    def _replaced(self) -> StorageError:
        return StorageError(
            "The study's file has been removed or replaced since it was opened. Open it again "
            "with Study.load."
        )


@dataclass(frozen=True)
class _Checked:
    storage: SQLite
    log: Format

    def read(self, after: int) -> Sequence[Numbered]:
        with self.storage._reading():
            if after > self.log.last:  # It is an earlier copy of itself.
                raise self.storage._replaced()
            return self.log.read(after)

    def append(self, entries: Sequence[Numbered]) -> None:
        self.log.append(entries)


def _is_busy(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")


def _pragma(link: sqlite3.Connection, name: str) -> Any:
    return link.execute(f"PRAGMA {name}").fetchone()[0]
