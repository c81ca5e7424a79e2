"""Which run each told row is about: one that is pending, one that is known, or a new one."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_levelset.auto.outputs import first_conflict
from botorch_levelset.campaign.campaign import Campaign
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.space.derived import ingredients
from botorch_levelset.space.rounding import paired, reach_of, rounding_of
from botorch_levelset.storage.failure_values import screened
from botorch_levelset.storage.results import coded, results_of
from botorch_levelset.storage.run import DISCARDED, FAILED, FINISHED, OPEN, PENDING, QUEUED, Run
from botorch_levelset.targets import Surface
from botorch_levelset.telling.tables import Sheet


class Telling:
    """Works out the changes that a sheet makes. Use it while the storage is locked.

    Attributes:
        notes: What the user should be warned of.
    """

    def __init__(self, campaign: Campaign, sheet: Sheet) -> None:
        self.campaign = campaign
        self.ledger = campaign.ledger
        self.space = campaign.settings.space
        self.names = campaign.settings.target.outputs
        self.X = sheet.X
        self.rows = sheet.runs
        self.unclear = sheet.unclear
        self.notes: list[str] = []
        self._left = dict.fromkeys(range(len(self.rows)))  # the rows that have yet to find a run
        self._runs: dict[int, Run] = {}  # by row: the run that it ends

    def changes(self) -> list[Run]:
        self._count_each_id_once()
        self._by_id()
        self._skip_if_retold()
        self._by_inputs(PENDING, reach_of)
        self._by_id_alone()
        self._by_inputs(FAILED, rounding_of)  # A value that comes later replaces a failure.
        changed = {i: self._new(self.rows[i]) for i in self._left if self.rows[i].status != PENDING}
        for i, run in self._runs.items():
            if i in self.unclear:
                raise ValueError(
                    f"Row {i} has NaN for the pending run {run.id}. That may be a failed run, or "
                    "an empty cell for a result that has yet to come. Write 'failed' for the "
                    "first. For the second, drop the row or read the sheet with "
                    "keep_default_na=False."
                )
            if (row := self.rows[i]).status != PENDING:
                label = row.label or run.label
                seed = run.seed if None in (row.seed, run.seed) else row.seed
                if row.outputs:  # A finished run only gains the outputs that it lacked.
                    kept = run.outputs if run.status == FINISHED else {}
                    earlier = run.unscreened if run.status == FINISHED else run
                    returned = {**earlier.returned, **row.unscreened.returned, **kept}
                    row = row.finished(returned, self.names, row.grad)
                    row = screened(row, self.names, self.campaign.settings.failure_values)
                changed[i] = replace(
                    row, id=run.id, seed=seed, asked=run.asked, label=label, chosen_by=run.chosen_by
                )
        changed = dict(sorted(changed.items()))
        self.notes += check_results(self.campaign, changed)
        return list(changed.values())

    def _new(self, row: Run) -> Run:
        """Make a new run of a row. A whole number that labels it becomes its id, if free."""
        is_number = re.fullmatch("0|[1-9][0-9]{0,11}", row.label or "")
        id = int(is_number[0]) if is_number else None
        return replace(row, id=None if id in self.ledger.runs else id, seed=None)

    def _value(self, run: Run) -> tuple[float | None, ...] | None:
        results = run.results(self.names)
        return tuple(each.value if each else None for each in results) if any(results) else None

    def _take(self, i: int, run: Run | None) -> None:
        del self._left[i]
        if run is not None:
            self._runs[i] = run

    # By id.

    def _count_each_id_once(self) -> None:
        first: dict[str, int] = {}
        repeats = [
            (i, first[row.label])
            for i, row in enumerate(self.rows)
            if row.label is not None and first.setdefault(row.label, i) != i
        ]
        if all(self.rows[i] == self.rows[earlier] for i, earlier in repeats):
            for i, _ in repeats:
                self._take(i, None)
            return
        i, earlier = next(pair for pair in repeats if self.rows[pair[0]] != self.rows[pair[1]])
        self.notes.append(
            f"Rows {earlier} and {i} differ but have the id {self.rows[i].label!r}, so the ids are "
            "not used, and every row counts as a run."
        )
        self.rows = [replace(row, label=None) for row in self.rows]

    def _by_id(self) -> None:
        """Find a row's run by the study's own id, or by one that came with an earlier row.

        The inputs must agree, as two sheets may each number their rows from 1.
        """
        if not (labelled := [i for i in self._left if self.rows[i].label is not None]):
            return
        named: dict[str | None, list[Run]] = {}
        for each in self.ledger.runs.values():
            for name in {each.label, str(each.id)} if each.is_known else ():
                named.setdefault(name, []).append(each)
        taken: set[int | None] = set()
        for i in labelled:
            label = self.rows[i].label
            runs = sorted(named.get(label, []), key=lambda run: run.label != label)
            # A row with the user's own id may be a replicate of the run that has that number.
            # If its result is that run's too, it comes from the study's own table.
            value = self._value(self.rows[i])
            runs = [run for run in runs if run.label in (label, None) or self._value(run) == value]
            runs = [run for run in runs if run.id not in taken]
            if (run := next((run for run in runs if self._is_at(i, run)), None)) is not None:
                taken.add(run.id)
                self._take(i, run if self._is_news(i, run) else None)
            elif runs and runs[0].label == label and not self.notes:
                self.notes.append(
                    f"Row {i} has the id {label!r}, as run {runs[0].id} had, but other inputs. It "
                    f"counts as another run. If it mends that one, call discard({runs[0].id})."
                )

    def _is_at(self, i: int, run: Run) -> bool:
        """Whether a row has a run's inputs. With the same id and result, a looser match will do."""
        row = self.rows[i]
        is_retold = run.label == row.label and self._value(run) == self._value(row)
        return self._gap(i, run) <= (10 if is_retold else 1)

    def _gap(self, i: int, run: Run) -> float:
        """Return how far a row is from a run, where 1 is as far as rounding could take it."""
        if run.x == self.rows[i].x:
            return 0.0
        X = torch.cat([self.X[i : i + 1], coded(self.space, [run])[0]])
        gaps = self.space.to_unit(X).diff(dim=0).abs() / reach_of(self.space, X).amax(0)
        return float(gaps.max()) if len(gaps) else math.inf

    def _is_news(self, i: int, run: Run) -> bool:
        value = self._value(self.rows[i])
        if run.status not in (FINISHED, DISCARDED):
            return run.status in OPEN or value is not None
        assert run.id is not None
        versions = [each for old in self.ledger.versions(run.id) if (each := self._value(old))]
        has_failed = any(old.status == FAILED for old in self.ledger.versions(run.id))
        if self.rows[i].status == FAILED and not has_failed and i not in self.unclear:
            self.notes.append(
                f"Row {i} says that run {run.id} has failed, but it has a result, which stays. To "
                f"leave that out, call discard({run.id})."
            )
        is_news = False
        for k, new in enumerate(value or ()):
            known = [old for each in versions if (old := each[k]) is not None]
            if new is not None and known and not any(math.isclose(old, new) for old in known):
                told = new if len(self.names) == 1 else {self.names[k]: new}
                raise ValueError(
                    f"Row {i} gives {told!r} for run {run.id}, which has been told {known[-1]!r}. "
                    f"To change that, call correct({run.id}, {told!r}). Give a new run a new id."
                )
            is_news |= new is not None and not known
        parts = {*ingredients(self.names)} - {*self.names}
        is_news |= bool(parts & self.rows[i].outputs.keys() - run.unscreened.outputs.keys())
        return is_news and run.status == FINISHED

    def _by_id_alone(self) -> None:
        """Find an open run by the study's own id, even if the row's inputs differ."""
        taken = {run.id for run in self._runs.values()}
        waiting = {str(run.id): run for run in self.ledger.having(PENDING) if run.id not in taken}
        for i in [i for i in self._left if self.rows[i].label in waiting]:
            run = waiting.pop(self.rows[i].label or "")
            if self._gap(i, run) > 10 and not self.notes:
                self.notes.append(
                    f"Row {i} has the id of the pending run {run.id}, but is at {self.rows[i].x} "
                    f"and not at {run.x}. It takes that run's place."
                )
            self._take(i, run)

    # By inputs.

    def _skip_if_retold(self) -> None:
        """Skip a row that duplicates a stored result to the last digit, as in an old sheet.

        Labels and counts recur, and are believed. But a script that is run again after a crash
        tells only what the file held when it was opened.
        """
        keys = {i: self._key(self.rows[i]) for i in self._left}
        ended = self.ledger.having(FINISHED, FAILED, DISCARDED)
        if all(self.rows[i].label is not None for i in keys):  # Two ids are two runs.
            ended = [run for run in ended if run.label is None]
        known = Counter(key for run in ended for key in self._keys_of(run))
        unasked = Counter(key for key in keys.values() if key[-1] is not None and key in known)
        pending = Counter(tuple(run.x) for run in self.ledger.having(PENDING))
        unasked = Counter({key: n for key, n in unasked.items() if n > pending[key[:-1]]})
        told = [key for key in keys.values() if key[-1] is not None]
        inherited = {self._key(run) for run in ended if run.id in self.campaign.inherited}
        is_rerun = len(told) >= 5 and unasked and inherited.issuperset(told)
        if not is_rerun and all(_may_recur(y) for key in unasked for y in key[-1]):
            return
        before = len(self._left)
        for i, key in keys.items():
            if known[key] > 0:
                known[key] -= 1
                self._take(i, None)
        self.notes.append(
            f"The study holds {before - len(self._left)} of these {len(self.rows)} results "
            "already, to the last digit, so they are not added again. With an id column, a growing "
            "sheet can be told without this warning."
        )

    def _key(self, run: Run) -> tuple[Any, ...]:
        return *run.x, self._value(run)

    def _keys_of(self, run: Run) -> Iterable[tuple[Any, ...]]:
        assert run.id is not None
        return {self._key(each) for each in self.ledger.versions(run.id)}

    def _by_inputs(self, status: str, reach: Any) -> None:
        taken = {run.id for run in self._runs.values()}
        runs = self.ledger.having(status, *[QUEUED] * (status == FAILED))
        runs = [run for run in runs if run.is_known and run.id not in taken]
        rows = [i for i in self._left if status == PENDING or self.rows[i].status == FINISHED]
        for i, run in zip(rows, matched(self.campaign, runs, self.X[rows], reach), strict=True):
            if run is not None:
                self._take(i, run)


def _may_recur(y: float | None) -> bool:
    return y is None or y.is_integer() or math.isinf(y)


def matched(
    campaign: Campaign, runs: Sequence[Run], X: Tensor, reach: Any = reach_of
) -> list[Run | None]:
    """Pair each point with a run at the same inputs, up to rounding, if any is left."""
    space = campaign.settings.space
    asked, runs = coded(space, runs)
    if not runs:
        return [None] * len(X)
    found = paired(space.to_unit(asked.double()), space.to_unit(X.double()), reach(space, X))
    return [None if index is None else runs[index] for index in found]


def check_results(campaign: Campaign, changed: dict[int, Run]) -> list[str]:
    """Refuse results, by row, that the settings rule out. Return what deserves a warning."""
    settings = campaign.settings
    planner = campaign.current_planner
    rows = [i for i, run in changed.items() if run.status == FINISHED]
    if not rows:
        return []
    runs = [changed[i] for i in rows]
    names = settings.target.outputs
    if planner is not None:
        planner.surrogates.check_outputs(
            results_of(settings.space, runs, settings.target, False), rows
        )
    for name in names if settings.deterministic else ():
        _check_repeatable(campaign, dict(zip(rows, runs, strict=True)), name)
    every = [*runs, *campaign.ledger.having(FINISHED)] if len(names) > 1 else []
    absent = [k for k in names if every and not any(run.mentions(k, names) for run in every)]
    note = f"The target needs {absent}, which no run has yet. These have {[*runs[0].returned]}."
    return [note] * bool(absent) + notes_on_errors(campaign, runs)


def _check_repeatable(campaign: Campaign, changed: dict[int, Run], name: str) -> None:
    space = campaign.settings.space
    names = campaign.settings.target.outputs
    results = {
        i: each for i, run in changed.items() if (each := run.results(names)[names.index(name)])
    }
    if not results:
        return
    if any(each.sem for each in results.values()):
        raise ValueError("With deterministic=True there is no noise, so leave sem out.")
    replaced = {run.id for run in changed.values()}
    others = [run for run in campaign.ledger.having(FINISHED) if run.id not in replaced]
    both = results_of(
        space, [*others, *map(changed.__getitem__, results)], Surface(output=name), False
    )
    y = both.Y[:, 0]
    count = len(both) - len(results)
    pair = first_conflict(y.nan_to_num(), Replicates.find(both.X))
    if pair is not None and pair[1] >= count:
        row = [*results][pair[1] - count]
        raise ValueError(
            f"With deterministic=True an input has one output, but row {row} of "
            f"{'Y' if len(names) == 1 else repr(name)} is {y[pair[1]].item()!r}, and an earlier "
            f"run at {both.X[pair[1]].tolist()} gave {y[pair[0]].item()!r}. Correct it, or "
            "revise(deterministic=False) if the simulator is noisy."
        )


def notes_on_errors(campaign: Campaign, runs: Sequence[Run]) -> list[str]:
    """Say so if new results leave standard errors unused."""
    planner = campaign.current_planner
    target = campaign.settings.target
    spec = None if planner is None else planner.surrogates.spec
    reasons = list[str]()
    for part, known in zip(target.modelled, campaign.results.by_model(target), strict=True):
        results = (run.results(target.outputs)[target.outputs.index(part.output)] for run in runs)
        have_one = [each.sem is not None for each in results if each and math.isfinite(each.value)]
        were_known = bool(len(known)) and known.Yvar is not None
        has_finite = len(known) and (known.infinite is None or not known.infinite.all())
        if any(have_one) and not part.is_about_the_mean:
            reasons.append("A quantile is that of single runs' outputs, as they are")
        elif any(have_one) and spec is not None and not spec.takes("train_Yvar"):
            reasons.append(f"{spec.name} has a model of the noise of its own")
        elif (
            have_one
            and (any(have_one) or were_known)
            and not (all(have_one) and (were_known or not has_finite))
        ):
            reasons.append(
                "Only some runs have one, so the noise is learned. correct can add the others"
            )
    return [
        f"The standard errors are kept, but not used. {each}." for each in dict.fromkeys(reasons)
    ]
