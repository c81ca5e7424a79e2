"""One run of a program: its folder, its process and its result."""

import hashlib
import json
import os
import shutil
import uuid
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any, Self

from botorch_levelset.running import supervisor
from botorch_levelset.running.errors import (
    RunFailedError,
    RunInterruptedError,
    RunKilledError,
    SetupError,
    UnusableError,
    exit_error,
)
from botorch_levelset.running.program.files import Arguments, RunFiles, Stamp
from botorch_levelset.running.program.notation import Result
from botorch_levelset.running.program.output import MOST_OUTPUT, ResultReader, end_of
from botorch_levelset.running.program.placeholders import Placeholder, filled, placeholders_in

Values = Mapping[str, Any]

OWN_FILES = INPUTS, STDOUT, STDERR, RECEIPT = "inputs.json", "stdout.txt", "stderr.txt", ".ended"


@dataclass(frozen=True)
class Launcher:
    """All that a worker needs to run a program.

    Attributes:
        templates: The text and the mode of each file to fill in, by its name in a run's folder.
        lease: A folder that exists while the study wants these runs. Its removal reaches threads,
            processes and other machines alike.
        runs_overlap: Whether several runs may be going at once.
    """

    program: str
    arguments: Arguments
    templates: Mapping[str, tuple[str, int]]
    folder: Path
    timeout: float
    reader: ResultReader
    lease: Path | None = None
    runs_overlap: bool = False

    def placeholders(self, names: Collection[str]) -> tuple[list[Placeholder], list[Placeholder]]:
        """Return those of the command and those of the templates. Refuse any for another name."""

        def checked(where: str, text: str) -> list[Placeholder]:
            try:
                return [*dict.fromkeys(placeholders_in(text, names))]
            except ValueError as error:
                raise ValueError(f"In {where}: {error}") from None

        return (
            [each for text in self.arguments.texts for each in checked("the command", text)],
            [each for name, (text, _) in self.templates.items() for each in checked(name, text)],
        )

    @contextmanager
    def leased(self, study: str) -> Iterator[Self]:
        """Give a copy whose runs all end with this block, or with this process if it is killed.

        ``study`` is the identity of a study that no one else is running.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        prefix = f".running-{zlib.crc32(os.fsencode(study)):08x}"
        for old in self.folder.glob(f"{prefix}-*"):  # Its supervisor was killed too.
            shutil.rmtree(old, ignore_errors=True)
        lease = self.folder / f"{prefix}-{uuid.uuid4().hex}"
        lease.mkdir()
        with supervisor.in_own_session({"lease": str(lease)}, grace=0):
            try:
                yield replace(self, lease=lease)
            finally:
                shutil.rmtree(lease, ignore_errors=True)

    def run(self, values: Values, asked: float | None = None) -> Result:
        """Run the program in a new folder. ``asked`` is when the study handed the run out."""
        if self.lease is not None and not self.lease.exists():
            raise SetupError(f"A worker cannot see {self.folder}. Use a shared file system.")
        try:
            folder = self._new_folder(values)
            files = RunFiles(self.arguments, values, folder, self.runs_overlap)
            if self.reader.file is not None:  # A copy of an old one must not pass for the result.
                (folder / self.reader.file).unlink(missing_ok=True)
            self._supervise(folder, values, self._ticket(values, asked))
        except OSError as error:
            raise SetupError(f"A run's folder cannot be written: {error}.") from None
        try:
            files.close()
            self._check_end(folder)
            result = self.reader.result_in(folder / STDOUT)
        except (RunFailedError, RunKilledError) as error:
            errors = end_of(folder / STDERR, 2000).splitlines()[-20:]
            # A summary groups failures by their first line, so the program's last words go there.
            lines = [
                " ".join([str(error), *errors[-1:]]),
                *errors,
                f"Its output is in {folder}, where it ran.",
            ]
            raise type(error)("\n".join(lines if errors[1:] else [lines[0], lines[-1]])) from None
        try:
            files.check_none_is_stale()
        except SetupError:
            (folder / RECEIPT).unlink()  # The next call must not take its result either.
            raise
        return result

    def has_run(self, id: int | None) -> bool:
        return next(self._folders({"id": id})).exists()

    def earlier_output(self, values: Values, asked: float | None) -> Path | None:
        """Return the output of a try at this very run that ended well, but was never recorded."""
        done = {"code": 0, "ticket": self._ticket(values, asked)}
        tries = [*takewhile(Path.exists, self._folders(values))]
        return next((each / STDOUT for each in tries[::-1] if _receipt(each) == done), None)

    def _ticket(self, values: Values, asked: float | None) -> str:
        """Return a digest of all that makes a run what it is."""
        inputs = self.arguments.inputs(values, next(self._folders(values)))
        stamps = [Stamp.of(path) for path in (Path(self.program), *inputs)]
        parts = asked, values, self._command(values), self.templates, stamps
        return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()

    def _command(self, values: Values) -> list[str]:
        return [self.program, *(filled(each, values) for each in self.arguments.texts)]

    def _folders(self, values: Values) -> Iterator[Path]:
        name = f"{values['id']:04}" if type(values.get("id")) is int else "run"
        return (self.folder / (name if k == 1 else f"{name}-{k}") for k in count(1))

    def _new_folder(self, values: Values) -> Path:
        """A run that is done again must not find the files of its earlier try."""
        for folder in self._folders(values):
            with suppress(FileExistsError):
                folder.mkdir(parents=True)
                break
        (folder / INPUTS).write_text(json.dumps(values, default=str) + "\n")
        for name, (text, mode) in self.templates.items():
            (folder / name).write_bytes(filled(text, values).encode(errors="surrogateescape"))
            (folder / name).chmod(mode)
        return folder

    def _supervise(self, folder: Path, values: Values, ticket: str) -> None:
        job = {
            "command": self._command(values),
            "lease": self.lease and str(self.lease),
            "timeout": self.timeout,
            "most_output": MOST_OUTPUT,
            "receipt": RECEIPT,
            "ticket": ticket,
        }
        place: dict[str, Any] = {"cwd": folder, "env": os.environ | {"PWD": str(folder)}}
        # Files take the output: a pipe would fill up, or be held open by a child of the program.
        with (
            open(folder / STDOUT, "wb") as out,
            open(folder / STDERR, "wb") as err,
            supervisor.in_own_session(job, stdout=out, stderr=err, **place) as process,
        ):
            process.wait()

    def _check_end(self, folder: Path) -> None:
        """Raise unless the program has ended well."""
        match _receipt(folder):
            case {"code": 0}:
                return
            case {"code": code}:
                raise exit_error("The program", code)
            case {"timed out": True}:
                raise RunFailedError(f"The program took more than {self.timeout:g} s.")
            case {"flooded": True}:
                for path in (folder / STDOUT, folder / STDERR):
                    os.truncate(path, min(path.stat().st_size, MOST_OUTPUT // 50))
                raise UnusableError(
                    f"The program printed more than {MOST_OUTPUT // 10**6} MB, and was ended. Send "
                    "its log to a file."
                )
            case {"not started": cause}:
                raise UnusableError(
                    f"The program cannot be started: {cause}: {self.program!r}. A script needs a "
                    "first line such as #!/bin/sh, without a Windows line end."
                )
        raise RunInterruptedError(f"The program was interrupted. Its output is in {folder}.")


def _receipt(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        return json.loads((folder / RECEIPT).read_bytes())
    return {}
