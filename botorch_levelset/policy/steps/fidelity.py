"""The first runs of a study with a fidelity, and those that only its dearest source can make."""

import logging

import torch
from torch import Tensor

from botorch_levelset.policy.steps.base import GAP, Draft, Step

logger = logging.getLogger(__name__)


class RunsAtTheAnswer(Step):
    """Runs the source that is asked about until it has a few results, however many others have."""

    def applies(self) -> bool:
        return self.settings.sources is not None

    def apply(self, draft: Draft) -> None:
        sources = self.settings.sources
        assert sources is not None
        X: Tensor = torch.cat([draft.results.sites, draft.taken])
        lacking = self.settings.dear_runs - int(sources.is_answer(X).sum())
        if (count := min(lacking, draft.left)) > 0:
            logger.info("Making %d run(s) of the source that the answer is about.", count)
            draft.add(draft.search.gaps(count, draft.taken), GAP)
