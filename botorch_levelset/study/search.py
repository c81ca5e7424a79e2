"""The search for a criterion's best points."""

import math
import warnings

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning
from botorch.generation import gen_candidates_scipy
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._tensors import sobol
from botorch_levelset.acquisition import GammaStabilized
from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.belief import belief_of
from botorch_levelset.integration import Box
from botorch_levelset.study.space import Space

RAW_SAMPLES = 256
RESTARTS = 8
NEIGHBOURS = 32
AS_GOOD = 0.02
"""A repeat is preferred if it is worth this share less than the best new point, or better."""
CLIMB = {"maxiter": 50, "maxls": 6, "factr": 1e11}
"""L-BFGS-B stops once a step gains under 2e-5 in the log, and soon gives up at a jump or a kink."""


def sees_no_contour(model: Model, threshold: float, space: Space, X: Tensor) -> bool:
    """Whether the model is sure that the whole box is on one side of the threshold.

    Left alone, a criterion then runs a few corners again and again, and never finds what it missed.
    """
    belief = belief_of(model)
    points = torch.cat([X[-RAW_SAMPLES:], Box(space.bounds).to_the_faces(RAW_SAMPLES, seed=0)])
    sides = belief.log_sides(points, belief.level(threshold))
    return any(side.max() < math.log(1e-4) for side in sides)


def best_batch(
    criterion: AcquisitionFunction,
    q: int,
    sites: Tensor,
    pending: Tensor,
    repeats: bool,
    *,
    space: Space,
    seed: int,
) -> Tensor:
    """Choose ``q x d`` points one by one, each with the earlier ones pending."""
    for step in range(q):
        if len(pending):
            criterion.set_X_pending(pending)
        point = _best_point(criterion, space, seed + step)
        if repeats:
            point = _or_a_repeat(criterion, space, point, torch.cat([sites, pending]))
        pending = torch.cat([pending, point])
    return pending[len(pending) - q :]


@torch.no_grad()
def _or_a_repeat(
    criterion: AcquisitionFunction, space: Space, point: Tensor, taken: Tensor
) -> Tensor:
    """Return an earlier point instead, if another run there is worth about as much."""
    if not isinstance(criterion, Criterion):
        return point  # Nothing is known of its scale, or it keeps runs apart.
    nearest = space.distances(point, taken)[0].argsort(stable=True)[:NEIGHBOURS]
    points = torch.cat([point, taken[nearest]]).unsqueeze(-2)
    heights = criterion(points.double())
    return points[1 + heights[1:].argmax()] if heights[1:].max() >= heights[0] - AS_GOOD else point


def _best_point(criterion: AcquisitionFunction, space: Space, seed: int) -> Tensor:
    """Climb from the best of many starts, in the unit cube so that the units play no part."""
    # This package's criteria work in float64 whatever the data's dtype, and L-BFGS-B needs that.
    dtype = (
        torch.float64 if isinstance(criterion, Criterion | GammaStabilized) else space.bounds.dtype
    )

    def score(U: Tensor) -> Tensor:
        return criterion(space.from_unit(U).to(dtype))

    starts = sobol(RAW_SAMPLES, space.bounds, seed)
    if isinstance(criterion, IntegratedCriterion) and criterion.integration_points is not None:
        # They crowd around the contour, which Sobol points miss once it is well known.
        targets = criterion.integration_points
        targets = targets[:: 1 + 2 * len(targets) // RAW_SAMPLES]
        starts = torch.cat([starts, space.to_unit(targets).clamp(0, 1)])
    if isinstance(criterion, GammaStabilized):
        starts = torch.cat([starts, space.to_unit(criterion.largest_gap).clamp(0, 1)])
    starts = starts.unsqueeze(-2)
    with torch.no_grad():
        heights, best = score(starts).topk(RESTARTS)

    # A line search that ends on a kink has still found a good point. BoTorch resets the filters
    # before it says otherwise, so its warnings are recorded and only the others are passed on.
    with warnings.catch_warnings(record=True) as caught, torch.enable_grad():
        # Heights count from the best start: the stopping rule is relative, and a change of units
        # shifts a log criterion.
        peaks, gains = gen_candidates_scipy(
            starts[best], lambda U: score(U) - heights[0], 0.0, 1.0, options=CLIMB
        )
    for warning in caught:
        if warning.category is not OptimizationWarning:
            warnings.warn(warning.message, stacklevel=2)
    return space.from_unit(peaks[gains.argmax()].detach()).to(space.bounds)
