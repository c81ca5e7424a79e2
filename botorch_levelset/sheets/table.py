"""The table within a grid: its header, its rows, and the value of each cell."""

import math
import re
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, NoReturn, Self

from botorch_levelset.sheets import numbers, remarks
from botorch_levelset.sheets.grids import Grid, RowName, Unreadable, check_size
from botorch_levelset.sheets.names import OTHER_QUANTITY, letters, places_of, resembles
from botorch_levelset.telling import words
from botorch_levelset.utils.numbers import printed_number
from botorch_levelset.utils.text import key_of

ABOVE_HEADER = 200
"""The most rows that a title and notes may take."""
NO_VALUE = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "\u2013", "\u2014", "pending"}
SHORTENED = re.compile(r"\d[.,](\d+)E\+(\d\d)")
"""How a spreadsheet saves a long whole number."""


@dataclass
class Table:
    """Each method refuses a cell that it cannot read, and names it.

    Attributes:
        columns: The place of each name that was looked for and found.
        rows: The cells below the header, by row number.
        is_whole_file: Whether the file holds nothing but the header and those rows.
    """

    grid: Grid
    start: int  # the header's row number
    header: list[Any]
    columns: dict[str, int]
    rows: dict[int, list[Any]] = field(default_factory=dict)
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    is_whole_file: bool = False

    @classmethod
    def find(
        cls, grids: Sequence[Grid], needed: Sequence[Sequence[str]], known: Sequence[str]
    ) -> Self:
        """Find the header: a row with some name from each of the ``needed`` groups."""
        found = []
        nearest = (-1, 0, list[Any](), list[Sequence[str]]())
        for grid in grids:
            top = cls._top(grid)
            for k, (number, row) in enumerate(top):
                row = _aligned(row, [below for _, below in top[k + 1 :]])
                places = places_of(row, known)
                if not (lacking := [each for each in needed if not places.keys() & {*each}]):
                    found.append((grid, number, row, places))
                    break
                if len(places) > nearest[0]:
                    nearest = len(places), number, row, lacking
        if not found:
            _, number, row, lacking = nearest
            wanted = ", ".join(" or ".join(map(repr, each[:3])) for each in lacking or needed)
            seen = f"Row {number} has {reprlib.repr(row)}." if row else "The sheet is empty."
            near = [cell for cell in row if any(resembles(cell, each[0]) for each in lacking)]
            seen += f" {near[0]!r} may be something else: if not, rename it." if near else ""
            if not all(str(cell).isascii() for cell in row):
                seen += " If letters look wrong there, save it as UTF-8 or pass --encoding."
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
        width = 1 + max(k for k, each in enumerate(self.header) if each != "")
        is_first = True
        count = 0
        for number, row in self.grid.rows():
            count += 1
            if number <= self.start or row == self.header:
                continue
            check_size(number, width * len(self.rows))
            cells = row[:width] + [""] * (width - len(row))
            own = [cells[k] for k in used]
            if remarks.is_remark(row, own, labels, is_first):
                self._check_units(number, cells if is_first else [])
                self._leave_out(number, row, "a remark")
            elif own.count("") < len(own):
                self._check_width(number, row, used, width - 1)
                self._check_quotes(
                    number, row, [self.columns.get(k) for k in inputs if not inputs[k]]
                )
                self.rows[number] = cells
                # A first column with no name numbers the rows.
                nameless = [c for k, c in enumerate(row) if self.header[k : k + 1] in ([], [""])]
                is_numbered = self.header[0] == "" and str(row[0]).isdigit()
                count += any(cell != "" for cell in nameless[is_numbered:])
            is_first = False
        numeric = [self.columns[name] for name in self._numeric if name in self.columns]
        for number in remarks.summaries(self.rows, numeric, labels, are_runs=bool(results)):
            self._leave_out(number, self.rows.pop(number), "a summary")
        self.is_whole_file = self.grid.is_whole_file and count == len(self.rows) + 1

    @property
    def unused(self) -> list[int]:
        """The places of the named columns that were not looked for."""
        used = {*self.columns.values()}
        return [k for k, title in enumerate(self.header) if title != "" and k not in used]

    def _check_units(self, number: int, cells: list[Any]) -> None:
        for name, k in self.columns.items() if cells else ():
            if OTHER_QUANTITY.match(key_of(str(cells[k])).lstrip("([")) and not re.search(
                "sem_*$", name
            ):
                raise ValueError(
                    f"Cell {letters(k)}{number} is {reprlib.repr(cells[k])}, so the column may not "
                    f"hold {name!r} itself. If it does, empty that cell."
                )

    def _leave_out(self, number: int, row: list[Any], kind: str) -> None:
        filled = [cell for cell in row if cell != ""]
        self.notes.append(f"Row {number} is left out, as {kind}: {reprlib.repr(filled)}.")

    def _check_width(self, number: int, row: list[Any], used: list[int], last: int) -> None:
        """A separator within a value moves every later cell."""
        if (separator := self.grid.separator) is None:
            return
        width = len(self.header)
        is_moved = len(row) > width and (
            any(row[last + 1 :]) or (last not in used and row[last].isdigit())
        )
        if is_moved or (separator == " " and len(row) != width):
            advice = f"Put quotes around a value that holds a {separator!r}, and name each column"
            advice += ", R's row names too." if len(row) > width else ". Write NA in an empty cell."
            raise ValueError(
                f"Row {number} has {len(row)} cells, up to {letters(len(row) - 1)}{number}, but "
                f"the header has {width}. {advice}"
            )

    def _check_quotes(self, number: int, row: list[Any], numeric: list[int | None]) -> None:
        """Refuse a cell whose later lines are rows of the table: a stray quote swallows those."""
        for k, cell in enumerate(row if self.grid.separator else ()):
            if cell.isprintable() or self.header[k : k + 1] == ["reason"]:  # That is our own.
                continue
            for parts in (line.split(self.grid.separator) for line in cell.splitlines()[1:]):
                is_row = len(parts) >= max(*self.columns.values(), 1)
                if is_row and all(
                    numbers.readings(parts[j].strip(' "'))
                    for j in numeric
                    if j is not None and j < len(parts)
                ):
                    raise ValueError(
                        f"Cell {letters(k)}{number} takes in the rows below it. Close its quotes."
                    )

    # Values.

    def refuse(self, name: str | int, number: int, rule: str) -> NoReturn:
        """Refuse a cell, given its column's name or place."""
        column = name if isinstance(name, int) else self.columns[name]
        name = str(self.header[column]) if isinstance(name, int) else name
        cell = self.rows[number][column]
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

    def _number(self, name: str, number: int, read: dict[str, float]) -> float:
        if len({*read.values()}) == 1:
            return next(iter(read.values()))
        cell = self.rows[number][self.columns[name]]
        sheet = set[str]().union(*self._marks.values())
        mark = self.decimal or numbers.mark_for(cell, self._marks[name], sheet, self.grid.separator)
        if mark is None:
            both = " or ".join(f"{each:g}" for each in read.values())
            self.refuse(name, number, f"that may be {both}. Say which with --decimal")
        return read[mark]

    def numbers(self, name: str) -> list[float]:
        pairs = zip(self.rows, self._readings[name], strict=True)
        return [
            self._number(name, n, read) if read else self.refuse(name, n, "must be a number")
            for n, read in pairs
        ]

    def results(self, name: str, are_labels: bool | None) -> list[Any]:
        """Return a column of results. One that is yet to come is an empty text.

        ``are_labels`` is what the study knows of that output.
        """
        values: dict[int, Any] = {}
        texts: dict[int, str] = {}
        for n, cell, read in zip(self.rows, self.cells(name), self._readings[name], strict=True):
            if read:
                values[n] = self._number(name, n, read)
            else:
                texts[n] = key_of(str(cell)).replace("\u2212", "-")
        are_labels = False if words.are_real(values.values()) else are_labels
        column = {*texts.values()}
        for n, text in texts.items():
            try:
                values[n] = "" if text in NO_VALUE else words.result_of(text, column, are_labels)
            except ValueError as error:
                self.refuse(name, n, str(error))
            if values[n] is None and (value := printed_number(text)) and not abs(value) < math.inf:
                values[n] = value
            if values[n] is None:
                rule = "must be a number, 'failed', or empty for a result that is yet to come"
                self.refuse(name, n, rule)
        return [values[n] for n in self.rows]

    def choices(self, name: str, values: Sequence[Any]) -> list[Any]:
        """Return the value that each cell stands for."""
        cells = self.cells(name)
        known = dict[str, Any]()
        for number, cell in zip(self.rows, cells, strict=True):
            if repr(cell) not in known:
                if len(same := alike(cell, values)) != 1:
                    self.refuse(name, number, f"must be one of {reprlib.repr([*values])}")
                known[repr(cell)] = same[0]
        return [known[repr(cell)] for cell in cells]

    def ids(self, name: str) -> list[Any]:
        """A spreadsheet may have made ``3.00`` of the id 3, or ``1,000`` of the id 1000."""
        cells = self.cells(name)
        for number, cell in zip(self.rows, cells, strict=True):
            parts = SHORTENED.fullmatch(str(cell))
            if (parts and len(parts[1]) < int(parts[2])) or type(cell) is Unreadable:
                rule = (
                    "it may stand for several ids. Store that column as text, with all its digits"
                )
                self.refuse(name, number, rule)
        marked = [not isinstance(each, str) or bool({*each} & {*".,'\xa0\u202f"}) for each in cells]
        pick = min if all(marked) else max
        ids = []
        for cell, is_marked in zip(cells, marked, strict=True):
            values = numbers.readings(cell).values() if is_marked else ()
            whole = [int(each) for each in values if each.is_integer()]
            ids.append(pick(whole) if whole else cell)
        return ids


def _aligned(header: list[Any], below: list[list[Any]]) -> list[Any]:
    """Return a header with a cell for R's row names, or without the # that NumPy puts first."""
    if below and all(len(row) == len(header) + 1 and type(row[0]) is RowName for row in below):
        return ["", *header]
    if header[0] == "#" and below and all(len(row) == len(header) - 1 for row in below):
        return header[1:]
    return header


def alike(cell: Any, values: Sequence[Any]) -> list[Any]:
    """Return the values nearest to a cell: as they are written, as typed, or as numbers."""
    texts = ["" if each is None else str(each) for each in values]
    key = key_of(str(cell))
    number = {*numbers.readings(cell).values()}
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
    return {"True": 1.0, "False": 0.0}.get(text, printed_number(text))
