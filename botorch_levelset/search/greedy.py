"""A batch from a pool of candidates, each chosen with the earlier ones pending."""

from typing import Protocol

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.acquisition.hints import hints_of
from botorch_levelset.search.ranking import IntegratedRanking, LocalRanking, PoolVariances
from botorch_levelset.utils.progress import advanced
from botorch_levelset.utils.tensors import weighted_sample

MOST_NUMBERS = 2**26
"""A matrix over the pool holds at most this many: half a gigabyte. A larger pool is thinned."""


class Ranking(Protocol):
    def best(self, bonus: Tensor) -> Tensor:
        """Return the index of the highest score plus ``bonus``, as a tensor of one element."""

    def take(self, index: Tensor) -> None:
        """Count that candidate as pending."""


def greedy(
    criterion: AcquisitionFunction, pool: Tensor, q: int, bonus: Tensor, may_repeat: bool
) -> Tensor:
    """Return the indices of ``q`` of the ``N x d`` candidates. ``bonus`` adds to their scores."""
    with torch.no_grad():
        if not hints_of(criterion).updates_by_rank_one:
            return _by_rescoring(criterion, pool, q, bonus, may_repeat)
        integral = criterion.loss_integral(q, most=MOST_NUMBERS // len(pool))
        kept = _affordable(criterion, pool, bonus, q, len(integral.weights) if integral else 0)
        state = PoolVariances(criterion, criterion.ahead.observed.at(pool[kept].unsqueeze(0)), q)
        ranking = (
            LocalRanking(criterion, state)
            if integral is None
            else IntegratedRanking(integral, state)
        )
        return kept[_choices(ranking, q, bonus[kept], may_repeat)]


def _choices(ranking: Ranking, q: int, bonus: Tensor, may_repeat: bool) -> Tensor:
    chosen: list[Tensor] = []
    for count in range(q):
        advanced(count, q, "points")
        if chosen:
            ranking.take(chosen[-1])
            bonus = bonus if may_repeat else bonus.index_fill(0, chosen[-1], -torch.inf)
        chosen.append(ranking.best(bonus))
    return torch.cat(chosen)


def _affordable(criterion: Criterion, pool: Tensor, bonus: Tensor, q: int, targets: int) -> Tensor:
    """Return the indices of the whole pool, or of a sample of it that favours high scores."""
    belief = criterion.belief.observed  # It makes several matrices of its width at once.
    most = max(MOST_NUMBERS // max(len(belief.weights) * max(q, targets), 4 * belief.width), 2 * q)
    if len(pool) <= most:
        return torch.arange(len(pool), device=pool.device)
    return weighted_sample((criterion(pool.unsqueeze(-2)) + bonus) / 2, most, seed=0)


def _by_rescoring(
    criterion: AcquisitionFunction, pool: Tensor, q: int, bonus: Tensor, may_repeat: bool
) -> Tensor:
    """Choose with any acquisition function, by setting its pending runs and scoring again."""
    before = getattr(criterion, "X_pending", None)

    class Rescored:
        pending = pool[:0] if before is None else before

        def best(self, bonus: Tensor) -> Tensor:
            scores = torch.cat([criterion(rows.unsqueeze(-2)) for rows in pool.split(512)])
            return (scores + bonus).argmax(0, keepdim=True)

        def take(self, index: Tensor) -> None:
            self.pending = torch.cat([self.pending, pool[index].to(self.pending)])
            criterion.set_X_pending(self.pending)

    try:
        return _choices(Rescored(), q, bonus, may_repeat)
    finally:
        if q > 1:
            criterion.set_X_pending(before)
