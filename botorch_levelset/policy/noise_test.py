"""Whether a simulator is noisy is settled by running a point twice, not by a fit."""

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.belief import belief_of
from botorch_levelset.models import AutoGP, ProbitGP
from botorch_levelset.models.auto.outputs import chance_of_a_tie, is_binary, shows_determinism
from botorch_levelset.policy.search import Search
from botorch_levelset.policy.settings import Settings
from botorch_levelset.storage.results import Results

NEARLY = 2e-3
"""A run this near to the chosen point, in the unit cube, is a repeat that was told inexactly."""
FEW_SITES = 30
"""With fewer distinct inputs than this, a model cannot tell noise from detail."""
MANY_LABELS = 200
"""From this many distinct inputs on, a study of labels repeats them to keep its cost down."""


def has_labels(settings: Settings, model: Model, results: Results) -> bool:
    """Whether the model is a classifier, which takes labels as noisy even when they are not."""
    is_auto = isinstance(model, AutoGP)
    return isinstance(model, ProbitGP) or (is_auto and is_binary(results.Y, settings.threshold))


def repeats_pay(settings: Settings, model: Model, results: Results) -> bool:
    """Whether the runs are noisy. If not, a repeat teaches nothing, whatever a model says."""
    sites, table = results.sites, settings.candidates
    if settings.deterministic is not None:
        return not settings.deterministic
    is_noisy = shows_determinism(results.Y[:, 0], results.groups) is False
    if is_noisy or (results.Yvar is not None and results.Yvar.any()):
        return True
    if has_labels(settings, model, results):
        return len(sites) >= MANY_LABELS
    if isinstance(model, AutoGP):  # It asks the simulator.
        return False
    few = FEW_SITES if table is None else min(FEW_SITES, len(table))
    if len(sites) < few or len(results) >= len(sites) + 3:  # Three repeats were all alike.
        return False
    try:
        belief = belief_of(model)
        noise = belief.noise(belief.at(sites[-64:].unsqueeze(0))).median()
    except UnsupportedError:  # The user's own model, with the user's own criterion.
        return False
    return bool(noise > 1e-3 * results.Y.var(correction=0) + 1e4 * belief.resolution)


def telling_repeat(
    settings: Settings, model: AutoGP, results: Results, search: Search, pending: Tensor
) -> Tensor:
    """Return the one point to run again, or none if that is settled, on its way, or of no use."""
    y, groups, sites = results.Y[:, 0], results.groups, results.sites
    is_open = settings.deterministic is None and results.Yvar is None and settings.replicates == 1
    # The gamma rule keeps runs apart, and a table's rows are repeated only if they seem noisy.
    if settings.gamma is not None or (
        settings.candidates is not None and model.noise_kind == "no noise"
    ):
        return sites[:0]
    if not is_open or is_binary(y, settings.threshold) or shows_determinism(y, groups) is not None:
        return sites[:0]
    # The earliest runs, so that the choice stays the same until its repeat is in.
    is_telling = (chance_of_a_tie(y, groups) < 0.5) & search.is_runnable(sites)
    rows = is_telling.nonzero()[: settings.initial_runs, 0]
    if not len(rows):
        return sites[:0]
    outputs = y[groups.first_row[rows]]
    centre = outputs.median() if settings.threshold is None else settings.threshold
    point = sites[rows[(outputs - centre).abs().argmin(0, keepdim=True)]]
    is_near = settings.space.distances(point, torch.cat([sites, pending])) < NEARLY
    return point if is_near.sum() == 1 else sites[:0]
