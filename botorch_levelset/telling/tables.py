"""The results that a user tells, read and checked row by row."""

import math
import reprlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from botorch.exceptions import InputDataWarning
from torch import Tensor

from botorch_levelset.campaign.campaign import Campaign
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.steps.base import REASONS
from botorch_levelset.space import Space, tables
from botorch_levelset.space.derived import columns_for, curves, ingredients
from botorch_levelset.space.rounding import reach_of
from botorch_levelset.space.tables import CellError, cells_of, columns_of
from botorch_levelset.storage.failure_values import has_result, screened
from botorch_levelset.storage.run import FAILED, FINISHED, PENDING, Estimate, Run, plain
from botorch_levelset.targets import OUTPUT
from botorch_levelset.telling import words
from botorch_levelset.telling.outputs import curve_of, is_list
from botorch_levelset.utils.checks import check_device, shape_of
from botorch_levelset.utils.numbers import printed_number
from botorch_levelset.utils.text import key_of

HISTORY = "id", "seed", "status", "reason"
"""The columns that a study adds to its tables."""


@dataclass(frozen=True)
class Sheet:
    """Rows as runs without ids. One whose result is an empty cell is still pending.

    Attributes:
        unclear: The rows whose results are NaN in a data frame, which reads an empty cell so.
    """

    X: Tensor
    runs: list[Run]
    unclear: frozenset[int]


def read(campaign: Campaign, X: Any, Y: Any, grad: Any, sem: Any) -> Sheet:
    settings = campaign.settings
    space = settings.space
    if (grad is None) == settings.gradients:
        raise ValueError(
            "The study was made with gradients=True, so pass the runs' grad too."
            if grad is None
            else "The study was made without gradients=True, so leave grad out."
        )
    for name, column in (("Y", Y), ("sem", sem)):
        have_indices = hasattr(X, "iloc") and X.ndim == 2 and hasattr(column, "iloc")
        if have_indices and not X.index.equals(column.index):
            raise ValueError(
                f"X and {name} must have the same index, in the same order. Align them first."
            )
        if isinstance(column, Tensor):
            check_device(name, column, "the study", space.bounds.device)
    wanted = settings.target.outputs
    columns = columns_of(X) or {}
    names = wanted
    series = str(getattr(Y, "name", None))
    unused = columns.keys() - space.names
    if series in wanted and len(wanted) > 1:
        Y = {series: Y}
    elif series not in wanted and OUTPUT not in wanted and {series, wanted[0]} <= unused:
        raise ValueError(f"The study is about {list(wanted)}, but Y is the column {series!r}.")
    if isinstance(Y, list | tuple) and Y and all(isinstance(k, str) and k in columns for k in Y):
        Y = {name: columns[name] for name in Y}
    elif isinstance(Y, str) and Y in columns:
        # A study of an unnamed output learns the name, in case the target comes to be another.
        is_own = wanted == (OUTPUT,) or len(wanted) > 1 or Y in ingredients(wanted)
        names = (Y,) if is_own else wanted
        if names != (Y,) and wanted[0] in unused:
            raise ValueError(f"The study is about {wanted[0]!r}, but Y names the column {Y!r}.")
    table = X
    X, Y, sem, ids, title = _split(space, X, Y, sem)
    campaign.check_size(X := tables.points(space, X))
    if Y is table and columns:  # One table has both.
        Y = {name: each for name, each in columns.items() if name not in (*space.names, *HISTORY)}
        words = (each for each in tables.cells_of(Y.get("chosen_by", [])) if isinstance(each, str))
        if {*words} <= {"", *REASONS}:  # Otherwise it is a column of the user's own.
            Y.pop("chosen_by", None)
    cells = _by_output("Y", Y, len(X), names)
    lists = {k: cells.pop(k) for k in curves(wanted) if any(map(is_list, cells.get(k, ())))}
    for name, column in lists.items():
        lists[name] = [curve_of(name, each) if is_list(each) else None for each in column]
    given = [name for name in names if name in cells]
    parts = [name for name in ingredients(names) if name in cells and name not in given]
    main = given + parts or [*cells][: not lists]
    rows = [*zip(*(cells[name] for name in main), strict=True)]
    cells |= {name: _without_words(campaign, name, title, cells[name]) for name in main}
    outputs = _outputs(cells, sem, len(X), title, main)
    for i, row in enumerate(outputs):
        if own := {name: column[i] for name, column in lists.items() if column[i] is not None}:
            outputs[i] = (row or {}) | own
    unclear = {i for i, row in enumerate(rows) if all(map(_is_null, row)) and not lists}
    unclear = unclear if tables.is_from_a_frame(Y) else set()
    others = {name: each for name, each in columns.items() if each is not Y}
    for i, status in enumerate(_statuses(settings, others, outputs, main)):
        if status == PENDING:
            outputs[i] = None
        elif status == FAILED:
            outputs[i] = outputs[i] or dict.fromkeys(names, Estimate(math.nan, None))
        if status != FINISHED:
            unclear.discard(i)
    slopes = [None] * len(X) if grad is None else _gradients(space, grad, X).tolist()
    labels = [None] * len(X) if ids is None else map(_label, _column("id", ids, len(X)))
    has_seeds = "seed" in unused and "seed" not in names
    seeds = map(_seed, _column("seed", columns["seed"], len(X))) if has_seeds else [None] * len(X)
    runs = []
    for x, named, slope, label, seed in zip(
        X.tolist(), outputs, slopes, labels, seeds, strict=True
    ):
        run = Run(None, PENDING, space.decoded(x), seed=seed, label=label)
        run = run if named is None else run.finished(named, wanted, slope)
        run.check_has_any(wanted)
        runs.append(screened(run, wanted, settings.failure_values))
    _warn_of_strays(space, X)
    return Sheet(X, runs, frozenset(unclear))


def named_outputs(space: Space, X: Any, Y: Any) -> list[str]:
    """Return the names of the columns of numbers that are told as outputs, and nothing else."""
    columns = columns_of(X) or {}
    if isinstance(Y, list | tuple) and all(isinstance(k, str) and k in columns for k in Y):
        return [*Y]
    given = {} if Y is X or isinstance(Y, str) else columns_of(Y) or {}
    cells = {name: np.ravel(np.array(cells_of(each), object)) for name, each in given.items()}
    count = len(tables.points(space, X)) if len(cells) > 1 else 0
    return [
        name
        for name, column in cells.items()
        if isinstance(name, str) and name not in (*space.names, *HISTORY) and len(column) == count
        if any(isinstance(each, Real | Estimate) for each in column)
    ]


def _statuses(
    settings: Settings,
    columns: tables.Columns,
    outputs: list[dict[str, Any] | None],
    main: list[str],
) -> list[str]:
    """Return what a table's column ``status`` says of each row. Refuse a crashed run's result."""
    taken = *settings.space.names, *settings.target.outputs, *main
    key = "status"
    while key in taken:
        key += "_"
    unused = {k: cells_of(each) for k, each in columns.items() if k not in taken}
    unused = {
        k: each
        for k, each in unused.items()
        if isinstance(each, list) and len(each) == len(outputs)
    }
    found = next((title for title in unused if str(title).lower() == key), None)
    said = [None] * len(outputs) if found is None else unused.pop(found)
    crashes = {title: words.crashes_in(title, cells) for title, cells in unused.items()}
    statuses = []
    for i, (row, cell) in enumerate(zip(outputs, said, strict=True)):
        values = (row[name].value for name in map(str, main) if row and name in row)
        is_filled = has_result(values, settings.failure_values)
        word = "" if _is_null(cell) or cell is tables.MISSING else key_of(str(cell))
        try:
            statuses.append(words.status_of(word, is_filled, is_our_table="seed" in columns))
        except ValueError as error:
            raise CellError(f"Row {i} has the status {reprlib.repr(cell)}, but {error}.") from None
        for title in crashes if is_filled and not ("seed" in columns and word) else ():
            if crashes[title][i]:
                raise CellError(
                    f"Row {i} has {title} = {unused[title][i]!r}, but {words.CRASH_RULE}."
                )
    return statuses


def _is_null(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _split(space: Space, X: Any, Y: Any, sem: Any) -> tuple[Any, Any, Any, Any, str]:
    """Take the columns of results, standard errors and ids out of a table."""
    is_column = space.dim == 1 and getattr(X, "name", None) == space.names[0]
    if is_column or (columns := columns_of(X)) is None:
        return X, Y, sem, None, "Y"
    title = f"Y (column {Y!r})" if isinstance(Y, str) else "Y"
    named = []
    for name, given in (("Y", Y), ("sem", sem)):
        if isinstance(given, str) and given not in columns and (name == "sem" or given.strip()):
            raise ValueError(f"{name} names the column {given!r}, but X has only {list(columns)}.")
        if isinstance(given, str) and columns.get(given) is tables.TWICE:
            raise ValueError(f"X has the column {given!r} more than once. Rename or drop one.")
        named += [given] if isinstance(given, str) and given in columns else []
    Y, sem = (columns.get(each, each) if isinstance(each, str) else each for each in (Y, sem))
    if not space.is_named and not isinstance(X, Mapping | list) and space.names[0] not in columns:
        rest = [cells_of(each) for name, each in columns.items() if name not in named]
        return (list(zip(*rest, strict=True)) if named else X), Y, sem, None, title
    key = "id"
    while key in space.names:
        key += "_"
    return X, Y, sem, None if key in named else columns.get(key), title


def _column(name: str, values: Any, count: int, may_have_lists: bool = False) -> list[Any]:
    cells = cells_of(values)
    rows = cells if isinstance(cells, list) else [cells]
    is_flat = all(isinstance(each, Real) for each in rows)
    rows = [rows] if may_have_lists and count == 1 < len(rows) and is_flat else rows
    if not (may_have_lists and any(isinstance(row, list) and len(row) != 1 for row in rows)):
        rows = [row[0] if isinstance(row, list) and len(row) == 1 else row for row in rows]
    if len(rows) != count or (not may_have_lists and any(isinstance(k, list) for k in rows)):
        width = f" x {len(rows[0])}" if rows and isinstance(rows[0], list) else ""
        raise ValueError(
            f"{name} must hold one output for each of the {count} row(s) of X, but has shape "
            f"{shape_of(values) if isinstance(values, Tensor) else f'{len(rows)}{width}'}."
        )
    return rows


def _by_output(name: str, values: Any, count: int, wanted: Sequence[str]) -> dict[Any, list[Any]]:
    """Return columns by name. Those that have none are the wanted outputs, in order."""
    is_table = isinstance(values, Mapping | list | tuple) or len(wanted) > 1
    is_table = is_table or len(getattr(values, "columns", ())) > 1
    columns = columns_of(values) if is_table else None
    lists = curves(wanted)
    if not columns and len(wanted) > 1:
        rows = cells if isinstance(cells := cells_of(values), list) else [cells]
        rows = [rows] if count == 1 and len(rows) == len(wanted) else rows
        rows = [[row] * len(wanted) if row is None or row != row else row for row in rows]
        if not all(isinstance(row, list) and len(row) == len(wanted) for row in rows):
            raise ValueError(
                f"{name} must have the columns {list(wanted)}, by name or in that order, but is "
                f"{reprlib.repr(cells)}."
            )
        columns = {key: [row[k] for row in rows] for k, key in enumerate(wanted)}
    if not columns:  # A lone column is what the simulator returns, before any formula.
        lone, *others = columns_for(wanted)
        columns = {wanted[0] if others else lone: values}
    return {
        key: _column(
            name,
            each,
            count,
            may_have_lists=key in lists or key not in (*wanted, *ingredients(wanted)),
        )
        for key, each in columns.items()
    }


def _outputs(
    cells: dict[Any, list[Any]], sem: Any, count: int, title: str, main: Sequence[str]
) -> list[dict[str, Any] | None]:
    """Return each row's values by name, or None if the cells of all the main ones are empty."""
    if _is_scalar(sem) and len(main) > 1:
        raise ValueError(
            f"Outputs have different units, so sem must be a dict with some of {main}."
        )
    sem = {main[0]: sem} if _is_scalar(sem) else sem
    if isinstance(sem, Mapping):
        sem = {name: [each] * count if _is_scalar(each) else each for name, each in sem.items()}
    errors = {} if sem is None else _by_output("sem", sem, count, main)
    if unknown := errors.keys() - cells.keys():
        raise ValueError(f"sem has the column {unknown.pop()!r}, but Y has only {list(cells)}.")
    rows: list[dict[str, Any] | None] = []
    for i in range(count):
        row = {}
        for name, column in cells.items():
            if _is_blank(column[i]) or column[i] is tables.MISSING:
                continue
            error = errors[name][i] if name in errors else None
            where = title if len(cells) == 1 else f"Y (column {name!r})"
            try:
                row[str(name)] = _estimate(where, i, column[i], error)
            except CellError:
                if name in main:
                    raise
                row[str(name)] = plain(column[i])
        rows.append(row if any(str(name) in row for name in main) else None)
    return rows


def _without_words(campaign: Campaign, name: str, title: str, column: list[Any]) -> list[Any]:
    """Put numbers in place of labels such as ``"pass"``, and NaN in place of ``"failed"``."""
    texts = {i: key_of(cell) for i, cell in enumerate(column) if isinstance(cell, str)}
    if not texts:
        return column
    values = [printed_number(texts[i]) if i in texts else c for i, c in enumerate(column)]
    target = campaign.settings.target
    known = {*texts.values()}
    k = target.outputs.index(name) if name in target.outputs else 0
    are_labels = words.are_labels(
        target.thresholds_of(target.outputs[k]), campaign.results.Y[:, k].tolist()
    )
    are_labels = False if words.are_real(values) else are_labels
    for i, text in texts.items():
        try:
            value = words.result_of(text, known, are_labels) if values[i] is None else values[i]
        except ValueError as error:
            raise CellError(f"In {title}, row {i} is {column[i]!r}, but {error}.") from None
        values[i] = column[i] if value is None else value
    return values


def _is_scalar(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _estimate(title: str, row: int, value: Any, sem: Any) -> Estimate:
    if isinstance(value, Estimate):
        if sem is not None:
            raise ValueError(f"Row {row} of {title} is an Estimate, so leave sem out.")
        return value
    try:
        number = math.nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        raise CellError(
            f"{title} must be an array of numbers, but row {row} is {reprlib.repr(value)}. Use a "
            "decimal point, 'pass' and 'fail' or 1 and 0 for labels, 'failed' for a run with no "
            "result, and an empty text for a result that has yet to come."
        ) from None
    try:
        return Estimate(number, None if _is_blank(sem) else sem)
    except (TypeError, ValueError, OverflowError):
        raise CellError(
            f"sem must hold numbers of at least zero, but row {row} is {reprlib.repr(sem)}."
        ) from None


def _gradients(space: Space, grad: Any, X: Tensor) -> Tensor:
    shape = f"grad must have shape {shape_of(X)} like X"
    try:
        grad = tables.by_input(space, "grad", grad, [float] * space.dim)
    except ValueError as error:
        raise ValueError(f"{shape}. {error}") from None
    if grad.shape != X.shape:
        raise ValueError(f"{shape}, but has {shape_of(grad)}.")
    return grad


def _label(cell: Any) -> str | None:
    """Return a row's id as text, also if a sheet gives 3 back as 3.0."""
    if cell is None or cell is tables.MISSING or cell != cell or _is_blank(cell):
        return None
    text = str(cell).strip().encode(errors="backslashreplace").decode()
    return text.removesuffix(".0") if text.removesuffix(".0").isdigit() else text


def _seed(cell: Any) -> int | None:
    """Return a row's seed, which may differ from the one that the run was given."""
    text = _label(cell) or ""
    return int(text) if text.isdecimal() and int(text) < 2**32 else None


def _warn_of_strays(space: Space, X: Tensor) -> None:
    U = space.to_unit(X)
    lower, upper = space.to_unit(space.bounds)
    outside = (lower - U).maximum(U - upper)
    outside = outside > reach_of(space, X) if (outside > 0).any() else outside > 0
    between = ~space.rounded(X).isclose(X, rtol=1e-6, atol=0) & ~outside
    between[:, space.fixed] = False
    for strays, finding in (
        (outside, "outside the bounds"),
        (between, "between the allowed values"),
    ):
        if strays.any():
            row, j = strays.nonzero()[0].tolist()
            warnings.warn(
                f"{int(strays.any(-1).sum())} run(s) are {finding}, of {space.names[j]!r} for one "
                f"(row {row} has {X[row, j]:g}), and are kept. Check the units, and that the "
                f"columns are {space.names}.",
                InputDataWarning,
                stacklevel=4,
            )
