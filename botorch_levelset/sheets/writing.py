"""Columns as a sheet in which no text can act as a formula, or drive a terminal."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from botorch_levelset.utils.text import printable


def content(columns: Mapping[str, Sequence[Any]], as_workbook: bool) -> bytes:
    table = [[*map(str, columns)], *zip(*columns.values(), strict=True)]
    rows = [[*map(_cell, row)] for row in table]
    return _workbook(rows) if as_workbook else _text(rows)


def _cell(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, int | float):
        return value
    return printable(value if isinstance(value, str) else json.dumps(value), keep="\n")


def _text(rows: list[list[Any]]) -> bytes:
    def guarded(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip()[:1] in {*"=+-@"}
        return f"'{cell}" if is_formula and cell != "-inf" else cell

    def line(row: list[Any]) -> str:
        # Where a spreadsheet splits at semicolons, only quotes keep a formula from starting there.
        is_risky = any(isinstance(cell, str) and ";" in cell for cell in row)
        quoting: Any = csv.QUOTE_NONNUMERIC if is_risky else csv.QUOTE_MINIMAL
        csv.writer(text := io.StringIO(), quoting=quoting, lineterminator="\n").writerow(
            map(guarded, row)
        )
        return text.getvalue()

    return "".join(map(line, rows)).encode()


def _workbook(rows: list[list[Any]]) -> bytes:
    from openpyxl import Workbook  # It takes a tenth of a second.
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("runs")
    sheet.freeze_panes = "A2"

    def typed(value: Any) -> Any:
        if isinstance(value, bool | None):
            return value
        # A number goes as its text, or its seventeenth digit would be dropped.
        cell = WriteOnlyCell(sheet, str(value))
        cell.data_type = "s" if isinstance(value, str) else "n"
        return cell

    for row in rows:
        sheet.append([*map(typed, row)])
    book.save(file := io.BytesIO())
    return file.getvalue()
