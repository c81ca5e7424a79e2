"""Steps that all large batches share: a pool of promising points, and a joint climb."""

import math
from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions.errors import OptimizationGradientError
from torch import Tensor

from botorch_levelset.acquisition.hints import hints_of
from botorch_levelset.integration import Domain, focused
from botorch_levelset.search.climb import climbed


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
