"""A finite table of the points that may be run."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.search.distinct import SAME, are_apart
from botorch_levelset.space import tables
from botorch_levelset.space.space import Space
from botorch_levelset.utils.tensors import stacked

LATTICE = 4096
"""A space of integers with at most this many points is searched as a table."""

Score = Callable[[Tensor], Tensor]
"""Maps ``n x d`` points to ``n`` values."""


class CandidatesExhaustedError(RuntimeError):
    """Every candidate has been run, and the outputs show no noise that a repeat could average."""

    def __init__(self, shortage: str = "All candidates have been run or chosen") -> None:
        super().__init__(
            f"{shortage}, and no result shows noise that a repeat would average out. Ask for "
            "fewer, read the answer, or start a study with more candidates."
        )


def checked_candidates(space: Space, table: Any) -> Tensor | None:
    """Return the distinct rows of the user's table, or of a small lattice."""
    if table is None:
        X = space.lattice(LATTICE)
        X = None if X is None else X[space.allows(X)]
        return X if X is not None and len(X) else None
    X = tables.points(space, table, "candidates")
    slack = SAME * space.bounds.diff(dim=0)
    outside = (space.bounds[0] - slack > X) | (space.bounds[1] + slack < X)
    # A step of 0.1 may have been added up in another way.
    is_whole = (space.rounded(X) - X).abs() <= 4 * torch.finfo(X.dtype).eps * X.abs()
    X = space.rounded(X)
    outside = (outside | ~is_whole).any(-1) | ~space.allows(X)
    if not len(X):
        raise ValueError("candidates must hold at least one point.")
    if outside.any():
        raise ValueError(
            f"candidates must hold points that may be run, but {int(outside.sum())} of its "
            f"{len(X)} rows are outside the bounds or the constraints, or not whole where they "
            "must be. Remove them, or check the order of the columns."
        )
    return X[Replicates.find(X).first_row]


class CandidateTable:
    """Points among which the best is sought, perhaps several times.

    If the score only ``shrinks`` between searches, a point's last one is a ceiling. Then only those
    with a ceiling above the best so far need scoring again (Minoux's lazy greedy rule).
    """

    def __init__(self, X: Tensor, shrinks: bool = False) -> None:
        self.X = X
        self._shrinks = shrinks
        self._ceilings = torch.full_like(X[:, 0], torch.inf, dtype=torch.float64)

    @torch.no_grad()
    def highest(self, score: Score) -> tuple[Tensor, Tensor]:
        """Return the best point, as a row, and its score."""
        if not self._shrinks:
            height, row = stacked([score(X).double() for X in self.X.split(512)]).max(0)
            return self.X[row, None], height
        heights = torch.full_like(self._ceilings, -torch.inf)
        order = self._ceilings.argsort(descending=True, stable=True)
        for rows in order.split(64):
            if self._ceilings[rows[0]] < heights.max():
                break
            heights[rows] = self._ceilings[rows] = score(self.X[rows]).double()
        height, row = heights.max(0)
        return self.X[row, None], height


def unused(space: Space, X: Tensor, taken: Tensor) -> Tensor:
    """Return the rows of ``X`` that are not among those ``taken``."""
    return X[are_apart(space.to_unit(X), space.to_unit(taken))]


def nearest(space: Space, X: Tensor, wanted: Tensor) -> Tensor:
    """Return a different row of ``X`` for each point, as near to it as is still possible."""
    free = torch.ones_like(X[:, 0], dtype=torch.bool)
    rows = []
    for point in wanted[: len(X)].split(1):
        rows.append(space.distances(point, X)[0].where(free, torch.inf).argmin())
        free[rows[-1]] = False
    return X[torch.stack(rows)]
