"""The interface of a storage: a numbered log of all that has happened to a study."""

import os
import platform
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Protocol, Self

from botorch_levelset.storage.run import Run


class StorageError(OSError):
    """A study's file cannot be read or written. What it held before is unchanged.

    Example:
        >>> from botorch_levelset import StorageError, Study
        >>> try:
        ...     Study({"x": (0, 1)}, path="no such folder/study.db")
        ... except StorageError:
        ...     print("It cannot be written.")
        It cannot be written.
    """


class InUseError(RuntimeError):
    """Another call of `Study.run` is running the study."""

    @classmethod
    def of(cls, storage: object) -> Self:
        return cls(
            f"The study in {str(storage)!r} is being run already, and both would do the same runs. "
            "Wait for that to end, or stop it and start again with more workers."
        )


class DamagedError(StorageError, ValueError):
    """It can be read, but holds something that no study would have written."""

    @classmethod
    def of(cls, storage: object, what: str) -> Self:
        return cls(f"The study in {str(storage)!r} is damaged, so restore a copy. {what}")


@dataclass(frozen=True)
class Revision:
    """The study's settings from now on: the arguments of `Study`, as the codec's text."""

    arguments: str
    time: float | None = None


@dataclass(frozen=True)
class Plan:
    """What a choice of runs leaves for the next. Only the latest need be kept."""

    state: Mapping[str, Any]


Entry = Run | Revision | Plan
"""A run is entered again whenever it changes."""

Numbered = tuple[int, Entry]


class Log(Protocol):
    def read(self, after: int) -> Sequence[Numbered]:
        """Return the entries with higher numbers, in order."""

    def append(self, entries: Sequence[Numbered]) -> None:
        """Add entries whose numbers are higher than any so far."""


_drivers: dict[str, object] = {}
"""The storages that this process is running, by their identity."""


class Storage(ABC):
    """Keeps a study's log. Any thread may use it."""

    @abstractmethod
    def transaction(self, *, write: bool = False) -> AbstractContextManager[Log]:
        """Give access to the log. With ``write``, nobody else may write until the end, and what
        is appended is kept whole or not at all."""

    def __str__(self) -> str:
        """Say where the study is, for summaries and errors."""
        return type(self).__name__

    @property
    def location(self) -> str | None:
        """Where the study is kept, unless that is only in memory."""
        return str(self)

    @property
    def identity(self) -> str:
        """A name that is equal for two storages only if they hold the same study."""
        return f"{platform.node()} {os.getpid()} {id(self)}"

    @contextmanager
    def driven(self) -> Iterator[None]:
        """Hold the sole right to do the study's runs, or raise `InUseError`."""
        claim = object()
        if _drivers.setdefault(self.identity, claim) is not claim:
            raise InUseError.of(self)
        try:
            yield
        finally:
            del _drivers[self.identity]

    def hurry(self) -> None:  # noqa: B027
        """Let the transactions that wait for a lock just now give up soon, as after Ctrl-C."""


class Memory(Storage):
    _lock = threading.RLock()  # One for all, so that a study can be copied and pickled.

    def __init__(self) -> None:
        self._entries: dict[int, Entry] = {}
        self._plan = 0

    @property
    def location(self) -> None:
        return None

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[Log]:
        with self._lock:
            yield self

    def read(self, after: int) -> list[Numbered]:
        return [*takewhile(lambda each: each[0] > after, reversed(self._entries.items()))][::-1]

    def append(self, entries: Sequence[Numbered]) -> None:
        self._entries.update(entries)
        for number, entry in entries:
            if isinstance(entry, Plan):
                self._entries.pop(self._plan, None)
                self._plan = number
