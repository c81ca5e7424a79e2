"""The ``{name}`` in a command or an input file, for which each run has its own value.

Such texts are full of braces of their own, so only those around a name count. ``${name}`` belongs
to a shell, and ``{{name}}`` gives a plain ``{name}``.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

BRACES = re.compile(r"\{(?P<escaped>\{[^{}\n]{1,200}\})\}|(?<!\$)\{(?P<inside>[^{}\n]{1,200})\}")
FORMAT = re.compile(r"[<>^]?[-+ ]?z?#?(?P<width>\d{0,3})(\.(?P<digits>\d\d?))?[deEfFgGs]?")
MAPPING = re.compile(r""".*(, |["':])""")
"""What follows a name in ``{x: 1, y: 2}`` is no attempt at a format."""


@dataclass(frozen=True)
class Placeholder:
    """A name with its format, which may be empty."""

    name: str
    format: str

    def __str__(self) -> str:
        return f"{{{self.name}{':' * bool(self.format)}{self.format}}}"

    def text(self, value: Any) -> str:
        """Write a value: with all its digits, unless there is a format as in ``{load:.3f}``."""
        if value is None or isinstance(value, bool):
            value = "" if value is None else str(value).lower()
        try:
            return format(value, self.format)
        except ValueError:
            kind = type(value).__name__
            raise ValueError(f"The format in {self} does not suit {value!r}, a {kind}.") from None

    @property
    def columns(self) -> int | None:
        """The width of its field, unless that is too narrow to be meant as one, as in ``4.2f``."""
        parts = FORMAT.fullmatch(self.format)
        assert parts is not None
        width = int(parts["width"] or 0)
        return width if width > int(parts["digits"] or 0) + 2 else None


def placeholders_in(text: str, known: Collection[str]) -> Iterator[Placeholder]:
    """Yield a text's placeholders, and refuse what is probably a mistyped one."""
    for match in BRACES.finditer(text):
        if match["inside"] and (found := _parsed(match["inside"], known)):
            yield found


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Put each value in its places."""

    def replacement(match: re.Match[str]) -> str:
        if escaped := match["escaped"]:
            name = re.split("[:!]", escaped[1:-1])[0]
            return (
                escaped
                if escaped[1:-1] in values or name in values or name.isidentifier()
                else match[0]
            )
        found = _parsed(match["inside"], values)
        return found.text(values[found.name]) if found else match[0]

    return BRACES.sub(replacement, text)


def _parsed(inside: str, known: Collection[str]) -> Placeholder | None:
    if inside in known:
        return Placeholder(inside, "")
    name, colon, format = inside.rpartition(":")
    has_format = bool(colon and FORMAT.fullmatch(format))
    if has_format and name in known:
        return Placeholder(name, format)
    escape = f"For those braces themselves, write {{{{{inside}}}}}."
    for each in known:
        if inside.startswith((f"{each}:", f"{each}!")) and not MAPPING.match(inside, len(each) + 1):
            raise ValueError(
                f"{{{inside}}} has no format that can be filled in. Write one such as "
                f"{{{each}:8.3f}}, {{{each}:.4e}} or {{{each}:5d}}. {escape}"
            )
    name = name if has_format else inside
    close = get_close_matches(name.strip().lower(), known, n=1, cutoff=0.8)
    if name.isidentifier() or (close and not {*name} & {*"$\"'"}):
        advice = f"Did you mean {{{close[0]}}}?" if close else f"The names are {[*known]}."
        raise ValueError(f"There is no input {{{name}}}. {advice} {escape}")
    return None
