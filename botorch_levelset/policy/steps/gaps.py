"""Runs that go to the largest gap in the design, where a criterion would never look."""

import logging
import math

import torch
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.acquisition.hints import hints_of
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.pockets import unseen_volumes
from botorch_levelset.policy.assignment import Assignment
from botorch_levelset.policy.steps.base import GAP, Draft, Step
from botorch_levelset.readout.base import readout_of
from botorch_levelset.space import Space
from botorch_levelset.utils.tensors import sobol_to_the_faces

logger = logging.getLogger(__name__)


class GapsBeforeAModel(Step):
    """While there are too few results to fit a model, every point goes to a gap."""

    def apply(self, draft: Draft) -> None:
        if not draft.models:
            logger.info("Filling %d gap(s), as there are too few results for a model.", draft.left)
            draft.add(draft.search.gaps(draft.left, draft.taken), GAP)
            draft.is_closed = True


class GapsWhileFlat(Step):
    """While all outputs are equal, no model can tell where to look, so points go to gaps."""

    def apply(self, draft: Draft) -> None:
        is_flat = all(own.Y.min() == own.Y.max() for own in draft.results_by_model)
        if is_flat and draft.left_to_explore:
            logger.info("Filling gaps, as all outputs are equal.")
            draft.add(draft.search.gaps(draft.left_to_explore, draft.taken), GAP)


class GapsWithoutAContour(Step):
    """If the models are sure that the whole space is on one side, every other point goes to a gap.

    Left alone, a criterion then runs a few corners again and again, and never finds the set.
    """

    def applies(self) -> bool:
        return self.settings.target.is_set and not self.settings.has_uncontrolled

    def apply(self, draft: Draft) -> None:
        count = draft.quota(2, among=draft.left_to_explore)
        if count and self._sees_no_contour(draft):
            logger.info("Filling a gap with every other point, as the model sees no contour.")
            draft.add(draft.search.gaps(count, draft.taken), GAP)

    def _sees_no_contour(self, draft: Draft) -> bool:
        space = self.settings.designs
        excursion = Excursion.of(draft.views, self.settings.target)
        runs = (
            space.nearest(draft.results_by_model[0].X)
            if self.settings.sources
            else draft.results_by_model[0].X
        )
        sure = math.log(tuning.NO_CONTOUR_ODDS)

        def is_one_sided(points: Tensor) -> bool:
            log_odds = excursion.log_odds(points.double())
            return bool(log_odds.max() < -sure or log_odds.min() > sure)

        # The latest runs are near the contour if there is one, which saves the rest of the test.
        if not space.constraints and not is_one_sided(runs[-8:]):
            return False
        spread = sobol_to_the_faces(256, runs, seed=0)
        points = torch.cat([runs[-256:], space.nearest(space.from_unit(spread))])
        if space.constraints and (is_allowed := space.may_run(points)).any():
            points = points[is_allowed]
        return is_one_sided(points)


class GapsForLabels(Step):
    """If the outputs are labels and three or more inputs are continuous, some points go to gaps.

    A label says little, so an early fit can be sure and wrong about a whole region. In one or two
    inputs the start leaves no region without a run.
    """

    def applies(self) -> bool:
        return self.settings.explores_gaps and int((~self.settings.space.discrete).sum()) > 2

    def apply(self, draft: Draft) -> None:
        count = draft.quota(tuning.LABEL_GAP_PERIOD, among=draft.left_to_explore)
        if count and any(readout_of(model).takes_labels for model in draft.models):
            logger.info("Filling %d gap(s), as the outputs are labels.", count)
            draft.add(draft.search.gaps(count, draft.taken), GAP)


class GapsOnceSettled(Step):
    """Once a threshold's contour is well known, every other point of its share goes to a gap.

    It is well known if far more volume may hide between the runs than is in doubt along it.
    """

    def applies(self) -> bool:
        settings = self.settings
        return settings.explores_gaps and settings.distribution is None and not settings.question

    def apply(self, draft: Draft) -> None:
        first = draft.turn + len(draft.X)
        # The start's model can be sure and wrong, until a few chosen runs have tested it.
        tested = tuning.SETTLED_AFTER * self.settings.initial_runs
        for assignment in draft.assignments:
            turns = range(first, first + assignment.count)
            first += assignment.count
            count = sum(turn % 2 for turn in turns if turn >= tested) * self._is_due(draft)
            if (
                count
                and not assignment.is_region
                and _is_settled(assignment, self.settings.designs)
            ):
                logger.info("Filling %d gap(s), as the known contour is settled.", count)
                gaps = assignment.search.gaps(count, assignment.pending(draft.taken))
                draft.add(gaps, GAP)
                assignment.count -= len(gaps)

    def _is_due(self, draft: Draft) -> bool:
        """Tell whether the cheap runs, if any, have had their turn: a gap is a dear run."""
        if (sources := self.settings.sources) is None:
            return True
        X = torch.cat([draft.results.X, draft.taken])[self.settings.initial_runs :]
        return int((~sources.is_answer(X[-tuning.CHEAP_BETWEEN_GAPS :])).sum()) in (
            0,
            tuning.CHEAP_BETWEEN_GAPS,
        )


def _is_settled(assignment: Assignment, space: Space) -> bool:
    criterion = assignment.criterion
    search = assignment.search
    if not hints_of(criterion).is_integrated:  # Others, as GammaStabilized, have no loss.
        return False
    X = space.spread(512, search.seed)
    hidden = unseen_volumes(criterion.belief, X, search.seed)
    if search.penalty is not None:  # No run can look where all of them fail.
        hidden = hidden * search.penalty(X).exp()
    return bool(criterion.log_loss < (tuning.SETTLED_SHARE * hidden.mean()).log())
