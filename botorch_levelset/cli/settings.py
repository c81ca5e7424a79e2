"""A study's settings from a TOML file."""

import re
import reprlib
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from scipy import stats

from botorch_levelset.space import Categorical, Fidelity, Range
from botorch_levelset.utils.files import decoded
from botorch_levelset.utils.text import key_of

KINDS: Mapping[str, type] = {
    **dict.fromkeys(("inputs", "environment", "deviations", "tolerances"), dict),
    **{"minimize": str, "maximize": str, "cost": str},
    **{"target": str, "threshold": float, "above": bool, "constraints": list, "correlation": list},
    **{"seed": int, "deterministic": bool, "replicates": int, "initial_runs": int},
    **{"model": str, "criterion": str, "gamma": float, "failures": str, "failure_values": list},
}
RANGE = {"lower": float, "upper": float, "log": bool, "integer": bool, "step": float}
WORDS = {dict: "a table", str: "a text in quotes", float: "a number", int: "a whole number"}
WORDS |= {bool: "true or false", list: "a list in square brackets"}


def settings_of(content: bytes) -> dict[str, Any]:
    """Return arguments for `Study`."""
    given = _fields("The file", _parsed(decoded(content)), KINDS)
    if not (inputs := given.pop("inputs", None)):
        raise ValueError("It needs a table [inputs], with a line such as: load = [0, 10]")
    bounds = {}
    laws = dict[str, Any]()
    for name, entry in inputs.items():
        _check_is_no_setting(name, entry)
        bounds[name], law = _input(name, entry)
        laws |= {} if law is None else {name: law}
    for kind in given.keys() & {"environment", "deviations", "tolerances"}:
        given[kind] = {name: _variation(kind, name, each) for name, each in given[kind].items()}
    if "correlation" in given:
        rows = given["correlation"]
        if not all(isinstance(row, list) and len(row) == 3 for row in rows):
            raise ValueError(f'correlation must be like [["load", "wind", 0.5]], but is {rows}.')
        given["correlation"] = {(str(a), str(b)): value for a, b, value in rows}
    if not all(isinstance(each, str) for each in given.get("constraints", ())):
        raise ValueError(f'constraints must be like ["a + b <= 1"], but is {given["constraints"]}.')
    return {"bounds": bounds, **given} | ({"distribution": laws} if laws else {})


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("Its lists are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.rstrip().split("\n")[int(number[1]) - 1 if number else -1 :][:1]
        raise ValueError(
            f"{error}: {' '.join(line)[:200]!r}. Texts, and names with spaces or accents, go in "
            "straight quotes, numbers have a decimal point, true and false are in lower case, and "
            "spaces and line ends are the plain ones of a text editor."
        ) from None


def _known(where: str, key: str, names: Collection[str]) -> str:
    if (name := key_of(key).replace(" ", "_").replace("-", "_")) in names:
        return name
    close = get_close_matches(name, names, n=1)
    advice = f"Did you mean {close[0]!r}?" if close else f"It may have {', '.join(names)}."
    raise ValueError(f"{where} has the unknown key {key!r}. {advice}")


def _fields(where: str, table: Mapping[str, Any], kinds: Mapping[str, type]) -> dict[str, Any]:
    fields = {}
    for key, value in table.items():
        if (name := _known(where, key, kinds)) in fields:
            raise ValueError(f"{where} has {name!r} twice.")
        if (kind := kinds[name]) in (int, float) and isinstance(value, str):
            with suppress(ValueError):
                value = kind(value)
        value = [value] if name == "constraints" and isinstance(value, str) else value
        value = [value] if name == "failure_values" and type(value) in (int, float) else value
        if name == "target" and isinstance(value, list):  # the outputs of whole surfaces
            kind = list
        if type(value) is not kind and (kind, type(value)) != (float, int):
            raise ValueError(f"{where} has {key} = {reprlib.repr(value)}. Give {WORDS[kind]}.")
        fields[name] = value
    return fields


def _variation(kind: str, name: str, entry: Any) -> Any:
    _check_is_no_setting(name, entry, kind)
    bounds, law = _input(name, entry)
    if bounds is not None and law is not None:
        raise ValueError(f"{name!r} in [{kind}] needs a law or two ends, but has both.")
    return bounds if law is None else law


def _check_is_no_setting(name: str, entry: Any, table: str = "inputs") -> None:
    """In TOML, all that follows ``[inputs]`` belongs to it. A target there would be ignored."""
    key = key_of(name).replace(" ", "_")
    is_list = isinstance(entry, list) and KINDS.get(key) is list
    if (
        key in KINDS
        and (key != "cost" or isinstance(entry, str))
        and (is_list or not isinstance(entry, dict | list))
    ):
        raise ValueError(
            f"{name!r} stands below [{table}], where it would be an input. Move it above. For an "
            f"input that is fixed, write {name} = {{ value = ... }}."
        )


def _input(name: str, entry: Any) -> tuple[Any, Any]:
    """Return an input's bounds and its law. Either may be None."""
    where = f"The input {name!r}"
    if isinstance(entry, list):
        if all(isinstance(each, str | bool) for each in entry):
            entry = {"values": entry}
            if len(entry["values"]) == 2 and all(map(_is_a_number, entry["values"])):
                raise ValueError(
                    f"{where} has two numbers in quotes. Leave those out for a range, or write "
                    "{ values = [...] } for a choice."
                )
        elif len(entry) == 2:
            entry = dict(zip(("lower", "upper"), entry, strict=True))
        else:
            raise ValueError(
                f"{where} is {reprlib.repr(entry)}. A range has two numbers, with a decimal point. "
                "For a choice among numbers, write { values = [...] }."
            )
    if not isinstance(entry, dict):
        return entry, None
    keys = {key_of(key): key for key in entry}
    if "fidelity" in keys:
        return _fidelity(name, entry), None
    if [*keys] == ["value"]:
        return Categorical([*entry.values()]), None
    if "values" in keys:
        return Categorical(_fields(where, entry, {"values": list})["values"]), None
    law = None
    if "law" in keys:
        law = _law(where, entry[keys["law"]], entry)
        if not (entry := {key: entry[key] for key in entry if key_of(key) in RANGE}):
            return None, law
    fields = _fields(where, entry, RANGE)
    if not fields.keys() >= {"lower", "upper"}:
        raise ValueError(f"{where} needs lower and upper, or values, or a law.")
    return Range(**fields), law


def _fidelity(name: str, entry: Mapping[str, Any]) -> Fidelity:
    """Its values are a table of their costs, pairs of a value and its cost, or as any input's."""
    where = f"The input {name!r}"
    given = {
        _known(where, key, ("fidelity", "cost", "answer")): each for key, each in entry.items()
    }
    values = given.pop("fidelity")
    if isinstance(values, list) and all(
        isinstance(each, list) and len(each) == 2 for each in values
    ):
        values = {value: cost for value, cost in values if not isinstance(value, list | dict)}
    elif isinstance(values, list) and len(values) == 2 and not isinstance(values[0], str):
        values = tuple(values)
    elif not isinstance(values, dict) or {*map(key_of, values)} & {"lower", "values"}:
        values = _input(name, values)[0]
    return Fidelity(values, **given)


def _is_a_number(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", value))


def _law(where: str, name: Any, entry: Mapping[str, Any]) -> Any:
    laws = {key: each for key, each in vars(stats).items() if isinstance(each, stats.rv_continuous)}
    if (law := laws.get(key := str(name).lower())) is None:
        close = get_close_matches(key, laws) or ["norm", "lognorm", "uniform"]
        raise ValueError(f"{where} needs the name of a law in scipy.stats, such as {close}.")
    shapes = (law.shapes or "").replace(",", " ").split()
    kinds = dict.fromkeys([*map(str.lower, shapes), "loc", "scale"], float)
    given = _fields(where, entry, {"law": str, **kinds, **RANGE})
    if lacking := [each for each in shapes if each.lower() not in given]:
        raise ValueError(f"{where} has the law {key}, which needs {lacking}.")
    own = {each: given[each.lower()] for each in (*shapes, "loc", "scale") if each.lower() in given}
    return law(**own)
