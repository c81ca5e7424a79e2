"""Results that stand for a failed run, such as the -1 of a solver that has not converged."""

import math
import reprlib
import struct
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from botorch_levelset.space.derived import formula_named, ingredients
from botorch_levelset.storage.run import FAILED, FINISHED, Run

LARGEST_SINGLE = 3.4028235e38


def checked_failure_values(given: Any) -> list[float] | None:
    """Return the distinct values in rising order, or None if there are none."""
    if given is None:
        return None
    values = given.tolist() if hasattr(given, "tolist") else given
    values = values if isinstance(values, list | tuple | set | frozenset | range) else [values]
    for each in values:
        if isinstance(each, bool) or not isinstance(each, Real):
            raise TypeError(
                f"failure_values must be a list of numbers, such as [-1, 9999], but has "
                f"{reprlib.repr(each)}. For other signs of a failure, let the simulator raise or "
                "return NaN."
            )
        if math.isnan(each):
            raise ValueError(
                "failure_values must be a list of numbers, but has nan. That is a failed run "
                "anyway, so leave it out."
            )
    return sorted({float(each) for each in values}) or None


def is_listed(value: float, failure_values: Sequence[float] | None) -> bool:
    """Whether a result is one of the values, be it in single precision."""
    return any(value in (each, _single(each)) for each in failure_values or ())


def has_result(cells: Iterable[Any], failure_values: Sequence[float] | None) -> bool:
    """Whether any of a row's cells is a finite number that does not stand for a failure."""
    finite = (each for each in cells if isinstance(each, float) and math.isfinite(each))
    return not all(is_listed(each, failure_values) for each in finite)


def _single(value: float) -> float:
    return struct.unpack("f", struct.pack("f", value))[0] if abs(value) <= LARGEST_SINGLE else value


def _listed(run: Run, failure_values: Sequence[float] | None) -> dict[str, float]:
    """Return the listed value in each output that has one, or in what it was worked out from."""
    found = {}
    for name in run.outputs if failure_values else ():
        parts, values = ingredients([name]), run.values_for(name)
        for part in parts if values.keys() >= {*parts} else [name]:
            items = values[part] if isinstance(values[part], list) else [values[part]]
            if hits := [k for k in items if k is not None and is_listed(k, failure_values)]:
                found[name] = hits[0]
    return found


def screened(run: Run, names: Sequence[str], failure_values: Sequence[float] | None) -> Run:
    """Return the run with listed values taken as NaN, and those no longer listed restored.

    It has failed if that leaves none of the named outputs. Its numbers are kept as ``withheld``.
    Formulas among the names are worked out, if the run does not have them yet.
    """
    whole = run.unscreened
    is_new = run.status == FINISHED and any(
        formula_named(name) and name not in run.returned for name in names
    )
    if run.status not in (FINISHED, FAILED):
        return run
    if not (is_new or run.withheld or _listed(whole, failure_values)):
        return run
    again = whole.finished(whole.returned, names, run.grad)
    if is_new and not run.withheld:  # A run has not failed to give what it was never asked for.
        again = whole if again.status == FAILED else again
        again = replace(again, missing=run.missing, reason=run.reason)
    whole = again
    causes = _listed(whole, failure_values)
    if not (listed := {name: whole.outputs[name] for name in causes}):
        return whole
    kept = {name: each for name, each in whole.outputs.items() if name not in listed}
    pairs = [(k, each) for k, each in zip(names, whole.results(names), strict=True) if each]
    lost = {k: causes[own] for k, each in pairs for own in listed if listed[own] is each}
    if not kept or 0 < len(lost) == len(pairs):
        values = lost.values() or causes.values()
        shown = " and ".join(f"{each:g}" for each in values)
        reason = f"The output is {shown}, which failure_values lists."
        return replace(
            whole, status=FAILED, outputs={}, withheld=whole.outputs, reason=reason, missing=()
        )
    notes = [f"{k!r} is {value:g}, which failure_values lists." for k, value in lost.items()]
    remarks = " ".join(filter(None, [whole.reason, *notes]))
    return replace(whole, outputs=kept, withheld=listed, reason=remarks or None)
