"""Numbers as programs print them, and as people read them."""

import math
import re

DECIMAL = re.compile(
    r"(?P<mantissa>[-+]?(\d+\.?\d*|\.\d+))([edq](?P<exponent>[-+]?\d+))?", re.ASCII
)
LONG_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+][1-9]\d\d)", re.ASCII)
"""Fortran drops the letter to make room for a third digit, as in ``0.15+101``."""
HEXADECIMAL = re.compile(r"[-+]?0x[\da-f]+(\.[\da-f]*)?p[-+]?\d+")
INFINITE = re.compile(r"([-+]?)(inf|infinity|1\.#inf0*)")
UNDEFINED = re.compile(r"[-+]?([qs]?nan(\(\w*\))?|1\.#(ind|[qs]nan)0*)")


def digits_to_part(lower: float, upper: float, least: int) -> int:
    """Return how many digits an interval needs, up to four more, for its ends to look different."""
    enough = (k for k in range(least, least + 5) if f"{lower:.{k}g}" != f"{upper:.{k}g}")
    return next(enough, least)


def printed_number(text: str) -> float | None:
    """Read a number as Python, C, Fortran, R or MATLAB prints it. Return None for other text."""
    text = text.lower()
    if found := DECIMAL.fullmatch(text):
        return float(f"{found['mantissa']}e{found['exponent'] or 0}")
    if found := LONG_EXPONENT.fullmatch(text):
        return float(f"{found[1]}e{found[2]}")
    if found := INFINITE.fullmatch(text):
        return float(f"{found[1]}inf")
    if HEXADECIMAL.fullmatch(text):
        return float.fromhex(text)
    return math.nan if UNDEFINED.fullmatch(text) else None
