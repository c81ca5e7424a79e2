"""Special functions that PyTorch lacks, tabulated once by SciPy and evaluated on any device."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor


class Spline:
    """A cubic spline of ``function`` on even steps. Beyond its ends it is constant."""

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], lower: float, upper: float, pieces: int
    ) -> None:
        self._lower = lower
        self._rate = pieces / (upper - lower)
        self._pieces = pieces
        values = function(np.linspace(lower, upper, pieces + 1))
        self._coefficients = CubicSpline(np.arange(pieces + 1), values).c
        self._on_device: dict[torch.device, Tensor] = {}

    def __call__(self, x: Tensor) -> Tensor:
        if x.device not in self._on_device:
            with torch.inference_mode(False):  # The table outlives this call.
                self._on_device[x.device] = torch.tensor(self._coefficients, device=x.device)
        position = ((x - self._lower) * self._rate).clamp(0, self._pieces)
        piece = position.detach().long().clamp_(0, self._pieces - 1)
        step = position - piece
        value, *lower_orders = (row.take(piece) for row in self._on_device[x.device])
        for coefficient in lower_orders:
            value = torch.addcmul(coefficient, value, step)
        return value
