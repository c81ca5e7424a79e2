"""Where a command's ``-o`` writes. It replaces no file whose content would be lost.

A list beside the study has the digest of each file that it has written, or has stored in full. Each
entry also has the time of the study's latest result, so that it does not hold for an older copy.
"""

import hashlib
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.utils.files import is_a_database, write_whole


def mark_replaceable(study: Path, ledger: Ledger, content: bytes) -> None:
    with suppress(OSError), open(_list_of(study), "a") as file:  # Then --force will be needed.
        print(hashlib.sha256(content).hexdigest(), max(ledger.result_times()), file=file)


def _list_of(study: Path) -> Path:
    return study.with_name(f".{study.name}.files")


@dataclass(frozen=True)
class Output:
    """The file that a command writes. It is checked at once, before any run is asked for."""

    path: Path
    force: bool
    study: Path
    ledger: Ledger

    def __post_init__(self) -> None:
        path = self.path
        if str(path) != "-":
            if not os.access(path if path.exists() else path.parent, os.W_OK):
                raise PermissionError(f"Cannot write {path}. Check that its folder allows it.")
            if path.resolve() == Path(f"{self.study.resolve()}-journal"):
                raise ValueError(f"{path} is a name that the study itself needs. Use another.")
            self._check_nothing_is_lost()

    def write(self, content: bytes) -> None:
        path = self.path
        is_printed = str(self.path) == "-"
        try:
            if is_printed:
                sys.stdout.buffer.write(content)
                sys.stdout.buffer.flush()
            elif path.exists() and not path.is_file():  # a device or a pipe
                path.write_bytes(content)
            else:
                self._check_nothing_is_lost()  # It may have been saved again meanwhile.
                mark_replaceable(self.study, self.ledger, content)
                write_whole(path, content)
        except OSError as error:
            if error.errno is not None:
                error.filename = "The standard output" if is_printed else str(path)
            raise

    def _check_nothing_is_lost(self) -> None:
        if not self.path.is_file() or not self.path.stat().st_size:
            return
        if is_a_database(self.path):
            raise ValueError(f"{self.path} is a study, and would be lost. Use another name.")
        with open(self.path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        entries: set[str] = set()
        with suppress(OSError, ValueError):
            entries = {*_list_of(self.study).read_text().splitlines()}
        if not self.force and not entries & {f"{digest} {t}" for t in self.ledger.result_times()}:
            raise FileExistsError(
                f"{self.path} holds something that the study has not written or stored: results "
                "that are not told yet, or what tell leaves out, such as a title, notes or other "
                "columns. Use another name, or pass --force to replace it."
            )
