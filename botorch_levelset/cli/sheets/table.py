"""The table within a grid: its header, its rows, and the value of each cell."""

import math
import re
import reprlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, NoReturn, Self

from botorch_levelset.cli.files import key_of
from botorch_levelset.cli.sheets import numbers, remarks
from botorch_levelset.cli.sheets.grids import Grid, check_size

ABOVE_HEADER = 200
"""The most rows that a title and notes may take."""
NO_VALUE = {"", "na", "n/a", "#n/a", "null", "none", "-", "\u2013", "\u2014", "pending"}
WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0, "failed": math.nan} | {
    sign + word: float(sign + word)
    for sign in ("", "+", "-")
    for word in ("nan", "inf", "infinity")
}
"""What a result may be instead of a number."""
UNIT = re.compile(r"\s*[(\[](?!(sd|se|sem|std|var|err|error|ci)\b)[^()\[\]]*[)\]]$", re.IGNORECASE)


def letters(column: int) -> str:
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _places(header: Sequence[Any], names: Collection[str]) -> dict[str, list[int]]:
    """Return the columns that have each name: exactly, or in another case, or before a unit."""
    places: dict[str, list[int]] = {}
    left = {k: str(cell) for k, cell in enumerate(header) if cell != ""}
    for level in range(3):
        keys = {k: UNIT.sub("", text[:300]) if level == 2 else text for k, text in left.items()}
        keys = {k: key_of(text) for k, text in keys.items()} if level else keys
        for name in (name for name in names if name not in places):
            wanted = key_of(name) if level else name
            if found := [k for k in left if keys[k] == wanted]:
                places[name] = found
                left = {k: text for k, text in left.items() if k not in found}
    for name, found in places.items():  # One in another case may be the column that was meant.
        found += [k for k, text in left.items() if key_of(text) == key_of(name)]
    return places


@dataclass
class Table:
    """Each method refuses a cell that it cannot read, and names it.

    Attributes:
        columns: The place of each name that was looked for and found.
        rows: The cells below the header, by row number.
    """

    grid: Grid
    start: int  # the header's row number
    header: list[Any]
    columns: dict[str, int]
    rows: dict[int, list[Any]] = field(default_factory=dict)
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def find(
        cls, grids: Sequence[Grid], needed: Sequence[Sequence[str]], known: Sequence[str]
    ) -> Self:
        """Find the header: a row with some name from each of the ``needed`` groups."""
        found, nearest = [], (-1, 0, list[Any](), list[Sequence[str]]())
        for grid in grids:
            for number, row in cls._top(grid):
                places = _places(row, known)
                if not (lacking := [each for each in needed if not places.keys() & {*each}]):
                    found.append((grid, number, row, places))
                    break
                if len(places) > nearest[0]:
                    nearest = len(places), number, row, lacking
        if not found:
            _, number, row, lacking = nearest
            wanted = ", ".join(" or ".join(map(repr, each[:3])) for each in lacking or needed)
            seen = f"Row {number} has {reprlib.repr(row)}." if row else "The sheet is empty."
            raise ValueError(f"No row has the column name(s) {wanted}. {seen}")
        if len(found) > 1 and grids[0].separator is None:
            raise ValueError(
                f"The sheets {[each[0].name for each in found]} all have these columns. Choose one "
                "with --sheet."
            )
        grid, number, row, places = max(
            found, key=lambda each: (each[0].separator != " ", len(each[3]), len(each[2]))
        )
        for name, (first, *others) in places.items():
            if others:
                cells = f"{letters(first)}{number} and {letters(others[0])}{number}"
                raise ValueError(f"The cells {cells} both name {name!r}. Rename one.")
        return cls(grid, number, row, {name: each[0] for name, each in places.items()})

    @staticmethod
    def _top(grid: Grid) -> list[tuple[int, list[Any]]]:
        rows: list[tuple[int, list[Any]]] = []
        try:
            rows.extend((n, row[:5000]) for n, row in islice(grid.rows(), ABOVE_HEADER))
        except ValueError:
            if grid.separator is None:  # In a text, the wrong separator may be the cause.
                raise
        return rows

    def fill(self, inputs: Mapping[str, Sequence[Any]], results: Sequence[str]) -> None:
        """Read the rows. ``inputs`` has each input's labels, if its values are no numbers."""
        self._numeric = [name for name in inputs if not inputs[name]] + [*results]
        labels = {key_of(str(each)) for name in inputs for each in inputs[name]}
        used = [self.columns[name] for name in (*inputs, *results) if name in self.columns]
        width, is_first = 1 + max(k for k, each in enumerate(self.header) if each != ""), True
        for number, row in self.grid.rows():
            if number <= self.start or row == self.header:
                continue
            check_size(number, width * len(self.rows))
            cells = row[:width] + [""] * (width - len(row))
            own = [cells[k] for k in used]
            if remarks.is_remark(row, own, labels, is_first):
                self._leave_out(number, row, "a remark")
            elif own.count("") < len(own):
                self._check_width(number, row, used, width - 1)
                self.rows[number] = cells
            is_first = False
        numeric = [self.columns[name] for name in self._numeric if name in self.columns]
        for number in remarks.summaries(self.rows, numeric, labels, are_runs=bool(results)):
            self._leave_out(number, self.rows.pop(number), "a summary")

    def _leave_out(self, number: int, row: list[Any], kind: str) -> None:
        filled = [cell for cell in row if cell != ""]
        self.notes.append(f"Row {number} is left out, as {kind}: {reprlib.repr(filled)}.")

    def _check_width(self, number: int, row: list[Any], used: list[int], last: int) -> None:
        """A separator within a value moves every later cell, and an open quote swallows rows."""
        if (separator := self.grid.separator) is None:
            return
        width = len(self.header)
        is_moved = len(row) > width and (
            any(row[last + 1 :]) or (last not in used and row[last].isdigit())
        )
        if is_moved or (separator == " " and len(row) != width):
            raise ValueError(
                f"Row {number} has {len(row)} cells, up to {letters(len(row) - 1)}{number}, but "
                f"the header has {width}. Put quotes around a value that holds a {separator!r}."
            )
        for k, cell in enumerate(row):
            if not cell.isprintable() and any(
                line.count(separator) >= max(*used, 1) for line in cell.splitlines()[1:]
            ):
                raise ValueError(
                    f"Cell {letters(k)}{number} takes in the rows below it. Close its quotes."
                )

    # Values.

    def refuse(self, name: str, number: int, rule: str) -> NoReturn:
        cell = self.rows[number][column := self.columns[name]]
        shown = reprlib.repr(cell) if isinstance(cell, str) else str(cell)
        raise ValueError(
            f"Cell {letters(column)}{number} ({name}) is {'empty' if cell == '' else shown}, but "
            f"{rule}."
        )

    def cells(self, name: str) -> list[Any]:
        return [row[self.columns[name]] for row in self.rows.values()]

    @cached_property
    def _readings(self) -> dict[str, list[dict[str, float]]]:
        names = (name for name in self._numeric if name in self.columns)
        return {name: [*map(numbers.readings, self.cells(name))] for name in names}

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        return {name: numbers.marks_shown(column) for name, column in self._readings.items()}

    def numbers(self, name: str, is_result: bool = False) -> list[Any]:
        """Return a column's numbers. A result that is yet to come is an empty text."""
        sheet, values = set[str]().union(*self._marks.values()), list[Any]()
        for number, cell, read in zip(
            self.rows, self.cells(name), self._readings[name], strict=True
        ):
            if len({*read.values()}) == 1:
                values.append(next(iter(read.values())))
            elif read:
                separator = self.grid.separator
                mark = self.decimal or numbers.mark_for(cell, self._marks[name], sheet, separator)
                if mark is None:
                    both = " or ".join(f"{each:g}" for each in read.values())
                    self.refuse(name, number, f"that may be {both}. Say which with --decimal")
                values.append(read[mark])
            elif is_result and (key := key_of(str(cell)).replace("\u2212", "-")) in {
                *NO_VALUE,
                *WORDS,
            }:
                values.append(WORDS.get(key, ""))
            else:
                more = ", 'failed', or empty for a result that is yet to come" * is_result
                self.refuse(name, number, f"must be a number{more}")
        return values

    def choices(self, name: str, values: Sequence[Any]) -> list[Any]:
        """Return the value that each cell stands for."""
        cells, known = self.cells(name), dict[str, Any]()
        for number, cell in zip(self.rows, cells, strict=True):
            if repr(cell) not in known:
                if len(same := _alike(cell, values)) != 1:
                    self.refuse(name, number, f"must be one of {reprlib.repr([*values])}")
                known[repr(cell)] = same[0]
        return [known[repr(cell)] for cell in cells]

    def ids(self, name: str) -> list[Any]:
        """A spreadsheet may have made ``3.00`` of the id 3, or ``1,000`` of the id 1000."""
        cells = self.cells(name)
        marked = [not isinstance(each, str) or bool({*each} & {*".,'\xa0\u202f"}) for each in cells]
        pick, ids = min if all(marked) else max, []
        for cell, is_marked in zip(cells, marked, strict=True):
            values = numbers.readings(cell).values() if is_marked else ()
            whole = [int(each) for each in values if each.is_integer()]
            ids.append(pick(whole) if whole else cell)
        return ids


def _alike(cell: Any, values: Sequence[Any]) -> list[Any]:
    """Return the values nearest to a cell: as they are written, as typed, or as numbers."""
    texts = ["" if each is None else str(each) for each in values]
    key, number = key_of(str(cell)), {*numbers.readings(cell).values()}
    tests = (
        lambda text: str(cell) in (text.strip(), f"'{text.strip()}"),
        lambda text: key_of(text) == key,
        lambda text: key_of(text) == key.removesuffix("."),
        lambda text: _as_number(text) in number,
    )
    for test in tests:
        if same := [each for each, text in zip(values, texts, strict=True) if test(text)]:
            return same
    return []


def _as_number(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    return {"True": 1.0, "False": 0.0}.get(text)
