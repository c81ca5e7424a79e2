"""Numbers with a decimal point or a decimal comma, and any mark between thousands.

Nearly every number says itself which it has. Only one like ``1,234`` must go by its neighbours.
"""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from botorch_levelset.utils.numbers import printed_number

OTHER = {".": ",", ",": "."}
PLAIN = re.compile(r"-?\d+(\.\d\d?|\.\d{4,})?", re.ASCII)
"""Nearly every cell is such, and is read three times as fast."""
DASHES = str.maketrans("\u2212\u2013\u2019", "--'")


def _grouped(mark: str) -> re.Pattern[str]:
    groups = rf"(?P<gap>[{OTHER[mark]} '])(\d{{3}}(?P=gap)|\d\d(?P=gap))*\d{{3}}"
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}{groups}({re.escape(mark)}\d*)?", re.ASCII)


GROUPED = {mark: _grouped(mark) for mark in OTHER}
"""Numbers with marks between their thousands, by their decimal mark."""


def readings(cell: Any) -> dict[str, float]:
    """Return a cell's value under each decimal mark that it allows. With none it is no number."""
    if not isinstance(cell, str):
        is_number = isinstance(cell, int | float) and not isinstance(cell, bool)
        return dict.fromkeys(OTHER, float(cell)) if is_number else {}
    if plain := PLAIN.fullmatch(cell):
        return {".": float(cell)} if plain[1] else dict.fromkeys(OTHER, float(cell))
    if not cell.isascii():
        if any(unicodedata.category(each) == "No" for each in cell):  # 10² is not 102.
            return {}
        cell = unicodedata.normalize("NFKC", cell).translate(DASHES)
    # Accountants write a negative number in brackets, or with its sign behind it.
    text = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", cell.lstrip("'"))
    found = {}
    for mark, grouped in GROUPED.items():
        digits = re.sub(f"[{OTHER[mark]} ']", "", text) if grouped.fullmatch(text) else text
        value = None if OTHER[mark] in digits else printed_number(digits.replace(mark, "."))
        if value is not None and math.isfinite(value):
            found[mark] = value
    return found


def marks_shown(column: Iterable[dict[str, float]]) -> set[str]:
    """Return the decimal marks of those cells that allow just one."""
    return {mark for each in column if len(each) == 1 for mark in each}


def mark_for(text: str, column: set[str], sheet: set[str], separator: str | None) -> str | None:
    """Return the decimal mark for a text like ``1,234``, or None if the sheet leaves it open.

    Results are often pasted beside inputs in another custom. So other columns can show that its
    mark is a decimal one, but only its own column that the mark parts thousands. Where
    commas or spaces part the cells, a point is a decimal one.
    """
    own = "," if "," in text else "."
    if column:
        return next(iter(column)) if len(column) == 1 else None
    is_custom = not sheet and own == "." and separator in (",", " ")
    return own if sheet == {own} or is_custom else None
