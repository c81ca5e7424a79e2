"""A batch from a pool of candidates, each chosen with the earlier ones pending.

A run at ``x`` takes ``a(z) a(z')`` from every covariance, with
``a = c(., x) / sqrt(c(x, x) + noise(x))``. So the scores of the whole pool follow each choice by a
few matrix-vector products. Nothing is factored, and nothing is read back from the device.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_levelset._tensors import TINY, in_chunks, weighted_sample
from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.acquisition.box.hsgp import HSGPIMSE
from botorch_levelset.acquisition.contour_local import MCU
from botorch_levelset.acquisition.contour_outcomes import OutcomeCriterion
from botorch_levelset.acquisition.eeimspe import EEIMSPE
from botorch_levelset.acquisition.imse import IMSE
from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.acquisition.local import LocalCriterion
from botorch_levelset.acquisition.look_ahead import Runs, planned_noise, with_variance
from botorch_levelset.belief import Points

MOST_NUMBERS = 2**26
"""A matrix over the pool holds at most this many: half a gigabyte. A larger pool is thinned."""
SHORTLIST = 16
"""An integrated criterion scores this many candidates exactly, at each choice."""
REFRESH = 16
"""Its linear stand-in is made afresh after this many choices."""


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
        if not updates_by_rank_one(criterion):
            return _by_rescoring(criterion, pool, q, bonus, may_repeat)
        assert isinstance(criterion, Criterion)
        integral = _integral_of(criterion, len(pool), q)
        kept = _affordable(
            criterion, pool, bonus, q, 0 if integral is None else len(integral.weights)
        )
        state = _Pool(criterion, pool[kept], q)
        ranking = _Local(criterion, state) if integral is None else _Integrated(integral, state)
        return kept[_choices(ranking, q, bonus[kept], may_repeat)]


def updates_by_rank_one(criterion: AcquisitionFunction) -> bool:
    """Whether a run has one output, and acts on the criterion through the covariance alone."""
    if not isinstance(criterion, Criterion) or criterion.belief.inflation != 1:
        return False
    if criterion.belief.has_outputs or isinstance(criterion, OutcomeCriterion):
        return False
    if isinstance(criterion, LocalCriterion | MCU):
        return type(criterion)._prepare is Criterion._prepare
    if isinstance(criterion, EEIMSPE):
        return not criterion._compares_means
    return isinstance(criterion, IntegratedCriterion | HSGPIMSE)


def _choices(ranking: Ranking, q: int, bonus: Tensor, may_repeat: bool) -> Tensor:
    chosen: list[Tensor] = []
    for _ in range(q):
        if chosen:
            ranking.take(chosen[-1])
            bonus = bonus if may_repeat else bonus.index_fill(0, chosen[-1], -torch.inf)
        chosen.append(ranking.best(bonus))
    return torch.cat(chosen)


def _affordable(criterion: Criterion, pool: Tensor, bonus: Tensor, q: int, targets: int) -> Tensor:
    """Return the indices of the whole pool, or of a sample of it that favours high scores."""
    belief = criterion.belief  # It makes several matrices of its width at once.
    most = max(MOST_NUMBERS // max(len(belief.weights) * max(q, targets), 4 * belief.width), 2 * q)
    if len(pool) <= most:
        return torch.arange(len(pool), device=pool.device)
    return weighted_sample((criterion(pool.unsqueeze(-2)) + bonus) / 2, most, seed=0)


class _Pool:
    """The ``P x N`` variances of the candidates, and each choice's ``a`` at them."""

    def __init__(self, criterion: Criterion, X: Tensor, q: int) -> None:
        self.belief, self.replicates, self.X = criterion._ahead, criterion.replicates, X
        self.points = self.belief.at(X.unsqueeze(0))
        self.noise = planned_noise(self.belief, self.points, self.replicates)
        self.variance, self.count = self.points.variance.clone(), 0
        self.steps = self.variance.new_empty(len(self.variance), q, len(X))

    def take(self, index: Tensor) -> Tensor:
        """Add a run, and return the ``P x 1`` standard deviation of its output."""
        earlier = self.steps[:, : self.count]
        column = self.belief.covariance(self.belief.at(self.X[None, index]), self.points)
        column = torch.baddbmm(column, earlier[..., index].mT, earlier, alpha=-1)[:, 0]
        spread = (self.variance[:, index] + self.noise[:, index]).sqrt()
        # Rounding must not let a run explain more than a variance has.
        limit = self.variance.sqrt()
        self.steps[:, self.count] = a = (column / spread).clamp(-limit, limit)
        self.variance = (self.variance - a.square()).clamp_min(self.belief.least_variance)
        self.count += 1
        return spread


class _Local:
    def __init__(self, criterion: Criterion, pool: _Pool) -> None:
        assert isinstance(criterion, LocalCriterion | MCU)
        self.each, self.pool = criterion._each, pool
        # The whole pool as one batch, which needs no factor, as its variances are given.
        points = pool.belief.at(pool.X[None, None])
        self.runs = Runs(pool.belief, points, points, pool.noise[None], root=pool.noise[:0])

    def best(self, bonus: Tensor) -> Tensor:
        return (self.each(self.runs, self.pool.variance[None])[0] + bonus).argmax(0, keepdim=True)

    def take(self, index: Tensor) -> None:
        self.pool.take(index)


class _Integral(NamedTuple):
    """The parts of an `IntegratedCriterion`."""

    targets: Points
    weights: Tensor
    log_loss: Callable[[Points], Tensor]
    share: Callable[[Points, Tensor, float], Tensor]


def _integral_of(criterion: Criterion, candidates: int, q: int) -> _Integral | None:
    if isinstance(criterion, HSGPIMSE) or (isinstance(criterion, IMSE) and criterion.closed_form):
        # Points stand in for the closed form. They must outnumber the runs, new ones included.
        assert criterion.belief.train_X is not None
        wanted = max(4 * (len(criterion.belief.train_X) + q), 2048)
        count = min(
            2 ** (wanted - 1).bit_length(), max(MOST_NUMBERS // candidates // 2048, 1) * 2048
        )
        sample = criterion._box.draw(count, seed=0)
        return _Integral(
            criterion._ahead.at(sample.X),
            sample.weights,
            log_loss=lambda targets: targets.variance.log(),
            share=lambda targets, fall, _: fall / targets.variance,
        )
    if isinstance(criterion, IntegratedCriterion):
        return _Integral(
            criterion._targets, criterion.weights, criterion._log_loss, criterion._share
        )
    return None


class _Integrated:
    """Ranks the pool by ``sum_z slope(z) c(x, z)^2 / (c(x, x) + noise(x))``, and its top exactly.

    That stand-in takes each target's gain as linear in the fall of its variance, which for `IMSE`
    it is. A run with ``a`` at the candidates and ``b`` at the targets changes the sum by
    ``a^2 (slope b) . b - 2 a C (slope b)``, where ``C`` holds the ``P x N x M`` covariances.
    """

    def __init__(self, integral: _Integral, pool: _Pool) -> None:
        belief, targets = pool.belief, integral.targets
        self.integral, self.pool = integral, pool
        self.log_weights = belief.weights.log().unsqueeze(-1) + integral.weights.log()
        self.variance = targets.variance.expand_as(self.log_weights)
        self.noise = planned_noise(belief, targets, pool.replicates)

        def rows(X: Tensor) -> Tensor:
            return belief.covariance(belief.at(X.unsqueeze(0)), targets).transpose(0, 1)

        # As of the last refresh. The runs since then are held apart, so that a step only reads it.
        self.cross = in_chunks(rows, pool.X, self.variance.numel()).transpose(0, 1)
        self.b = self.variance.new_empty(len(self.variance), 0, len(integral.weights))
        self.trust = torch.zeros_like(pool.variance[0])  # log of exact / stand-in, when last seen
        self._refresh()

    @property
    def a(self) -> Tensor:
        """The runs since the last refresh, at the candidates, as ``b`` has them at the targets."""
        return self.pool.steps[:, self.pool.count - self.b.shape[1] : self.pool.count]

    def _gains(self, fall: Tensor) -> Tensor:
        """Map ``K x P x M`` falls to each target's part of the gain, in the refresh's unit."""
        targets = with_variance(self.integral.targets, self.variance)
        stakes = (self.log_weights + self.integral.log_loss(targets) - self.log_unit).exp()
        return stakes * self.integral.share(targets, fall, 1.0)

    def _refresh(self) -> None:
        for cross, a, b in zip(self.cross, self.a, self.b, strict=True):
            cross.addmm_(a.mT, b, alpha=-1)
        self.b, targets = self.b[:, :0], with_variance(self.integral.targets, self.variance)
        self.log_unit = (self.log_weights + self.integral.log_loss(targets)).max()
        # The line meets the true gain at the largest fall: that from a run at the target itself.
        fall = self.variance.square() / (self.variance + self.noise)
        self.slope = self._gains(fall.unsqueeze(0))[0] / fall.clamp_min(TINY)
        self.sums = in_chunks(
            lambda rows: torch.einsum("npm,pm->np", rows.square(), self.slope),
            self.cross.transpose(0, 1),
            self.variance.numel(),
        ).mT

    def _rows(self, indices: Tensor) -> Tensor:
        return torch.baddbmm(self.cross[:, indices], self.a[..., indices].mT, self.b, alpha=-1)

    def best(self, bonus: Tensor) -> Tensor:
        spread = self.pool.variance + self.pool.noise
        rough = (self.sums / spread).sum(0).clamp_min(TINY).log()
        top = (rough + self.trust + bonus).topk(min(SHORTLIST, len(bonus))).indices
        fall = (self._rows(top).square() / spread[:, top, None]).transpose(0, 1)
        exact = self._gains(fall.minimum(self.variance)).sum((1, 2)).clamp_min(TINY).log()
        self.trust[top] = (exact - rough[top]).clamp(-3, 3)
        return top[(exact + bonus[top]).argmax(0, keepdim=True)]

    def take(self, index: Tensor) -> None:
        row, earlier, limit = self._rows(index)[:, 0], self.a, self.variance.sqrt()
        b = (row / self.pool.take(index)).clamp(-limit, limit)
        a, pull = self.pool.steps[:, self.pool.count - 1], (self.slope * b).unsqueeze(-2)
        direct = torch.stack(
            [cross @ each[0] for cross, each in zip(self.cross, pull, strict=True)]
        )
        along = direct - (pull @ self.b.mT @ earlier)[:, 0]
        self.sums = self.sums + a * (a * (pull @ b.unsqueeze(-1))[..., 0] - 2 * along)
        self.variance = (self.variance - b.square()).clamp_min(self.pool.belief.least_variance)
        self.b = torch.cat([self.b, b.unsqueeze(-2)], dim=-2)
        if self.b.shape[1] == REFRESH:
            self._refresh()


def _by_rescoring(
    criterion: AcquisitionFunction, pool: Tensor, q: int, bonus: Tensor, may_repeat: bool
) -> Tensor:
    """Any acquisition function can be told its pending runs, and asked about the pool again."""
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
