"""Roots of many rising functions at once."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from botorch_levelset.utils.recording import is_recording
from botorch_levelset.utils.tensors import in_chunks

Rising = Callable[[Tensor], Tensor]
"""Each entry of its result rises with the same entry of its argument."""

SECANT_STEPS = 4, 8
"""All functions get the first number of steps, and those that are left the second."""
TOLERANCE = 1e-10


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
    rising_at: Callable[[Tensor], Rising], low: Tensor, high: Tensor, guess: Tensor, width: int
) -> Tensor:
    """Return the zeros of ``N`` rising functions whose values have a size of about one.

    ``rising_at`` gives the functions of some rows, each of which takes ``width`` numbers of work.
    ``guess`` is ``N x 2``: a start, and one over the slope there. Secants settle the functions that
    are nearly straight. The others, such as steps, are then bisected.
    """
    state = torch.cat([torch.stack([low, high], -1), guess], -1)
    rows = torch.arange(len(low), device=low.device)
    if is_recording():
        return bisected(rising_at(rows), 0.0, low, high, steps=36)

    def by_secants(steps: int, rows: Tensor) -> Tensor:
        return _narrowed(rising_at(rows), state[rows], steps)

    for steps in SECANT_STEPS:
        state[rows] = in_chunks(partial(by_secants, steps), rows, width)
        if not len(rows := (state[:, 0] < state[:, 1]).nonzero()[:, 0]):
            return state[:, 0]

    def by_halves(rows: Tensor) -> Tensor:
        return bisected(rising_at(rows), 0.0, state[rows, 0], state[rows, 1])

    return state[:, 0].index_put((rows,), in_chunks(by_halves, rows, width))


def _narrowed(rising: Rising, state: Tensor, steps: int) -> Tensor:
    """Improve ``N x 4`` ends and guesses. The ends are equal where the zero has been found."""
    low, high, ahead, run = state.T.contiguous()
    x, value = ahead, torch.zeros_like(ahead)
    for step in range(steps):
        before, value_before = x, value
        x = ahead.where((low <= ahead) & (ahead <= high), (low + high) / 2)
        value = rising(x)
        low, high = x.where(value < TOLERANCE, low), x.where(value > -TOLERANCE, high)
        run = (x - before) / (value - value_before) if step else run
        ahead = x - value * run
    # A secant's error is about the product of the last two.
    is_found = ((value * value_before).abs() < TOLERANCE) & (low <= ahead) & (ahead <= high)
    return torch.stack([ahead.where(is_found, low), ahead.where(is_found, high), ahead, run], -1)
