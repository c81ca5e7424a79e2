"""Runs on an executor, whose workers may die."""

import logging
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue

from botorch_levelset.storage.run import Run
from botorch_levelset.study.execution import Execution
from botorch_levelset.study.sandbox import Sandboxes

logger = logging.getLogger(__name__)


class Flight:
    """Keeps ``batch_size`` runs on an executor, and chooses the next as each ends.

    A run that kills its worker takes others with it, and the executor cannot say which it was. So
    from then on every call gets a child process, and all the suspects are run again.
    """

    def __init__(self, execution: Execution, executor: Executor) -> None:
        self.execution, self.executor = execution, executor
        self.flying: dict[Future[Run], tuple[Run, Executor]] = {}
        self.landed: SimpleQueue[Future[Run]] = SimpleQueue()  # `wait` misses cancelled futures.
        self.suspects: list[Run] = []
        self.alone: Future[Run] | None = None  # a suspect, with nothing beside it
        self.has_flown = self.is_shut = False

    def go(self) -> None:
        try:
            while True:
                if self.landed.empty() and self._submit():
                    continue
                if not self.flying:
                    return
                self._land(self.landed.get())
        except BaseException as error:  # After Ctrl-C too. Those under way are saved as they end.
            for future in self.flying:
                if not future.cancel() and future.done() and future.exception() is None:
                    self.execution.salvage(future.result(), error)
            raise

    def _submit(self) -> bool:
        """Start a run, and say whether it is worth trying for another."""
        execution, is_suspect = self.execution, bool(self.suspects)
        width = 1 if is_suspect or self.alone in self.flying else execution.batch_size
        if self.is_shut or len(self.flying) >= width:
            return False
        run = self.suspects.pop(0) if is_suspect else execution.next_run(1, whole_points=False)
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
        self.flying[future], self.has_flown = (run, self.executor), True
        self.alone = future if is_suspect else None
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
        elif type(error).__name__ != "KilledWorker":  # Dask's, which need not be installed
            self.execution.record(run, future.result)
        elif future is self.alone:
            self.execution.record(run, lambda: run.failed(f"KilledWorker: {error}"))
        else:
            logger.warning("A worker has died with run %s on it. That will be run alone.", run.id)
            self.suspects.append(run)
            if not isinstance(self.execution.do, Sandboxes):
                self.execution.isolate()

    def _replace_pool(self, broken: Executor, run: Run) -> None:
        execution = self.execution
        execution.waiting.insert(0, run)
        if broken is self.executor:
            logger.warning("A run has broken the pool. Going on with a process for each run.")
            # The children take the workers' places, so they are set up alike and are as many.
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
