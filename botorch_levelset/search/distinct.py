"""Whether points differ from those that are taken."""

import torch
from torch import Tensor

from botorch_levelset.utils.tensors import exact_distances, in_chunks

SAME = 1e-6
"""Points are the same if they are this close in the unit cube, which allows for float32."""


def are_apart(U: Tensor, taken: Tensor) -> Tensor:
    """Return which points of the unit cube are none of those ``taken``."""
    if not len(taken) or not len(U):
        return U.new_ones(len(U), dtype=torch.bool)
    return in_chunks(lambda rows: exact_distances(rows, taken).amin(-1), U, len(taken)) > SAME


def are_new(U: Tensor, taken: Tensor) -> Tensor:
    """Return which are also none of the points before them. A climb can end many in one corner."""
    return are_apart(U, taken) & ~(exact_distances(U, U) <= SAME).tril(-1).any(-1)
