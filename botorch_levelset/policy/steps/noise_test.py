"""One repeated run, to find out whether the simulator has noise."""

import logging

import torch
from torch import Tensor

from botorch_levelset.auto.outputs import chance_of_a_tie, is_binary, shows_determinism
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.steps.base import REPEAT, Draft, Step
from botorch_levelset.storage.results import Results

logger = logging.getLogger(__name__)

SAME_POINT = 2e-3
"""A run this near to the chosen point, in the unit cube, is a repeat that was told inexactly."""


class NoiseTest(Step):
    """Runs one point twice, until the repeats prove the outputs noisy or exact.

    A fit cannot tell noise from a jump. Only the default model makes use of the answer.
    One repeat settles it, unless the outputs come in so few values that noise could tie them.
    """

    def applies(self) -> bool:
        settings = self.settings
        # Replicates answer the question anyway, and the gamma rule keeps runs apart.
        return (
            settings.deterministic is None and settings.replicates == 1 and settings.gamma is None
        )

    def apply(self, draft: Draft) -> None:
        parts = zip(self.settings.modelled, draft.fits, draft.results_by_model, strict=True)
        for settings, fit, results in parts if draft.left_to_explore else ():
            if fit.noise_kind is None or results.Yvar is not None:
                continue
            # A table has only so many rows, so one is repeated only if the fit suggests noise.
            if settings.candidates is not None and fit.noise_kind == "no noise":
                continue
            for own in _by_source(settings, results):
                if len(X := _point_to_repeat(settings, own, draft)):
                    logger.info("Running %s again, to see whether there is noise.", X[0].tolist())
                    before = draft.left
                    draft.add(X, REPEAT)
                    if draft.left < before:
                        return


def _by_source(settings: Settings, results: Results) -> list[Results]:
    """Each source may have noise of its own. A range's cheap values count as one."""
    if (sources := settings.sources) is None:
        return [results]
    codes = results.X[:, sources.column]
    kinds = codes if sources.is_listed else sources.is_answer(results.X)
    return [results[kinds == kind] for kind in kinds.unique()]


def _point_to_repeat(settings: Settings, results: Results, draft: Draft) -> Tensor:
    """Return the early run nearest to the threshold whose repeat would be informative.

    There is none if the question is settled, or if that repeat is on its way already.
    """
    y = results.Y[:, 0]
    groups = results.groups
    sites = results.sites
    if is_binary(y, settings.threshold) or shows_determinism(y, groups) is not None:
        return sites[:0]
    is_informative = (chance_of_a_tie(y, groups) < 0.5) & draft.search.is_runnable(sites)
    if len(failed := draft.failures.failed):  # A repeat that has failed is not tried again.
        is_informative &= settings.space.distances(sites, failed).amin(-1) >= SAME_POINT
    # Only the earliest runs are considered, so that the choice stays until its repeat is in.
    rows = is_informative.nonzero()[: settings.initial_runs, 0]
    if not len(rows):
        return sites[:0]
    outputs = y[groups.first_row[rows]]
    centre = outputs.median() if settings.threshold is None else settings.threshold
    point = sites[rows[(outputs - centre).abs().argmin(0, keepdim=True)]]
    is_near = settings.space.distances(point, torch.cat([sites, draft.taken])) < SAME_POINT
    return point if is_near.sum() == 1 else sites[:0]
