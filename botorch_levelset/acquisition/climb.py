"""A climb in the unit cube, by L-BFGS-B."""

import warnings
from collections.abc import Callable

import torch
from botorch.exceptions import OptimizationWarning
from botorch.generation import gen_candidates_scipy
from torch import Tensor


def climbed(
    gain: Callable[[Tensor], Tensor], starts: Tensor, steps: int, tolerance: float
) -> Tensor:
    """Climb from each of ``b x q x d`` starts, until a step gains less than ``tolerance``.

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
