"""Runs on an executor, whose workers may die."""

import logging
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from functools import partial
from queue import SimpleQueue

from botorch_levelset.running.errors import RunInterruptedError
from botorch_levelset.running.execution import Execution
from botorch_levelset.storage.run import Run

logger = logging.getLogger(__name__)


class ExecutorLoop:
    """Keeps ``batch_size`` runs on an executor, and chooses the next as each ends.

    A run that kills its worker takes others with it, and the executor cannot say which it was. So
    from then on every call gets a child process, and all those runs are done again.
    """

    def __init__(self, execution: Execution, executor: Executor) -> None:
        self.execution = execution
        self.executor = executor
        self.flying: dict[Future[Run], tuple[Run, Executor]] = {}
        self.landed: SimpleQueue[Future[Run]] = SimpleQueue()  # `wait` misses cancelled futures.
        self.has_flown = self.is_shut = False

    def go(self) -> None:
        try:
            while True:
                if self.landed.empty() and self._submit():
                    continue
                if not self.flying:
                    return
                self._land(self.landed.get())
        except BaseException as error:
            self._abandon(error)
            raise

    def _abandon(self, error: BaseException) -> None:
        """Cancel the runs that have not started. Those under way are saved as they end."""
        if isinstance(error, KeyboardInterrupt):
            self.execution.campaign.ledger.storage.hurry()
        for future, (_, executor) in self.flying.items():
            # Other executors, such as Dask's, would also cancel a run that is under way.
            if isinstance(executor, ProcessPoolExecutor | ThreadPoolExecutor):
                future.cancel()
            if future.done() and not future.cancelled() and future.exception() is None:
                self.execution.salvage(future.result(), error)

    def _submit(self) -> bool:
        """Start a run, and say whether it is worth trying for another."""
        execution = self.execution
        if self.is_shut or len(self.flying) >= execution.batch_size:
            return False
        run = execution.next_run(1, whole_points=False)
        if run is None:
            return False
        try:
            future = self.executor.submit(execution.do, execution.call_of(run))
        except BrokenExecutor:
            self._replace_pool(self.executor, run)
            return True
        except RuntimeError:
            if not self.has_flown:
                raise
            self._shut()
            return False
        self.flying[future] = run, self.executor
        self.has_flown = True
        future.add_done_callback(self._on_done)
        return True

    def _on_done(self, future: Future[Run]) -> None:
        try:
            if not future.cancelled() and future.exception() is None:
                self.execution.save_early(future.result())
        finally:
            self.landed.put(future)

    def _land(self, future: Future[Run]) -> None:
        run, executor = self.flying.pop(future)
        if future.cancelled():
            self._shut()
        elif isinstance(error := future.exception(), BrokenExecutor):
            self._replace_pool(executor, run)
        elif type(error).__name__ == "KilledWorker":  # Dask's, which need not be installed
            self.execution.isolate()
            self.execution.interrupted(run, RunInterruptedError("Its worker has died."))
        else:
            self.execution.record(run, future.result)

    def _replace_pool(self, broken: Executor, run: Run) -> None:
        execution = self.execution
        execution.waiting.insert(0, run)
        if broken is self.executor:
            logger.warning("The pool has broken. Going on with a process for each run.")
            # The children take the workers' places, and must be set up alike: without the pool's
            # initializer a simulator could give other results. A pool offers no other way to it.
            pool = vars(broken)
            initializer = pool.get("_initializer")
            execution.isolate(initializer and partial(initializer, *pool["_initargs"]))
            self.executor = ThreadPoolExecutor(pool.get("_max_workers", execution.batch_size))
            execution.cleanup.callback(self.executor.shutdown, wait=False, cancel_futures=True)

    def _shut(self) -> None:
        self.is_shut = self.execution.stopped_early = True
        self.execution.notes.add(
            "The executor has been shut down, or has cancelled runs. Those stay pending, and the "
            "next call of run does them first."
        )
