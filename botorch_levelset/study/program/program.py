"""A command as a simulator."""

import json
import math
import os
import re
import reprlib
import shutil
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from itertools import count
from pathlib import Path
from typing import Any, Self

from botorch_levelset._checks import as_timeout
from botorch_levelset.storage import Estimate
from botorch_levelset.study.call import RunFailedError, StoppedError, UnusableError
from botorch_levelset.study.program import placeholders
from botorch_levelset.study.program.process import STDERR, STDOUT, end_of, run_to_its_end

Location = str | os.PathLike[str]

INPUTS = "inputs.json"
LONGEST_LINE, LARGEST_TEMPLATE = 1_000_000, 50_000_000
NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
NOT_FINITE = re.compile(r"(?<=:)\s*([-+]?(nan|inf(inity)?))(?=\s*[,}])", re.IGNORECASE)
COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


class Program:
    """A simulator that is a program on disk. Pass it to `Study.run`.

    Each run starts it with no shell, in a new folder that keeps its ``stdout.txt`` and
    ``stderr.txt``, and has the run's values in ``inputs.json``. The last line that it prints is the
    result: a number, or a JSON object of named outputs. There, ``wait_sem`` is the standard error
    of ``wait``. A bad exit code, a timeout or no result is a failed run.

    Args:
        command: The program and its arguments. Each ``{name}`` becomes that input's value, and
            ``{seed}`` and ``{id}`` the run's own. A file that is named is found from here.
        template: One or more input files to fill in likewise. Each run gets its own under the same
            name, less any ending ``.template``.
        folder: Where the runs' folders go. Workers on other machines must see it too.
        timeout: The seconds after which a run is ended, with all that it has started.

    Example:
        >>> from botorch_levelset import Program, Study
        >>> program = Program(["awk", "BEGIN { print {load} ^ 2 }"], folder="runs")
        >>> program(load=3)
        9.0
        >>> study = Study({"load": (0, 1)}, threshold=0.25, seed=0).run(program, budget=12)
        >>> round(study.level_set().volume().estimate, 2)
        0.5
    """

    def __init__(
        self,
        command: Sequence[Location],
        *,
        template: Location | Sequence[Location] = (),
        folder: Location = "runs",
        timeout: float | None = None,
    ) -> None:
        if isinstance(command, str | bytes | os.PathLike) or not len(command):
            raise TypeError(
                "command must be a list of the program and its arguments, as no shell will split "
                f'it: ["./ward", "--doctors", "{{doctors}}"]. It is {command!r}.'
            )
        paths = [template] if isinstance(template, str | os.PathLike) else template
        self._templates = dict(_template(Path(each)) for each in paths)
        if len(self._templates) < len(paths) or self._templates.keys() & {INPUTS, STDOUT, STDERR}:
            raise ValueError(
                f"Templates need names that differ, also from {INPUTS}, {STDOUT} and {STDERR}, but "
                f"are {[*map(str, paths)]}."
            )
        program, *arguments = map(str, command)
        self._command = [self._found(program), *map(self._anchored, arguments)]
        self._folder, self._timeout = Path(folder).absolute(), as_timeout(timeout) or math.inf
        self._lease: Path | None = None

    def __repr__(self) -> str:
        return f"Program({self._command})"

    def _found(self, program: str) -> str:
        if os.path.normpath(program) in self._templates:
            return os.path.join(os.curdir, program)
        if (path := shutil.which(program)) is not None:
            return os.path.abspath(path)  # Resolving a link would leave a virtual environment.
        if not os.path.isfile(program):
            hint = " Do not quote it together with its arguments." * (" " in program)
            raise FileNotFoundError(f"There is no program {program!r}.{hint}")
        if os.access(program, os.X_OK):
            raise FileNotFoundError(f"{program!r} is not on the PATH. Write ./{program}.")
        raise PermissionError(
            f"{program!r} may not be run. Allow that with chmod +x, or put its interpreter first."
        )

    def _anchored(self, argument: str) -> str:
        """A run takes place elsewhere. A bare word that names a folder is more likely a word."""
        option, path = re.findall(r"(-[\w-]+=)?(.*)", argument, re.DOTALL)[0]
        start = os.path.dirname(path.partition("{")[0]) if "{" in path else path
        is_here = os.path.isfile(path) or (os.sep in path and os.path.exists(start))
        if not is_here or os.path.normpath(path) in self._templates:
            return argument
        return option + os.path.join(os.getcwd(), path)

    def _unused(self, values: Mapping[str, Any]) -> list[str]:
        """Refuse placeholders that the values cannot fill, and return the names without one."""
        used: set[str] = set()
        texts = [("the command", each) for each in self._command[1:]]
        for where, text in texts + [(name, text) for name, (text, _) in self._templates.items()]:
            try:
                used |= placeholders.names_in(text, values)
                placeholders.filled(text, values)
            except ValueError as error:
                raise ValueError(f"In {where}: {error}") from None
        return [name for name in values if name not in used]

    @contextmanager
    def _engaged(
        self, example: Mapping[str, Any], varying: Sequence[str], timeout: float | None
    ) -> Iterator[Self]:
        """Give a copy whose runs all end with this block.

        They watch a file for that, which reaches threads, processes and other machines alike.
        """
        unused = [name for name in self._unused(example) if name in varying]
        if unused and not any(INPUTS in each for each in self._command):
            warnings.warn(
                f"No {{name}} stands for {unused} in the command or a template, so the program "
                f"gets them only if it reads {INPUTS}.",
                stacklevel=6,
            )
        self._folder.mkdir(parents=True, exist_ok=True)
        engaged, lease = copy(self), self._folder / f".running-{uuid.uuid4().hex}"
        engaged._lease, engaged._timeout = lease, min(self._timeout, timeout or math.inf)
        lease.touch()
        try:
            yield engaged
        finally:
            lease.unlink(missing_ok=True)

    def __call__(self, /, **values: Any) -> float | dict[str, Any]:
        """Do one run with these values, and return its result. A failure raises."""
        self._unused(values)
        if not self._is_wanted():
            raise StoppedError(f"A worker cannot see {self._folder}. Use a shared file system.")
        try:
            folder = self._new_folder(values)
        except OSError as error:
            raise UnusableError(f"A run's folder cannot be written: {error}.") from None
        command = [self._command[0], *(placeholders.filled(a, values) for a in self._command[1:])]
        try:
            run_to_its_end(command, folder, self._timeout, self._is_wanted)
            return _result(end_of(folder / STDOUT, LONGEST_LINE))
        except RunFailedError as error:
            errors = end_of(folder / STDERR, 2000).splitlines()[-20:]
            # A summary groups failures by their first line, so the program's last words go there.
            lines = [" ".join([str(error), *errors[-1:]]), *errors, f"Its output is in {folder}."]
            raise type(error)("\n".join(lines if errors[1:] else [lines[0], lines[-1]])) from None

    def _is_wanted(self) -> bool:
        return self._lease is None or self._lease.exists()

    def _new_folder(self, values: Mapping[str, Any]) -> Path:
        """A run that is done again must not find the files of its earlier try."""
        name = f"{values['id']:04}" if type(values.get("id")) is int else "run"
        for attempt in count(1):
            folder = self._folder / (name if attempt == 1 else f"{name}-{attempt}")
            with suppress(FileExistsError):
                folder.mkdir(parents=True)
                break
        (folder / INPUTS).write_text(json.dumps(values, default=str) + "\n")
        for file, (text, mode) in self._templates.items():
            filled = placeholders.filled(text, values)
            (folder / file).write_bytes(filled.encode(errors="surrogateescape"))
            (folder / file).chmod(mode)
        return folder


def _template(path: Path) -> tuple[str, tuple[str, int]]:
    """Return its name in a run, its text and its mode. Bytes that are no UTF-8 pass unchanged."""
    with open(path, "rb") as file:
        content = file.read(LARGEST_TEMPLATE + 1)
    if len(content) > LARGEST_TEMPLATE or b"\0" in content:
        raise ValueError(
            f"The template {str(path)!r} must be a text of at most {LARGEST_TEMPLATE // 10**6} MB, "
            "and not in UTF-16."
        )
    text, mode = content.decode(errors="surrogateescape"), path.stat().st_mode & 0o777 | 0o600
    return path.name.removesuffix(".template"), (text, mode)


def _result(output: str) -> float | dict[str, Any]:
    if not (lines := COLOURS.sub("", output).strip().splitlines()):
        raise RunFailedError("The program printed nothing.")
    if NUMBER.fullmatch(line := lines[-1].strip()):
        return float(line.lower().replace("d", "e"))  # Fortran writes 1.5D+02.
    with suppress(ValueError, RecursionError):
        # C, awk and R print what is not finite in their own way.
        text = NOT_FINITE.sub(lambda found: json.dumps(float(found[1])), line)
        if isinstance(result := json.loads(text), bool):
            return float(result)
        if isinstance(result, dict) and result:
            return _with_errors(result)
    raise RunFailedError(
        f"The program's last line is no number or JSON object, but {reprlib.repr(line)}."
    )


def _with_errors(result: dict[str, Any]) -> dict[str, Any]:
    for name in [name for name in result if f"{name}_sem" in result]:
        with suppress(TypeError, ValueError, KeyError):
            result[name] = Estimate(result[name], result[f"{name}_sem"])
            del result[f"{name}_sem"]
    return result
