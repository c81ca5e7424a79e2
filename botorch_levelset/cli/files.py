"""The bytes of the files that people give and get."""

import codecs
import os
import re
import sys
import unicodedata
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from botorch_levelset._text import printable

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LEGACY = (
    *("cp1252", "utf-8", "mac_roman", "cp850", "cp1250", "iso8859_2", "iso8859_15", "cp1251"),
    *("koi8_r", "cp866", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp932"),
    *("euc_jp", "gb18030", "cp950", "cp949"),
)
SQLITE = b"SQLite format 3\0"


def content_of(path: Path, most: int) -> bytes:
    """Read a file, or standard input for ``-``. A device or a pipe may have no end."""
    with sys.stdin.buffer if str(path) == "-" else open(path, "rb") as file:
        content = file.read(most + 1)
    if len(content) > most:
        raise ValueError(f"{path} is larger than the limit of {most // 10**6} MB. Split it.")
    if content.startswith(SQLITE):
        raise ValueError(f"{path} is a study. The study comes first, and then the other file.")
    return content


def decoded(content: bytes, words: Iterable[str] = ()) -> str:
    """Return the text. A file does not name its code page, so take the one in which most of the
    expected ``words`` turn up."""
    encoding = next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    even, odd = (content[k:2000:2].count(0) for k in (0, 1))
    if encoding is None and max(even, odd) > len(content[:2000]) / 8:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding is None:
        with suppress(UnicodeDecodeError):
            return content.decode("utf-8-sig")
        expected = [key_of(word) for word in words if not word.isascii()]

        def found(encoding: str) -> int:
            text = key_of(content[:500_000].decode(encoding, errors="replace"))
            return sum(word in text for word in expected)

        encoding = max(LEGACY, key=found) if expected else LEGACY[0]
    return content.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")


def key_of(text: str) -> str:
    """Return what all the ways of typing a name have in common."""
    text = re.sub("[\0\u200b\u2060\ufeff]", "", unicodedata.normalize("NFKC", text))
    return printable(" ".join(text.replace("_", " ").split()).lstrip("' ").casefold())


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Give a file that takes the path's place once it is whole."""
    if path.exists() and not path.is_file():  # a device or a pipe
        with open(path, "wb") as file:
            yield file
        return
    with suppress(FileNotFoundError), open(path := path.resolve(), "rb") as old:
        if old.read(len(SQLITE)) == SQLITE:
            raise ValueError(f"{path} is a study, and would be lost. Write to another file.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}. Check that its folder exists and allows it.")
    draft = path.with_name(f".{uuid.uuid4().hex}.new")
    try:
        with open(draft, "wb") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
