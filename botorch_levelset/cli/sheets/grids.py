"""The ways in which a file can be cut into cells: by a separator, or into a workbook's sheets."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from botorch_levelset.cli.files import content_of, decoded

LARGEST_FILE = 50_000_000
"""In bytes, and for a workbook also once it is unpacked."""
MOST_ROWS, MOST_CELLS = 1_100_000, 20_000_000
SEPARATORS = ";\t,| "
"""A sheet of one column fits any, and is then read by the first, which spares decimal commas."""

Rows = Iterator[list[Any]]


def check_size(rows: int, cells: int) -> None:
    if rows > MOST_ROWS or cells > MOST_CELLS:
        raise ValueError(
            f"It is past the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells. Split it."
        )


@dataclass(frozen=True)
class Grid:
    """An empty cell is an empty text. A workbook also has numbers, truths and dates."""

    name: str
    separator: str | None  # None for a workbook's sheet
    read: Callable[[], Rows]

    def rows(self) -> Iterator[tuple[int, list[Any]]]:
        """Yield the rows that hold anything, with the numbers that a spreadsheet shows."""
        cells = 0
        for number, row in enumerate(self.read(), 1):
            check_size(number, cells := cells + len(row))
            if row.count("") == len(row):
                continue
            row = [cell.strip() if isinstance(cell, str) else cell for cell in row]
            if row.count("") < len(row):
                yield number, row


@dataclass(frozen=True, repr=False)
class Uncomputed:
    """A formula whose value was never stored. It must not pass for an empty cell."""

    def __repr__(self) -> str:
        return "=..."

    def __str__(self) -> str:
        return "a formula with no stored value (open the workbook and save it)"


def grids_of(content: bytes, words: Iterable[str]) -> list[Grid]:
    if content.startswith(b"PK\x03\x04"):
        return _worksheets(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or a locked workbook. Save it as .xlsx or .csv.")
    text = decoded(content, words).replace("\0", "").rstrip("\x1a")
    check_size(max(text.count("\n"), text.count("\r")), 0)
    return [Grid("", each, partial(_split, text, each)) for each in SEPARATORS]


def sheet_content(path: Path) -> bytes:
    """Read a file, and refuse at once what is too large."""
    content = content_of(path, LARGEST_FILE)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # The reader unpacks no more than is declared here.
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, NotImplementedError):
        return content
    if size > LARGEST_FILE:
        raise ValueError(
            f"{path} unpacks to {size / 10**6:,.0f} MB, past the limit of "
            f"{LARGEST_FILE // 10**6} MB. Save the one sheet as .csv."
        )
    return content


def _split(text: str, separator: str) -> Rows:
    lines = io.StringIO(text, newline="")
    source = map(str.strip, lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be read: {error}. Is a quotation mark left open?"
        ) from None


def _worksheets(content: bytes) -> list[Grid]:
    from openpyxl import load_workbook  # It takes a tenth of a second.

    def books() -> Iterator[Any]:
        for are_values in (True, False):
            yield load_workbook(
                io.BytesIO(content), read_only=True, data_only=are_values, keep_links=False
            )

    values, formulas = _guarded(books())
    pairs = zip(values.worksheets, formulas.worksheets, strict=True)
    return [
        Grid(sheet.title, None, partial(_cells, sheet, typed))
        for sheet, typed in pairs
        if sheet.sheet_state == "visible"
    ]


def _cells(values: Any, formulas: Any) -> Rows:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state too few, and rows would be lost.
    for shown, typed in _guarded(zip(values.iter_rows(), formulas.iter_rows(), strict=True)):
        yield [*map(_value, shown, typed)]


def _value(shown: Any, typed: Any) -> Any:
    if shown.value is not None:
        return shown.value
    return Uncomputed() if typed.data_type == "f" and shown.data_type != "str" else ""


def _guarded(items: Iterator[Any]) -> Iterator[Any]:
    """A damaged workbook can raise anything, and a sound one warns of styles that we ignore."""
    while True:
        try:
            with warnings.catch_warnings(action="ignore"):
                item = next(items, None)
        except Exception as error:
            raise ValueError(
                f"It cannot be read as an .xlsx workbook ({type(error).__name__}). Save it again, "
                "as .xlsx or .csv."
            ) from None
        if item is None:
            return
        yield item
