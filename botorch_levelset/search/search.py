"""The search for a criterion's best points, among those that a study may run."""

import math
from dataclasses import dataclass, replace

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.acquisition.hints import hints_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.search.candidates import CandidateTable, Score, unused
from botorch_levelset.search.climb import ascended
from botorch_levelset.search.distinct import are_apart
from botorch_levelset.search.kept_pool import KeptPool
from botorch_levelset.search.pooled import from_pool
from botorch_levelset.space.fidelity import Sources
from botorch_levelset.space.space import Space
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import in_chunks, sobol

RAW_SAMPLES = 128
"""For a costly criterion, at most this many starts are spread out, and as many near its targets."""
KEPT = 48
"""A batch's later points start from this many of the peaks and best starts before, and new ones."""
SHORTLIST = 16
"""Of a `KeptPool` of starts, this many are scored exactly."""
RESTARTS = 8
STEPS = 50
TOLERANCE = 1e-3
"""A climb stops once no step promises about this share."""

LARGE = 16
"""From this many points on, a batch is picked from one pool, and not searched for one by one."""
POLISH = 10
"""The most steps of such a batch's joint climb."""

NEIGHBOURS = 32
"""So many of the sites nearest to the best new point are scored as repeats."""


@dataclass(frozen=True, kw_only=True)
class Search:
    """Where and how to look for runs. Each method returns fewer points if the candidates run out.

    Attributes:
        candidates: The only points that may be run, if there is such a table.
        sites: The distinct inputs of the results.
        repeats: Whether a point may be run again.
        has_labels: Whether the outputs are labels. They are noisy, though repeats pay only later.
        batch: The size of the whole batch, if it is chosen in several calls.
        penalty: A log factor on the criterion, such as that of the chance that a run succeeds.
        sources: The fidelity, if there is one. Gaps are those among the runs at the answer's.
    """

    space: Space
    candidates: Tensor | None
    sites: Tensor
    seed: int
    repeats: bool = False
    has_labels: bool = False
    batch: int = 0
    penalty: Score | None = None
    sources: Sources | None = None

    def penalised(self, more: Score | None) -> "Search":
        if more is None:
            return self
        first = self.penalty
        return replace(self, penalty=more if first is None else lambda X: first(X) + more(X))

    def gaps(self, q: int, pending: Tensor) -> Tensor:
        """Choose points that are each as far as possible from all the others."""
        space = self.space
        taken = torch.cat([self.sites, pending])
        pool = space.spread(1024 + q, self.seed) if self.candidates is None else self.candidates
        if self.sources is not None:
            pool, taken = self.sources.at(pool), taken[self.sources.is_answer(taken)]
        pool = unused(space, pool, taken)
        chosen = taken[:0]
        if not len(pool) or not q:
            return chosen
        room = torch.full_like(pool[:, 0], space.dim)
        if len(taken):
            room = in_chunks(lambda X: space.distances(X, taken).amin(-1), pool, len(taken))
        chance = 1 if self.penalty is None else self.penalty(pool).exp()
        # A point on a face is far from the others, but half of what it would see is outside.
        U = space.to_unit(pool)
        to_face = torch.minimum(U, 1 - U).masked_fill(space.discrete, 1).amin(-1)
        reach = 2 * math.sqrt(2 * space.dim) * to_face  # Shang and Apley's factor
        for _ in range(min(q, len(pool))):
            worth = reach.clamp(room / 2, room) * chance
            chosen = torch.cat([chosen, pool[worth.argmax(0, keepdim=True)]])
            room = room.minimum(space.distances(pool, chosen[-1:])[:, 0])
        return chosen

    def pool_for(self, criterion: AcquisitionFunction, q: int) -> KeptPool | None:
        """Return starts that serve all of a small batch, if the criterion's climbs are short."""
        if self.candidates is not None or max(q, self.batch) >= LARGE:
            return None
        hints = hints_of(criterion)
        if not hints.has_broad_peaks or not hints.updates_by_rank_one:
            return None
        starts = self._starts(criterion, None, child(self.seed, "step", 0))
        return KeptPool.of(criterion, self.space.relaxed(starts)) if len(starts) else None

    def best(
        self, criterion: AcquisitionFunction, q: int, pending: Tensor, kept: KeptPool | None = None
    ) -> Tensor:
        """Choose points one by one, each with the earlier ones pending.

        ``kept`` is the criterion's `pool_for`, if that is known from earlier plans.
        """
        hints = hints_of(criterion)
        if max(q, self.batch) >= LARGE and hints.updates_by_rank_one:
            if len(pending):
                criterion.set_X_pending(pending)
            return from_pool(self, criterion, q, pending, min(self._steps(criterion), POLISH))
        dtype = torch.float64 if hints.takes_double else self.space.bounds.dtype
        count = len(pending)

        def score(X: Tensor) -> Tensor:
            heights = criterion(X.unsqueeze(-2).to(dtype))
            return heights if self.penalty is None else heights + self.penalty(X)

        # What a noisy run teaches about other points shrinks as more are pending, or all but. Exact
        # runs can make one another worth far more.
        shrinks = self.repeats and hints.is_integrated
        lazy = (
            CandidateTable(self.candidates, shrinks)
            if shrinks and self.candidates is not None
            else None
        )
        starts = None
        kept = kept or self.pool_for(criterion, q)
        bonus = None if kept is None or self.penalty is None else self.penalty(kept.points.X[0])
        for step in range(q):
            if len(pending):
                criterion.set_X_pending(pending)
            pool = self.candidates
            heights = None
            seed = child(self.seed, "step", step)
            if kept is not None:
                added = self._unless_run(kept.points.X[0], bonus, pending)
                X, heights = kept.best(SHORTLIST, added)
                starts = self.space.to_unit(X).clamp(0, 1)
            elif pool is None:
                starts = self._starts(criterion, starts, seed)
                with torch.no_grad():
                    heights, rows = score(self.space.relaxed(starts)).topk(min(KEPT, len(starts)))
                starts = starts[rows]
            if pool is None:
                assert starts is not None
                pool, heights, starts = self._peaks(score, starts, heights, seed, criterion)
            if not self.repeats and (self.candidates is not None or self.space.discrete.any()):
                pool = unused(self.space, pool, torch.cat([self.sites, pending]))
            if not len(pool):
                break
            if heights is None:
                point, height = (lazy or CandidateTable(pool)).highest(score)
            else:
                point = pool[heights.argmax(0, keepdim=True)]
                height = heights.max()
            # Nothing is known of the scale of other criteria, and the gamma rule keeps runs apart.
            if self.repeats and hints.belief is not None:
                point = self._or_a_repeat(point, height, score, pending[count:])
            pending = torch.cat([pending, point])
        return pending[count:]

    def _or_a_repeat(self, point: Tensor, height: Tensor, score: Score, chosen: Tensor) -> Tensor:
        """Return a site nearby, or an earlier point of the batch, if that is as good."""
        order = self.space.distances(point, self.sites)[0].argsort(stable=True)
        near = self.sites[order[:NEIGHBOURS]]
        if not len(again := torch.cat([near[self.is_runnable(near)], chosen])):
            return point
        repeat, worth = CandidateTable(again).highest(score)
        return repeat if worth >= height - tuning.REPEAT_BONUS else point

    def _unless_run(self, X: Tensor, bonus: Tensor | None, pending: Tensor) -> Tensor:
        """Rule out the points that would be repeats, if those teach nothing."""
        bonus = torch.zeros_like(X[:, 0]) if bonus is None else bonus
        if self.repeats:
            return bonus
        U, taken = map(self.space.to_unit, (X, torch.cat([self.sites, pending]).double()))
        return bonus.where(are_apart(U, taken), -torch.inf)

    def is_runnable(self, X: Tensor) -> Tensor:
        """Return which points the study may run. Told runs can be outside its space or table."""
        if self.candidates is None:
            return self.space.may_run(X)
        table = self.candidates
        return in_chunks(
            lambda rows: (rows.unsqueeze(1) == table).all(-1).any(-1), X, table.numel()
        )

    def at_any_fidelity(self, X: Tensor, seed: int) -> Tensor:
        """Spread points over the fidelities, if there are several."""
        if (sources := self.sources) is None:
            return X
        shares = (1.2 * sobol(len(X), X, seed, dim=1)[:, 0] - 0.1).clamp(0, 1)
        return sources.at(X, sources.parameter.quantile(shares))

    def _starts(self, criterion: AcquisitionFunction, kept: Tensor | None, seed: int) -> Tensor:
        """Return points of the unit cube to climb from."""
        space = self.space
        count = min(max(32 * space.dim, KEPT), RAW_SAMPLES) if kept is None else KEPT // 2
        hints = hints_of(criterion)
        targets = hints.integration_points
        spread = count if targets is not None else 2 * RAW_SAMPLES
        starts = sobol(spread, space.bounds, seed)
        if space.constraints:
            starts = torch.cat(
                [starts[::4], space.to_unit(space.spread(spread, seed)[: 2 * spread])]
            )
        if targets is not None:
            # They crowd around the contour, which Sobol points miss once it is well known.
            stride = math.ceil(len(targets) / count)
            near = self.at_any_fidelity(targets[seed % stride :: stride], seed)
            starts = torch.cat([starts, space.to_unit(near).clamp(0, 1)])
        if hints.extra_starts is not None:
            starts = torch.cat([starts, space.to_unit(hints.extra_starts).clamp(0, 1)])
        starts = starts if kept is None else torch.cat([starts, kept])
        if space.is_curved:  # A climb knows only the linear constraints.
            starts = starts[space.may_run(space.nearest(space.from_unit(starts)))]
        return starts

    def _steps(self, criterion: AcquisitionFunction) -> int:
        """Return the most steps of a climb. Under noise a broad peak needs next to none."""
        if not hints_of(criterion).has_broad_peaks:
            return STEPS
        if not (self.repeats or self.has_labels):
            return min(self.space.dim + 2, 12)
        return 0 if self.space.dim <= 3 else 2

    def _peaks(
        self,
        score: Score,
        starts: Tensor,
        heights: Tensor | None,
        seed: int,
        criterion: AcquisitionFunction,
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """Climb from the first starts. Return the peaks, their scores if known, and starts to keep.

        The climb is in the unit cube, so that the units play no part.
        """
        space = self.space
        steps = self._steps(criterion)
        ends = begun = starts[: RESTARTS if steps == STEPS else min(2 * space.dim, RESTARTS)]
        if steps:
            ends, heights = ascended(lambda U: score(space.relaxed(U)), ends, steps, TOLERANCE)
        if space.is_curved:
            ends = self._pulled_back(ends, begun)
        X = space.relaxed(ends)
        kept = torch.cat([ends, starts[len(ends) :]])
        if not space.discrete.any() and not space.constraints:
            return X.to(space.bounds), heights, kept
        # Rounding can spoil a peak, or break a constraint. So try its neighbours, and other points.
        others = [
            space.spread(64, seed)[:128],
            space.nearest(space.relaxed(begun)),
            space.nearest(X),
        ]
        if space.discrete.any():
            gaps = X.new_tensor([(each.count or 1) - 1 for each in space.parameters])
            nudges = (sobol(8, X, seed) - 0.5).unsqueeze(1) * space.discrete / gaps.clamp_min(1)
            others.append(space.nearest(space.from_unit(ends + nudges).flatten(end_dim=1)))
        X = torch.cat(others[::-1])
        X = X[space.may_run(X)]
        return X[Replicates.find(X).first_row], None, kept

    def _pulled_back(self, ends: Tensor, begun: Tensor) -> Tensor:
        """Bisect the way from each feasible start to the end of its climb, for a feasible end."""
        space = self.space
        for _ in range(12):
            is_fine = space.may_run(space.nearest(space.from_unit(ends))).unsqueeze(-1)
            begun, middle = ends.where(is_fine, begun), begun.lerp(ends, 0.5)
            is_in = space.may_run(space.nearest(space.from_unit(middle))).unsqueeze(-1) & ~is_fine
            begun = middle.where(is_in, begun)
            ends = ends.where(is_in | is_fine, middle)
        return begun
