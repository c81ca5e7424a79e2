"""Large batches: a greedy choice from a pool of candidates, and then a joint climb."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import OptimizationGradientError
from torch import Tensor

from botorch_levelset._autograd import outside_inference_mode
from botorch_levelset._checks import (
    as_count,
    as_number,
    check_bounds,
    check_finite,
    check_flag,
    check_points,
)
from botorch_levelset._copies import make_ordinary
from botorch_levelset._seeds import child
from botorch_levelset._tensors import exact_distances, in_chunks, sobol
from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.acquisition.climb import ascended, climbed
from botorch_levelset.acquisition.greedy import greedy
from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.acquisition.local import LocalCriterion
from botorch_levelset.belief import belief_of
from botorch_levelset.belief.outputs import members
from botorch_levelset.belief.whole import Whole
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.integration import Box, Domain, Mapped, focused

Inequality = tuple[Tensor, Tensor, float]
"""BoTorch's ``(indices, coefficients, rhs)``, for ``sum(x[indices] * coefficients) >= rhs``."""

STEPS = 15
RESTARTS, TOLERANCE = 20, 3e-3
"""A single point climbs from so many starts, until no step promises that share."""
MOST_DRAWS = 2**21
SAME = 1e-6
"""Points are the same if they are this close in the unit cube, which allows for float32."""


@outside_inference_mode
def optimize_batch(
    criterion: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    *,
    candidates: Tensor | None = None,
    unique: bool = True,
    raw_samples: int | None = None,
    steps: int = STEPS,
    fixed_features: Mapping[int, float] | None = None,
    inequality_constraints: Sequence[Inequality] | None = None,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """Return a ``q x d`` batch and the criterion's height there, as ``optimize_acqf`` does.

    The points are picked one by one from a pool, each with the earlier ones pending, and then all
    climb together. For hundreds of points that is far quicker than a search for each. A single
    point climbs from the best 20 of the pool. The model's integers and categories stay whole.

    Args:
        criterion: One of this package's criteria. Any other that takes pending points works too,
            but scores the whole pool afresh for each choice.
        bounds: The ``2 x d`` box.
        q: The size of the batch.
        candidates: An ``N x d`` table of the only points that may be run.
        unique: Whether each point must differ from the others, the pending ones and the model's
            runs. With noise, a repeat can be the best run.
        raw_samples: The size of the pool, without such a table: 2,048, or eight for each point.
        steps: The most steps of the climb.
        fixed_features: Maps columns to the values that they are held at.
        inequality_constraints: Linear constraints on each point, in BoTorch's form.
        seed: Scrambles the pool.

    Example:
        >>> from botorch_levelset import Study, optimize_batch
        >>> from botorch_levelset.acquisition import IMSE
        >>> study = Study({"a": (0, 1), "b": (0, 1)}, model="KrigingGP").run(sum, budget=8)
        >>> X, height = optimize_batch(IMSE(study.model, study.bounds), study.bounds, q=32)
        >>> X.shape
        torch.Size([32, 2])
    """
    if not isinstance(criterion, AcquisitionFunction):
        raise TypeError(f"criterion must be an acquisition function, but is {criterion!r}.")
    belief = criterion.belief if isinstance(criterion, Criterion) else None
    check_bounds(bounds, None if belief is None else belief.like)
    q, steps, seed = as_count("q", q), as_count("steps", steps, 0), as_count("seed", seed, 0)
    make_ordinary(criterion)
    check_flag("unique", unique)
    whole = _whole_for(criterion, bounds)
    allowed = _Allowed.of(bounds, whole, fixed_features or {}, inequality_constraints or ())
    dtype = bounds.dtype if belief is None else torch.float64

    if candidates is not None:
        pool = allowed.among(candidates)
    else:
        count = max(2048, 8 * q) if raw_samples is None else as_count("raw_samples", raw_samples)
        pool = allowed.pool(criterion, count, seed)
    pool = pool[Replicates.find(pool).first_row].to(dtype)
    known = [] if belief is None else [belief.train_X, criterion.X_pending]
    taken = torch.cat([pool[:0], *(X for X in known if X is not None and len(X.T) == len(pool.T))])
    taken = allowed.box.to_unit(taken)
    if unique:
        pool = pool[are_apart(allowed.box.to_unit(pool), taken)]
    if unique and len(pool) < q:
        raise ValueError(
            f"A batch of {q} is larger than the pool of {len(pool)} new candidates. Ask for "
            "fewer, give more, or if the runs are noisy pass unique=False."
        )
    may_climb, box = candidates is None and bool(allowed.is_free.any()), allowed.box

    def holds(X: Tensor) -> Tensor:
        return allowed.holds(X) & (are_new(box.to_unit(X), taken) | (not unique))

    def place(U: Tensor) -> Tensor:
        return box.from_unit(U).to(dtype).where(allowed.is_free, start)

    if q == 1 and may_climb:
        with torch.no_grad():
            before, rows = criterion(pool.unsqueeze(-2)).topk(min(RESTARTS, len(pool)))
        start = pool[rows]
        U, after = ascended(
            lambda U: criterion(place(U).unsqueeze(-2)), box.to_unit(start), steps, TOLERANCE
        )
        is_fine = holds(X := place(U))
        X = X.where(is_fine[:, None], start)[after.where(is_fine, before).argmax(0, keepdim=True)]
    else:
        bonus = torch.zeros_like(pool[:, 0])
        X = start = pool[greedy(criterion, pool, q, bonus, may_repeat=not unique)]
        if may_climb:
            X = polished(lambda X: criterion(X[None])[0], X, box.to_unit(X), place, holds, steps)
    X = X.to(bounds if candidates is None else candidates)
    with torch.no_grad():
        return X, criterion(X.unsqueeze(0))[0]


def promising(criterion: AcquisitionFunction, domain: Domain, count: int, seed: int) -> Tensor:
    """Return points where a criterion is likely to be high. Those near a well-known contour are too
    few for an even spread to meet."""
    if isinstance(criterion, IntegratedCriterion) and criterion.integration_points is not None:
        return criterion.integration_points[:: math.ceil(len(criterion.weights) / count)]
    if not isinstance(criterion, LocalCriterion):
        return domain.points(count, seed)
    with torch.no_grad():
        return focused(domain, lambda X: criterion(X.unsqueeze(-2)), count, seed).X


def polished(
    height: Callable[[Tensor], Tensor],
    X: Tensor,
    U: Tensor,
    place: Callable[[Tensor], Tensor],
    holds: Callable[[Tensor], Tensor],
    steps: int,
) -> Tensor:
    """Return the batch ``X = place(U)``, or a higher one that a climb in the unit cube leads to.

    A point for which ``holds`` is then false goes back to where it was.
    """
    if not steps or not len(U):
        return X
    with torch.no_grad():
        before = height(X)

    def gain(U: Tensor) -> Tensor:
        return (height(place(U[0])) - before).view(1)

    try:
        moved = place(climbed(gain, U.clamp(0, 1).unsqueeze(0), steps, tolerance=1e-7)[0])
    except OptimizationGradientError:
        return X
    with torch.no_grad():
        moved = moved.where(holds(moved).unsqueeze(-1), X)
        return moved.where(height(moved) > before, X)


def are_apart(U: Tensor, taken: Tensor) -> Tensor:
    """Return which points of the unit cube are none of those ``taken``."""
    if not len(taken) or not len(U):
        return U.new_ones(len(U), dtype=torch.bool)
    return in_chunks(lambda rows: exact_distances(rows, taken).amin(-1), U, len(taken)) > SAME


def are_new(U: Tensor, taken: Tensor) -> Tensor:
    """Return which are also none of the points before them. A climb can end many in one corner."""
    return are_apart(U, taken) & ~(exact_distances(U, U) <= SAME).tril(-1).any(-1)


def _whole_for(criterion: AcquisitionFunction, bounds: Tensor) -> Whole:
    if isinstance(criterion, Criterion):
        return criterion.belief.whole_in(bounds)
    with suppress(UnsupportedError):
        for model in members(criterion.model) if hasattr(criterion, "model") else []:
            return belief_of(model).whole_in(bounds)
    return Whole()


@dataclass(frozen=True)
class _Allowed:
    """The points that a batch may hold."""

    box: Box
    whole: Whole
    fixed: Tensor  # d, NaN where a column is not fixed
    A: Tensor  # c x d, for A x >= b
    b: Tensor

    @classmethod
    def of(
        cls, bounds: Tensor, whole: Whole, fixed: Mapping[int, float], rules: Sequence[Inequality]
    ) -> "_Allowed":
        bounds, d = bounds.to(torch.float64, copy=True), bounds.shape[-1]
        values, A = torch.full_like(bounds[0], torch.nan), bounds.new_zeros(len(rules), d)
        for column, value in fixed.items():
            if column not in range(-d, d):
                raise ValueError(f"fixed_features must name columns 0 to {d - 1}, not {column!r}.")
            values[column] = as_number(f"fixed_features[{column}]", value)
            lower, upper = bounds[:, column].tolist()
            if not lower <= value <= upper:
                raise ValueError(
                    f"fixed_features[{column}] must be within its bounds, from {lower:g} to "
                    f"{upper:g}, but is {value:g}."
                )
        for row, (indices, coefficients, _) in zip(A, rules, strict=True):
            if indices.dim() != 1:
                raise ValueError(
                    "A constraint must be on one point, with a vector of indices, but has shape "
                    f"{tuple(indices.shape)}. For constraints between points, use optimize_acqf."
                )
            row.index_add_(0, indices.to(row.device) % d, coefficients.to(row))
        return cls(Box(bounds), whole, values, A, bounds.new_tensor([rule[2] for rule in rules]))

    @property
    def is_free(self) -> Tensor:
        """Which columns a climb may move."""
        is_free = self.fixed.isnan()
        is_free[self.whole.columns] = False
        return is_free

    def holds(self, X: Tensor) -> Tensor:
        X, (lower, upper) = X.double(), self.box.bounds
        slack = 1e-6 * (upper - lower)  # for a table in float32
        inside = ((lower - slack <= X) & (upper + slack >= X)).where(
            self.fixed.isnan(), (X - self.fixed).abs() <= slack
        )
        allowance = 1e-14 * (X.abs() @ self.A.abs().T)  # so that 0.1 + 0.2 <= 0.3
        return inside.all(-1) & (self.b - allowance <= X @ self.A.T).all(-1)

    def among(self, candidates: Tensor) -> Tensor:
        check_points("candidates", candidates, self.box.bounds)
        check_finite("candidates", candidates)
        if candidates.dim() != 2 or not len(candidates):
            raise ValueError(
                f"candidates must have shape N x d, but has {tuple(candidates.shape)}."
            )
        if not (holds := self.holds(candidates)).all():
            raise ValueError(
                "candidates must keep the bounds, the fixed features and the constraints, but row "
                f"{int((~holds).nonzero()[0])} does not. Remove such rows."
            )
        return candidates.detach().clone()

    def _placed(self, U: Tensor) -> Tensor:
        return self._held(self.whole.placed(U, self.box.bounds))

    def _held(self, X: Tensor) -> Tensor:
        return X.where(self.fixed.isnan(), self.fixed)

    def pool(self, criterion: AcquisitionFunction, count: int, seed: int) -> Tensor:
        """Return ``count`` points, of which up to half are `promising`."""
        domain, draws = Mapped(Box.unit(self.fixed), self._placed), count
        near = promising(criterion, domain, max(count // 2, 1), child(seed, "near"))
        near = self._held(self.whole.rounded(near))
        while True:
            spread = self._placed(sobol(draws, self.fixed, seed))
            X = torch.cat([near, spread])
            for group in self.whole.one_hot:  # A fixed column can leave none of it on, or two.
                X = X[X[:, group].sum(-1) == 1]
            X = X[self.holds(X)]
            if len(X) >= count or draws >= MOST_DRAWS:
                break
            draws = min(4 * draws, MOST_DRAWS)
        if not len(X):
            raise ValueError(
                f"None of {draws:,} points in the bounds keeps the constraints. Tighten the "
                "bounds, or pass feasible points as candidates."
            )
        return X[:count]
