"""Copies of a fitted model at other hyperparameters that its runs allow."""

from contextlib import suppress

import torch
from botorch.models.model import Model
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from botorch_levelset.belief import Belief
from botorch_levelset.models.base import SiteGP
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.copies import copied
from botorch_levelset.utils.tensors import sobol

DRAWS = 16
STEP = 1e-3
"""The curvature comes from differences of the gradient over this distance."""
WIDEST = 1.5
"""In a direction of which the runs say nothing, raw parameters have this standard deviation."""


def has_point_estimates(model: Model) -> bool:
    """Whether the model's posterior takes fitted hyperparameters as known."""
    is_fitted = getattr(model, "has_point_estimates", False) and model.was_fitted
    return is_fitted and any(p.requires_grad for p in model.parameters())


@outside_inference_mode
def plausible_beliefs(model: SiteGP, seed: int) -> list[Belief]:
    """Return beliefs at `DRAWS` draws from the Laplace approximation to the posterior of the
    hyperparameters. The draws come in opposite pairs."""
    model = copied(model).double()
    parameters = [each for each in model.parameters() if each.requires_grad]
    peak = parameters_to_vector(parameters).detach().clone()

    def gradient(values: Tensor) -> Tensor:
        vector_to_parameters(values.clone(), parameters)
        with torch.enable_grad():
            height = model.log_posterior().sum()
            slopes = torch.autograd.grad(height, parameters, materialize_grads=True)
        return parameters_to_vector(slopes)

    steps = STEP * torch.eye(len(peak), dtype=peak.dtype, device=peak.device)
    hessian = (torch.stack([gradient(peak + step) for step in steps]) - gradient(peak)) / STEP
    curvatures, directions = torch.linalg.eigh(-(hessian + hessian.mT).nan_to_num(0, 0, 0) / 2)
    root = directions * curvatures.clamp_min(WIDEST**-2).rsqrt()
    moves = torch.special.ndtri(sobol(DRAWS // 2, peak, seed, dim=len(peak))) @ root.mT
    beliefs = []
    for move in torch.cat([moves, -moves]):
        vector_to_parameters(peak + move, parameters)
        with suppress(NotPSDError), torch.no_grad():
            beliefs.append(model.belief())
    return beliefs
