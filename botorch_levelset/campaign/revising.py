"""Changing a campaign's question, and keeping its runs."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace

from botorch_levelset.campaign import revisions
from botorch_levelset.campaign.campaign import Campaign, checked_planner, queued
from botorch_levelset.campaign.revisions import Arguments
from botorch_levelset.campaign.screening import reread
from botorch_levelset.policy.planner import Planner
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.steps.base import START
from botorch_levelset.policy.steps.start import Start
from botorch_levelset.space.derived import ingredients
from botorch_levelset.storage import codec
from botorch_levelset.storage.base import Entry, Revision
from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.storage.results import coded, results_of, runnable
from botorch_levelset.storage.run import CANCELLED, FAILED, FINISHED, PENDING, QUEUED, Run
from botorch_levelset.targets import OUTPUT, Surface
from botorch_levelset.targets.joint import MOST_COMPARISONS
from botorch_levelset.views.uncontrolled import KINDS

logger = logging.getLogger(__name__)


def revise(campaign: Campaign, changes: Arguments) -> None:
    """Check new settings in full, and only then record them."""
    while True:
        old = campaign.refreshed().settings
        epoch = campaign.ledger.epoch
        new = revisions.revised(old, changes)
        names = revisions.differences(old.arguments(), new.arguments())
        if not names and not codec.foreign_parts(codec.loads(codec.dumps(changes))):
            return
        planner = checked_planner(new)
        ended = (reread(run, new, planner) for run in campaign.ledger.having(FINISHED, FAILED))
        finished = [run for run in ended if run.status == FINISHED]
        results = results_of(new.space, finished, new.target, new.gradients)
        if planner is not None and len(results):
            planner.surrogates.check_results(results)
        set_aside = campaign.ledger.count(FINISHED) - len(campaign.results)
        lost = len(finished) - len(results) - set_aside
        if _record(campaign, old, new, planner, epoch):
            break
    logger.info("Revised %s.", ", ".join(names or changes))
    unnamed = sum(run.given == [OUTPUT] for run in finished)
    outputs = ingredients(new.target.outputs)
    outputs = outputs if len(outputs) == 1 or OUTPUT in outputs else [*new.target.outputs]
    if unnamed and len(outputs) == 1 and outputs not in (ingredients(old.target.outputs), [OUTPUT]):
        warnings.warn(
            f"{unnamed} run(s) have one output with no name, which is taken to be "
            f"{outputs[0]!r}. If it is something else, discard them.",
            stacklevel=3,
        )
    if len(results) and (absent := campaign.failures.valueless):
        warnings.warn(f"The target needs {absent}, which no run has yet.", stacklevel=3)
    if lost > 0:
        warnings.warn(
            f"{lost} run(s) have a value that an input can no longer take, or lack the "
            "target's output. The history keeps them, but the model leaves them out.",
            stacklevel=3,
        )


def adopt_outputs(campaign: Campaign, names: Sequence[str]) -> bool:
    """Make a study with no target learn the surfaces of several outputs, once a run has them."""
    settings = campaign.settings
    if settings.target != Surface() or not 1 < len(names) <= MOST_COMPARISONS or OUTPUT in names:
        return False
    is_plain = not settings.gradients and isinstance(settings.replicates, int)
    finished = campaign.ledger.having(FINISHED)
    if adopts := is_plain and all(run.outputs.keys() <= {*names} for run in finished):
        with warnings.catch_warnings(action="ignore"):  # that earlier runs lack some
            revise(campaign, {"target": [*names]})
    return adopts


def _record(
    campaign: Campaign, old: Settings, new: Settings, planner: Planner | None, epoch: int
) -> bool:
    ledger = campaign.ledger
    revision = Revision(codec.dumps(new.arguments()))
    unexplored = _unexplored(ledger, old, new) if planner is not None and ledger.runs else []

    def decide() -> list[Entry]:
        if ledger.epoch != epoch:
            return []
        waiting = ledger.having(PENDING, QUEUED)
        kept = {run.id for run in runnable(new.space, waiting)}
        barred = [replace(run, status=CANCELLED) for run in waiting if run.id not in kept]
        ended = ledger.having(FINISHED, FAILED)
        changed = [again for run in ended if (again := reread(run, new, planner)) != run]
        return [revision, *changed, *barred, *unexplored]

    if is_recorded := bool(ledger.change(decide, new.seed)):
        campaign.adopt(new, planner)
    return is_recorded


def _unexplored(ledger: Ledger, old: Settings, new: Settings) -> list[Run]:
    """Return the part of the new start that the old space ruled out.

    A model can be sure of a place that no run has come near, and would then never look there.
    """
    changed = revisions.differences(old.arguments(), new.arguments())
    if not {"bounds", "constraints", *KINDS} & {*changed}:
        return []
    taken = coded(new.space, ledger.having(FINISHED, FAILED, PENDING, QUEUED))[0]
    start = Start(new)
    X = start.without(start.X, taken).repeat_interleave(new.first_replicates, 0)
    runs = queued(new.space, X, [START] * len(X))
    known = {id(run) for run in runnable(old.space, runs)}
    return [run for run in runs if id(run) not in known]
