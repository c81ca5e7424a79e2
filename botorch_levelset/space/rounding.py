"""Points that have been through a sheet or a keyboard, and have lost digits."""

import math
from decimal import Decimal

import torch
from torch import Tensor

from botorch_levelset.space.space import Space

NEAR = 0.01
"""A point this near to an asked one answers it, however many digits it has."""
COARSEST = 0.05
"""No rounding is taken to move an input by more than this share of its range."""


def rounding_of(space: Space, X: Tensor) -> Tensor:
    """Return how far each entry may be from the one that it was rounded from, in the unit cube."""
    digits = 15 if X.dtype == torch.float64 else 7
    halves = [[_half_unit(Decimal(f"{x:.{digits}g}")) for x in row] for row in X.tolist()]
    X, half = X.double(), X.double().new_tensor(halves).view(X.shape)
    U = space.to_unit(X)
    reach = (space.to_unit(X + half) - U).maximum(U - space.to_unit(X - half))
    return (1.001 * reach).clamp_max(COARSEST).masked_fill(_is_typed_exactly(space, X), 0) + 1e-9


def _half_unit(number: Decimal) -> float:
    """A round number such as 0.5 or 300 is taken to have had two digits."""
    shown = int(number.normalize().as_tuple().exponent)
    return 10.0 ** min(shown, max(number.adjusted() - 1, -3) if number else -3) / 2


def paired(asked: Tensor, told: Tensor, reach: Tensor) -> list[int | None]:
    """Return, for each told point, the nearest asked one within its reach. None is used twice.

    Points are in the unit cube. Those that were told exactly have the first choice.
    """
    found: list[int | None] = [None] * len(told)
    asked = asked.double().clone()
    free = dict[tuple[float, ...], list[int]]()
    for index, row in enumerate(asked.tolist()):
        free.setdefault(tuple(row), []).append(index)
    for i, row in enumerate(told.tolist()):
        if same := free.get(tuple(row)):
            found[i] = same.pop(0)
    asked[[index for index in found if index is not None]] = torch.inf
    for i in [i for i, index in enumerate(found) if index is None and len(asked)]:
        gap, nearest = ((asked - told[i]).abs() / reach[i]).amax(-1).min(0)
        if gap <= 1:
            found[i] = int(nearest)
            asked[nearest] = torch.inf
    return found


def reach_of(space: Space, X: Tensor) -> Tensor:
    """Return how far an asked point may be from each told one, and still be what it answers."""
    return rounding_of(space, X).maximum(NEAR * ~_is_typed_exactly(space, X))


def _is_typed_exactly(space: Space, like: Tensor) -> Tensor:
    """Whole values are, unless there are so many that digits get lost."""
    counts = [(each.count or math.inf) if each.is_ordered else 2 for each in space.parameters]
    is_few = like.new_tensor(counts) <= 50
    return is_few.index_fill(0, like.new_tensor(space.fixed).long(), False)
