"""Designs that may be the best: a spread, local optima from bold to cautious, and neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.level_set.decision.costs import Costs
from botorch_levelset.level_set.decision.local import LocalProblem
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.space import Space
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import sobol
from botorch_levelset.views.belief import ViewEffort

SETTLED, REFRESHES = 0.05, 3
"""A view's stand-in is made again until its optimum moves by less than this, in the unit cube, or
so many times."""
APART = 0.25
"""Starts are at least this far from one another, as a share of the unit cube's diagonal."""


class Thoroughness(NamedTuple):
    """How hard the search tries.

    Attributes:
        spread: How many designs are spread over the space.
        starts: From how many the local searches begin, in each of the ``rounds``.
        neighbours: How many designs are tried beside an optimum, if some inputs are discrete.
        evaluations: About the most for one local search.
    """

    spread: int
    starts: int
    rounds: int
    neighbours: int
    evaluations: int


@dataclass(frozen=True)
class Contenders:
    """``N`` designs, with their costs and the log odds that they are in the set."""

    X: Tensor
    costs: Tensor
    log_odds: Tensor

    def __add__(self, other: Self) -> Self:
        return type(self)(
            *map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return type(self)(self.X[rows], self.costs[rows], self.log_odds[rows])

    def ranked(self, least: float) -> Self:
        """Put first those with at least these log odds, by cost, and then the others by odds."""
        by_cost = self[self.costs.argsort(stable=True)]
        return by_cost[by_cost.log_odds.clamp_max(least).argsort(descending=True, stable=True)]


@dataclass(frozen=True)
class DesignProblem:
    """The least cost among the designs of a space that are in a set, if there is one.

    Attributes:
        candidates: The only designs, if there is such a table.
    """

    space: Space
    excursion: Excursion | None
    costs: Costs
    candidates: Tensor | None
    seed: int

    def with_effort(self, effort: ViewEffort) -> Self:
        excursion = self.excursion and self.excursion.with_effort(effort)
        return replace(self, excursion=excursion, costs=self.costs.with_effort(effort))

    def judged(self, X: Tensor) -> Contenders:
        """Evaluate the distinct ones of some designs, if the space allows them."""
        X = X[self.space.may_run(X.to(self.space.bounds))].double()
        if not len(X):
            return Contenders(X, X[:, 0], X[:, 0])
        X = X[Replicates.find(X).first_row]
        sure = torch.full_like(X[:, 0], torch.inf)
        return Contenders(
            X, self.costs(X), self.excursion.log_assurance(X) if self.excursion else sure
        )

    def contenders(
        self, how: Thoroughness, cautions: Sequence[float], least: float, known: Tensor
    ) -> Contenders:
        """Search for the best design whose log odds are ``least``, from the ``known`` ones too.

        Each local search goes through the ``cautions`` in turn.
        """
        space = self.space
        table = self.candidates
        if table is not None and (len(table) <= 4 * how.spread or not space.discrete.all()):
            return self.judged(table)
        spread = space.spread(how.spread, self.seed)
        found = self.judged(self._listed(torch.cat([spread, space.nearest(known)]).double()))
        found = found if table is None else found + self.judged(table[:: len(table) // how.spread])
        tried = found.X[:0]
        for turn in range(how.rounds):
            starts = self._starts(found.ranked(least).X, tried, how.starts, apart=not turn)
            tried = torch.cat([tried, starts])
            more = [self._around(x, cautions, how, child(self.seed, "round", turn)) for x in starts]
            found += self.judged(self._listed(torch.cat([found.X[:0], *more])))
            if not space.discrete.any():
                break
        return found

    def polished(self, x: Tensor, cautions: Sequence[float], how: Thoroughness) -> Contenders:
        """Judge the optima that the real inputs can reach from one design."""
        return self.judged(
            self._listed(self.space.nearest(self._ladder(x, cautions, how)).double())
        )

    def downhill(self, x: Tensor) -> Tensor:
        """Return the designs that cost less, a small step or one whole step away in one input."""
        space = self.space
        counts = x.new_tensor([max(each.count or 500, 2) for each in space.parameters])
        steps = (1 / (counts - 1)).diag()[space.where(lambda each: each.is_ordered)]
        U = space.to_unit(x) + torch.cat([0 * x[None], steps, -steps])
        X = space.rounded(space.from_unit(U.clamp(0, 1))).double()
        costs = self.costs.near(x[None])(X.unsqueeze(1))[:, 0]
        return X[costs < costs[0]]

    @property
    def has_views(self) -> bool:
        return self.costs.has_views or bool(self.excursion and self.excursion.has_views)

    @kept
    def _scale(self) -> Tensor:
        """How much the cost varies over the space."""
        costs = self.costs(self.space.spread(16, seed=0).double()[:16])
        return costs[costs.isfinite()].std().nan_to_num(0) + 1e-300

    def _listed(self, X: Tensor) -> Tensor:
        if self.candidates is None:
            return X
        both = Replicates.find(torch.cat([self.candidates.double(), X]))
        return X[both.site[len(self.candidates) :] < len(self.candidates)]

    def _starts(self, X: Tensor, tried: Tensor, count: int, apart: bool) -> Tensor:
        """Return the first designs that are far from one another, or else have new whole values."""
        space = self.space
        chosen = X[:0]
        for _ in range(count):
            if len(taken := torch.cat([tried, chosen])):
                is_new = (X[:, None] != taken)[..., space.discrete].any(-1).all(-1)
                is_far = space.distances(X, taken).amin(-1) > APART * space.dim**0.5
                X = X[is_far if apart else is_new]
            chosen = torch.cat([chosen, X[:1]])
        return chosen

    def _around(self, x: Tensor, cautions: Sequence[float], how: Thoroughness, seed: int) -> Tensor:
        """Return the optima from one start, the designs between them, and their neighbours."""
        space = self.space
        real = space.where(lambda each: not each.count)
        relaxed = space.where(lambda each: each.is_ordered and each.count != 1)
        starts = x.unsqueeze(0)
        found = []
        if relaxed != real:  # Integers move as real numbers first, and are then rounded both ways.
            U = space.to_unit(self._optima(x, relaxed, cautions[:1], how)[0])
            gaps = x.new_tensor([(each.count or 1) - 1 for each in space.parameters])
            nudges = (sobol(how.neighbours, x, seed) - 0.5) * space.discrete / gaps.clamp_min(1)
            nudges[:, space.where(lambda each: not each.is_ordered)] = 0
            found.append(rounded := space.nearest(space.from_unit(U + nudges)).double())
            starts = rounded[Replicates.find(rounded).first_row[: how.starts + 1]]
        found += [self._ladder(start, cautions, how) for start in starts]
        if space.discrete.any():
            found.append(self._neighbours(x, how.neighbours, seed))
        return space.nearest(torch.cat(found)).double()

    def _ladder(self, x: Tensor, cautions: Sequence[float], how: Thoroughness) -> Tensor:
        """Return the optima in the real inputs for each caution, and the designs between them."""
        real = self.space.where(lambda each: not each.count)
        if not real:
            return x.unsqueeze(0)
        cautions = cautions if self.excursion else cautions[:1]
        ladder = self._optima(x, real, cautions, how)[x.new_tensor(cautions).argsort()]
        shares = x.new_tensor([0.25, 0.5, 0.75]).view(-1, 1, 1)
        return torch.cat([ladder, ladder[:-1].lerp(ladder[1:], shares).flatten(end_dim=1)])

    def _neighbours(self, x: Tensor, count: int, seed: int) -> Tensor:
        """Move about two discrete inputs by a step or two, or to any other label."""
        space = self.space
        X = x.repeat(count, 1)
        columns = space.where(lambda each: (each.count or 1) > 1)
        draws = sobol(count, x, seed, dim=2 * len(columns) + 1).T
        for j, is_moved, way in zip(columns, draws[::2], draws[1::2], strict=False):
            each = space.parameters[j]
            assert each.count is not None
            steps = (4 * way - 2).abs().square().div(3).ceil() * (way - 0.5).sign()
            share = way if each.labels else each.cdf(X[:, j]) + (steps - 0.5) / each.count
            moved = each.quantile(share.clamp(0, 1 - 1e-12))
            X[:, j] = moved.where(is_moved * len(columns) < 2, X[:, j])
        return X

    def _optima(
        self, x: Tensor, columns: list[int], cautions: Sequence[float], how: Thoroughness
    ) -> Tensor:
        """Return a local optimum in those columns for each caution."""
        for _ in range(REFRESHES):
            local = LocalProblem.near(self.space, self.excursion, self.costs, self._scale, x)
            x, before = local.solved(x, columns, cautions[0], how.evaluations), x
            if not self.has_views or self.space.distances(x[None], before[None]) < SETTLED:
                break
        others = [local.solved(x, columns, each, how.evaluations) for each in cautions[1:]]
        return torch.stack([x, *others])
