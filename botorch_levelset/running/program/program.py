"""A command as a simulator."""

import math
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from botorch_levelset.running.program.files import Arguments
from botorch_levelset.running.program.launcher import OWN_FILES, Launcher
from botorch_levelset.running.program.output import ResultReader
from botorch_levelset.utils.checks import as_timeout

Location = str | os.PathLike[str]

LARGEST_TEMPLATE = 50_000_000


class Program:
    """A simulator that is a program on disk. Pass it to `Study.run`.

    Each run starts it with no shell, in a new folder that keeps its ``stdout.txt`` and
    ``stderr.txt``, and has the run's values in ``inputs.json``. Its result is the last line that it
    prints: a number, or a JSON object of named outputs. There, ``wait_sem`` is the standard error
    of ``wait``. A line such as ``wait = 27.5`` anywhere serves for an output in the target. A bad
    exit code, a timeout or no result is a failed run.

    Args:
        command: The program and its arguments. Each ``{name}`` becomes that input's value, and
            ``{seed}`` and ``{id}`` the run's own. Each run gets a copy of a file that has a bare
            name. Scripts, and paths such as ``./mesh.dat``, are shared, and only to be read.
        template: One or more input files to fill in likewise. Each run gets its own under the same
            name, less any ending ``.template``.
        outputs: For each of some outputs, a regular expression whose one group is its value.
        result_file: A file that each run writes in its folder: a JSON object, or a table with a
            header, whose columns are curves.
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
        outputs: Mapping[str, str] | None = None,
        result_file: Location | None = None,
        folder: Location = "runs",
        timeout: float | None = None,
    ) -> None:
        if isinstance(command, str | bytes | os.PathLike) or not len(command):
            raise TypeError(
                "command must be a list of the program and its arguments, as no shell will split "
                f'it: ["./ward", "--doctors", "{{doctors}}"]. It is {command!r}.'
            )
        paths = [template] if isinstance(template, str | os.PathLike) else template
        templates = dict(_template(Path(each)) for each in paths)
        if len(templates) < len(paths) or templates.keys() & OWN_FILES:
            raise ValueError(
                f"Templates need names that differ, also from {list(OWN_FILES)}, but are "
                f"{[*map(str, paths)]}."
            )
        reader = ResultReader.of(outputs, result_file)
        if reader.file in (*OWN_FILES, *templates):
            raise ValueError(f"result_file cannot be {reader.file!r}, which the study writes.")
        given = {os.path.abspath(name): name for name in (*OWN_FILES, *templates)}
        for path, name in zip(map(os.path.abspath, paths), templates, strict=True):
            given |= {path: name, path.removesuffix(".template"): name}
        program, *arguments = map(str, command)
        self.launcher = Launcher(
            program=_found(program, given),
            arguments=Arguments.of(arguments, given),
            templates=templates,
            folder=Path(folder).absolute(),
            timeout=as_timeout(timeout) or math.inf,
            reader=reader,
        )

    def __repr__(self) -> str:
        return f"Program({[self.launcher.program, *self.launcher.arguments.texts]})"

    def __call__(self, /, **values: Any) -> float | dict[str, Any]:
        """Do one run with these values, and return its result. A failure raises."""
        self.launcher.placeholders(values)
        return self.launcher.run(values)


def _found(program: str, given: Mapping[str, str]) -> str:
    if (name := given.get(os.path.abspath(program))) is not None:
        return os.path.join(os.curdir, name)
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


def _template(path: Path) -> tuple[str, tuple[str, int]]:
    """Return its name in a run, its text and its mode. Bytes that are no UTF-8 pass unchanged."""
    with open(path, "rb") as file:
        content = file.read(LARGEST_TEMPLATE + 1)
    if len(content) > LARGEST_TEMPLATE or b"\0" in content:
        raise ValueError(
            f"The template {str(path)!r} must be a text of at most {LARGEST_TEMPLATE // 10**6} MB, "
            "and not in UTF-16."
        )
    text = content.decode(errors="surrogateescape")
    mode = path.stat().st_mode & 0o777 | 0o600
    return path.name.removesuffix(".template"), (text, mode)
