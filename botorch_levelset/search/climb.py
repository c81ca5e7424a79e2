"""Climbs in the unit cube: of many points apart, and of a whole batch together."""

import warnings
from collections.abc import Callable

import torch
from botorch.exceptions import OptimizationWarning
from botorch.generation import gen_candidates_scipy
from torch import Tensor

from botorch_levelset.inference.linalg import corrected

FIRST_STEP = 0.1
"""As a share of the cube's diagonal."""


def _with_slopes(score: Callable[[Tensor], Tensor], U: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        heights = score(U := U.detach().requires_grad_()).double()
        if not heights.requires_grad:
            return heights, torch.zeros_like(U)
        (slopes,) = torch.autograd.grad(heights.sum(), U, materialize_grads=True)
    return heights.detach(), slopes.nan_to_num(0, 0, 0)


@torch.no_grad()
def ascended(
    score: Callable[[Tensor], Tensor], U: Tensor, steps: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Climb from each of ``b x d`` points, and return the ends with their scores.

    It is BFGS in a trust region. A step scores all the points in one call, where line searches
    would take three, and a call's cost hardly depends on so few points. The climbs end once no step
    promises ``tolerance``.
    """
    heights, slopes = _with_slopes(score, U)
    radius = torch.full_like(U[:, :1], FIRST_STEP * U.shape[-1] ** 0.5)
    free = torch.where(slopes > 0, U < 1, U > 0)
    size = (slopes * free).norm(dim=-1, keepdim=True) / radius + 1e-100
    curvature = size.expand_as(U).diag_embed()
    for remaining in reversed(range(steps)):
        free = torch.where(slopes > 0, U < 1, U > 0)
        held = curvature * (free.unsqueeze(-1) & free.unsqueeze(-2)) + (~free).diag_embed()
        step = torch.linalg.solve_ex(held, slopes * free).result.nan_to_num(0, 0, 0)
        step = step * (radius / step.norm(dim=-1, keepdim=True).clamp_min(1e-300)).clamp_max(1)
        if not ((step * slopes).sum(-1) > tolerance).any():
            break
        trial = (U + step).clamp(0, 1)
        if remaining:
            reached, turned = _with_slopes(score, trial)
            curvature = corrected(curvature, (trial - U)[..., None], (slopes - turned)[..., None])
        else:
            reached = score(trial).double()
            turned = slopes
        is_higher = (reached > heights).unsqueeze(-1)
        radius = torch.where(is_higher, 2 * radius, (trial - U).norm(dim=-1, keepdim=True) / 3)
        U = trial.where(is_higher, U)
        slopes = turned.where(is_higher, slopes)
        heights = reached.where(is_higher[:, 0], heights)
    return U, heights


def climbed(
    gain: Callable[[Tensor], Tensor], starts: Tensor, steps: int, tolerance: float
) -> Tensor:
    """Climb from ``b x q x d`` batches by L-BFGS-B, until a step gains less than ``tolerance``.

    SciPy measures that against the height, once that is above one. So ``gain`` should start at
    zero: units shift a log criterion.
    """
    options = {
        "maxiter": steps,
        "maxls": 4,  # It soon gives up at a jump or a kink.
        # BoTorch has its own L-BFGS-B for the SciPy versions that it knows, and uses SciPy's with
        # the others. These options mean the same to both.
        "ftol": tolerance,
        "factr": None,
        "max_optimization_problem_aggregation_size": 1,
    }
    # A line search that ends on a kink has still found a good point. BoTorch resets the filters
    # before it says otherwise, so its warnings are recorded and only the others are passed on.
    with warnings.catch_warnings(record=True) as caught, torch.enable_grad():
        warnings.filterwarnings("ignore", "Unknown solver options: factr")
        peaks, _ = gen_candidates_scipy(starts, gain, 0.0, 1.0, options=options)
    for warning in caught:
        if warning.category is not OptimizationWarning:
            warnings.warn(warning.message, stacklevel=2)
    return peaks.detach()
