"""Numbers with a decimal point or a decimal comma, and any mark between thousands.

Nearly every number says itself which it has. Only one like ``1,234`` must go by its neighbours.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

OTHER = {".": ",", ",": "."}
PLAIN = re.compile(r"-?\d+(\.\d\d?|\.\d{4,})?", re.ASCII)
"""Nearly every cell is such, and is read three times as fast."""
DASHES = str.maketrans("\u2212\u2013\u2019", "--'")


def _pattern(mark: str) -> re.Pattern[str]:
    point, group = re.escape(mark), f"[{OTHER[mark]} ']"
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>{group})(\d{{3}}(?P=gap)|\d\d(?P=gap))*\d{{3}}"
    return re.compile(
        rf"[-+]?({grouped}({point}\d*)?|(\d+({point}\d*)?|{point}\d+)([eEdD][-+]?\d+)?)", re.ASCII
    )


PATTERNS = {mark: _pattern(mark) for mark in OTHER}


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
    return {
        mark: float(
            re.sub(f"[{OTHER[mark]} ']", "", text).replace(mark, ".").lower().replace("d", "e")
        )
        for mark, pattern in PATTERNS.items()
        if pattern.fullmatch(text)
    }


def marks_shown(column: Iterable[dict[str, float]]) -> set[str]:
    """Return the decimal marks of those cells that allow just one."""
    return {mark for each in column if len(each) == 1 for mark in each}


def mark_for(text: str, column: set[str], sheet: set[str], separator: str | None) -> str | None:
    """Return the decimal mark for a text like ``1,234``, or None if the sheet leaves it open.

    Results are often pasted beside inputs in another custom. So other columns can show that its
    mark is a decimal one, but only its own column that the mark parts thousands.
    """
    own = "," if "," in text else "."
    if column:
        return next(iter(column)) if len(column) == 1 else None
    return own if sheet == {own} or (not sheet and own == "." and separator != ";") else None
