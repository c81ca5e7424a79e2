"""All the runs of a study, in memory and, if it has a path, in step with its file."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_levelset.storage import codec
from botorch_levelset.storage.results import Results
from botorch_levelset.storage.run import FINISHED, OPEN, STATUSES, Run
from botorch_levelset.storage.sqlite import StorageError, Store, Transaction


class Ledger:
    """Memory changes only after the file has, so a failed write leaves both as they were.

    Attributes:
        plans: How often runs have been chosen, by any process.
        state: What the last plan left for the next.
    """

    def __init__(self, like: Tensor, gradients: bool, store: Store | None) -> None:
        self.store, self._none = store, like[:0]
        self.plans, self._revision = 0, 0
        self._identity: str | None = None
        self.state: Mapping[str, Any] = {}
        self.runs: dict[int, Run] = {}
        self._by_status: dict[str, dict[int, Run]] = {status: {} for status in STATUSES}
        self._results = Results(self._none, self._none[:, :1], self._none if gradients else None)
        self._fresh: list[Run] = []  # finished, but not yet in the tensors

    def having(self, *statuses: str) -> list[Run]:
        """Return the runs of each status, in the order in which they got it."""
        return [run for status in statuses for run in self._by_status[status].values()]

    def count(self, *statuses: str) -> int:
        return sum(len(self._by_status[status]) for status in statuses)

    def inputs(self, runs: list[Run]) -> Tensor:
        return self._none.new_tensor([run.x for run in runs]) if runs else self._none

    @property
    def results(self) -> Results:
        if fresh := self._fresh:
            most = torch.finfo(self._none.dtype).max  # Outputs are kept in float64.

            def new(values: Any) -> Tensor:
                return self._none.double().new_tensor(values).clamp(-most, most).to(self._none)

            grad = None if self._results.grad is None else new([run.grad for run in fresh])
            more = Results(self.inputs(fresh), new([[run.y] for run in fresh]), grad)
            self._results, self._fresh = self._results + more, []
        return self._results

    def refresh(self) -> None:
        """Read what other processes have recorded."""
        if self.store is not None:
            with self.store.transaction() as transaction:
                self._catch_up(transaction)

    @contextmanager
    def _locked(self) -> Iterator[Transaction]:
        assert self.store is not None
        with self.store.transaction(write=True) as transaction:
            self._catch_up(transaction)
            yield transaction

    def change(self, decide: Callable[[], list[Run]]) -> list[Run]:
        """Record the runs that ``decide`` returns. No other process changes any in the meantime."""
        if self.store is None:
            self._apply(runs := decide())
            return runs
        with self._locked() as transaction:
            transaction.write(runs := decide())
        self.refresh()
        return runs

    def add_plan(self, after: int, runs: list[Run], state: Mapping[str, Any]) -> bool:
        """Queue runs that were chosen after that many plans, unless there has been another."""
        if self.store is None:
            self._apply(runs)
        else:
            with self._locked() as transaction:
                if self.plans != after:
                    return False
                transaction.write(runs)
                transaction.write_plan(codec.dumps(state))
        self.plans, self.state = after + 1, state
        self.refresh()
        return True

    def end(self, run: Run) -> None:
        """Record a run's outcome. If another has ended it otherwise, it counts as a new run."""

        def decide() -> list[Run]:
            assert run.id is not None
            known = self.runs[run.id]
            if known.status in OPEN:
                return [run]
            return [] if known == run else [replace(run, id=None)]

        self.change(decide)

    def end_on_disk(self, run: Run) -> None:
        """Save an outcome from any thread. Memory is left for `end` or `refresh` to update."""
        if self.store is not None:
            with self.store.transaction(write=True) as transaction:
                self._check(transaction)
                if transaction.status_of(run.id) in OPEN:
                    transaction.write([run])

    def _check(self, transaction: Transaction) -> None:
        identity, revision = transaction.identity()
        self._identity = self._identity or identity
        if identity != self._identity or revision < self._revision:
            raise StorageError(
                "The study's file has been replaced since it was opened. Open it again with "
                "Study.load."
            )

    def _catch_up(self, transaction: Transaction) -> None:
        self._check(transaction)
        for revision, run in transaction.runs_after(self._revision):
            self._apply([run])
            self._revision = revision
        if (latest := transaction.plans_after(self.plans)) is not None:
            self.plans, self.state = latest[0], {}
            # The runs are what matters. A state that cannot be read is made again.
            with suppress(KeyError, TypeError, ValueError):
                self.state = codec.loads(latest[1], self._none.device)

    def _apply(self, runs: Iterable[Run]) -> None:
        for run in runs:
            id = len(self.runs) + 1 if run.id is None else run.id
            before = self.runs.get(id)
            if before is not None:
                self._by_status[before.status].pop(id, None)
            self.runs[id] = self._by_status[run.status][id] = replace(run, id=id)
            if run.status == FINISHED and (before is None or before.status != FINISHED):
                self._fresh.append(run)
