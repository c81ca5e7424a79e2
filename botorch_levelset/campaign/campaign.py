"""A study's runs and settings, with the planner that adds to them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self, cast

from torch import Tensor

from botorch_levelset.answer.answer import Answer
from botorch_levelset.answer.state import State
from botorch_levelset.campaign import revisions
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.planner import Planner
from botorch_levelset.policy.prices import Prices
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.surrogates import Surrogates
from botorch_levelset.search.candidates import CandidatesExhaustedError
from botorch_levelset.space import Space
from botorch_levelset.storage.base import Entry, Plan
from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.storage.results import Results, coded, results_of
from botorch_levelset.storage.run import FAILED, FINISHED, PENDING, QUEUED, Run


class Campaign:
    """Joins the planner to the ledger, for any number of processes on one storage.

    Attributes:
        on_target: The numbers of runs at which the target of `ASK` has held, in a row.
        inherited: The ids of the runs that had finished when the study was opened.
    """

    def __init__(self, ledger: Ledger, settings: Settings, planner: Planner | None) -> None:
        self.ledger = ledger
        self.adopt(settings, planner)
        self._read: tuple[int, int, Results] | None = None  # the epoch, and the runs read
        self._failures: tuple[object, Failures] | None = None  # with the runs that it saw
        self._prices: tuple[object, Prices] = None, Prices(settings.cost_rule)
        self._answer: Answer | None = None
        self.on_target: list[int] = []
        self.inherited = {run.id for run in ledger.having(FINISHED)}

    def adopt(self, settings: Settings, planner: Planner | None) -> None:
        """Take these for the settings of the ledger's latest revision."""
        self._settings = settings
        self._planner = planner
        self._revisions = len(self.ledger.revisions)
        self._turn = -1  # the ledger's, when the planner's memory was last in step with it

    # What holds now.

    def refreshed(self) -> Self:
        self.ledger.refresh()
        return self

    @property
    def settings(self) -> Settings:
        """The latest settings in the ledger, whichever process has made them."""
        if self._revisions != len(self.ledger.revisions):
            device = self._settings.space.bounds.device
            own = self._settings.arguments()
            self.adopt(revisions.stored_settings(self.ledger, device, own), None)
        return self._settings

    def inputs(self, runs: Sequence[Run]) -> Tensor:
        return coded(self.settings.space, runs)[0]

    def inputs_of(self, *statuses: str) -> Tensor:
        return self.inputs(self.ledger.having(*statuses))

    @property
    def results(self) -> Results:
        ledger = self.ledger
        settings = self.settings
        epoch, count, known = self._read or (None, 0, None)
        if known is None or epoch != ledger.epoch:
            count = 0
            known = None
        if known is None or count < ledger.count(FINISHED):
            runs = ledger.having(FINISHED)[count:]
            more = results_of(settings.space, runs, settings.target, settings.gradients)
            known = more if known is None else known + more
            self._read = ledger.epoch, count + len(runs), known
        return known

    @property
    def failures(self) -> Failures:
        """The results, with what the other runs say about where there are none."""
        ledger = self.ledger
        seen = ledger.epoch, ledger.count(FINISHED), [run.id for run in ledger.having(FAILED)]
        if self._failures is None or self._failures[0] != seen:
            names = self.settings.target.outputs
            runs = ledger.having(FINISHED)
            lacking = {k: self.inputs([*_without(k, runs)]) for k in names if len(names) > 1}
            found = Failures(self.settings, self.results, self.inputs_of(FAILED), lacking)
            self._failures = seen, found
        return self._failures[1]

    @property
    def prices(self) -> Prices:
        ledger = self.ledger
        if self._prices[0] != (
            seen := (ledger.epoch, ledger.count(FINISHED), ledger.count(FAILED))
        ):
            self._prices = seen, Prices(self.settings.cost_rule, ledger.having(FINISHED, FAILED))
        return self._prices[1]

    def allowance(self, max_cost: float, *statuses: str) -> float:
        """Return what is left once the ended runs, and those of these statuses, are paid for."""
        if max_cost == math.inf or not (prices := self.prices).are_known:
            return math.inf
        owed = math.fsum(prices.of(self.ledger.having(*statuses)))
        return max_cost - prices.spent - owed

    @property
    def answer(self) -> Answer:
        """What the runs so far say. It is the same object until the ledger changes."""
        if self._answer is None or self._answer.state.ledger.last != self.ledger.last:
            state = State(self.ledger.snapshot(), self.failures)
            self._answer = Answer(
                state, partial(self._surrogates_for, state, cache(state.surrogates))
            )
        return self._answer

    def _surrogates_for(self, state: State, own: Callable[[], Surrogates]) -> Surrogates:
        """Share the planner's fits with an answer, unless the results have changed since."""
        return self.planner().surrogates if state.results is self.results else own()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_answer": None}  # It holds large samples, and can be made again.

    @property
    def current_planner(self) -> Planner | None:
        """The planner of the settings, unless they lack some of the user's own code."""
        if not self.settings.unstored and self._planner is None:
            self._planner = Planner(self.settings)
        return self._planner

    def check_size(self, X: Tensor) -> None:
        if (planner := self.current_planner) is not None:
            planner.surrogates.each[0].builder.check_size(self.results.X, X)

    def planner(self) -> Planner:
        """Return the planner, as the last plan in the ledger left it, whoever made that."""
        ledger = self.ledger
        if (planner := self.current_planner) is None:
            lacking = self.settings.unstored
            raise RuntimeError(
                f"The study has your own {' and '.join(lacking)}, which a file cannot hold. "
                f"Pass it again: Study.load(path, {'=..., '.join(lacking)}=...)."
            )
        if self._turn != ledger.turn:
            planner.surrogates.restore(ledger.state, self.results)
            self._turn = ledger.turn
            self.on_target = []
            with suppress(TypeError):
                self.on_target = [*ledger.state.get("on_target", [])]
        return planner

    # Choosing runs.

    def change(self, decide: Callable[[], Sequence[Entry]]) -> list[Entry]:
        return self.ledger.change(decide, self.settings.seed)

    def plan(self, q: int, max_cost: float = math.inf, runs_left: float = math.inf) -> int:
        """Queue the runs of ``q`` more points, or of the rest of the start, and say how many.

        The storage is not locked while the planner works. If another process plans, corrects or
        revises first, the batch is chosen again.
        """
        while True:
            planner = self.refreshed().planner()
            planner.restore_steps(self.ledger.state)  # A plan that was not stored has not counted.
            pending = self.inputs_of(PENDING, QUEUED)
            allowance = self.allowance(max_cost, PENDING, QUEUED)
            chosen = planner.propose(
                q, pending, self.failures, None, self.prices, allowance, runs_left
            )
            plan = Plan(planner.state() | {"on_target": self.on_target})
            if self._add([*queued(planner.settings.space, chosen.X, chosen.reasons), plan]):
                return chosen.points

    def _add(self, entries: list[Entry]) -> bool:
        if not self.change(lambda: entries if self.ledger.turn == self._turn else []):
            return False
        self._turn = self.ledger.turn
        return True

    def hand_out(self, most: int | None = None, least: int = 0) -> list[Run]:
        """Make queued runs pending, unless there are fewer than ``least``."""

        def decide() -> list[Run]:
            runs = self.ledger.having(QUEUED)[:most]
            return [replace(run, status=PENDING) for run in runs] if len(runs) >= least else []

        return cast(list[Run], self.change(decide))

    def ask(self, q: int) -> list[Run]:
        """Make ``q`` runs pending, and plan them if need be."""
        while not (runs := self.hand_out(q, least=q)):
            left = self.ledger.count(QUEUED)
            try:
                self.plan(self.settings.points_for(max(q - left, 1)))
            except CandidatesExhaustedError:
                table = self.settings.candidates
                pool = "" if table is None else f" of the {len(table)}"
                raise CandidatesExhaustedError(
                    f"All candidates have been run or chosen but for {left}{pool}, too few for a "
                    f"batch of {q}"
                ) from None
        return runs


def _without(name: str, runs: Sequence[Run]) -> Iterator[Run]:
    """Yield the finished runs that failed to give one output.

    A run that the study did not choose may be from before that output was measured. So it counts
    only if it has NaN for it, after another has had a value.
    """
    is_measured = False
    for run in runs:
        is_measured = is_measured or name in run.outputs
        is_told = is_measured and name in run.extras
        is_chosen = run.seed is not None and name in run.missing
        if name not in run.outputs and (is_told or is_chosen or name in run.withheld):
            yield run


def queued(space: Space, X: Tensor, reasons: Sequence[str]) -> list[Run]:
    pairs = zip(X.tolist(), reasons, strict=True)
    return [Run(None, QUEUED, space.decoded(x), chosen_by=why) for x, why in pairs]


def checked_planner(settings: Settings) -> Planner | None:
    """Return a planner for the settings, or None if they lack some of the user's own code."""
    if settings.unstored:
        return None
    (planner := Planner(settings)).check_settings()
    return planner
