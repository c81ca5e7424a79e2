"""Whether a simulator is noisy is settled by running a point twice, not by a fit."""

import torch
from torch import Tensor

from botorch_levelset.models import AutoGP
from botorch_levelset.models.auto.outputs import chance_of_a_tie, is_binary, shows_determinism
from botorch_levelset.policy.search import Search
from botorch_levelset.policy.settings import Settings
from botorch_levelset.storage.results import Results

NEARLY = 2e-3
"""A run this near to the chosen point, in the unit cube, is a repeat that was told inexactly."""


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
