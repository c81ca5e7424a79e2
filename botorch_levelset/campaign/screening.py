"""Results that a study keeps but cannot use, until a revision says otherwise."""

from dataclasses import replace

from botorch_levelset.policy.planner import Planner
from botorch_levelset.policy.settings import Settings
from botorch_levelset.storage.failure_values import screened
from botorch_levelset.storage.results import results_of
from botorch_levelset.storage.run import FINISHED, REFUSED, Run


def vetted(run: Run, settings: Settings, planner: Planner | None) -> Run:
    """Return the run as failed, with its numbers withheld, if the settings rule those out.

    They may be among the ``failure_values``, or be of a kind that would stop every fit.
    """
    run = screened(run, settings.target.outputs, settings.failure_values)
    if run.status != FINISHED or planner is None:
        return run
    try:
        planner.surrogates.check_outputs(results_of(settings.space, [run], settings.target, False))
    except ValueError as error:
        failed = run.failed(f"{type(error).__name__}: {error} {REFUSED}")
        return replace(failed, withheld=run.unscreened.outputs, grad=run.grad)
    return run


def reread(run: Run, settings: Settings, planner: Planner | None) -> Run:
    """Apply revised settings to an ended run. Only one that was refused meets the model again."""
    if not run.is_refused:
        return screened(run, settings.target.outputs, settings.failure_values)
    return run if planner is None else vetted(run, settings, planner)
