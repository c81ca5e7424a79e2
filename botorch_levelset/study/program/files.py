"""The user's files that a command names. No run may read what another has written to one."""

import os
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from botorch_levelset.study.program.placeholders import filled

SCRIPT = re.compile(r"\.(pyz?|sh|bash|r|jl|m|m?js|pl|rb|lua|awk|tcl|jar|ps1|bat|exe|dll)$", re.I)
"""Code looks for its other parts beside itself, so it is not copied."""

Stamp = tuple[int, int, int] | None


def stamp_of(path: Path) -> Stamp:
    """Return what changes when a file is written, or None if there is no such plain file."""
    if not os.path.isfile(path):
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Arguments:
    """A command's arguments, made ready for runs that take place in folders of their own.

    A file with a bare name is copied to each run, and the argument stays as it is, as it may be a
    mere word. A script, and a path with a folder in it, get their full path and are shared.

    Attributes:
        texts: The arguments, with their placeholders.
        copied: The files of which each run gets a copy.
        shared: The full paths that more than one run may be given, with their placeholders.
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
            has_folder = bool(os.path.dirname(path))
            start = os.path.dirname(path.partition("{")[0]) if "{" in path else path
            is_script = SCRIPT.search(path)
            if os.path.normpath(path) in own_names:
                pass
            elif (has_folder or is_script) and (os.path.exists(start) or os.path.isabs(path)):
                path = os.path.join(os.getcwd(), path)
                is_one_runs = re.search(r"\{(id|seed)[:}]", path)
                shared += [] if is_script or is_one_runs else [path]
            elif os.path.isfile(path):
                copied.append(Path(path).absolute())
            texts.append(option + path)
        return cls(texts, [*dict.fromkeys(copied)], shared)

    def shared_files(self, values: Mapping[str, Any]) -> list[Path]:
        return [Path(filled(path, values)) for path in self.shared]

    def copy_to(self, folder: Path) -> list[Path]:
        """Give a run its copies, and return them."""
        return [Path(shutil.copy2(path, folder)) for path in self.copied]
