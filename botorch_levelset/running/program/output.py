"""The result in what a program has printed."""

import json
import math
import os
import re
import reprlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from botorch_levelset.running.errors import NoResultError
from botorch_levelset.storage import Estimate
from botorch_levelset.utils.numbers import printed_number

Result = float | dict[str, Any]

LONGEST_LINE = 1_000_000
COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[^\s"{}\[\]:,]+')
"""A JSON text in quotes, or a bare value."""
WORDS = {"true": True, "t": True, "false": False, "f": False, "na": math.nan}
ADVICE = "For a run that fails, print nan or end with another exit code than 0."


def end_of(path: Path, size: int) -> str:
    """Return at most that many of a file's last bytes, as text."""
    with suppress(OSError), open(path, "rb") as file:
        file.seek(max(os.fstat(file.fileno()).st_size - size, 0))
        return file.read(size).decode("utf-8-sig", errors="replace").strip()
    return ""


def result_in(path: Path) -> Result:
    """Read the last line of a program's output: a number, or a JSON object of named outputs."""
    if not (lines := COLOURS.sub("", end_of(path, LONGEST_LINE)).strip().splitlines()):
        raise NoResultError(f"The program printed nothing. {ADVICE}")
    line = lines[-1].strip().removeprefix("[1] ")  # R's print numbers its lines.
    with suppress(ValueError, RecursionError, OverflowError):
        result = json.loads(TOKEN.sub(_as_json, line), object_pairs_hook=_each_name_once)
        if isinstance(result, int | float):
            return float(result)
        if isinstance(result, dict) and result:
            return _with_errors(result)
    raise NoResultError(
        f"The program's last line is no number or JSON object, but {reprlib.repr(line)}. {ADVICE}"
    )


def _as_json(token: re.Match[str]) -> str:
    """Write another language's number or truth value as Python's JSON reader wants it."""
    text = token[0]
    if re.fullmatch(r"[-+]?[0-9]+", text):  # A float would change a long identifier.
        return str(int(text))
    value = WORDS.get(text.lower(), printed_number(text))
    return text if value is None else json.dumps(value)


def _each_name_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    named = dict(pairs)
    for name, value in pairs:
        if repr(named[name]) != repr(value):
            raise NoResultError(f"The program's last line has two values for {name!r}.")
    return named


def _with_errors(result: dict[str, Any]) -> dict[str, Any]:
    for name in [name for name in result if f"{name}_sem" in result]:
        with suppress(TypeError, ValueError, KeyError):
            result[name] = Estimate(result[name], result[f"{name}_sem"])
            del result[f"{name}_sem"]
    return result
