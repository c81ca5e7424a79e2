"""Large batches: a greedy choice from a pool of candidates, and then a joint climb."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_levelset.acquisition.hints import hints_of
from botorch_levelset.belief import belief_of
from botorch_levelset.belief.outputs import members
from botorch_levelset.belief.whole import DiscreteColumns
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.search.box_constraints import BoxConstraints, Inequality
from botorch_levelset.search.climb import ascended
from botorch_levelset.search.distinct import are_apart, are_new
from botorch_levelset.search.greedy import greedy
from botorch_levelset.search.pools import polished
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.checks import (
    as_count,
    check_bounds,
    check_flag,
)
from botorch_levelset.utils.copies import make_ordinary

STEPS = 15
RESTARTS, TOLERANCE = 20, 3e-3
"""A single point climbs from so many starts, until no step promises that share."""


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
    belief = hints_of(criterion).belief
    check_bounds(bounds, None if belief is None else belief.like)
    q = as_count("q", q)
    steps = as_count("steps", steps, 0)
    seed = as_count("seed", seed, 0)
    make_ordinary(criterion)
    check_flag("unique", unique)
    whole = _whole_for(criterion, bounds)
    allowed = BoxConstraints.of(bounds, whole, fixed_features or {}, inequality_constraints or ())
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
    may_climb = candidates is None and bool(allowed.is_free.any())
    box = allowed.box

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


def _whole_for(criterion: AcquisitionFunction, bounds: Tensor) -> DiscreteColumns:
    if (belief := hints_of(criterion).belief) is not None:
        return belief.whole_in(bounds)
    with suppress(UnsupportedError):
        for model in members(criterion.model) if hasattr(criterion, "model") else []:
            return belief_of(model).whole_in(bounds)
    return DiscreteColumns()
