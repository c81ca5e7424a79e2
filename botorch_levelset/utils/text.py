"""Texts from users and their programs, made safe to show and to compare."""

import re
import unicodedata


def printable(text: object, keep: str = "\n\t") -> str:
    """Show control characters as escapes, so that stored text cannot drive a terminal."""
    if (text := str(text)).isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def key_of(text: str) -> str:
    """Return what all the ways of typing a name have in common."""
    text = re.sub("[\0\u200b\u2060\ufeff]", "", unicodedata.normalize("NFKC", text))
    return printable(" ".join(text.replace("_", " ").split()).lstrip("' ").casefold())
