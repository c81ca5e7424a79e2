"""Running a study's simulator until the budget or a goal is reached."""

import inspect
import logging
import math
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from tqdm.auto import tqdm

from botorch_levelset.answer.no_results import never_finite
from botorch_levelset.campaign.campaign import Campaign
from botorch_levelset.campaign.revising import adopt_outputs
from botorch_levelset.policy.prices import OutOfFundsError, affordable
from botorch_levelset.policy.steps.start import Start
from botorch_levelset.running.call import Call, Simulator
from botorch_levelset.running.errors import (
    NoResultError,
    RunInterruptedError,
    RunKilledError,
    SetupError,
    UnusableError,
)
from botorch_levelset.running.program import Program
from botorch_levelset.running.program.runs import ProgramRuns
from botorch_levelset.running.sandbox import Sandboxes
from botorch_levelset.running.watch import Watch
from botorch_levelset.search.candidates import CandidatesExhaustedError
from botorch_levelset.storage import StorageError
from botorch_levelset.storage.run import FAILED, FINISHED, PENDING, QUEUED, SECONDS, Run
from botorch_levelset.telling.matching import notes_on_errors
from botorch_levelset.telling.outputs import WrongKindError
from botorch_levelset.utils.text import printable

logger = logging.getLogger(__name__)

TRIES = 3
"""How often a run is started, if it is interrupted each time."""
PATIENCE = 3
"""A call stops once this many runs were given up, or the simulator was unusable in its first."""


@dataclass
class Execution:
    """One call of `Study.run`."""

    campaign: Campaign
    simulator: Simulator
    budget: int
    max_cost: float
    batch_size: int
    runs_overlap: bool
    keywords: bool
    timeout: float | None
    has_met_goal: Callable[[], bool]
    bar: tqdm
    stopped_early: bool = False
    notes: set[str] = field(default_factory=set)

    def __enter__(self) -> Self:
        self._ledger = self.campaign.ledger
        self._watch = Watch(self.campaign, self.budget)
        self._handed_out: list[Run] = []
        self._in_doubt: list[Run] | None = []  # None once the simulator has been seen to work
        self._interruptions = Counter[int | None]()  # by id
        self._given_up = 0  # runs that were interrupted every time
        with ExitStack() as self.cleanup:
            self.cleanup.enter_context(self._ledger.storage.driven())
            self.campaign.refreshed()
            self._check_the_start_is_affordable()
            self._engage_simulator()
            self._take_over_pending_runs()
            self.cleanup = self.cleanup.pop_all()
        return self

    def _check_the_start_is_affordable(self) -> None:
        campaign = self.campaign
        settings = campaign.settings
        if self.max_cost == math.inf or not campaign.prices.are_known:
            return
        waiting = campaign.prices.of(self._ledger.having(PENDING, QUEUED))
        missing = settings.missing(self._ended + len(waiting))
        rest = Start(settings).X[-missing:] if missing else settings.space.bounds[:0]
        needed = math.fsum(campaign.prices(rest).tolist()) * settings.first_replicates
        if needed > (left := campaign.allowance(self.max_cost, PENDING, QUEUED)) and missing:
            raise ValueError(
                f"The start would bring the cost to {self.max_cost - left + needed:.4g}, but "
                f"max_cost is {self.max_cost:g}. Raise that, or give the study fewer initial_runs "
                f"than its {settings.initial_runs}."
            )

    def _engage_simulator(self) -> None:
        self.do: Callable[[Call], Run] = partial(_directly, self.simulator)
        self._takes_seed = False
        self._is_isolated = False  # whether each run has a process of its own
        self._has_worked = False  # whether a program has given a result in an earlier call
        # A program is a process anyway, and keeps the time itself.
        if isinstance(self.simulator, Program):
            launcher = self.simulator.launcher
            timeout = min(launcher.timeout, self.timeout or math.inf)
            launcher = replace(launcher, timeout=timeout, runs_overlap=self.runs_overlap)
            self._has_worked = any(
                launcher.has_run(each.id) for each in self._ledger.having(FINISHED)
            )
            runs = ProgramRuns.of(launcher, self.campaign.settings, self._ledger.storage.identity)
            self.do = self.cleanup.enter_context(runs)
            self._is_isolated = True
            return
        self._takes_seed = self.keywords and _check_keywords(self.simulator, self.campaign)
        if self.timeout is not None:
            self.isolate()

    def _take_over_pending_runs(self) -> None:
        ledger = self._ledger
        self._show_progress()
        if self._ended >= self.budget and len(self.campaign.results) < ledger.count(FINISHED):
            self.notes.add("The budget is spent: it counts the runs that a revision has set aside.")
        # Runs from an earlier format get their seeds here.
        self.campaign.change(lambda: [run for run in ledger.having(PENDING) if run.seed is None])
        waiting = ledger.having(PENDING)[: max(self.budget - self._ended, 0)]
        self.waiting = waiting[: self._affordable(waiting)]

    def _affordable(self, runs: list[Run], *owed: str) -> int:
        """Return how many of the first runs can be paid for, after those of the statuses owed."""
        if (allowance := self.campaign.allowance(self.max_cost, *owed)) == math.inf:
            return len(runs)
        return [*affordable(self.campaign.prices.of(runs), allowance), False].index(False)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self.cleanup:
            if kind is SetupError:
                self._take_back()
            if self._in_doubt and (kind is None or issubclass(kind, UnusableError)):
                self._take_back()
                raise UnusableError(printable(self._in_doubt[0].reason)) from None
        if kind is None:
            self._watch.raise_if_hopeless()
            self.notes.update(never_finite(self.campaign.answer.state))
            for note in self.notes:
                warnings.warn(note, stacklevel=3)

    def _take_back(self) -> None:
        """Queue again what this call has handed out and not ended, as if it had not been made."""

        def decide() -> list[Run]:
            runs = (self._ledger.runs[run.id or 0] for run in self._handed_out)
            return [replace(run, status=QUEUED) for run in runs if run.status == PENDING]

        self.campaign.change(decide)

    def isolate(self, prepare: Callable[[], Any] | None = None) -> None:
        """Do each call in a child process from now on."""
        if not self._is_isolated:
            self._is_isolated = True
            self.do = Sandboxes(self.simulator, self.timeout or math.inf, prepare)
            self.cleanup.callback(self.do.close)

    @property
    def _ended(self) -> int:
        return self._ledger.count(FINISHED, FAILED)

    def one_by_one(self) -> None:
        """Choose a batch, run all of it here, and only then choose the next."""
        while (run := self.next_run(self.batch_size, whole_points=True)) is not None:
            self.record(run, partial(self.do, self.call_of(run)))

    def next_run(self, points: int, whole_points: bool) -> Run | None:
        ledger = self._ledger
        campaign = self.campaign
        # Failures come back first, so runs in flight may yet give hope.
        while not self._watch.is_hopeless:
            while self.waiting:  # Another process may have ended or cancelled one meanwhile.
                if (run := ledger.runs[self.waiting.pop(0).id or 0]).status == PENDING:
                    return run
            ledger.refresh()
            left = self.budget - self._ended - ledger.count(PENDING)
            if left <= 0 or self.stopped_early:
                break
            if not ledger.count(QUEUED):
                if self.has_met_goal():
                    logger.info("Stopping after %d runs, as the goal is met.", self._ended)
                    self.stopped_early = True
                    break
                is_fixed = isinstance(campaign.settings.replicates, int)
                try:
                    most = campaign.settings.points_for(left) if is_fixed else left
                    campaign.plan(min(points, most), self.max_cost, left)
                except OutOfFundsError:
                    break
                except CandidatesExhaustedError as error:
                    if not ledger.count(PENDING):  # Otherwise their results may yet show noise.
                        self.notes.add(str(error))
                        self.stopped_early = True
                    break
            # A cost that is measured is known better after each run.
            is_learned = self.max_cost < math.inf and campaign.settings.cost_rule.measured
            queued = ledger.having(QUEUED)[: left if whole_points and not is_learned else 1]
            if queued and not (count := self._affordable(queued, PENDING)):
                break
            self.waiting = campaign.hand_out(count) if queued else []
            self._handed_out += self.waiting
        return None

    def call_of(self, run: Run) -> Call:
        settings = self.campaign.settings
        space = settings.space
        (codes,) = self.campaign.inputs([run]).tolist()
        inputs = dict(zip(space.names, space.decoded(codes), strict=True))
        keywords = {"seed": run.seed} | inputs if self._takes_seed else inputs
        return Call(
            run=run,
            codes=codes,
            inputs=inputs,
            keywords=keywords if self.keywords else None,
            dtype=space.bounds.dtype,
            device=space.bounds.device,
            gradients=settings.gradients,
            outputs=settings.target.outputs,
            is_timed=settings.cost_rule.measured == SECONDS,
        )

    def record(self, run: Run, outcome: Callable[[], Run]) -> None:
        """Wait for a run's outcome, and record it if it says something about the run's inputs."""
        ended = None
        try:
            if (ended := self._ended_by(run, outcome)) is not None:
                self._store(ended)
        except KeyboardInterrupt as error:
            if ended is not None:
                self.salvage(ended, error)
            raise

    def _ended_by(self, run: Run, outcome: Callable[[], Run]) -> Run | None:
        try:
            return outcome()
        except RunInterruptedError as error:
            return self.interrupted(run, error)
        except SetupError:
            raise
        except UnusableError as error:
            if self._in_doubt is None or (self._has_worked and isinstance(error, NoResultError)):
                return run.failed(str(error))
            self._in_doubt.append(run.failed(str(error)))  # It is pending until another has worked.
            if len(self._in_doubt) >= PATIENCE:
                raise
            return None
        except Exception as error:
            # Before any success, a wrong kind of value is more likely a slip than a bad run.
            if not isinstance(error, WrongKindError) or not self._ledger.count(FINISHED):
                error.add_note(
                    printable(f"The run at {run.x} stays pending; cancel() gives it up.")
                )
                raise
            return run.failed(f"TypeError: {error}")

    def interrupted(self, run: Run, error: RunInterruptedError) -> Run | None:
        """Have a run done again, or at last leave it pending. Return it if it has failed."""
        self._interruptions[run.id] += 1
        cause = printable(error).partition("\n")[0]
        if self._interruptions[run.id] < TRIES:
            logger.warning("Run %s was interrupted, and will be done again. %s", run.id, cause)
            self.waiting.insert(0, run)
        elif isinstance(error, RunKilledError):
            return run.failed(str(error))
        else:
            self._given_up += 1
            self.stopped_early |= self._given_up >= PATIENCE
            self.notes.add(
                f"Run {run.id} was interrupted {TRIES} times, and stays pending. {cause} Check the "
                "time limits of your jobs. A program that gives up by itself should do so with an "
                "exit code below 128."
            )
        return None

    def _store(self, run: Run) -> None:
        adopt_outputs(self.campaign, [*run.outputs])
        if (run := self._watch.vetted(run)).status == FINISHED:
            for failure in self._in_doubt or ():
                self._ledger.end(failure)
            self._in_doubt = None
        self.notes.update(notes_on_errors(self.campaign, [run]))
        try:
            self._ledger.end(run)
        except StorageError as error:
            error.add_note(_unsaved(run))
            raise
        if run.status == FAILED:
            logger.info("Run %s has failed: %s", run.id, printable(run.reason).partition("\n")[0])
        self._show_progress()
        self._watch.see(run)

    # Results are saved early and salvaged, but not failures: the signal that is about to end this
    # call may have caused them.

    def save_early(self, run: Run) -> None:
        """Save a result from an executor's thread, as the planner may be busy for a while."""
        if run.status == FINISHED:
            with suppress(StorageError):  # `record` tries again, and raises.
                self._ledger.end_from_any_thread(self._watch.vetted(run))

    def salvage(self, run: Run, error: BaseException) -> None:
        """Keep a result while an error ends the call: in the study, or else in the error."""
        if isinstance(error, KeyboardInterrupt):
            self._ledger.storage.hurry()
        if run.status == FINISHED:
            try:
                self._ledger.end(self._watch.vetted(run))
            except StorageError:
                error.add_note(_unsaved(run))

    def _show_progress(self) -> None:
        self.bar.update(min(self._ended, self.budget) - self.bar.n)


def _directly(simulator: Simulator, call: Call) -> Run:
    return call.by(simulator)


def _check_keywords(simulator: Simulator, campaign: Campaign) -> bool:
    """Refuse a simulator that cannot take the inputs by name, and say whether it takes a seed."""
    names = campaign.settings.space.names
    try:
        signature = inspect.signature(simulator)
    except ValueError:  # It is built in.
        return False
    takes_seed = "seed" in signature.parameters and "seed" not in names
    takes_seed = takes_seed and "seed" not in getattr(simulator, "keywords", {})
    try:
        signature.bind(**dict.fromkeys([*names, *["seed"] * takes_seed]))
    except TypeError as error:
        raise TypeError(
            f"With keywords=True the simulator must take the inputs {list(names)} by name, but its "
            f"arguments are {signature}: {error}."
        ) from None
    return takes_seed


def _unsaved(run: Run) -> str:
    y = {name: each if each.sem else each.value for name, each in run.outputs.items()}
    shown = next(iter(y.values())) if len(y) == 1 else y or None
    return printable(
        f"Not recorded, so tell it later: x = {run.x}, y = {shown!r}, grad = {run.grad}."
    )
