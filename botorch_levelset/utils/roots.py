"""Roots of many rising functions at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_levelset.utils.tensors import in_chunks

Rising = Callable[[Tensor], Tensor]
"""Each entry of its result rises with the same entry of its argument."""

SECANT_STEPS = 7
TOLERANCE = 1e-11


def bisected(
    rising: Rising, level: Tensor | float, low: Tensor, high: Tensor, steps: int = 50
) -> Tensor:
    """Return where each entry of a rising function meets the level, between those ends."""
    for _ in range(steps):
        middle = (low + high) / 2
        is_below = rising(middle) < level
        low, high = middle.where(is_below, low), high.where(is_below, middle)
    return low


def roots_between(
    rising_at: Callable[[Tensor], Rising], low: Tensor, high: Tensor, width: int
) -> Tensor:
    """Return the zeros of ``N`` rising functions whose values have a size of about one.

    ``rising_at`` gives the functions of some rows, each of which takes ``width`` numbers of work.
    Secants settle those that are nearly straight. The others, such as steps, are then bisected.
    """

    def by_secants(rows: Tensor) -> Tensor:
        return _narrowed(rising_at(rows), low[rows], high[rows])

    def by_halves(rows: Tensor) -> Tensor:
        return bisected(rising_at(rows), 0.0, low[rows], high[rows])

    low, high = in_chunks(by_secants, torch.arange(len(low), device=low.device), width).T
    rest = (low < high).nonzero()[:, 0]
    return low.index_put((rest,), in_chunks(by_halves, rest, width)) if len(rest) else low


def _narrowed(rising: Rising, low: Tensor, high: Tensor) -> Tensor:
    """Return ``N x 2`` closer ends, which are equal where the zero has been found."""
    before, x = low, high
    value_before, value = rising(before), rising(x)
    high = low.where(value_before >= 0, high)
    for _ in range(SECANT_STEPS):
        ahead = x - value * ((x - before) / (value - value_before))
        ahead = ahead.where((low <= ahead) & (ahead <= high), (low + high) / 2)
        before, value_before = x, value
        x, value = ahead, rising(ahead)
        low = x.where(value < TOLERANCE, low)
        high = x.where(value > -TOLERANCE, high)
    return torch.stack([low, high], dim=-1)
