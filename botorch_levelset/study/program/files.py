"""The user's files that a command names. No run may read what another has written to one."""

import hashlib
import os
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from botorch_levelset.study.errors import SetupError
from botorch_levelset.study.program.placeholders import filled

SCRIPT = re.compile(r"\.(pyz?|sh|bash|r|jl|m|m?js|pl|rb|lua|awk|tcl|jar|ps1|bat|exe|dll)$", re.I)
"""Code looks for its other parts beside itself, so it is not copied."""
NOTES = ".files"
"""A folder beside the runs' own, in which each run notes whether it has overwritten a file."""


class Stamp(NamedTuple):
    """What changes when a file is written."""

    size: int
    time: int
    start: bytes  # Appending leaves it as it was.

    @classmethod
    def of(cls, path: Path) -> Self | None:
        if not os.path.isfile(path):
            return None
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            return cls(status.st_size, status.st_mtime_ns, file.read(4096))


@dataclass(frozen=True)
class Arguments:
    """A command's arguments, made ready for runs that take place in folders of their own.

    A file with a bare name is copied to each run, and the argument stays as it is, as it may be a
    mere word. A script, and a path with a folder in it, get their full path and are shared.

    Attributes:
        texts: The arguments, with their placeholders.
        copied: The files of which each run gets a copy.
        shared: The paths that more than one run may be given, with their placeholders.
    """

    texts: Sequence[str]
    copied: Sequence[Path]
    shared: Sequence[str]

    @classmethod
    def of(cls, arguments: Sequence[str], own_names: Collection[str]) -> Self:
        """``own_names`` are those of the files that each run is given anyway."""
        texts, copied, shared = [], [], []
        for argument in arguments:
            option, path = re.findall(r"([\w-]+=)?(.*)", argument, re.DOTALL)[0]
            if os.path.isfile(argument):
                option, path = "", argument
            start = os.path.dirname(path.partition("{")[0]) if "{" in path else path
            if os.path.normpath(path) not in own_names:
                if (os.path.dirname(path) or SCRIPT.search(path)) and os.path.exists(start):
                    path = os.path.join(os.getcwd(), path)
                elif os.path.isfile(path):
                    copied.append(Path(path).absolute())
            is_outside = os.path.isabs(path) or path.startswith(os.pardir + os.sep)
            if is_outside and not re.search(r"\{(id|seed)[:}]", path):
                shared.append(path)
            texts.append(option + path)
        return cls(texts, [*dict.fromkeys(copied)], shared)

    def shared_files(self, values: Mapping[str, Any], folder: Path) -> list[Path]:
        return [folder / filled(path, values) for path in self.shared]


class RunFiles:
    """Gives one run its copies, and finds out what it has done to them and to the shared files."""

    def __init__(
        self, arguments: Arguments, values: Mapping[str, Any], folder: Path, runs_overlap: bool
    ) -> None:
        self._arguments = arguments
        self._folder = folder
        self._runs_overlap = runs_overlap
        self._copies = [Path(shutil.copy2(path, folder)) for path in arguments.copied]
        shared = arguments.shared_files(values, folder)
        self._before = {path: Stamp.of(path) for path in self._copies + shared}
        self._after = self._before
        for path in shared if runs_overlap else ():  # It may be made, and removed again unseen.
            if not os.path.exists(path) and os.path.isdir(path.parent) and len(path.parts) > 2:
                raise _shared_error(path, "does not exist, so runs may write it")

    def close(self) -> None:
        """Remove the copies that are unchanged, and refuse a change that others may have read."""
        self._after = {path: Stamp.of(path) for path in self._before}
        for path, stamp in self._after.items():
            if path in self._copies and stamp == self._before[path]:
                path.unlink()
            elif path not in self._copies and stamp != self._before[path] and self._runs_overlap:
                raise _shared_error(path, "has changed during a run")

    def check_none_is_stale(self) -> None:
        """Refuse a file that some runs overwrite and others keep. Those may read an old result."""
        for path, before in self._before.items():
            after = self._after[path]
            is_appended = before and after and after.start.startswith(before.start)
            if before is None or (is_appended and after != before):
                continue
            # A note holds for this command, and until the user changes the file that is copied.
            about = self._arguments.texts, path.name, path in self._copies and before
            name = hashlib.sha256(repr(about).encode()).hexdigest()[:16]
            (notes := self._folder.parent / NOTES).mkdir(exist_ok=True)
            kept, overwritten = notes / f"{name}.kept", notes / f"{name}.overwritten"
            with open(kept if after == before else overwritten, "a") as note:
                print(self._folder.name, file=note)
            if kept.exists() and overwritten.exists():
                raise SetupError(
                    f"Some runs overwrite {path.name}, but those in the folders "
                    f"{', '.join(kept.read_text().split()[:20])} did not, so their results may be "
                    "old ones. Discard any of them that are recorded, and pass a bare name that no "
                    "file of yours has."
                )


def _shared_error(path: Path, finding: str) -> SetupError:
    return SetupError(
        f"{path} {finding}. All runs share that file, so one could read another's result. Give "
        f"each its own: pass the bare name {path.name}, or put {{id}} in the path."
    )
