"""A file as rows of cells, and the ways in which a text can be cut into them."""

import csv
import io
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from botorch_levelset.utils.files import content_of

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
    is_whole_file: bool = True  # A workbook may have other sheets, formulas, comments or pictures.

    def rows(self) -> Iterator[tuple[int, list[Any]]]:
        """Yield the rows that hold anything, with the numbers that a spreadsheet shows."""
        cells = 0
        for number, row in enumerate(self.read(), 1):
            check_size(number, cells := cells + len(row))
            if row.count("") == len(row):
                continue
            row = [_trimmed(cell) for cell in row]
            if row.count("") < len(row):
                yield number, row


@dataclass(frozen=True)
class Unreadable:
    """A cell whose value is in doubt. It must pass neither for a number nor for an empty one."""

    cause: str

    def __repr__(self) -> str:
        return self.cause


class RowName(str):
    """A number in quotes that starts a line, as R writes it. R's header has no cell above it."""


def _trimmed(cell: Any) -> Any:
    """Strip a text, but keep a line break at its start: that may show a stray quote."""
    return (cell.rstrip() if cell[:1] in "\r\n" else cell.strip()) if type(cell) is str else cell


def text_grids(text: str) -> list[Grid]:
    check_size(max(text.count("\n"), text.count("\r")), 0)
    lines = io.StringIO(text.rstrip("\0\x1a"), newline="").readlines()
    return [Grid("", each, partial(_split, lines, each)) for each in SEPARATORS]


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


def _split(lines: list[str], separator: str) -> Rows:
    source = (line.strip() + "\n" for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    first = 0
    try:
        for row in reader:
            has_row_name = row and row[0].isdigit() and lines[first].startswith('"')
            yield [RowName(row[0]), *row[1:]] if has_row_name else row
            first = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"Line {first + 1} cannot be read: {error}. Is a quotation mark left open?"
        ) from None
