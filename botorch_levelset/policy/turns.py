"""Which of a target's thresholds each run serves, and where its doubt counts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.acquisition.contour_integrated import POOL
from botorch_levelset.integration import Domain, Sample, focused, thinned
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.policy.candidates import Score

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples fill the unit interval evenly, however many are taken."""


@dataclass(frozen=True)
class Turns:
    """Each threshold gets runs in proportion to the volume that it is expected to get wrong.

    If each one's error falls as a power of its runs, that is the best way to share them.
    """

    excursion: Excursion
    pool: Sample
    log_doubts: Tensor  # E x N
    log_says: Tensor  # E x N: the chance that the other outputs leave the answer to that threshold
    most_to_regions: float = 1.0  # the largest share for the edges of regions without results

    @classmethod
    @torch.no_grad()
    def of(cls, excursion: Excursion, over: Domain | Sample, count: int, seed: int) -> Self:
        """Find the doubt, well enough to pick ``count`` points for each threshold from it."""
        if not isinstance(over, Sample):
            over = focused(over, excursion.log_doubt, 2 * POOL * count, seed)
        return cls(excursion, over, *excursion.log_stakes(over.X))

    def discounted(self, penalties: Sequence[Score | None]) -> Self:
        """Add each part's penalty to its say. Doubt that no run can remove starves the rest."""
        X, penalties = self.pool.X, [*penalties, *[None] * len(self.excursion.regions)]
        parts = (penalties[k] for k, _ in self.excursion.edges)
        added = torch.stack([0 * X[:, 0] if each is None else each(X).detach() for each in parts])
        return replace(self, log_says=self.log_says + added)

    @property
    def shares(self) -> Tensor:
        stakes = (self.log_doubts + self.log_says + self.pool.weights.log()).logsumexp(-1)
        if not self.excursion.regions:
            return stakes.softmax(0)
        own, regions = stakes.tensor_split([len(self.excursion.target.edges)])
        share = (regions.logsumexp(0) - own.logsumexp(0)).sigmoid().clamp_max(self.most_to_regions)
        return torch.cat([(1 - share) * own.softmax(0), share * regions.softmax(0)])

    def dealt(self, first: int, count: int) -> Counter[int]:
        """Return how many of ``count`` runs each edge gets, from the ``first`` of the study's."""
        marks = (first + torch.arange(count, device=self.pool.X.device)).double() * GOLDEN % 1
        return Counter(torch.searchsorted(self.shares.cumsum(0)[:-1], marks, right=True).tolist())

    def sample(self, edge: int, count: int, seed: int) -> Sample:
        """Return points for a criterion to average over, weighed by the edge's say there."""
        log_says = self.log_says[edge]
        kept, weights = thinned(self.pool, self.log_doubts[edge] + log_says, count, seed)
        return Sample(self.pool.X[kept], (weights.log() + log_says[kept]).softmax(0))

    def log_say(self, edge: int, X: Tensor) -> Tensor:
        """Return the log of that say, for a criterion that looks at the candidate alone."""
        return self.excursion.log_stakes(X.double())[1][edge].clamp_min(-1e6)
