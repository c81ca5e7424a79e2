"""A study as its log has left it."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

from botorch_levelset.storage.base import DamagedError, Entry, Numbered, Plan, Revision, Storage
from botorch_levelset.storage.run import FAILED, FINISHED, OPEN, PENDING, QUEUED, STATUSES, Run
from botorch_levelset.utils.seeds import child


class Ledger:
    """The runs and settings that a storage's log adds up to.

    It changes only after the storage has, so a failed write leaves both as they were.

    Attributes:
        runs: The latest version of each, by id.
        earlier: The outcomes that a run had before, by id.
        revisions: The settings, the latest last.
        epoch: The number of the last entry that changed a result or the settings. A model from
            before it is of no use.
        turn: The number of that entry or of the last plan, whichever is later.
        state: What the last plan left for the next, as far as it still holds.
    """

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self._last = 0
        self.runs: dict[int, Run] = {}
        self.earlier: dict[int, list[Run]] = {}
        self.revisions: list[Revision] = []
        self.epoch = self.turn = self.highest_id = 0
        self.state: Mapping[str, Any] = {}
        self._by_status: dict[str, dict[int, Run]] = {status: {} for status in STATUSES}

    @property
    def last(self) -> int:
        """The number of the latest entry."""
        return self._last

    def having(self, *statuses: str) -> list[Run]:
        """Return the runs of each status, in the order in which they got it."""
        return [run for status in statuses for run in self._by_status[status].values()]

    def count(self, *statuses: str) -> int:
        return sum(len(self._by_status[status]) for status in statuses)

    def versions(self, id: int) -> list[Run]:
        return [*self.earlier.get(id, ()), self.runs[id]]

    def result_times(self) -> set[float]:
        """Return the times at which results were recorded. Zero stands for the empty study."""
        runs = (run for id in self.runs for run in self.versions(id))
        return {0.0} | {run.ended or 0.0 for run in runs if run.status in (FINISHED, FAILED)}

    def snapshot(self) -> Self:
        """Return a copy that later changes leave as it is."""
        other = copy(self)
        other.runs = dict(self.runs)
        other.earlier = {id: list(runs) for id, runs in self.earlier.items()}
        other.revisions = list(self.revisions)
        other._by_status = {status: dict(runs) for status, runs in self._by_status.items()}
        return other

    def refresh(self) -> None:
        """Read what other processes and threads have recorded."""
        with self.storage.transaction() as log:
            self._apply(log.read(self._last))

    def change(self, decide: Callable[[], Sequence[Entry]], seed: int | None = None) -> list[Entry]:
        """Record the entries that ``decide`` returns, and return them as they are recorded.

        Nobody else changes anything in the meantime. New runs get ids and, given the study's
        ``seed``, seeds of their own.
        """
        with self.storage.transaction(write=True) as log:
            self._apply(log.read(self._last))
            entries = list(enumerate(self._stamped(decide(), seed), self._last + 1))
            if entries:
                log.append(entries)
        self._apply(entries)
        return [entry for _, entry in entries]

    def end(self, run: Run) -> None:
        """Record a run's outcome. If another has ended it otherwise, it counts as a new run."""

        def decide() -> list[Run]:
            assert run.id is not None
            if self.runs[run.id].status in OPEN:
                return [run]
            known = [(each.status, each.outputs) for each in self.versions(run.id)]
            return [] if (run.status, run.outputs) in known else [replace(run, id=None)]

        self.change(decide)

    def end_from_any_thread(self, run: Run) -> None:
        """Save an outcome, and leave it to `end` or `refresh` to bring the ledger up to date."""
        assert run.id is not None
        last = self._last
        known = self.runs[run.id]
        with self.storage.transaction(write=True) as log:
            for number, entry in log.read(last):
                last = number
                known = entry if isinstance(entry, Run) and entry.id == run.id else known
            if known.status in OPEN:
                log.append([(last + 1, replace(run, ended=time.time()))])

    def _stamped(self, entries: Sequence[Entry], seed: int | None) -> Iterable[Entry]:
        """Give the entries the time, and new runs their ids and seeds."""
        now = time.time()
        id = max([self.highest_id, *(run.id or 0 for run in entries if isinstance(run, Run))])
        for entry in entries:
            match entry:
                case Revision():
                    yield replace(entry, time=now)
                case Run(id=None):
                    id += 1
                    yield _stamped(replace(entry, id=id), now, seed)
                case Run():
                    yield _stamped(entry, now, seed)
                case _:
                    yield entry

    def _apply(self, entries: Iterable[Numbered]) -> None:
        for number, entry in entries:
            match entry:
                case Plan(state):
                    self.state = state
                    self.turn = number
                case Revision():
                    self.revisions.append(entry)
                    self.state = {}
                    self.epoch = number
                    self.turn = number
                case Run():
                    self._enter(number, entry)
            self._last = number

    def _enter(self, number: int, run: Run) -> None:
        if run.id is None or not run.is_sound:
            raise DamagedError.of(self.storage, f"Run {run.id!r} holds what no run can.")
        if (before := self.runs.get(run.id)) is not None:
            if before.status not in (QUEUED, *OPEN):
                self.earlier.setdefault(run.id, []).append(before)
            if before.status == FINISHED:
                self.state = {"start": self.state.get("start", 0)}
                self.epoch = self.turn = number
            if before.status != run.status:
                self._by_status[before.status].pop(run.id, None)  # Ctrl-C may have come between.
        self.runs[run.id] = self._by_status[run.status][run.id] = run
        self.highest_id = max(self.highest_id, run.id)


def _stamped(run: Run, now: float, seed: int | None) -> Run:
    if seed is not None and run.seed is None and run.status in (QUEUED, PENDING):
        run = replace(run, seed=child(seed, "run", run.id or 0))
    if run.status == QUEUED:
        return run
    return replace(run, asked=now) if run.status == PENDING else replace(run, ended=now)
