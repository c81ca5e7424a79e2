"""Numbers, JSON and tables, as programs in any language write them."""

import csv
import json
import math
import re
import reprlib
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from botorch_levelset.running.errors import NoResultError
from botorch_levelset.space.derived import LONGEST_CURVE
from botorch_levelset.storage import Estimate
from botorch_levelset.utils.numbers import printed_number

Result = float | dict[str, Any]

TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[^\s"{}\[\]:,]+')
"""A JSON text in quotes, or a bare value."""
WORDS = {"true": True, "t": True, "false": False, "f": False, "na": math.nan}
NO_NUMBER = "", "na", "failed"
COMMENT = "#", "%"


def _number(text: str) -> float | None:
    return math.nan if text.lower() in NO_NUMBER else printed_number(text)


def number_in(text: str, name: str) -> float:
    if (number := _number(text)) is None:
        raise NoResultError(
            f"The program gave no number for {name!r}, but {reprlib.repr(text)}. A number has a "
            "decimal point, and no unit joined to it."
        )
    return number


def from_json(text: str, where: str) -> Result | None:
    """Read a number, or an object of named outputs. Return None for any other text."""
    with suppress(ValueError, RecursionError, OverflowError):
        hook = partial(_each_name_once, where=where)
        result = json.loads(TOKEN.sub(_as_json, text), object_pairs_hook=hook)
        if isinstance(result, int | float):
            return float(result)
        if isinstance(result, dict) and result:
            return _with_errors(result)
    return None


def from_table(text: str, wanted: Collection[str]) -> dict[str, Any]:
    """Read columns under a header, which may be the last of the comments above them."""
    lines = [line.strip(" ") for line in text.splitlines() if line.strip(" \t,;")]
    body = [line for line in lines if not line.startswith(COMMENT)]
    if not body or any(line.startswith(("{", "[")) for line in body):
        raise _unusable("is neither a JSON object nor a table")
    delimiter = next((each for each in "\t;," if each in body[0]), " ")

    def split(rows: Iterable[str]) -> list[list[str]]:
        try:
            cells = csv.reader(rows, delimiter=delimiter, skipinitialspace=True)
            return [[cell.strip() for cell in row] for row in cells]
        except csv.Error as error:
            raise _unusable(f"is no table: {error}") from None

    if all(_number(cell) is not None for cell in split(body[:1])[0]):
        if not (above := lines[: lines.index(body[0])]):
            raise _unusable("has no header with the names of its columns")
        body.insert(0, above[-1][1:].strip())
    header, *rows = split(body[: LONGEST_CURVE + 2])
    if not 0 < len(rows) <= LONGEST_CURVE:
        raise _unusable(f"must have from 1 to {LONGEST_CURVE:,} rows")
    if odd := [row for row in rows if len(row) != len(header)]:
        raise _unusable(f"has {len(header)} names, but the row {reprlib.repr(odd[0])}")
    meant = {name.lower(): name for name in wanted if name not in header}
    header = [meant.get(name.lower(), name) for name in header]
    columns: list[tuple[str, Any]] = []
    for name, cells in zip(header, zip(*rows, strict=True), strict=True):
        is_numeric = name in wanted or None not in map(_number, cells)
        values = [number_in(cell, name) if is_numeric else cell for cell in cells]
        columns += [(name, values)] * bool(name)
    return _each_name_once(columns, "result file")


def _unusable(reason: str) -> NoResultError:
    return NoResultError(f"The program wrote no usable result file: it {reason}.")


def _as_json(token: re.Match[str]) -> str:
    """Write another language's number or truth value as Python's JSON reader wants it."""
    text = token[0]
    if re.fullmatch(r"[-+]?[0-9]+", text):  # A float would change a long identifier.
        return str(int(text))
    value = WORDS.get(text.lower(), printed_number(text))
    return text if value is None else json.dumps(value)


def _each_name_once(pairs: list[tuple[str, Any]], where: str) -> dict[str, Any]:
    named = dict(pairs)
    for name, value in pairs:
        if named[name] is not value and repr(named[name]) != repr(value):
            raise NoResultError(f"The program's {where} has two values for {name!r}.")
    return named


def _with_errors(result: dict[str, Any]) -> dict[str, Any]:
    for name in [name for name in result if f"{name}_sem" in result]:
        with suppress(TypeError, ValueError, KeyError):
            result[name] = Estimate(result[name], result[f"{name}_sem"])
            del result[f"{name}_sem"]
    return result
