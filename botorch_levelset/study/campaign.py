"""A study's runs, moved through their states: chosen, handed out, ended."""

import math
import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models.auto.outputs import first_conflict
from botorch_levelset.policy.planner import Planner
from botorch_levelset.policy.settings import Settings, stored_arguments
from botorch_levelset.space import tables
from botorch_levelset.space.space import Space
from botorch_levelset.storage import codec
from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.storage.results import Results
from botorch_levelset.storage.run import FAILED, FINISHED, PENDING, QUEUED, Run
from botorch_levelset.storage.sqlite import Store


class Campaign:
    """Joins the planner to the ledger, for any number of processes on one file.

    Attributes:
        on_target: The numbers of runs at which the target of `ASK` has held, in a row.
    """

    def __init__(self, settings: Settings, store: Store | None) -> None:
        self.settings = settings
        if not self._lacking:
            self._planner.check_settings()
        if store is not None:
            settings.keep_in(store)
        self.ledger = Ledger(settings.space.bounds, settings.gradients, store)
        self.ledger.refresh()
        self._earlier = {(*run.x, run.y) for run in self.ledger.having(FINISHED)}
        self.on_target: list[int] = []
        self._plans = 0  # the plans that the planner's memory reflects

    @classmethod
    def open(cls, space: Space, given: dict[str, Any], store: Store | None) -> Self:
        """Start a campaign, or go on with a file's. That has the say in what was left open."""
        stored = {} if store is None or store.is_blank else stored_arguments(store, "cpu")
        left_open = {
            name: stored.get(name)
            for name in ("seed", "initial_runs", "deterministic")
            if given[name] is None
        }
        if left_open.get("seed", 0) is None:
            left_open["seed"] = secrets.randbits(31)
        try:
            return cls(Settings.checked(space, **given | left_open), store)
        except ValueError:
            if stored or store is None or store.is_blank:
                raise
        return cls.open(space, given, store)  # Another process has made the file meanwhile.

    @property
    def _lacking(self) -> list[str]:
        names = "model", "criterion", "distribution"
        return [name for name in names if codec.foreign_parts(getattr(self.settings, name))]

    @cached_property
    def _planner(self) -> Planner:
        if self._lacking:
            raise RuntimeError(
                f"The study has your own {' and '.join(self._lacking)}, which a file cannot hold. "
                f"Pass it again: Study.load(path, {'=..., '.join(self._lacking)}=...)."
            )
        return Planner(self.settings)

    def planner(self) -> Planner:
        """Return the planner, as the last plan of any process left it."""
        planner, ledger = self._planner, self.ledger
        ledger.refresh()
        if self._plans != ledger.plans:
            planner.surrogate.restore(ledger.state.get("model"), ledger.results)
            self.on_target, self._plans = list(ledger.state.get("on_target", [])), ledger.plans
        return planner

    def plan(self, q: int) -> int:
        """Queue the runs of ``q`` more points, or of the rest of the start, and say how many.

        The file is not locked while the planner thinks. If another process plans first, it
        thinks again, with those runs pending.
        """
        ledger = self.ledger
        while True:
            planner, results = self.planner(), ledger.results
            pending, failed = (
                ledger.inputs(ledger.having(*s)) for s in ((PENDING, QUEUED), (FAILED,))
            )
            taken = torch.cat([results.X, pending, failed])
            X, used = planner.from_start(q, taken, ledger.state.get("start", 0))
            count, X = len(X) or q, X.repeat_interleave(self.settings.first_replicates, 0)
            if not len(X):
                X = planner.propose(q, results, pending, failed)
            state = {
                "start": used,
                "on_target": self.on_target,
                "model": planner.surrogate.snapshot(),
            }
            if ledger.add_plan(self._plans, [Run(None, QUEUED, x) for x in X.tolist()], state):
                self._plans += 1
                return count

    def points_for(self, runs: int) -> int:
        """Return how many points to plan for that many runs. `ASK` cannot say in advance."""
        rule = self.settings.replicates
        return math.ceil(runs / rule) if isinstance(rule, int) else 1

    def hand_out(self, most: int | None = None, least: int = 0) -> list[Run]:
        """Make queued runs pending, unless there are fewer than ``least``."""

        def decide() -> list[Run]:
            runs = self.ledger.having(QUEUED)[:most]
            return [replace(run, status=PENDING) for run in runs] if len(runs) >= least else []

        return self.ledger.change(decide)

    def is_retold(self, told: Results) -> bool:
        """Whether these are results that the file held when it was opened, and nobody asked again.

        A script that tells earlier data is run again after a crash. A few whole numbers, such as
        labels, may well recur, and are believed.
        """
        outputs = [(*x, y) for x, (y,) in zip(told.X.tolist(), told.Y.tolist(), strict=True)]
        outputs = [row for row in outputs if math.isfinite(row[-1])]
        if not self._earlier.issuperset(outputs):
            return False
        if len(outputs) < 5 and all(row[-1].is_integer() for row in outputs):
            return False
        self.ledger.refresh()
        pending = self.ledger.inputs(self.ledger.having(PENDING))
        return not (told.X.unsqueeze(1) == pending).all(-1).any(-1).all()

    def check_outputs(self, Y: Tensor) -> None:
        """Refuse outputs that the model rules out. A failure rules nothing out."""
        if not self._lacking:
            self._planner.surrogate.check_outputs(Y.nan_to_num(1, 1, 1))

    def check(self, told: Results) -> None:
        """Refuse results that the settings rule out."""
        self.check_outputs(told.Y)
        rows = told.Y[:, 0].isfinite().nonzero()[:, 0]
        if not self.settings.deterministic or not len(rows):
            return
        self.ledger.refresh()
        known = self.ledger.results
        X, y = (
            torch.cat([known.X, told.X[rows]]),
            torch.cat([known.Y, told.Y[rows].to(known.Y)])[:, 0],
        )
        conflicts = first_conflict(y, Replicates.find(X))
        if conflicts is not None and conflicts[1] >= len(known):
            first, second = conflicts
            raise ValueError(
                "With deterministic=True an input has one output, but row "
                f"{int(rows[second - len(known)])} of Y is {y[second].item()!r}, and an earlier "
                f"run at {X[second].tolist()} gave {y[first].item()!r}. Correct it, or use a study "
                "without deterministic=True if the simulator is noisy."
            )

    def answer(self, X: Tensor, outcome: Callable[[int, Run], Run | None]) -> None:
        """Record ``outcome(i, run)`` for each row, where the run is a pending one or else new."""

        def decide() -> list[Run]:
            pending = self.ledger.having(PENDING)
            found = tables.answered(self.settings.space, self.ledger.inputs(pending), X)
            runs = (
                outcome(i, Run(None if index is None else pending[index].id, PENDING, x))
                for i, (index, x) in enumerate(zip(found, X.tolist(), strict=True))
            )
            return [run for run in runs if run is not None]

        self.ledger.change(decide)
