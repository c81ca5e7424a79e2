"""The rows of a table that are no cases: units, remarks, and sums or averages of the others."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from botorch_levelset.sheets.grids import Unreadable
from botorch_levelset.sheets.numbers import readings
from botorch_levelset.utils.text import key_of

SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|avg|median|min|max|st?d(ev)?|summe|gesamt|mittelwert"
    r"|gesamtergebnis|durchschnitt|somme|moyenne|suma|somma|totale|totaal|media|promedio|gemiddelde"
    r")\.?:?( ?\(.*\))?",
    re.IGNORECASE,
)
WITHIN = re.compile(r"\b(total|sum|mean|average|median|std|stdev|deviation)\b", re.IGNORECASE)
"""In a column of numbers, such a word names a summary whatever stands around it."""
AMOUNT = re.compile(r"[-+(]?\d(?!/)")
"""It starts a number with a unit, but not the unit ``1/s``."""


def is_remark(row: list[Any], used: list[Any], labels: Collection[str], is_first: bool) -> bool:
    """Units stand right below the header, and a remark stands alone in its row."""
    if is_alone := row.count("") == len(row) - 1 and len(used) > 1:
        text = "".join(map(str, row))
        is_alone = sum(map(text.count, ",;\t|")) < len(used) - 1 or not re.search(r"\d", text)
    if not is_alone and not (is_first and not any(AMOUNT.match(str(cell)) for cell in used)):
        return False
    cells = (cell for cell in used if cell != "")
    return not any(readings(c) or key_of(str(c)) in labels or type(c) is Unreadable for c in cells)


def summaries(
    rows: Mapping[int, list[Any]], numeric: Sequence[int], labels: Collection[str], are_runs: bool
) -> Iterator[int]:
    """Yield the rows that are called a sum or an average, and are one.

    Among runs, a row that is only one of the two is refused: an average would pass for a run.
    """
    if len(rows) < 3:
        return
    cases = list[list[Any]]()
    last = max(rows)
    first = rows[min(rows)]
    places = [k for k, cell in enumerate(first) if not _is_word(cell, labels)]
    numbered = [k for k, cell in enumerate(first) if readings(cell)]
    for number, row in [*rows.items()]:
        is_called = any(_is_word(row[k], labels) for k in places)
        is_called |= any(WITHIN.search(str(row[k])) for k in numbered)
        # The last run of a design may lie at its centre, but then has all its cells, or its id.
        is_bare = number == last and any(a == "" != b for a, b in zip(row, first, strict=True))
        is_one = (is_called or is_bare) and _sums_up(row, cases, numeric)
        if is_called and is_one:
            yield number
        elif are_runs and (is_called or is_one):
            raise ValueError(
                f"Row {number} may be a summary of the others, or a run. Remove it, or write it "
                "like the other runs."
            )
        else:
            cases.append(row)


def _is_word(cell: Any, labels: Collection[str]) -> bool:
    return isinstance(cell, str) and bool(SUMMARY.fullmatch(cell)) and key_of(cell) not in labels


def _sums_up(row: list[Any], cases: list[list[Any]], numeric: Sequence[int]) -> bool:
    """Whether each of its numbers is the sum or the mean of its column, as rounded."""

    def agrees(column: int, mark: str, value: float) -> bool:
        found = (readings(each[column]) for each in cases)
        values = [each.get(mark, next(iter(each.values()))) for each in found if each]
        decimals = len(f"{value:.12f}".rstrip("0").partition(".")[2])
        return bool(values) and any(
            math.isclose(value, each, rel_tol=1e-6, abs_tol=0.5 * 10.0**-decimals)
            for each in (sum(values), sum(values) / len(values))
        )

    own = {k: readings(row[k]) for k in numeric if readings(row[k])}
    agreements = (any(agrees(k, *pair) for pair in each.items()) for k, each in own.items())
    return len(cases) > 1 and all(agreements)
