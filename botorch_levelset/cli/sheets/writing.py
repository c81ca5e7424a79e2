"""Columns as a sheet in which no text can act as a formula, or drive a terminal."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

from botorch_levelset._text import printable


def write(columns: Mapping[str, Sequence[Any]], file: BinaryIO, as_workbook: bool) -> None:
    table = [[*map(str, columns)], *zip(*columns.values(), strict=True)]
    rows = [[*map(_cell, row)] for row in table]
    (_write_workbook if as_workbook else _write_text)(rows, file)


def _cell(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, int | float):
        return value
    return printable(value if isinstance(value, str) else json.dumps(value), keep="\n")


def _write_text(rows: list[list[Any]], file: BinaryIO) -> None:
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

    file.writelines(line(row).encode() for row in rows)


def _write_workbook(rows: list[list[Any]], file: BinaryIO) -> None:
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
    book.save(file)
