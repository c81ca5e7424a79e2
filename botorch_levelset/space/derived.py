"""Outputs that are worked out from others, as ``load / strength`` and ``max(temp)`` are.

Such an output is named by its formula, as `text_of` writes it.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import torch

from botorch_levelset.space.expressions import read_output
from botorch_levelset.space.formulas import Formula, Function, Name, nodes_of, text_of

LONGEST_CURVE = 10_000


@lru_cache(4096)
def formula_named(name: str) -> Formula | None:
    """Return the formula that an output's name stands for, if it is one."""
    with suppress(ValueError):
        formula = read_output(name)
        is_derived = not isinstance(formula, Name) and _names(formula)
        return formula if is_derived and text_of(formula) == name else None
    return None


def _names(formula: Formula) -> list[str]:
    return [*dict.fromkeys(each.name for each in nodes_of(formula) if isinstance(each, Name))]


def ingredients(names: Iterable[str]) -> list[str]:
    """Return what a run must give for those outputs."""
    needed = (_names(formula_named(name) or Name(name)) for name in names)
    return [*dict.fromkeys(name for each in needed for name in each)]


def curves(names: Iterable[str]) -> list[str]:
    """Return those of their ingredients that may be lists."""
    nodes = (each for name in names for each in nodes_of(formula_named(name) or Name(name)))
    summaries = (each for each in nodes if isinstance(each, Function) and each.takes_a_list)
    return [*dict.fromkeys(name for each in summaries for name in _names(each))]


def columns_for(names: Iterable[str]) -> list[str]:
    """Return the columns that a sheet needs for those outputs. A cell cannot hold a list."""
    needed = ([name] if curves([name]) else ingredients([name]) for name in names)
    return [*dict.fromkeys(name for each in needed for name in each)]


def check_are_outputs(names: Iterable[str], inputs: Collection[str], where: str) -> None:
    """Refuse a formula of outputs that names an input."""
    for name in filter(formula_named, names):
        if wrong := [each for each in ingredients([name]) if each in inputs]:
            raise ValueError(
                f"{where} has {name!r}, which is worked out from each run's outputs, but "
                f"{wrong[0]!r} is an input. Let the simulator return that formula's value."
            )


def worked_out(name: str, values: Mapping[str, Any]) -> float | None:
    """Return a derived output, or None if it is none or the values do not give one number."""
    if (formula := formula_named(name)) is None:
        return None
    try:
        given = {key: _with_nan(values[key]) for key in _names(formula)}
        if any(each != each for each in given.values()):
            return math.nan
        columns = {k: torch.tensor(v, dtype=torch.float64, device="cpu") for k, v in given.items()}
        return formula.value(columns).of.item()
    except (KeyError, TypeError, ValueError, RuntimeError, OverflowError):
        return None


def with_lone_named(names: Sequence[str], values: Mapping[str, Any], lone: str) -> dict[str, Any]:
    """Let the value called ``lone`` stand for the one ingredient of the names, if need be."""
    needed = ingredients(names)
    is_for_it = len(needed) == 1 and needed[0] not in values and lone in values
    return {**values, needed[0]: values[lone]} if is_for_it else {**values}


def _with_nan(value: Any) -> Any:
    if isinstance(value, list):
        return [math.nan if each is None else each for each in value]
    return math.nan if value is None else value
