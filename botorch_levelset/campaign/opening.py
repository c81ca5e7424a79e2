"""Starting a campaign, or opening a stored one."""

from botorch_levelset.campaign import revisions
from botorch_levelset.campaign.campaign import Campaign, checked_planner
from botorch_levelset.campaign.revisions import Arguments, Device
from botorch_levelset.policy.planner import Planner
from botorch_levelset.policy.settings import Settings
from botorch_levelset.storage import codec
from botorch_levelset.storage.base import DamagedError, Revision, Storage
from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.storage.results import coded
from botorch_levelset.storage.run import FINISHED


def open_campaign(storage: Storage, given: Arguments, device: Device) -> Campaign:
    """Start a campaign, or go on with the one in the storage."""
    (ledger := Ledger(storage)).refresh()
    if not ledger.revisions and not ledger.runs:
        planner = checked_planner(settings := revisions.fresh_settings(given, device))
        first = Revision(codec.dumps(settings.arguments()))
        ledger.change(lambda: [] if ledger.revisions else [first])
        # Another process may have been first.
        if [each.arguments for each in ledger.revisions] == [first.arguments]:
            return _sound_campaign(ledger, settings, planner)
    if not ledger.revisions:
        raise DamagedError.of(storage, "It has runs, but no settings.")
    settings = revisions.reopened(ledger, given, device)
    return _sound_campaign(ledger, settings, checked_planner(settings))


def load_campaign(storage: Storage, own: Arguments, device: Device) -> Campaign:
    (ledger := Ledger(storage)).refresh()
    if not ledger.revisions and not ledger.runs:
        raise FileNotFoundError(
            f"There is no study at {str(storage)!r}. Study(..., path=) makes one."
        )
    if own:
        settings = revisions.reopened(
            ledger, revisions.stored_arguments(ledger, -1, device) | own, device
        )
        return _sound_campaign(ledger, settings, checked_planner(settings))
    settings = revisions.stored_settings(ledger, device, own)
    try:
        planner = checked_planner(settings)
    except codec.ERRORS as error:
        raise DamagedError.of(storage, f"Its settings are not valid: {error}") from error
    return _sound_campaign(ledger, settings, planner)


def _sound_campaign(ledger: Ledger, settings: Settings, planner: Planner | None) -> Campaign:
    """Return a campaign, once the stored runs are known to fit the settings."""
    runs = list(ledger.runs.values())
    d = settings.space.dim
    for run in runs:
        needs_grad = settings.gradients and run.status == FINISHED
        if len(run.x) != d or (needs_grad and len(run.grad or ()) != d):
            raise DamagedError.of(ledger.storage, f"Run {run.id} lacks some of {d} inputs.")
    if len(ledger.revisions) == 1 and len(coded(settings.space, runs)[1]) < len(runs):
        raise DamagedError.of(ledger.storage, "A run has a value that its input cannot take.")
    return Campaign(ledger, settings, planner)
