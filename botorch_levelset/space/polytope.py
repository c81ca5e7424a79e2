"""Points that keep linear constraints, made one input at a time.

Fourier and Motzkin's elimination tells which values of an input still leave room for the later
ones. So a point is made without any trial and error, however little of the box is feasible.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from botorch_levelset.space.constraints import Linear
from botorch_levelset.space.parameters import Parameter

MAX_COLUMNS = 200
MAX_ROWS = 256
"""Elimination can square the number of rows. Only so many are carried on, the tightest, and the
points that the others would have prevented are rejected."""

Choose = Callable[[int, Tensor, Tensor], Tensor]
"""Given a column and the limits that the earlier ones leave it, returns its values."""


class NoRoomError(ValueError):
    """No point keeps all the constraints."""


@dataclass(frozen=True)
class Polytope:
    """Rows are ``[a, b]`` for ``a . x <= b``, over ``columns`` alone and in their order.

    Attributes:
        columns: First those that are chosen, and then those that equalities determine.
        limits: For each chosen column, the rows in which it is the last.
        solved: For each determined column, the row with ``x = b - a . x``.
        extent: The least and the greatest feasible value of each of ``columns``.
    """

    columns: list[int]
    limits: list[Tensor]
    solved: Tensor
    extent: Tensor

    @classmethod
    def of(cls, rows: Sequence[Linear], parameters: Sequence[Parameter], like: Tensor) -> Self:
        table = np.array([[*row.coefficients, row.limit] for row in rows])
        involved = np.flatnonzero(table[:, :-1].any(0)).tolist()
        if len(involved) > MAX_COLUMNS:
            raise ValueError(
                f"Linear constraints can involve at most {MAX_COLUMNS} inputs, but these have "
                f"{len(involved)}."
            )
        # Whole values go first, as real ones can then make up for any of them.
        involved.sort(key=lambda j: (parameters[j].count is None, parameters[j].is_linear))
        table = table[:, [*involved, -1]]
        kinds = [parameters[j] for j in involved]
        box = np.array([each.limits for each in kinds]).reshape(-1, 2).T
        is_equality = np.array([row.is_equality for row in rows])
        extent = _extent(table, is_equality, box)
        is_real = (strides := np.array([*map(_stride, kinds)])) == 0
        pivots, solved = _solved(table[is_equality], strides, box)

        ends = [_ends_of(j, box) for j in pivots]
        table = np.vstack([table[~is_equality], *ends])
        has_real = ((table - table[:, pivots] @ solved)[:, :-1] != 0) @ is_real
        # Real points stay inside by more than rounding, and whole ones may lie right on a face.
        rounding = max(0.6 * torch.finfo(like.dtype).eps, 2e-15)
        table = table + np.where(has_real[:, None], rounding * _sizes(table, box), 0)
        table[:, -1] += 1e-12 * ~has_real * (np.abs(table) @ np.append(np.abs(extent).max(0), 1))
        table = table - table[:, pivots] @ solved

        chosen = [j for j in range(len(involved)) if j not in pivots]
        limits: list[np.ndarray] = []
        for j in reversed(chosen):
            limits.insert(0, table[table[:, j] != 0])
            table = _without(j, table, box)
        solved[range(len(pivots)), pivots] = 0
        order = [*chosen, *pivots]
        new = like.double().new_tensor
        return cls(
            [involved[j] for j in order],
            [new(each[:, [*order, -1]]) for each in limits],
            new(solved[:, [*order, -1]]),
            new(extent[:, order]),
        )

    @property
    def determined(self) -> list[int]:
        return self.columns[len(self.limits) :]

    def walk(self, X: Tensor, choose: Choose) -> Tensor:
        """Return ``N x d`` points with the chosen columns chosen in turn, and the rest solved."""
        made = X[:, :0]
        for j, (column, rows) in enumerate(zip(self.columns, self.limits, strict=False)):
            ends = (rows[:, -1] - made @ rows[:, :j].T) / rows[:, j]
            none = torch.full_like(X[:, :1], torch.inf)
            lower = torch.cat([-none, ends.where(rows[:, j] < 0, -none)], -1).amax(-1)
            upper = torch.cat([none, ends.where(rows[:, j] > 0, none)], -1).amin(-1)
            made = torch.cat([made, choose(column, lower, upper).unsqueeze(-1)], -1)
        rest = self.solved[:, -1] - made @ self.solved[:, : len(self.limits)].T
        return X.index_copy(-1, X.new_tensor(self.columns).long(), torch.cat([made, rest], -1))


def _sizes(table: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return rows for which ``a . x - b`` bounds the sum of the sizes of each row's terms. It is
    exact for columns of one sign, whose small values a margin for the largest would cut off."""
    sign = (box[0] >= 0) * 1.0 - (box[1] <= 0)
    sizes = np.abs(table)
    rest = sizes @ np.append(np.abs(box).max(0) * (sign == 0), 1)
    return np.column_stack([sizes[:, :-1] * sign, -rest])


def _stride(parameter: Parameter) -> float:
    """Return the mean gap between values. A category's are no steps, so it comes last."""
    lower, upper = parameter.limits
    gap = (upper - lower) / max(parameter.count - 1, 1) if parameter.count else 0.0
    return gap if parameter.is_ordered else 1e30 * gap + 1


def _ends_of(j: int, box: np.ndarray) -> np.ndarray:
    """Return the two rows that hold a column within its bounds."""
    rows = np.zeros((2, box.shape[1] + 1))
    rows[:, j], rows[:, -1] = (-1, 1), (-box[0, j], box[1, j])
    return rows


def _extent(table: np.ndarray, is_equality: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Solve two linear programs for each column, in the unit cube, where tolerances make sense."""
    if not box.size:
        return box
    width = box[1] - box[0]
    A = table[:, :-1] * width
    b = table[:, -1] - table[:, :-1] @ box[0]
    has_terms = A.any(1)  # A row without any is a plain fact, which the sampler will check.
    norm = np.abs(A).max(1) + ~has_terms
    A = A / norm[:, None]
    b = (b / norm).clip(-1e15, 1e15)
    below = has_terms & ~is_equality
    equal = has_terms & is_equality
    ends = np.array([np.zeros_like(width), np.ones_like(width)])
    for j, direction in enumerate(np.eye(len(width))):
        for side, sign in enumerate((1, -1)):
            found = linprog(sign * direction, A[below], b[below], A[equal], b[equal], (0, 1))
            if found.status == 2:
                raise NoRoomError
            ends[side, j] = found.x[j] if found.success else side
    return box[0] + width * ends


def _solved(rows: np.ndarray, strides: np.ndarray, box: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Reduce equalities by Gauss and Jordan, so that each determines a column, real if it can."""
    rows = rows.copy()
    width = box[1] - box[0]
    pivots = []
    kept = []
    floor = 1e-10 * np.abs(rows[:, :-1] * width).max(1, initial=0)
    for i, row in enumerate(rows):
        reach = np.abs(row[:-1]) * width
        row[:-1][reach <= floor[i]] = 0
        if not row[:-1].any():
            continue  # It follows from the others.
        real = np.flatnonzero((row[:-1] != 0) & (strides == 0))
        if len(real):  # The widest takes up the most, and the last has the plainest scale.
            j = real[reach[real] >= reach[real].max() / 2][-1]
        else:  # The finest steps can most often make up for the others.
            j = np.where(row[:-1] != 0, np.abs(row[:-1]) * strides, np.inf).argmin()
        row /= row[j]
        rows -= np.outer(rows[:, j] * (np.arange(len(rows)) != i), row)
        pivots.append(int(j))
        kept.append(i)
    return pivots, rows[kept]


def _without(j: int, table: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return the rows that the other columns must keep for this one to have a value left."""
    table = np.vstack([table, _ends_of(j, box)])
    upper, lower = (
        table[side] / np.abs(table[side, j, None]) for side in (table[:, j] > 0, table[:, j] < 0)
    )
    pairs = upper[:, None] + lower
    pairs[np.abs(pairs) < 1e-15 * np.abs(upper[:, None])] = 0
    pairs = pairs.reshape(-1, table.shape[1])
    terms = pairs[:, None, :-1] * box
    least, most = terms.min(1).sum(1), terms.max(1).sum(1)
    cuts = (most > pairs[:, -1]) & (most > least)
    pairs = pairs[cuts] / (most - least)[cuts, None]
    left = pairs[:, -1] - (least[cuts] / (most - least)[cuts])  # the share that the row leaves
    distinct = {row.tobytes(): i for i, row in enumerate(pairs.round(14) + 0)}
    tightest = sorted(distinct.values(), key=left.__getitem__)[:MAX_ROWS]
    return np.vstack([table[table[:, j] == 0], pairs[tightest]])
