"""Columns that say whether a run ended well. A crashed run often leaves a 0 for its result."""

import math
import re
from collections.abc import Sequence
from typing import Any

from botorch_levelset._text import key_of
from botorch_levelset.cli.sheets.numbers import readings
from botorch_levelset.cli.sheets.table import Table
from botorch_levelset.storage.failure_values import has_result
from botorch_levelset.storage.run import FAILED, FINISHED
from botorch_levelset.study import words

ALARM_IF_FALSE = re.compile(r"(is )?(ok|success|successful|succeeded|converged|valid|finished)")
ALARM_IF_TRUE = re.compile(r"(is )?(failed|crashed|diverged)|rc|(exit|return|error) ?(code|status)")
ABOUT_THE_RUN = re.compile(r"\b(status|state|outcome)\b")


def apply(
    table: Table, title: str, results: dict[str, list[Any]], failure_values: Sequence[float] | None
) -> None:
    """Blank or fail the results as the column ``title`` says. Refuse those that are in doubt."""
    titles = {k: key_of(str(table.header[k])) for k in table.unused}
    is_ours = "seed" in titles.values()
    for i, (number, row) in enumerate(table.rows.items()):
        is_filled = has_result((cells[i] for cells in results.values()), failure_values)
        word = key_of(str(row[table.columns[title]])) if title in table.columns else ""
        try:
            status = words.status_of(word, is_filled, is_ours)
        except ValueError as error:
            table.refuse(title, number, str(error))
        for cells in results.values() if status != FINISHED else ():
            cells[i] = math.nan if status == FAILED else ""
        for k in titles if is_filled and not word else ():
            if _tells_of_a_crash(titles[k], row[k]):
                rule = "the row has a result. Write 'failed' in its place, or remove this column"
                table.refuse(k, number, rule)


def _tells_of_a_crash(title: str, cell: Any) -> bool:
    word = key_of(str(cell))
    if word in words.CRASHES or (word in words.STATUSES[FAILED] and ABOUT_THE_RUN.search(title)):
        return True
    if not (if_false := ALARM_IF_FALSE.fullmatch(title)) and not ALARM_IF_TRUE.fullmatch(title):
        return False
    value = words.LABELS.get(word, next(iter(readings(cell).values()), None))
    return value is not None and bool(value) != bool(if_false)
