"""Finite stand-ins for infinite results, which no model can take as they are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

MARGIN = 0.1
"""A stand-in lies at least this share of their range beyond the outputs and the thresholds."""


@dataclass(frozen=True)
class Censoring:
    """The stand-ins for minus and plus infinity. A side with no such result stays infinite.

    Attributes:
        stand_ins: What models see in place of minus and plus infinity.
        cuts: Halfway from there to the last finite output. A prediction beyond is infinite.
    """

    stand_ins: tuple[float, float] = (-math.inf, math.inf)
    cuts: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def of(cls, Y: Tensor, thresholds: Sequence[float]) -> Self:
        """Choose stand-ins from the extreme finite outputs alone, so that they seldom move."""
        if not Y.isinf().any():
            return cls()
        low, low_cut = _upper_side(-Y, [-each for each in thresholds])
        high, high_cut = _upper_side(Y, thresholds)
        return cls((-low, high), (-low_cut, high_cut))

    def censored(self, Y: Tensor) -> Tensor:
        return Y.clamp(*self.stand_ins)

    def restored(self, predictions: Tensor) -> Tensor:
        low, high = self.cuts
        predictions = predictions.masked_fill(predictions < low, -math.inf)
        return predictions.masked_fill(predictions > high, math.inf)


def _upper_side(Y: Tensor, thresholds: Sequence[float]) -> tuple[float, float]:
    """Return the stand-in for plus infinity, and its cut."""
    if not Y.isposinf().any():
        return math.inf, math.inf
    finite = Y[Y.isfinite()].double()
    ends = [float(finite.min()), float(finite.max())] if len(finite) else []
    known = [*ends, *thresholds] or [0.0]
    top = max(known)
    span = top - min(known) or abs(top) or 1.0
    last = ends[-1] if ends else top - span
    # If outputs jump over a threshold to infinity, it then lies in the middle of the jump.
    stand_in = top + max(MARGIN * span, top - last)
    if len(finite) and (finite == finite.round()).all():  # They may be counts.
        stand_in = math.ceil(min(stand_in, 1e300))
    largest = torch.finfo(Y.dtype).max
    stand_in = max(min(stand_in, largest), last)
    return float(stand_in), last / 2 + stand_in / 2
