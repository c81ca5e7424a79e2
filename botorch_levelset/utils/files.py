"""Reading the files that people give, and writing those that they get."""

import sys
import uuid
from pathlib import Path

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
"""A short table has too little text to tell more code pages apart."""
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


def decoded(content: bytes, encoding: str | None = None) -> str:
    from chardet import detect  # charset-normalizer misreads some short tables of valid UTF-8.

    found = detect(content, max_bytes=len(content) + 1, include_encodings=ENCODINGS)["encoding"]
    return content.decode(encoding or found or "utf-8", errors="replace")


def is_a_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(len(SQLITE)) == SQLITE


def write_whole(path: Path, content: bytes) -> None:
    """Put the content in a file's place once it is whole."""
    draft = path.resolve().with_name(f".{uuid.uuid4().hex}.new")
    try:
        draft.write_bytes(content)
        draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)
