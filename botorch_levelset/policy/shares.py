"""How runs are shared among several thresholds, and the edges of regions where runs fail."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.integration import Sample, thinned
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.search.candidates import Score

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples fill the unit interval evenly, however many are taken."""


def allocated(shares: Tensor, first: int, count: int) -> dict[int, int]:
    """Return how many of ``count`` runs each share gets, after the ``first`` earlier ones."""
    marks = (first + torch.arange(count, device=shares.device)).double() * GOLDEN % 1
    return Counter(torch.searchsorted(shares.cumsum(0)[:-1], marks, right=True).tolist())


@dataclass(frozen=True)
class RunShares:
    """Each edge gets runs in proportion to the volume that it is expected to misclassify.

    An edge is a threshold of the target, or the boundary of a region without results. If each one's
    error falls as a power of its runs, this is the best way to share them.

    Attributes:
        pool: ``N`` points that are dense where the set is in doubt.
        log_doubts: The ``E x N`` log probabilities that a point is on the wrong side of an edge.
        log_decisive: Likewise that this edge decides whether the point is in the set. It does not
            where another output already rules the point out.
        largest_region_share: The largest share of the runs for the regions' edges.
    """

    excursion: Excursion
    pool: Sample
    log_doubts: Tensor
    log_decisive: Tensor
    largest_region_share: float

    @classmethod
    @torch.no_grad()
    def of(cls, excursion: Excursion, pool: Sample, largest_region_share: float) -> Self:
        return cls(excursion, pool, *excursion.log_stakes(pool.X), largest_region_share)

    def discounted(self, penalties: Sequence[Score | None]) -> Self:
        """Count each part's doubt less where its runs fail, given the log of that factor.

        Doubt that no run can remove would otherwise take the runs from the other edges.
        """
        X = self.pool.X
        penalties = [*penalties, *[None] * len(self.excursion.regions)]
        parts = (penalties[k] for k, _ in self.excursion.edges)
        added = torch.stack([0 * X[:, 0] if each is None else each(X).detach() for each in parts])
        return replace(self, log_decisive=self.log_decisive + added)

    @property
    def shares(self) -> Tensor:
        stakes = (self.log_doubts + self.log_decisive + self.pool.weights.log()).logsumexp(-1)
        if not self.excursion.regions:
            return stakes.softmax(0)
        own, regions = stakes.tensor_split([len(self.excursion.target.edges)])
        share = (
            (regions.logsumexp(0) - own.logsumexp(0)).sigmoid().clamp_max(self.largest_region_share)
        )
        return torch.cat([(1 - share) * own.softmax(0), share * regions.softmax(0)])

    def sample(self, edge: int, count: int, seed: int) -> Sample:
        """Return points for a criterion to average over, weighted by where the edge decides."""
        log_decisive = self.log_decisive[edge]
        kept, weights = thinned(self.pool, self.log_doubts[edge] + log_decisive, count, seed)
        return Sample(self.pool.X[kept], (weights.log() + log_decisive[kept]).softmax(0))

    def log_decisive_at(self, edge: int, X: Tensor) -> Tensor:
        """Return the log probability that this edge decides membership, at ``N x d`` points."""
        return self.excursion.log_stakes(X.double())[1][edge].clamp_min(-1e6)
