"""A batch that is picked from one pool of candidates, and then climbs."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions.errors import OptimizationGradientError
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.acquisition.hints import hints_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.integration import Domain, focused
from botorch_levelset.search.candidates import unused
from botorch_levelset.search.climb import ascended, climbed
from botorch_levelset.search.distinct import are_apart, are_new
from botorch_levelset.search.greedy import greedy
from botorch_levelset.utils.seeds import child

if TYPE_CHECKING:
    from botorch_levelset.search.search import Search

POOL = 2048
"""The size of the pool, unless the batch needs more: eight for each of its points."""
RESTARTS, TOLERANCE = 20, 3e-3
"""A single point climbs from so many of the pool, until no step promises that share."""


def from_pool(
    search: "Search",
    criterion: AcquisitionFunction,
    q: int,
    pending: Tensor,
    steps: int,
    size: int | None = None,
) -> Tensor:
    """Return up to ``q`` points, for a criterion that already knows of the ``pending`` ones."""
    space = search.space
    dtype = torch.float64 if hints_of(criterion).takes_double else space.bounds.dtype
    pool = search.candidates
    if pool is None:
        pool = _pool(search, criterion, size or max(POOL, 8 * q))
    again = search.sites[search.is_runnable(search.sites)] if search.repeats else search.sites[:0]
    taken = again if search.repeats else torch.cat([search.sites, pending])
    pool = torch.cat([again, unused(space, pool, taken)])
    if not len(pool):
        return pool

    def penalty(X: Tensor) -> Tensor:
        return torch.zeros_like(X[:, 0]) if search.penalty is None else search.penalty(X)

    is_again = torch.arange(len(pool), device=pool.device) < len(again)
    bonus = tuning.REPEAT_BONUS * is_again.double() + penalty(pool)
    may_climb = search.candidates is None and not space.discrete.all()
    is_single = q == 1 and may_climb
    if is_single:
        with torch.no_grad():
            heights = criterion(pool.unsqueeze(-2).to(dtype)) + bonus
        heights, chosen = heights.topk(min(RESTARTS, len(pool)))
    else:
        q = q if search.repeats else min(q, len(pool))
        chosen = greedy(criterion, pool.to(dtype), q, bonus, may_repeat=search.repeats)
    if not may_climb:
        return pool[chosen]

    # Only new points climb, and the repeats of one climb together.
    X = pool[chosen].to(dtype)
    distinct, copies = chosen.unique(return_inverse=True)
    U = space.to_unit(pool[distinct].double())
    is_held = space.discrete | is_again[chosen, None]

    def place(U: Tensor) -> Tensor:
        return X.where(is_held, space.relaxed(U)[copies].to(dtype))

    def holds(X: Tensor) -> Tensor:
        differ = are_apart if is_single else are_new
        is_new = differ(space.to_unit(X.double()), space.to_unit(taken.double()))
        return space.may_run(X.to(space.bounds)) & (is_new | search.repeats)

    def each_height(U: Tensor) -> Tensor:
        return (criterion(place(U).unsqueeze(-2)) + penalty(place(U)))[copies.argsort()]

    def joint_height(X: Tensor) -> Tensor:
        return criterion(X.unsqueeze(0))[0] + penalty(X).mean()

    if not is_single:
        return polished(joint_height, X, U, place, holds, steps).to(space.bounds)
    U, reached = ascended(each_height, U, steps, TOLERANCE)
    is_fine = holds(ends := place(U))
    best = reached[copies].maximum(heights).where(is_fine, heights).argmax(0, keepdim=True)
    return ends.where(is_fine[:, None], X)[best].to(space.bounds)


def _pool(search: "Search", criterion: AcquisitionFunction, size: int) -> Tensor:
    """Return about that many distinct points that may be run, up to half of them `promising`."""
    space = search.space
    near = promising(criterion, space.measure, max(size // 2, 1), search.seed)
    near = space.nearest(search.at_any_fidelity(near, search.seed))
    near = near[space.may_run(near)]
    pool = torch.cat([near, space.spread(max(size - len(near), 1), child(search.seed, "pool"))])
    return pool[Replicates.find(pool).first_row]


def promising(criterion: AcquisitionFunction, domain: Domain, count: int, seed: int) -> Tensor:
    """Return points where a criterion is likely to be high.

    Those near a well-known contour are too few for an even spread to meet.
    """
    hints = hints_of(criterion)
    if (points := hints.integration_points) is not None:
        return points[:: math.ceil(len(points) / count)]
    if not hints.is_local:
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
