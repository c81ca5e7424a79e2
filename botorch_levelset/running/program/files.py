"""The user's files that a command names. No run may read what another has written to one."""

import hashlib
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from botorch_levelset.running.errors import SetupError
from botorch_levelset.running.program.placeholders import filled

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
        copied: The full paths of the files that a run gets a copy of, if they exist.
        shared: The paths that more than one run may be given.
        own: The paths outside a run's folder that have its id or seed in them.
    """

    texts: Sequence[str]
    copied: Sequence[str]
    shared: Sequence[str]
    own: Sequence[str]

    @classmethod
    def of(cls, arguments: Sequence[str], given: Mapping[str, str]) -> Self:
        """``given`` maps the user's paths of the files that each run gets anyway to their names."""
        texts = []
        copied = []
        shared = list[str]()
        own = list[str]()
        for argument in arguments:
            option, path = re.findall(r"([\w-]+=)?(.*)", argument, re.DOTALL)[0]
            if os.path.isfile(argument):
                option = ""
                path = argument
            start = os.path.dirname(path.partition("{")[0]) if "{" in path else path
            is_one_runs = re.search(r"\{(id|seed)[:}]", path)
            if (name := given.get(os.path.abspath(path))) is not None:
                path = path if os.path.normpath(path) == name else name
            elif (os.path.dirname(path) or SCRIPT.search(path)) and os.path.exists(start):
                path = os.path.join(os.getcwd(), path)
            elif not os.path.isabs(path) and not is_one_runs:
                copied.append(os.path.join(os.getcwd(), path))
            if os.path.isabs(path) or path.startswith(os.pardir + os.sep):
                (own if is_one_runs else shared).append(path)
            texts.append(option + path)
        return cls(texts, copied, shared, own)

    def inputs(self, values: Mapping[str, Any], folder: Path) -> list[Path]:
        """Return the files that a run in that folder may read, and that no run should change."""
        paths = (folder / filled(each, values) for each in (*self.copied, *self.shared))
        return [Path(os.path.normpath(each)) for each in paths]


class RunFiles:
    """Gives one run its copies, and finds out what it has done to them and to the shared files."""

    def __init__(
        self, arguments: Arguments, values: Mapping[str, Any], folder: Path, runs_overlap: bool
    ) -> None:
        self._arguments = arguments
        self._folder = folder
        self._runs_overlap = runs_overlap
        self._copies = []
        self._argument_of: dict[Path, str] = {}
        for text in arguments.copied:
            source = filled(text, values)
            if os.path.isfile(source) and os.path.dirname(source) == os.path.dirname(text):
                self._copies.append(Path(shutil.copy2(source, folder)))
                self._argument_of[self._copies[-1]] = text
        shared = self._shared = [folder / filled(text, values) for text in arguments.shared]
        for text in (*arguments.shared, *arguments.own):
            self._argument_of[folder / filled(text, values)] = text
        self._before = {path: Stamp.of(path) for path in self._argument_of}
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
            elif path in self._shared and stamp != self._before[path] and self._runs_overlap:
                raise _shared_error(path, "has changed during a run")

    def check_none_is_stale(self) -> None:
        """Refuse a file that some runs overwrite and others keep. Those may read an old result."""
        for path, before in self._before.items():
            after = self._after[path]
            is_appended = before and after and after.start.startswith(before.start)
            is_cache = before is None and path in self._shared
            if after is None or is_cache or (is_appended and after != before):
                continue
            # A note holds for this command, and until the user changes the file that is copied.
            about = self._arguments.texts, self._argument_of[path], path in self._copies and before
            name = hashlib.sha256(repr(about).encode()).hexdigest()[:16]
            (notes := self._folder.parent / NOTES).mkdir(exist_ok=True)
            kept = notes / f"{name}.kept"
            overwritten = notes / f"{name}.overwritten"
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
