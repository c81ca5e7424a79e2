"""Running a study's simulator until the budget or a goal is reached."""

import secrets
import warnings
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from tqdm.auto import tqdm

from botorch_levelset.policy.candidates import CandidatesExhaustedError
from botorch_levelset.storage.run import FAILED, FINISHED, PENDING, QUEUED, Run
from botorch_levelset.storage.sqlite import StorageError
from botorch_levelset.study.call import Attempt, Simulator, this_process
from botorch_levelset.study.campaign import Campaign


@dataclass
class Execution:
    """One call of `Study.run`."""

    campaign: Campaign
    simulator: Simulator
    budget: int
    batch_size: int
    has_met_goal: Callable[[], bool]
    bar: tqdm
    stopped_early: bool = False
    _failures: list[Run] = field(default_factory=list)  # since the last success

    def __post_init__(self) -> None:
        self._ledger = self.campaign.ledger
        self._ledger.refresh()
        self._show_progress()
        self._waiting = self._ledger.having(PENDING)[: max(self.budget - self._ended, 0)]

    @property
    def _ended(self) -> int:
        return self._ledger.count(FINISHED, FAILED)

    def one_by_one(self) -> None:
        """Choose a batch, run all of it here, and only then choose the next."""
        while self._fetch(self.batch_size, whole_points=True):
            run = self._waiting.pop(0)
            self._record(run, partial(self._attempt(run).by, self.simulator))
        self._raise_if_hopeless()

    def on(self, executor: Executor) -> None:
        """Keep ``batch_size`` runs in flight, and choose the next as each ends."""
        flying: dict[Future[Run], Run] = {}
        try:
            while True:
                for future in [each for each in flying if each.done()]:
                    self._record(flying.pop(future), future.result)
                if len(flying) < self.batch_size and self._fetch(1, whole_points=False):
                    run = self._waiting.pop(0)
                    future = executor.submit(self._attempt(run).by, self.simulator)
                    flying[future] = run
                    future.add_done_callback(self._save_at_once)
                elif flying:
                    wait(flying, return_when=FIRST_COMPLETED)
                else:
                    break
        except BaseException as error:  # After Ctrl-C too, keep whatever has come back.
            for future in flying:
                if future.done() and not future.cancelled() and future.exception() is None:
                    try:
                        self._ledger.end(self._vetted(future.result()))
                    except StorageError:
                        error.add_note(_unsaved(future.result()))
            raise
        self._raise_if_hopeless()

    def _save_at_once(self, future: Future[Run]) -> None:
        """Write a result from the executor's thread, as the planner may be busy for a while."""
        if not future.cancelled() and future.exception() is None:
            with suppress(StorageError):  # The main thread tries again, and raises.
                self._ledger.end_on_disk(self._vetted(future.result()))

    def _fetch(self, points: int, whole_points: bool) -> bool:
        """Get more runs to do, and say whether there are any."""
        ledger, campaign = self._ledger, self.campaign
        if self._is_hopeless:  # Failures come back first, so runs in flight may change this.
            return False
        while not self._waiting and not self.stopped_early:
            ledger.refresh()
            left = self.budget - self._ended - ledger.count(PENDING)
            if left <= 0:
                break
            if not ledger.count(QUEUED):
                if self.has_met_goal():
                    self.stopped_early = True
                    break
                is_fixed = isinstance(campaign.settings.replicates, int)
                try:
                    campaign.plan(min(points, campaign.points_for(left) if is_fixed else left))
                except CandidatesExhaustedError as error:
                    if not ledger.count(PENDING):  # Otherwise their results may yet show noise.
                        warnings.warn(str(error), stacklevel=4)
                        self.stopped_early = True
                    break
            self._waiting = list(campaign.hand_out(left if whole_points else 1))
        return bool(self._waiting)

    def _attempt(self, run: Run) -> Attempt:
        settings = self.campaign.settings
        like, entropy = settings.space.bounds, secrets.randbits(63)
        return Attempt(run, like.dtype, like.device, settings.gradients, this_process(), entropy)

    def _record(self, run: Run, outcome: Callable[[], Run]) -> None:
        try:
            run = outcome()
        except Exception as error:
            # Dask has retried on other workers by now, so the run itself is what kills them.
            if type(error).__name__ != "KilledWorker":
                error.add_note(f"The run at {run.x} stays pending; cancel() gives it up.")
                raise
            run = run.failed(f"KilledWorker: {error}")
        run = self._vetted(run)
        try:
            self._ledger.end(run)
        except StorageError as error:
            error.add_note(_unsaved(run))
            raise
        self._show_progress()
        self._failures = [*self._failures, run] if run.status == FAILED else []

    def _vetted(self, run: Run) -> Run:
        """Turn an output that the settings rule out into a failure. It would stop every fit."""
        if run.status == FINISHED:
            X = self._ledger.inputs([run])
            try:
                self.campaign.check_outputs(X.double().new_tensor([[run.y]]))
            except ValueError as error:
                return replace(run, y=None, grad=None).failed(f"ValueError: {error}")
        return run

    def _show_progress(self) -> None:
        self.bar.update(min(self._ended, self.budget) - self.bar.n)

    @property
    def _is_hopeless(self) -> bool:
        settings = self.campaign.settings
        patience = max(settings.initial_runs * settings.first_replicates, 10)
        if self._ledger.count(FINISHED):
            return len(self._failures) >= 2 * patience
        return len(self._failures) >= (1 if self._ended >= self.budget else patience)

    def _raise_if_hopeless(self) -> None:
        if self._is_hopeless:
            first = self._failures[0]
            raise RuntimeError(
                f"The last {len(self._failures)} runs all failed. Once the cause is mended, "
                f"retry() queues them again. The first, at {first.x}, ended with:\n\n{first.reason}"
            )


def _unsaved(run: Run) -> str:
    return f"Not recorded, so tell it later: x = {run.x}, y = {run.y!r}, grad = {run.grad}."
