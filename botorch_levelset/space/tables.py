"""The rows that users tell a study: tensors, arrays, lists, dicts and data frames."""

import reprlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from botorch.exceptions import InputDataWarning
from torch import Tensor

from botorch_levelset._checks import check_device, check_finite, shape_of
from botorch_levelset.space.space import Space

SAME_POINT = 1e-2
"""A told point answers an asked one if no input differs by more than this share of its range."""


def points(space: Space, X: Any, name: str = "X") -> Tensor:
    """Check one point or several, and return them as ``n x d``."""
    X = _by_input(space, name, X).to(space.bounds)
    if space.dim == X.dim() == 1:
        X = X.unsqueeze(-1)
    if X.shape == (space.dim,):
        X = X.unsqueeze(0)
    if X.dim() != 2 or X.shape[-1] != space.dim:
        raise ValueError(
            f"{name} must have shape n x {space.dim}, one row for each run, but has shape "
            f"{shape_of(X)}."
        )
    check_finite(name, X)
    if (X[:, space.log] <= 0).any():
        raise ValueError(f"{name} must be positive in the inputs that have a log scale.")
    return X


def results(space: Space, X: Any, Y: Any, grad: Any) -> tuple[Tensor, Tensor, Tensor | None]:
    """Check runs with their outputs, which need not be finite and stay in float64."""
    if isinstance(Y, str) and _labels(X) is not None:
        if Y not in X:
            raise ValueError(f"Y names the column {Y!r}, but X has only {_labels(X)}.")
        X, Y = X.drop(columns=Y) if hasattr(X, "columns") else X, X[Y]
    if hasattr(X, "columns") and hasattr(Y, "iloc") and not X.index.equals(Y.index):
        raise ValueError("X and Y must have the same index, in the same order. Align them first.")
    X, Y = points(space, X), _tensor(space, "Y", Y)
    if Y.numel() != len(X) or Y.shape not in ((), (len(X),), (len(X), 1)):
        raise ValueError(
            f"Y must hold one output for each of the {len(X)} row(s) of X, but has shape "
            f"{shape_of(Y)}."
        )
    if grad is not None:
        grad = _by_input(space, "grad", grad)
        grad = grad.view(1, -1) if grad.dim() < 2 and len(X) == 1 else grad
        if grad.shape != X.shape:
            raise ValueError(
                f"grad must have shape {shape_of(X)} like X, but has {shape_of(grad)}."
            )
    outside = (space.to_unit(X) - 0.5).abs() > 0.5 + SAME_POINT
    if outside.any():
        name = space.names[int(outside.any(0).nonzero()[0])]
        warnings.warn(
            f"{int(outside.any(-1).sum())} run(s) are outside the bounds, of {name!r} for one, "
            f"and are kept. Check the units, and that the columns are {space.names}.",
            InputDataWarning,
            stacklevel=3,
        )
    return X, Y.reshape(-1, 1), grad


def answered(space: Space, asked: Tensor, told: Tensor) -> list[int | None]:
    """Return, for each told point, the index of the nearest asked one that is still unanswered."""
    asked, found = space.to_unit(asked), []
    for row in space.to_unit(told):
        gaps = (asked - row).abs().amax(-1)
        nearest = int(gaps.argmin()) if len(gaps) and gaps.min() <= SAME_POINT else None
        found.append(nearest)
        if nearest is not None:
            asked[nearest] = np.inf
    return found


def _labels(table: Any) -> list[Any] | None:
    """Return the names in a dict, a data frame or a series."""
    return list(table.keys()) if isinstance(table, Mapping) or hasattr(table, "iloc") else None


def _by_input(space: Space, name: str, table: Any) -> Tensor:
    """Match named columns to the inputs. Those without names are taken in order."""
    if isinstance(table, list) and table and all(isinstance(row, Mapping) for row in table):
        return _tensor(space, name, [_by_input(space, name, row) for row in table])
    labels = _labels(table)
    if labels is None:
        return _tensor(space, name, table)
    if space.dim == 1 and hasattr(table, "iloc") and getattr(table, "name", None) == space.names[0]:
        return _tensor(space, name, table)  # the only input's column
    if all(labels.count(each) == 1 for each in space.names):
        columns = _tensor(space, name, [table[each] for each in space.names])
        return columns.movedim(0, -1)
    if not isinstance(table, Mapping) and (not space.is_named or labels == list(range(space.dim))):
        return _tensor(space, name, table)
    raise ValueError(f"{name} must have each column of {list(space.names)} once, but has {labels}.")


def _tensor(space: Space, name: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        check_device(name, values, "the study", space.bounds.device)
        return values.detach().double()
    try:
        if isinstance(values, list | tuple):
            values = [row.tolist() if isinstance(row, Tensor) else row for row in values]
        return space.bounds.double().new_tensor(np.array(values, dtype=float, order="C"))
    except (TypeError, ValueError) as error:
        found = reprlib.repr(values)
        raise TypeError(f"{name} must be an array of numbers, but is {found}.") from error
