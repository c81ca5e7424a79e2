"""A study's runs and settings, moved through their states: chosen, handed out, revised."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.policy.candidates import CandidatesExhaustedError
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.planner import Planner
from botorch_levelset.policy.settings import Settings
from botorch_levelset.storage import Storage, codec
from botorch_levelset.storage.base import DamagedError, Entry, Plan, Revision
from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.storage.results import Results, coded, results_of
from botorch_levelset.storage.run import CANCELLED, FAILED, FINISHED, PENDING, QUEUED, Run
from botorch_levelset.study import revisions
from botorch_levelset.study.revisions import Arguments, Device
from botorch_levelset.study.screening import reread
from botorch_levelset.targets import OUTPUT

logger = logging.getLogger(__name__)


class Campaign:
    """Joins the planner to the ledger, for any number of processes on one storage.

    Attributes:
        on_target: The numbers of runs at which the target of `ASK` has held, in a row.
        inherited: The ids of the runs that had finished when the study was opened.
    """

    def __init__(self, ledger: Ledger, settings: Settings, planner: Planner | None) -> None:
        self.ledger, self._settings, self._planner = ledger, settings, planner
        self._revisions = len(ledger.revisions)  # those that the settings reflect
        self._turn = -1  # the ledger's, when the planner's memory was last in step with it
        self._read: tuple[int, int, Results] | None = None  # the epoch, and the runs read
        self._failures: tuple[object, Failures] | None = None  # with the runs that it saw
        self.on_target: list[int] = []
        self.inherited = {run.id for run in ledger.having(FINISHED)}
        self._check_runs()
        ledger.storage.upgrade()

    @classmethod
    def open(cls, storage: Storage, given: Arguments, device: Device) -> Self:
        """Start a campaign, or go on with the one in the storage."""
        (ledger := Ledger(storage)).refresh()
        if not ledger.revisions and not ledger.runs:
            planner = _checked_planner(settings := revisions.fresh_settings(given, device))
            first = Revision(codec.dumps(settings.arguments()))
            ledger.change(lambda: [] if ledger.revisions else [first])
            # Another process may have been first.
            if [each.arguments for each in ledger.revisions] == [first.arguments]:
                return cls(ledger, settings, planner)
        if not ledger.revisions:
            raise DamagedError.of(storage, "It has runs, but no settings.")
        settings = revisions.reopened(ledger, given, device)
        return cls(ledger, settings, _checked_planner(settings))

    @classmethod
    def load(cls, storage: Storage, own: Arguments, device: Device) -> Self:
        (ledger := Ledger(storage)).refresh()
        if not ledger.revisions and not ledger.runs:
            raise FileNotFoundError(
                f"There is no study at {str(storage)!r}. Study(..., path=) makes one."
            )
        if own:
            settings = revisions.reopened(
                ledger, revisions.stored_arguments(ledger, -1, device) | own, device
            )
            return cls(ledger, settings, _checked_planner(settings))
        settings = revisions.stored_settings(ledger, device, own)
        try:
            planner = _checked_planner(settings)
        except codec.ERRORS as error:
            raise DamagedError.of(storage, f"Its settings are not valid: {error}") from error
        return cls(ledger, settings, planner)

    def _check_runs(self) -> None:
        settings, runs = self.settings, list(self.ledger.runs.values())
        d = settings.space.dim
        for run in runs:
            needs_grad = settings.gradients and run.status == FINISHED
            if len(run.x) != d or (needs_grad and len(run.grad or ()) != d):
                raise DamagedError.of(
                    self.ledger.storage, f"Run {run.id} lacks some of {d} inputs."
                )
        if self._revisions == 1 and len(coded(settings.space, runs)[1]) < len(runs):
            raise DamagedError.of(
                self.ledger.storage, "A run has a value that its input cannot take."
            )

    # What holds now.

    def refreshed(self) -> Self:
        self.ledger.refresh()
        return self

    @property
    def settings(self) -> Settings:
        """The latest that the ledger knows of, whichever process has made them."""
        if self._revisions != len(self.ledger.revisions):
            device, own = self._settings.space.bounds.device, self._settings.arguments()
            self._settings = revisions.stored_settings(self.ledger, device, own)
            self._planner, self._revisions = None, len(self.ledger.revisions)
        return self._settings

    def inputs(self, runs: Sequence[Run]) -> Tensor:
        return coded(self.settings.space, runs)[0]

    def inputs_of(self, *statuses: str) -> Tensor:
        return self.inputs(self.ledger.having(*statuses))

    @property
    def results(self) -> Results:
        ledger, settings = self.ledger, self.settings
        epoch, count, known = self._read or (None, 0, None)
        if known is None or epoch != ledger.epoch:
            count, known = 0, None
        if known is None or count < ledger.count(FINISHED):
            runs = ledger.having(FINISHED)[count:]
            more = results_of(settings.space, runs, settings.target, settings.gradients)
            known = more if known is None else known + more
            self._read = ledger.epoch, count + len(runs), known
        return known

    @property
    def current_planner(self) -> Planner | None:
        """The planner of the settings, unless they lack some of the user's own code."""
        if not self.settings.lacking and self._planner is None:
            self._planner, self._turn = Planner(self.settings), -1
        return self._planner

    def check_size(self, X: Tensor) -> None:
        if (planner := self.current_planner) is not None:
            planner.surrogates.each[0].check_size(self.results.X, X)

    def planner(self) -> Planner:
        """Return the planner, as the last plan of any process left it."""
        (ledger := self.ledger).refresh()
        if (planner := self.current_planner) is None:
            lacking = self.settings.lacking
            raise RuntimeError(
                f"The study has your own {' and '.join(lacking)}, which a file cannot hold. "
                f"Pass it again: Study.load(path, {'=..., '.join(lacking)}=...)."
            )
        if self._turn != ledger.turn:
            planner.surrogates.restore(ledger.state, self.results)
            planner.recall(ledger.state.get("particles"))
            self.on_target, self._turn = [], ledger.turn
            with suppress(TypeError):
                self.on_target = [*ledger.state.get("on_target", [])]
        return planner

    # Choosing runs.

    def change(self, decide: Callable[[], Sequence[Entry]]) -> list[Entry]:
        return self.ledger.change(decide, self.settings.seed)

    def plan(self, q: int) -> int:
        """Queue the runs of ``q`` more points, or of the rest of the start, and say how many.

        The storage is not locked while the planner thinks. If another process plans, corrects or
        revises first, it thinks again.
        """
        while True:
            planner, results = self.planner(), self.results
            pending, failed = self.inputs_of(PENDING, QUEUED), self.inputs_of(FAILED)
            used = self.ledger.state.get("start")
            used = used if isinstance(used, int) and used > 0 else 0
            X, used = planner.start.next(q, torch.cat([results.X, pending, failed]), used)
            count, X = len(X) or q, X.repeat_interleave(planner.settings.first_replicates, 0)
            if len(X):
                logger.info("Taking %d point(s) from the start.", count)
            else:
                X = planner.propose(q, results, pending, self.failures)
            models = planner.surrogates.snapshot()
            particles = {} if planner.particles is None else {"particles": planner.particles}
            plan = Plan({"start": used, "on_target": self.on_target} | models | particles)
            if self._add([*_queued(planner.settings, X), plan]):
                return count

    @property
    def lacking(self) -> dict[str, Tensor]:
        """For each output, the inputs of the runs that finished and failed to give it."""
        runs, names = self.ledger.having(FINISHED), self.settings.target.outputs
        return {name: self.inputs([*_without(name, runs)]) for name in names if len(names) > 1}

    @property
    def failures(self) -> Failures:
        """What the runs so far say about where they give no result."""
        ledger = self.ledger
        seen = ledger.epoch, ledger.count(FINISHED), [run.id for run in ledger.having(FAILED)]
        if self._failures is None or self._failures[0] != seen:
            found = Failures.of(self.settings, self.results, self.inputs_of(FAILED), self.lacking)
            self._failures = seen, found
        return self._failures[1]

    @property
    def valueless(self) -> list[str]:
        """Those of the target's outputs for which no run has a value."""
        has_one = (~self.results.Y.isnan()).any(0).tolist()
        return [k for k, has in zip(self.settings.target.outputs, has_one, strict=True) if not has]

    def _add(self, entries: list[Entry]) -> bool:
        if not self.change(lambda: entries if self.ledger.turn == self._turn else []):
            return False
        self._turn = self.ledger.turn
        return True

    def points_for(self, runs: int) -> int:
        """Return how many points to plan for that many runs. `ASK` cannot say in advance."""
        rule = self.settings.replicates
        return math.ceil(runs / rule) if isinstance(rule, int) else 1

    def hand_out(self, most: int | None = None, least: int = 0) -> list[Run]:
        """Make queued runs pending, unless there are fewer than ``least``."""

        def decide() -> list[Run]:
            runs = self.ledger.having(QUEUED)[:most]
            return [replace(run, status=PENDING) for run in runs] if len(runs) >= least else []

        return [run for run in self.change(decide) if isinstance(run, Run)]

    def ask(self, q: int) -> list[Run]:
        """Make ``q`` runs pending, and plan them if need be."""
        while not (runs := self.hand_out(q, least=q)):
            left = self.ledger.count(QUEUED)
            try:
                self.plan(self.points_for(max(q - left, 1)))
            except CandidatesExhaustedError:
                table = self.settings.candidates
                pool = "" if table is None else f" of the {len(table)}"
                raise CandidatesExhaustedError(
                    f"All candidates have been run or chosen but for {left}{pool}, too few for a "
                    f"batch of {q}"
                ) from None
        return runs

    def runnable(self, runs: Sequence[Run], settings: Settings | None = None) -> list[Run]:
        """Return those runs that the space allows."""
        space = (settings or self.settings).space
        X, runs = coded(space, runs)
        return list(compress(runs, space.may_run(X).tolist()))

    # Changing the question.

    def revise(self, changes: Arguments) -> None:
        """Check new settings in full, and only then record them."""
        while True:
            old, epoch = self.refreshed().settings, self.ledger.epoch
            new = revisions.revised(old, changes)
            names = revisions.differences(old.arguments(), new.arguments())
            if not names and not codec.foreign_parts(codec.loads(codec.dumps(changes))):
                return
            planner = _checked_planner(new)
            ended = (reread(run, new, planner) for run in self.ledger.having(FINISHED, FAILED))
            finished = [run for run in ended if run.status == FINISHED]
            results = results_of(new.space, finished, new.target, new.gradients)
            if planner is not None and len(results):
                planner.surrogates.check_results(results)
            set_aside = self.ledger.count(FINISHED) - len(self.results)
            lost = len(finished) - len(results) - set_aside
            if self._record(old, new, planner, epoch):
                break
        logger.info("Revised %s.", ", ".join(names or changes))
        unnamed = sum(list(run.outputs) == [OUTPUT] for run in finished)
        outputs = new.target.outputs
        if unnamed and len(outputs) == 1 and outputs not in (old.target.outputs, (OUTPUT,)):
            warnings.warn(
                f"{unnamed} run(s) have one output with no name, which is taken to be "
                f"{outputs[0]!r}. If it is something else, discard them.",
                stacklevel=3,
            )
        if len(results) and (absent := self.valueless):
            warnings.warn(f"The target needs {absent}, which no run has yet.", stacklevel=3)
        if lost > 0:
            warnings.warn(
                f"{lost} run(s) have a value that an input can no longer take, or lack the "
                "target's output. The history keeps them, but the model leaves them out.",
                stacklevel=3,
            )

    def _record(self, old: Settings, new: Settings, planner: Planner | None, epoch: int) -> bool:
        ledger, revision = self.ledger, Revision(codec.dumps(new.arguments()))
        unexplored = self._unexplored(old, planner) if planner is not None and ledger.runs else []

        def decide() -> list[Entry]:
            if ledger.epoch != epoch:
                return []
            waiting = ledger.having(PENDING, QUEUED)
            kept = {run.id for run in self.runnable(waiting, new)}
            barred = [replace(run, status=CANCELLED) for run in waiting if run.id not in kept]
            ended = ledger.having(FINISHED, FAILED)
            changed = [again for run in ended if (again := reread(run, new, planner)) != run]
            return [revision, *changed, *barred, *unexplored]

        if ledger.change(decide, new.seed):
            self._settings, self._planner, self._revisions = new, planner, len(ledger.revisions)
        return self._settings is new

    def _unexplored(self, old: Settings, planner: Planner) -> list[Run]:
        """Return the part of the new start that the old space ruled out.

        A model can be sure of a place that no run has come near, and would then never look there.
        """
        new = planner.settings
        changed = revisions.differences(old.arguments(), new.arguments())
        if "bounds" not in changed and "constraints" not in changed:
            return []
        taken = coded(new.space, self.ledger.having(FINISHED, FAILED, PENDING, QUEUED))[0]
        X = planner.start.without(planner.start.X, taken)
        runs = _queued(new, X.repeat_interleave(new.first_replicates, 0))
        known = {id(run) for run in self.runnable(runs, old)}
        return [run for run in runs if id(run) not in known]


def _without(name: str, runs: Sequence[Run]) -> Iterator[Run]:
    """Yield the finished runs that failed to give one output.

    A run that the study did not choose may be from before that output was measured. So it counts
    only if it has NaN for it, after another has had a value.
    """
    is_measured = False
    for run in runs:
        is_measured = is_measured or name in run.outputs
        is_told = is_measured and name in run.extras
        is_chosen = run.seed is not None and repr(name) in (run.reason or "")
        if name not in run.outputs and (is_told or is_chosen or name in run.withheld):
            yield run


def _queued(settings: Settings, X: Tensor) -> list[Run]:
    return [Run(None, QUEUED, settings.space.decoded(x)) for x in X.tolist()]


def _checked_planner(settings: Settings) -> Planner | None:
    if settings.lacking:
        return None
    (planner := Planner(settings)).check_settings()
    return planner
