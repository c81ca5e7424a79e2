"""An estimate of the mean output with its interval, as a user is shown them."""

import math

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.models.auto import AutoGP
from botorch_levelset.models.outputs import output_moments, output_quantile

SHOWN = 10
"""So many distinct inputs with outputs of one sign show that the output has that sign."""
SPAN = 100.0
"""Outputs crowd towards zero if three inputs have less than the largest over this."""


def predicted(model: Model, X: Tensor, confidence: float) -> Tensor:
    """Return the estimate, the ends of its interval and one run's noise variance, as ``4 x N``.

    The estimate is the posterior mean, or for real outputs of `AutoGP` the median. Behind a steep
    link the mean is ruled by unlikely values, and can lie far outside the interval.
    """
    estimate, _, noise = output_moments(model, X.double())
    if isinstance(model, AutoGP) and model.belief().labels is None:
        estimate = output_quantile(model, X, 0.5)
    ends = (output_quantile(model, X, (1 + side * confidence) / 2) for side in (-1, 1))
    values = torch.stack([each.double() for each in (estimate, *ends)])
    if isinstance(model, AutoGP) and model.belief().labels is None:
        values = values + model.finest_mean * values.new_tensor([[0], [-1], [1]])
        links = model.belief().links
        values = values.clamp(links.floor.min(), links.ceiling.max())
    if isinstance(model, AutoGP) and len(model.data.replicates) >= SHOWN:
        for sign in (1, -1):
            values = _held_to_sign(values, sign, model)
    return torch.cat([values.clamp(values[1], values[2]), noise[None]])


def _held_to_sign(values: Tensor, sign: int, model: AutoGP) -> Tensor:
    """Keep an estimate and its interval on the side of zero where every run has been.

    A threshold on the other side says that the output may go there. So does an estimate there, as
    of a line that is extrapolated, unless the runs crowd towards zero or sit on it.
    """
    y = sign * model.data.Y[:, 0].double()
    threshold = math.inf if model.threshold is None else sign * model.threshold
    if y.min() < 0 or not y.any() or threshold < 0 or threshold == 0 < y.min():
        return values
    held = (sign * values).clamp_min(0)
    if model.data.replicates.mean(y).kthvalue(3).values * SPAN > y.max():
        return values.where(sign * values[0] < 0, sign * held)
    far = 2 if sign > 0 else 1  # An interval that was wholly beyond zero must not shrink to it.
    held[far] = held[far].where(sign * values[far] >= 0, y[y > 0].min())
    return sign * held
