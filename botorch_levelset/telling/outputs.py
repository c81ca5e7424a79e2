"""Reading what a simulator has returned."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from botorch_levelset.space.derived import LONGEST_CURVE, curves, ingredients
from botorch_levelset.storage.run import Estimate, plain
from botorch_levelset.targets import OUTPUT


class WrongKindError(TypeError):
    """The simulator has returned something that is no result."""


def outputs_of(returned: Any, wanted: Sequence[str]) -> dict[str, Any]:
    """Read a number, an `Estimate`, or a dict. Its numbers become estimates, and the rest plain."""
    named = returned if isinstance(returned, Mapping) else {OUTPUT: returned}
    outputs: dict[str, Any] = {}
    lists = curves(wanted)
    lists += [OUTPUT] * (len(lists) == 1 and named is not returned)
    for name, value in named.items():
        if name in lists and is_list(value):
            outputs[name] = curve_of(name, value)
            continue
        numbers = [math.nan] if value is None else _numbers(value)
        is_wanted = name in (*wanted, *ingredients(wanted)) or len(named) == 1
        # A float would change a list of one, or a long identifier.
        is_other = isinstance(value, list | tuple) or (
            isinstance(value, int) and abs(value) > 2**53
        )
        if isinstance(value, Estimate):
            outputs[str(name)] = value
        elif len(numbers) == 1 and (is_wanted or not is_other):
            outputs[str(name)] = Estimate(numbers[0], None)
        elif not is_wanted or (len(wanted) > 1 and len(named) > 1):
            outputs[str(name)] = plain(value)
        elif len(wanted) > 1:
            raise WrongKindError(
                f"The simulator must return a dict with {list(wanted)}, but returned "
                f"{reprlib.repr(returned)}."
            )
        else:
            is_pair = isinstance(value, tuple | list) and len(value) == 2
            advice = " For a gradient too, pass gradients=True. For a standard error, an Estimate."
            raise WrongKindError(
                f"The simulator's output must be one number, but is {reprlib.repr(value)}."
                f"{advice * is_pair}"
                + f" For a curve, ask about max({name}) or the like."
                * (len(numbers) > 1)
            )
    return outputs


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "shape", ()) != ()


def curve_of(name: str, value: Any) -> list[float]:
    """Read a list that the target summarises."""
    value = value.to_numpy(copy=True) if hasattr(value, "to_numpy") else value
    items = value.tolist() if hasattr(value, "tolist") else value
    numbers = _numbers([math.nan if each is None else each for each in items])
    if len(numbers) != len(items) or len(items) > LONGEST_CURVE:
        raise WrongKindError(
            f"{name!r} must be a flat list of at most {LONGEST_CURVE:,} numbers, but has "
            f"{len(items):,} items: {reprlib.repr(items)}."
        )
    return numbers


def _numbers(value: Any) -> list[float]:
    is_complex = isinstance(value, complex) or "complex" in str(getattr(value, "dtype", ""))
    if is_complex or isinstance(value, np.timedelta64 | np.datetime64) or np.ma.is_masked(value):
        return []
    try:
        return torch.as_tensor(value, dtype=torch.float64, device="cpu").flatten().tolist()
    except (TypeError, ValueError, RuntimeError, OverflowError):
        return []
