"""Changes to single runs: corrected, discarded, failed or cancelled."""

import logging
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from torch import Tensor

from botorch_levelset.campaign.campaign import Campaign
from botorch_levelset.space import tables
from botorch_levelset.space.derived import formula_named, ingredients, worked_out
from botorch_levelset.storage.failure_values import screened
from botorch_levelset.storage.run import CANCELLED, DISCARDED, PENDING, QUEUED, Estimate, Run
from botorch_levelset.telling.matching import check_results, matched
from botorch_levelset.telling.outputs import outputs_of

logger = logging.getLogger(__name__)


def _run(campaign: Campaign, id: Any) -> Run:
    """Return the run with the study's own id, or else the one run that was told with this one."""
    id = id.item() if hasattr(id, "item") else id
    runs = campaign.ledger.runs
    found = [run for run in runs.values() if isinstance(id, str) and run.label == id]
    if isinstance(id, Real) and not isinstance(id, bool) and id in runs:
        found = [runs[int(id)]]  # type: ignore[call-overload]
        if found[0].label != f"{id:.0f}" and any(r.label == f"{id:.0f}" for r in runs.values()):
            raise ValueError(
                f"{id} is the id of the run at {found[0].x}, but another was told with it. For "
                f"that one, pass the text '{id:.0f}'. For this one, pass '#{id:.0f}'."
            )
    elif isinstance(id, str) and not found and id.removeprefix("#").isdecimal():
        found = [run for run in runs.values() if run.id == int(id.removeprefix("#"))]
    if len(found) != 1 or not found[0].is_known:
        raise ValueError(f"There is no run with the id {id!r}. history() lists the ids.")
    return found[0]


def correct(campaign: Campaign, id: Any, y: Any, grad: Any, sem: float | None) -> None:
    notes: list[str] = []

    def decide() -> list[Run]:
        settings = campaign.settings
        run = _run(campaign, id)
        space = settings.space
        names = settings.target.outputs
        if len(names) > 1 and not isinstance(y, dict):
            raise TypeError(f"y must be a dict with some of {list(names)}, but is {y!r}.")
        if len(names) > 1 and sem is not None:
            raise ValueError("With several outputs, put an Estimate in the dict in place of sem.")
        if grad is not None and not settings.gradients:
            raise ValueError("The study was made without gradients=True, so leave grad out.")
        known = {
            *names,
            *(name for each in campaign.ledger.runs.values() for name in each.returned),
        }
        if isinstance(y, dict) and len(names) > 1 and not known & y.keys():
            raise ValueError(f"y has {list(y)}, but the outputs are {sorted(known)}.")
        slope = run.grad
        if grad is not None:
            (slope,) = tables.by_input(space, "grad", grad, [float] * space.dim).tolist()
        for name in filter(formula_named, y if isinstance(y, dict) else names):
            if worked_out(name, run.unscreened.values_for(name)) is not None:
                raise ValueError(
                    f"{name!r} is worked out from {ingredients([name])}. Correct those, by name."
                )
        outputs = _corrected(run.unscreened, outputs_of(y, names), names, isinstance(y, dict), sem)
        stale = (k for k in run.outputs if worked_out(k, run.values_for(k)) is not None)
        outputs |= dict.fromkeys(stale, Estimate(math.nan, None))  # They are worked out again.
        (new := run.finished(outputs, names, slope)).check_has_any(names)
        new = screened(new, names, settings.failure_values)
        if settings.gradients and new.outputs and slope is None:
            raise ValueError(f"Run {run.id} has no gradient yet, so pass grad too.")
        if len(campaign.inputs([new])):
            notes.extend(check_results(campaign, {0: new}))
        return [] if new == run else [new]

    if campaign.change(decide):
        logger.info("Corrected run %s.", id)
    for note in notes:
        warnings.warn(note, stacklevel=3)


def _corrected(
    run: Run, given: dict[str, Any], names: Sequence[str], is_named: bool, sem: float | None
) -> dict[str, Any]:
    """Return what the run returned, with the given values in their places."""
    outputs = run.returned | (given if is_named else {})
    for name, old in zip(names, run.results(names), strict=True):
        key = next((key for key, each in run.outputs.items() if each is old), name)
        new = outputs.get(key) if is_named else next(iter(given.values()))
        if isinstance(new, Estimate):
            errors = (each for each in (sem, new.sem, old.sem if old else None) if each is not None)
            outputs[key] = Estimate(new.value, next(errors, None))
    return outputs


def discard(campaign: Campaign, ids: Any) -> None:
    cells = tables.cells_of(ids)

    def decide() -> list[Run]:
        runs = [_run(campaign, id) for id in (cells if isinstance(cells, list) else [cells])]
        kept = {run.id: run for run in runs if run.status != DISCARDED}
        return [replace(run, status=DISCARDED) for run in kept.values()]

    logger.info("Discarded %d run(s).", len(campaign.change(decide)))


def fail(campaign: Campaign, X: Tensor, reason: str) -> None:
    def decide() -> list[Run]:
        pending = matched(campaign, campaign.ledger.having(PENDING), X)
        rows = zip(pending, map(campaign.settings.space.decoded, X.tolist()), strict=True)
        return [replace(run or Run(None, PENDING, x), x=x).failed(reason) for run, x in rows]

    campaign.change(decide)


def cancel(campaign: Campaign, X: Tensor | None) -> None:
    def decide() -> list[Run]:
        having = campaign.ledger.having
        runs = having(PENDING, QUEUED) if X is None else matched(campaign, having(PENDING), X)
        return [replace(run, status=CANCELLED) for run in runs if run is not None]

    if (missed := (0 if X is None else len(X)) - len(campaign.change(decide))) > 0:
        warnings.warn(
            f"{missed} of these points are not pending, so there is nothing to cancel. To take a "
            "result back, call discard or correct with its id from history().",
            stacklevel=3,
        )
