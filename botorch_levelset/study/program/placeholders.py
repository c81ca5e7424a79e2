"""The ``{name}`` in a command or an input file, for which each run has its own value.

Such texts are full of braces of their own, so only those around a name count. ``${name}`` belongs
to a shell, and ``{{name}}`` gives a plain ``{name}``.
"""

import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

BRACES = re.compile(
    r"\{(?P<plain>\{[^{}\n]{1,200}\})\}"
    r"|(?<!\$)\{(?P<name>[^{}\n]{1,200}?)"
    r"(?::(?P<format>[<>^]?[-+ ]?\d{0,3}(?:\.\d\d?)?[deEfgGs]?))?\}"
)


def names_in(text: str, known: Collection[str]) -> set[str]:
    """Return the names that a text uses, and refuse one that is not known."""
    names = {match["name"] for match in BRACES.finditer(text) if match["name"]}
    for name in sorted(names - {*known}):
        close = get_close_matches(name.strip().lower(), known, n=1, cutoff=0.8)
        if name.isidentifier() or (close and not {*name} & {*"$\"'"}):
            advice = f"Did you mean {{{close[0]}}}?" if close else f"The names are {[*known]}."
            raise ValueError(
                f"There is no input {{{name}}}. {advice} For those braces themselves, write "
                f"{{{{{name}}}}}."
            )
    return names & {*known}


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Put in each value: with all its digits, unless a format follows as in ``{load:.3f}``."""

    def value_of(match: re.Match[str]) -> str:
        if plain := match["plain"]:
            return plain if plain[1:-1] in values or plain[1:-1].isidentifier() else match[0]
        if match["name"] not in values:
            return match[0]
        value = values[match["name"]]
        if value is None or isinstance(value, bool):
            value = "" if value is None else str(value).lower()
        try:
            return format(value, match["format"] or "")
        except ValueError:
            raise ValueError(f"The format in {match[0]} does not suit {value!r}.") from None

    return BRACES.sub(value_of, text)
