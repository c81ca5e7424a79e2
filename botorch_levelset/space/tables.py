"""The rows that users give: tensors, arrays, lists, dicts and any data frame."""

import math
import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from botorch_levelset.space.space import Space
from botorch_levelset.utils.checks import check_device, check_finite, shape_of

Columns = dict[Any, Any]


def columns_of(table: Any) -> Columns | None:
    """Return a table's columns, or one row's values, by name. None if it has no names."""
    if isinstance(table, Tensor | np.ndarray) and not getattr(table.dtype, "names", None):
        return None
    if isinstance(table, Mapping):
        return dict(table)
    if isinstance(table, np.ndarray):
        return {name: table[name] for name in table.dtype.names or ()}
    if isinstance(table, list | tuple):
        if not table or not all(isinstance(row, Mapping) for row in table):
            return None
        names = dict.fromkeys(name for row in table for name in row)
        return {name: [row.get(name, MISSING) for row in table] for name in names}
    if hasattr(table, "iloc"):  # pandas allows a name twice, and a series may be one row.
        labels = list(table.keys())
        return {name: table[name] if labels.count(name) == 1 else TWICE for name in labels}
    frame = nw.from_native(table, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return frame.to_dict() if isinstance(frame, nw.DataFrame) else None


def is_from_a_frame(values: Any) -> bool:
    """Whether these are a data frame, one of its columns, or a dict of such columns."""
    if isinstance(values, Mapping):
        return any(map(is_from_a_frame, values.values()))
    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    return isinstance(wrapped, nw.Series | nw.DataFrame | nw.LazyFrame)


class _Cell:
    """A cell that holds no value."""

    def __init__(self, words: str) -> None:
        self.words = words

    def __repr__(self) -> str:
        return self.words


MASKED, MISSING, TWICE = _Cell("masked"), _Cell("missing"), _Cell("given twice")


def cells_of(values: Any) -> Any:
    """Return nested lists of plain values. Nothing becomes a number that was not one."""
    if isinstance(values, np.ma.MaskedArray):
        cells = values.data.astype(object)
        cells[np.ma.getmaskarray(values)] = MASKED
        return cells.tolist()
    if isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "mM":
        return np.asarray(values).astype(str).astype(object).tolist()  # Not a count of nanoseconds.
    if isinstance(values, Tensor | np.ndarray | np.generic):
        is_plain = isinstance(values, Tensor) or values.dtype.kind != "O"
        return values.tolist() if is_plain else cells_of(values.tolist())
    if isinstance(values, list | tuple | range):
        return [each if type(each) is float else cells_of(each) for each in values]
    if hasattr(values, "iloc"):
        return cells_of(values.astype(object).to_numpy())
    if type(values).__name__ == "NAType":  # pandas' own null
        return None
    if isinstance(values, str | int | float | None | Mapping):
        return values
    if hasattr(values, "to_pylist") and not hasattr(values, "columns"):  # an Arrow array
        return values.to_pylist()
    series = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(series, nw.Series):
        return series.to_list()
    if isinstance(series, nw.DataFrame):
        return [list(row) for row in series.rows()]
    return cells_of(np.asarray(values)) if hasattr(values, "__array__") else values


def points(space: Space, X: Any, name: str = "X") -> Tensor:
    """Check one point or several, and return them as ``n x d`` codes."""
    X = by_input(space, name, X, [each.encode for each in space.parameters]).to(space.bounds)
    if len(cells := (~X.isfinite()).nonzero()):
        row, j = cells[0].tolist()
        raise ValueError(
            f"{name} must be finite, but row {row} of column {space.names[j]!r} is {X[row, j]:g}."
        )
    check_admitted(space, X, name)
    return X


def check_admitted(space: Space, X: Tensor, name: str = "X") -> None:
    """Refuse ``... x d`` codes that the inputs' scales cannot take."""
    for j in space.where(lambda each: not each.is_linear):
        codes = X[..., j].flatten()
        if len(rows := (~space.parameters[j].admits(codes)).nonzero()):
            _refuse(space, name, int(rows[0]), j, codes[rows[0]].item())


def queries(space: Space, X: Any) -> Tensor:
    """Check points at which an answer is wanted. A tensor may have any batch shape."""
    if not isinstance(X, Tensor):
        X = points(space, X)
    if X.shape[-1:] == (space.dim,) and X.is_floating_point():
        check_finite("X", X)
        check_admitted(space, X)
        for j in space.fixed:  # No run may ever have had another value.
            codes = X[..., j].flatten()
            if len(rows := (~codes.isclose(space.bounds[0, j].to(X), 1e-6, 0)).nonzero()):
                _refuse(space, "X", int(rows[0]), j, codes[rows[0]].item(), fixed=True)
    return X


def by_input(
    space: Space, name: str, table: Any, encoders: Sequence[Callable[[Any], float]]
) -> Tensor:
    """Return ``n x d`` numbers. Named columns are matched to the inputs, and others go in order."""
    if isinstance(table, Tensor):
        check_device(name, table, "the study", space.bounds.device)
        return _shaped(space, name, table.detach().double())
    if type(table) is np.ndarray and table.dtype.kind in "fiub":
        return _shaped(space, name, space.bounds.double().new_tensor(table.astype(float, "C")))
    grid = _grid(name, _named_rows(space, name, table), table)
    index = torch.arange(grid.size, device=space.bounds.device).view(grid.shape)
    rows = grid.reshape(_shaped(space, name, index).shape).tolist()
    codes = []
    is_named = columns_of(table) is not None
    for i, row in enumerate(rows):
        for j, (encode, value) in enumerate(zip(encoders, row, strict=True)):
            has_labels = bool(space.parameters[j].labels)
            is_float = isinstance(value, float)
            is_null = value is None or (is_float and math.isnan(value))
            try:
                if has_labels and is_null:
                    codes.append(encode(None))
                else:  # A tensor's rows hold codes, also once they are lists.
                    codes.append(value if is_float and not is_named else encode(value))
            except (TypeError, ValueError, OverflowError):
                if has_labels or not is_null:
                    _refuse(space, name, i, j, value)
                codes.append(math.nan)
    return space.bounds.double().new_tensor(codes).view(-1, space.dim)


def _named_rows(space: Space, name: str, table: Any) -> Any:
    """Return the cells of a table with its columns in the order of the inputs."""
    is_column = space.dim == 1 and getattr(table, "name", None) == space.names[0]
    if is_column or (columns := columns_of(table)) is None:
        return cells_of(table)
    fixed = {space.names[j]: space.decoded(space.bounds[0].tolist())[j] for j in space.fixed}
    if all(columns.get(each, fixed.get(each, TWICE)) is not TWICE for each in space.names):
        given = {each: cells_of(columns[each]) for each in space.names if each in columns}
        grid = _grid(name, list(given.values()), table)
        rows = [dict(zip(given, row, strict=True)) for row in grid.reshape(len(given), -1).T]
        return [[row.get(each, fixed.get(each)) for each in space.names] for row in rows]
    is_frame = not isinstance(table, Mapping | list | tuple)
    if is_frame and (not space.is_named or list(columns) == list(range(space.dim))):
        return cells_of(table)
    if twice := [each for each in space.names if columns.get(each) is TWICE]:
        raise ValueError(f"{name} has the column {twice[0]!r} more than once. Rename or drop one.")
    raise ValueError(
        f"{name} must have each column of {list(space.names)} once, but has {list(columns)}."
    )


def _grid(name: str, cells: Any, given: Any) -> np.ndarray:
    try:
        grid = np.array(cells, dtype=object)
    except ValueError:
        grid = None
    if grid is None or any(isinstance(cell, list) for cell in grid.flat):
        raise TypeError(f"{name} must be an array of numbers, but is {reprlib.repr(given)}.")
    return grid


def _shaped(space: Space, name: str, X: Tensor) -> Tensor:
    if X.dim() == 1 and (space.dim == 1 or not len(X)):
        X = X.view(-1, space.dim)
    if X.shape == (space.dim,) or (space.dim == 1 and not X.dim()):
        X = X.view(1, -1)
    if X.dim() != 2 or X.shape[-1] != space.dim:
        raise ValueError(
            f"{name} must have shape n x {space.dim}, one row for each run, but has shape "
            f"{shape_of(X)}."
        )
    return X


class CellError(TypeError, ValueError):
    """A cell of a table holds the wrong kind of thing, or a value that is ruled out."""


def _refuse(space: Space, name: str, row: int, j: int, value: Any, fixed: bool = False) -> NoReturn:
    parameter = space.parameters[j]
    advice = ""
    if isinstance(value, float) and parameter.labels:
        advice = " In a tensor, its values are numbered from 0."
        advice = " Read the sheet with keep_default_na=False." if math.isnan(value) else advice
    raise CellError(
        f"In {name}, column {space.names[j]!r} must be {parameter.rule}, but row {row} is "
        f"{reprlib.repr(value)}.{advice}{' To ask about others, revise the bounds.' * fixed}"
    )
