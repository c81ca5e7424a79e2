"""Criteria for runs that settle a question about designs."""

import math
from collections.abc import Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor
from torch.nn import ModuleList
from torch.nn.functional import logsigmoid

from botorch_levelset.acquisition.base import squashed
from botorch_levelset.acquisition.contour_integrated import SUR
from botorch_levelset.acquisition.hints import SearchHints
from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.acquisition.look_ahead import PlannedRuns, present
from botorch_levelset.belief import Points
from botorch_levelset.level_set.decision.contenders import Contenders, DesignProblem, Thoroughness
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.models.holder import BeliefHolder
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import TINY, sobol

QUICK = Thoroughness(spread=48, starts=1, rounds=1, neighbours=16, evaluations=8)
CAUTIONS = 2.0, -1.5
SURE = math.log(0.975 / 0.025)
"""The log odds from which a design is one that the study could name."""
TARGETS = 24
"""A criterion averages over so many designs."""
NEGLIGIBLE = 0.02
"""An edge with less than this share of the largest stake is left out of a sum."""


class Summed(AcquisitionFunction):
    """The log of a weighted sum of integrated criteria. One run serves all of a study's outputs."""

    _log = True

    def __init__(self, criteria: Sequence[IntegratedCriterion], log_factors: Tensor) -> None:
        super().__init__(criteria[0].model)
        losses = torch.stack([each.log_loss for each in criteria]) + log_factors
        is_kept = losses >= losses.max() + math.log(NEGLIGIBLE)
        self.criteria = [each for each, kept in zip(criteria, is_kept, strict=True) if kept]
        self._parts = ModuleList(self.criteria)
        self.register_buffer("log_factors", log_factors[is_kept])
        self.X_pending: Tensor | None = None

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Name the ``p x d`` runs that have been started but have not returned."""
        for each in self.criteria:
            each.set_X_pending(X_pending)
        self.X_pending = self.criteria[0].X_pending

    def forward(self, X: Tensor) -> Tensor:
        """Map ``batch x q x d`` runs to the log of their worth."""
        heights = torch.stack([each(X) for each in self.criteria], dim=-1)
        return (heights + self.log_factors.to(heights)).logsumexp(-1)

    def search_hints(self) -> SearchHints:
        return SearchHints(
            takes_double=True,
            belief=self.criteria[0].belief.observed,
            is_integrated=True,
            integration_points=torch.cat(
                [c.belief.runs_near(c.targets_now) for c in self.criteria]
            ),
        )


def edge_criteria(
    excursion: Excursion, X: Tensor, log_weights: Tensor, replicates: int, kind: type = SUR
) -> tuple[list[IntegratedCriterion], list[Tensor]]:
    """Return a criterion for each edge that matters, with the log of the factor that it is due.

    Each averages over those of the weighted designs that the edge is likeliest to misjudge.
    """
    log_doubts, log_decisive = excursion.log_stakes(X)
    log_weights = log_weights + log_decisive
    stakes = squashed(log_doubts) + log_weights
    totals = stakes.logsumexp(-1)
    criteria, factors = [], []
    for edge in (totals >= totals.max() + math.log(NEGLIGIBLE)).nonzero()[:, 0].tolist():
        k, j = excursion.edges[edge]
        rows = stakes[edge].topk(min(TARGETS, len(X))).indices
        weights = log_weights[edge, rows]
        model = BeliefHolder(excursion.parts[k].belief)
        threshold = excursion.parts[k].thresholds[j]
        given = {"integration_points": X[rows], "weights": weights.softmax(0).clamp_min(TINY)}
        criteria.append(kind(model, threshold, **given, replicates=replicates))
        factors.append(weights.logsumexp(0))
    return criteria, factors


class _RivalGain(IntegratedCriterion):
    """The knowledge gradient of each rival against the first design, the leader, in one output.

    If runs will move the difference of their costs, now ``gap``, by a standard deviation ``s``,
    choosing afterwards is expected to save ``s psi(|gap| / s)``, with ``psi`` the normal loss.
    """

    def __init__(
        self,
        model: Model,
        X: Tensor,
        weights: Tensor,
        gaps: Tensor,
        slopes: Tensor,
        replicates: int,
    ) -> None:
        super().__init__(model, replicates)
        self._gaps = gaps
        self._slopes = slopes
        self._integrate_over(None, None, X, weights, len(X), seed=0)
        now = self.targets_now
        shared = self.belief.covariance(now, self.belief.at(X[None, :1]))[..., 0]
        own = slopes.square() * now.variance
        self._variance = (own + own[:, :1] - 2 * slopes * slopes[:, :1] * shared).clamp_min(TINY)
        self.set_X_pending(None)

    def _moves(self, explained: Tensor) -> Tensor:
        """Map ``... x P x k x M`` rows of `PlannedRuns.explained` to the differences' variance."""
        explained = explained * self._slopes.unsqueeze(-2)
        return (explained - explained[..., :1]).square().sum(-2)

    def _log_saving(self, variance: Tensor) -> Tensor:
        std = variance.clamp_min(TINY).sqrt()
        z = (self._gaps.abs() / std).clamp_max(1e3)
        mills = math.sqrt(math.pi / 2) * torch.special.erfcx(z / math.sqrt(2))
        return std.log() - (z.square() + math.log(math.tau)) / 2 + (-z * mills).log1p()

    def _log_loss(self, targets: Points) -> Tensor:
        is_now = present(targets) is targets
        self._pending = 0.0 if is_now else self._moves(targets.cache.explained.mT)
        return self._log_saving(self._variance)

    def _log_value(self, runs: PlannedRuns) -> Tensor:
        fall = self._moves(runs.explained(self._targets))
        return self._log_gain(fall, 1.0)

    def _share(self, targets: Points, fall: Tensor, inflation: float) -> Tensor:
        before = self._pending + 0 * self._variance
        whole = self._log_saving(self._variance)
        both = (
            self._log_saving(each.minimum(self._variance)) - whole
            for each in (before + fall, before)
        )
        return torch.sub(*(each.exp() for each in both))


def _with_rivals(problem: DesignProblem, found: Contenders) -> Contenders:
    """Add designs at all distances from the leader, if its cost is in doubt."""
    space = problem.space
    if not problem.costs.means or problem.candidates is not None:
        return found
    count = QUICK.spread * (1 if problem.costs.has_views else 20)
    V = sobol(count, found.X, child(problem.seed, "rivals"), dim=space.dim + 1)
    U = space.to_unit(found.ranked(0.0).X[:1]) + (2 * V[:, 1:] - 1) * 300 ** -V[:, :1]
    return found + problem.judged(space.nearest(space.from_unit(U.clamp(0, 1))))


def for_the_best(
    problem: DesignProblem, known: Tensor, replicates: int, kind: type = SUR
) -> tuple[list[IntegratedCriterion], Tensor, Tensor]:
    """Return the criteria whose sum is the expected saving, their factors, and two designs.

    Those are the likely best, and the best that is sure or else the nearest to that.

    A design that costs less than the best sure one would save the difference if it were sure too.
    So the doubt about its side of each limit is weighed by that saving.
    """
    spread = QUICK.spread * (1 if problem.has_views else 20)
    found = problem.contenders(QUICK._replace(spread=spread), CAUTIONS, -SURE, known)
    found = _with_rivals(problem, found[found.costs.isfinite()])
    found = found[found.costs.isfinite()]
    sure, leader = found.ranked(SURE)[:1], found.ranked(0.0)[:1]
    size = found.costs.max() - found.costs.min() + TINY
    bar = sure.costs if sure.log_odds >= SURE else found.costs.max() + 0.1 * size
    savings = (bar - found.costs).clamp_min(0) + 1e-9 * size
    criteria: list[IntegratedCriterion] = []
    factors: list[Tensor] = []
    if problem.excursion is not None:
        stakes = savings.log() + squashed(logsigmoid(-found.log_odds.abs()))
        rows = stakes.topk(min(2 * TARGETS, len(stakes))).indices
        weighted = found.X[rows], savings[rows].log()
        criteria, factors = edge_criteria(problem.excursion, *weighted, replicates, kind)
    if problem.costs.means:
        rivals = leader + found
        weights = logsigmoid(rivals.log_odds).index_fill(0, rivals.X.new_zeros(1).long(), -700)
        gaps = rivals.costs - leader.costs
        for name, slopes in problem.costs.slopes(rivals.X).items():
            model = problem.costs.means[name]
            every = _RivalGain(model, rivals.X, weights.exp() + TINY, gaps, slopes, replicates)
            stakes = every.stakes_by_point.index_fill(0, rivals.X.new_zeros(1).long(), 2.0)
            rows = stakes.topk(min(TARGETS, len(stakes))).indices
            given = rivals.X[rows], weights[rows].exp() + TINY, gaps[rows], slopes[:, rows]
            criteria.append(_RivalGain(model, *given, replicates))
            factors.append(weights[rows].logsumexp(0))
    return criteria, torch.stack(factors), torch.cat([leader.X, sure.X])
