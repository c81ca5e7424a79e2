"""The sheets of an .xlsx workbook."""

import io
import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

from botorch_levelset.sheets.grids import Grid, Rows, Unreadable

SUMMARY = re.compile(r"=(SUM|AVERAGE|MEDIAN|MIN|MAX|STDEV[.\w]*)\(\$?([A-Z]+)\$?\d+:\$?\2\$?\d+\)")


def workbook_grids(content: bytes) -> list[Grid]:
    return [*_guarded(_worksheets(content))]


def _worksheets(content: bytes) -> Iterator[Grid]:
    from openpyxl.reader.excel import ExcelReader  # It takes a tenth of a second.

    values, formulas = (
        ExcelReader(io.BytesIO(content), read_only=True, data_only=each, keep_links=False)
        for each in (True, False)
    )
    values.read()
    formulas.read()
    parts = {sheet.name: link.target for sheet, link in values.parser.find_sheets()}
    has_more = len(parts) > 1 or re.search("comments|drawings", " ".join(values.valid_files))
    # A program that computes no formulas stores 0 for each, and asks the next reader to.
    settings = values.archive.read(values.parser.workbook_part_name)
    is_uncomputed = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    for shown, typed in zip(values.wb.worksheets, formulas.wb.worksheets, strict=True):
        if shown.sheet_state == "visible":
            xml = values.archive.read(parts[shown.title])
            merged = re.findall(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"', xml)
            read = partial(_cells, shown, typed, is_uncomputed, merged)
            yield Grid(shown.title, None, read, not has_more and not re.search(rb"[<:]f[ >]", xml))


def _cells(
    values: Any, formulas: Any, is_uncomputed: bool, merged: list[tuple[bytes, ...]]
) -> Rows:
    """Yield a sheet's rows. A text that is merged over several rows stands in each of them."""
    from openpyxl.utils import column_index_from_string

    def value(shown: Any, typed: Any) -> Any:
        is_void = shown.value is None and shown.data_type != "str"
        if typed.data_type == "f" and (is_void or (is_uncomputed and shown.value == 0)):
            return Unreadable("a formula that was never computed (recalculate the workbook)")
        summary = typed.data_type == "f" and SUMMARY.fullmatch(str(typed.value))
        if summary and summary[2] == typed.column_letter:
            return Unreadable("a summary of its own column")
        return "" if shown.value is None else shown.value

    starts: dict[int, dict[int, int]] = {}  # by first row: each column's last row
    for letters, first, last in merged:
        starts.setdefault(int(first), {})[column_index_from_string(letters.decode()) - 1] = int(
            last
        )
    spans: dict[int, tuple[int, Any]] = {}  # by column: the last row, and what stands there
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state too few, and rows would be lost.
    pairs = _guarded(zip(values.iter_rows(), formulas.iter_rows(), strict=True))
    for number, (shown, typed) in enumerate(pairs, 1):
        row = [*map(value, shown, typed)]
        spans = {k: span for k, span in spans.items() if span[0] >= number}
        for k, (_, cell) in spans.items() if row.count("") < len(row) else ():
            row += [""] * (k + 1 - len(row))
            row[k] = cell if isinstance(cell, str) else Unreadable("merged with the number above")
        spans |= {k: (last, row[k]) for k, last in starts.get(number, {}).items() if k < len(row)}
        yield row


def _guarded(items: Iterator[Any]) -> Iterator[Any]:
    """A damaged workbook can raise anything, and a sound one warns of styles that we ignore."""
    while True:
        try:
            with warnings.catch_warnings(action="ignore"):
                item = next(items, None)
        except Exception as error:
            raise ValueError(
                f"It cannot be read as an .xlsx workbook ({type(error).__name__}). It may be "
                "damaged, or of another kind such as .ods. Save it again, as .xlsx or .csv."
            ) from None
        if item is None:
            return
        yield item
