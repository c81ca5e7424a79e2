"""The result of a program: in what it has printed, or in a file that it has written."""

import math
import os
import re
import reprlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, Self

from botorch_levelset.running.errors import NoResultError
from botorch_levelset.running.program.notation import Result, from_json, from_table, number_in
from botorch_levelset.space.derived import curves, formula_named, ingredients
from botorch_levelset.storage.run import SECONDS
from botorch_levelset.targets import OUTPUT

MOST_OUTPUT = 50_000_000
"""In bytes, for either stream and a result file. A program that prints more may never stop."""
LONGEST_LINE = 1_000_000
COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
ADVICE = "For a run that fails, print nan or end with another exit code than 0."
BETWEEN = re.compile(r"[,;]?[ \t]+(?=[-+.]?\d)(?<![x*] )|;")
OTHER_LINE = re.compile(r"^[ \t]*([^\W\d]\w*)[ \t]*=", re.MULTILINE)
MOST_OTHERS = 100
UNIT = "_unit"
"""It ends the name under which the word after a printed value is kept."""
AFTER_A_NAME = (
    r"[ \t]*=[ \t]*(?P<value>[^\s,;]+(?:,\d[^\s,;]*|[ \t]+(?:[eEdD][-+]?\d+\b|[x*][ \t]*10\S*))?)"
    r"(?P<more>(?:[ \t,;]+[-+]?\.?\d[^\s,;]*)*)"
    r"(?:[ \t]+(?P<unit>[^\W\d][\w/^]*)[ \t\r]*(?=[,;]|$))?"
)


def end_of(path: Path, size: int) -> str:
    """Return at most that many of a file's last bytes, as text."""
    with suppress(OSError), open(path, "rb") as file:
        file.seek(max(os.fstat(file.fileno()).st_size - size, 0))
        return file.read(size).decode("utf-8-sig", errors="replace").strip()
    return ""


@dataclass(frozen=True)
class ResultReader:
    """Finds a run's outputs.

    Attributes:
        patterns: For some outputs, a regular expression whose group is the value.
        file: A file in the run's folder with more of them.
        wanted: The study's outputs. Lines such as ``name = 1.5`` serve for any that are left.
        cost: Likewise the name of a run's cost.
        inputs: Their names, which an output's is never taken for.
    """

    patterns: Mapping[str, re.Pattern[str]]
    file: str | None
    wanted: Sequence[str] = ()
    cost: str | None = None
    inputs: Sequence[str] = ()

    @classmethod
    def of(cls, outputs: Mapping[str, Any] | None, file: str | os.PathLike[str] | None) -> Self:
        if not isinstance(outputs, Mapping | None):
            raise TypeError(f"outputs must be a dict from names to patterns, but is {outputs!r}.")
        if file is not None and (Path(file).anchor or ".." in Path(file).parts or not str(file)):
            raise ValueError(
                f"result_file must be a name within each run's own folder, but is {str(file)!r}."
            )
        patterns = {str(name): _compiled(name, each) for name, each in (outputs or {}).items()}
        return cls(patterns, None if file is None else str(Path(file)))

    def result_in(self, stdout: Path) -> Result:
        text = "\n".join(COLOURS.sub("", end_of(stdout, MOST_OUTPUT)).strip().splitlines())
        last = _last_line(text)
        if isinstance(last, float) and math.isnan(last):  # The program says that it has failed.
            found: Result = last
        elif self.patterns or self.file is not None:
            found = self._stated(stdout.parent, text, last if isinstance(last, dict) else {})
        else:
            found = self._printed(text, last)
        if self.cost is None or (isinstance(found, dict) and self.cost in found):
            return found
        if not (cost := self._on_lines([self.cost], text, are_needed=False)):
            return found
        if isinstance(found, dict):
            return found | cost
        is_named = len(self.wanted) == 1 and not formula_named(self.wanted[0])
        return (
            dict.fromkeys(self.wanted if is_named or math.isnan(found) else [OUTPUT], found) | cost
        )

    def _stated(self, folder: Path, text: str, last: dict[str, Any]) -> dict[str, Any]:
        """Read the file and the patterns, and lines with a name for what those lack."""
        found = last | ({} if self.file is None else self._in_the_file(folder / self.file))
        for name, pattern in self.patterns.items():
            found[name] = self._value(name, [m[1] for m in pattern.finditer(text) if m[1]], text)
        for name in self._lacking(found) if self.file is not None else ():
            if not self._lines(name, text):
                raise NoResultError(
                    f"The program gave no value for {name!r}: {self.file} has only "
                    f"{reprlib.repr([*found])}, and no line that it printed has that name."
                )
        found |= self._on_lines(self._lacking(found), text, are_needed=True)
        is_named = self.wanted and OUTPUT not in (*self.wanted, *found)
        return self._with_others(found, text) if is_named else found

    def _with_others(self, found: dict[str, Any], text: str) -> dict[str, Any]:
        """Add each further name that has just one number, for a later question."""
        taken = {each.lower() for each in (*found, *self.inputs, "id", "seed", OUTPUT, SECONDS)}
        names = dict.fromkeys(OTHER_LINE.findall(text) if len(text) <= LONGEST_LINE else ())
        others = dict[str, Any]()
        for name in [each for each in names if each.lower() not in taken][:MOST_OTHERS]:
            with suppress(NoResultError):
                others |= self._on_lines([name], text, are_needed=True)
        return found | others

    def _printed(self, text: str, last: Result | None) -> Result:
        """Read the last line, and lines with a name for what that lacks."""
        if not text:
            raise NoResultError(f"The program printed nothing. {ADVICE}")
        if isinstance(last, dict):
            return last | self._on_lines(self._lacking(last), text, are_needed=False)
        names = self._lacking({})
        is_named = any(self._lines(name, text) for name in names)
        if last is not None and is_named and len(names) == 1 and not curves(self.wanted):
            if names[0] not in self.inputs:
                _check_agree(names[0], text, last)
        elif is_named:
            return self._with_others(self._on_lines(names, text, are_needed=True), text)
        if last is None:
            line = reprlib.repr(text[-LONGEST_LINE:].splitlines()[-1].strip())
            lines = f" Nor has it a line such as '{names[0]} = 1.5'." if names else ""
            raise NoResultError(
                f"The program's last line is no number or JSON object, but {line}.{lines} {ADVICE}"
            )
        return last

    def _lacking(self, found: Mapping[str, Any]) -> list[str]:
        names = ingredients(name for name in self.wanted if name not in (*found, OUTPUT))
        return [name for name in names if name not in found]

    def _on_lines(self, names: Sequence[str], text: str, are_needed: bool) -> dict[str, Any]:
        found = dict[str, Any]()
        for name in names:
            if not (lines := self._lines(name, text)) and not are_needed:
                continue
            texts = (f"{each['value']} {each['more']}" for each in lines)
            values = [k for each in texts for k in BETWEEN.split(each.strip()) if k]
            found[name] = self._value(name, values, text)
            if units := [*dict.fromkeys(each["unit"] for each in lines if each["unit"])]:
                found[name + UNIT] = units[0]
            for other in (each for each in units if are_rivals(units[0], each)):
                raise NoResultError(
                    f"The program gave two units for {name!r}: {units[0]} and {other}."
                )
        return found

    def _lines(self, name: str, text: str) -> list[re.Match[str]]:
        """Take another case if need be, as SPICE changes that, unless it may be an input's name."""
        is_an_input = name.lower() in map(str.lower, self.inputs)
        return _lines(name, text) or ([] if is_an_input else _lines(name, text, re.IGNORECASE))

    def _value(self, name: str, texts: Sequence[str], output: str) -> float | list[float]:
        """Return the one value that was printed for an output, or all of them for a curve."""
        if not texts:
            has_pattern = name in self.patterns
            how = "its pattern" if has_pattern else f"a line such as '{name} = 1.5'"
            end = "\n".join(output[-2000:].splitlines()[-20:])
            raise NoResultError(
                f"The program gave no value for {name!r}: nothing matches {how}. Its output ends "
                f"with:\n{end}"
            )
        values = [number_in(each.strip(), name) for each in texts]
        if name in curves(self.wanted):
            return values
        if len(distinct := [*dict.fromkeys(map(repr, values))]) > 1:
            raise _two_values(name, *distinct[:2])
        return values[0]

    def _in_the_file(self, path: Path) -> dict[str, Any]:
        if not path.is_file() or not 0 < path.stat().st_size <= MOST_OUTPUT:
            raise NoResultError(
                f"The program wrote no usable result file: {self.file} is missing, empty or over "
                f"{MOST_OUTPUT // 10**6} MB."
            )
        text = end_of(path, MOST_OUTPUT)
        if (result := from_json(text, "result file")) is None:
            return from_table(text, ingredients(self.wanted))
        return result if isinstance(result, dict) else {(*self._lacking({}), OUTPUT)[0]: result}


def _compiled(name: str, pattern: Any) -> re.Pattern[str]:
    try:
        compiled = pattern if isinstance(pattern, re.Pattern) else re.compile(pattern, re.MULTILINE)
    except (re.error, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"The pattern for {name!r} is no regular expression: {error}.") from None
    if compiled.groups != 1 or not isinstance(compiled.pattern, str):
        raise ValueError(
            f"The pattern for {name!r} must be a text with one group, in brackets around the "
            f"number, as 'Peak: (\\S+)' is. It has {compiled.groups}. Write others as (?:...)."
        )
    return compiled


def _last_line(text: str) -> Result | None:
    line = "".join(text[-LONGEST_LINE:].splitlines()[-1:])
    return from_json(line.strip().removeprefix("[1] "), "last line")  # R numbers its lines.


def _lines(name: str, text: str, flags: int = 0) -> list[re.Match[str]]:
    """Find ``name = value`` where a line or a clause starts."""
    pattern = rf"(?:^|[,;:\]>])[ \t]*{re.escape(name)}{AFTER_A_NAME}"
    return [*re.finditer(pattern, text, re.MULTILINE | flags)]


def are_rivals(unit: str, other: str) -> bool:
    """Whether two words look like one unit with different prefixes, as V and mV do."""
    return unit != other and bool({unit, unit[1:]} & {other, other[1:]} - {""})


def _check_agree(name: str, text: str, last: float) -> None:
    """Refuse a last line that contradicts the one value printed by name, beyond its rounding."""
    printed = {each["value"] for each in _lines(name, text)}
    with suppress(ArithmeticError, TypeError):
        if len(printed) == 1:
            named = Decimal(printed.pop())
            if abs(float(named) - last) > 10.0 ** int(named.as_tuple().exponent) + 1e-3 * abs(last):
                raise _two_values(name, str(named), f"{last!r} on its last line")


def _two_values(name: str, first: str, second: str) -> NoResultError:
    return NoResultError(
        f"The program gave two values for {name!r}: {first} and {second}. Give a pattern that "
        f"matches just one, or ask about all of them, as with max({name}) or {name}[-1]."
    )
