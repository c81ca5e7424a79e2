"""The steps of a study of a probability, whose set may be far out in the inputs' tails."""

import logging
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.level_set.tail import Tail
from botorch_levelset.policy.steps.base import PROBE, Draft, Step
from botorch_levelset.policy.survey import MARGIN, Survey, distance_penalty, radius_of
from botorch_levelset.readout.base import readout_of

logger = logging.getLogger(__name__)


class FocusOnTheTail(Step):
    """Finds the rare set, and makes the criterion average over it. It adds no point.

    Attributes:
        draws: Points of that set in standard normal space, from which the next search starts.
    """

    draws: Tensor | None = None

    def applies(self) -> bool:
        return self.settings.copula is not None

    def apply(self, draft: Draft) -> None:
        copula = self.settings.copula
        assert copula is not None
        excursion = draft.failures.excursion(draft.views)
        tail = Tail.of(excursion, copula, draft.search.seed, earlier=self.draws)
        self.draws = tail.found.particles[::2]
        pairs = zip(draft.views, tail.excursion.parts, strict=False)  # Regions have no view.
        draft.views = [readout_of(view).with_weights(part.belief.weights) for view, part in pairs]
        draft.tail = tail
        draft.measure = tail.measure
        draft.doubt = tail.doubt
        penalty = partial(distance_penalty, copula, MARGIN * radius_of(tail))
        draft.search = draft.search.penalised(penalty)

    def state(self) -> dict[str, Any]:
        return {} if self.draws is None else {"particles": self.draws}

    def restore(self, state: Mapping[str, Any]) -> None:
        draws = state.get("particles")
        like = self.settings.space.bounds.double()
        fits = isinstance(draws, Tensor) and draws.shape[1:] == like.shape[1:]
        self.draws = draws.to(like) if fits and 0 < draws.norm() < math.inf else None  # type: ignore[union-attr]


class Probes(Step):
    """Tests the model where it is sure but no run has been. `Survey` says where that is.

    Probes take one turn in a few, and all of them once little of the probability is in doubt.
    """

    def applies(self) -> bool:
        return self.settings.copula is not None and self.settings.criterion == "auto"

    def apply(self, draft: Draft) -> None:
        assert draft.tail is not None
        assert draft.doubt is not None
        is_sure = draft.doubt < tuning.PROBE_ALL_BELOW
        quota = draft.quota(tuning.PROBE_PERIOD, among=draft.size)
        count = draft.left if is_sure else min(quota, draft.left)
        survey = Survey.of(draft.tail, self.settings, draft.results.sites, draft.taken, count + 1)
        if len(survey.probes) > count:  # The study must not stop while some are still to be made.
            draft.doubt = 1.0
        if len(probes := survey.probes[:count]):
            logger.info("Making %d run(s) where none has tested the model.", len(probes))
            draft.add(probes, PROBE)
