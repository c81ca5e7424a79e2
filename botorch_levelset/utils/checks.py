"""Checks on arguments. Each error gives the rule, the value found and the way out."""

import math
import reprlib
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from botorch_levelset.utils.recording import is_recording

MAX_SITES = 20_000
"""Exact inference holds several ``n x n`` float64 matrices, 3.2 GB each at this size."""
MAX_APPROXIMATED, MAX_ROWS = 250_000, 10_000_000
"""The distinct inputs that `VecchiaGP` takes, and the rows that any model does."""


def shape_of(tensor: Tensor) -> str:
    """Write a shape in BoTorch's notation."""
    return " x ".join(map(str, tensor.shape)) or "a scalar"


def check_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        advice = f" Convert it with torch.as_tensor({name}, dtype=torch.float64)."
        is_array = isinstance(value, list | tuple) or hasattr(value, "shape")
        raise TypeError(
            f"{name} must be a torch.Tensor, but is a {type(value).__name__}." + is_array * advice
        )


def check_floating(name: str, tensor: Tensor) -> None:
    check_tensor(name, tensor)
    if tensor.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"{name} must have dtype float32 or float64, but has {tensor.dtype}. "
            f"Pass {name}.double()."
        )


def as_device(device: torch.device | str) -> torch.device:
    """Return the device as its tensors name it, if it is there and can compute in float64."""
    try:
        one = torch.ones((), dtype=torch.float64, device=device)
        one.item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        known = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
        raise ValueError(
            f"device must be one that PyTorch {torch.__version__} finds here, out of "
            f"{', '.join(known)}, but is {str(device)!r}."
        ) from error
    return one.device


def check_device(name: str, tensor: Tensor, owner: str, device: torch.device) -> None:
    if tensor.device != device:
        raise ValueError(
            f"{name} is on device {tensor.device}, but {owner} is on {device}. "
            "Move both to one device with .to()."
        )


def check_finite(name: str, tensor: Tensor) -> None:
    bad = ~tensor.isfinite()
    if not is_recording() and bad.any():
        first = bad.nonzero()[0].tolist()
        raise ValueError(
            f"{name} must be finite, but has {int(bad.sum())} NaN or infinite value(s); the first "
            f"is {tensor[tuple(first)].item()} at index {first}. Remove or correct them."
        )


def check_each(name: str, Y: Tensor, is_allowed: Tensor, rule: str, advice: str) -> None:
    """Refuse the first entry of a ``... x n x 1`` column that breaks the rule."""
    if not is_allowed.all():
        first = tuple((~is_allowed).nonzero()[0].tolist())
        raise ValueError(
            f"{name} must hold {rule}, but row {first[max(len(first) - 2, 0)]} is "
            f"{Y[first].item():g}. {advice}"
        )


def check_nonnegative(name: str, tensor: Tensor) -> None:
    check_finite(name, tensor)
    if (tensor < 0).any():
        raise ValueError(f"{name} cannot be negative, but its least value is {tensor.min():g}.")


def check_points(name: str, X: Tensor, like: Tensor | None) -> None:
    """Check that ``X`` is ``... x n x d``, with the ``d`` and the device of the inputs ``like``."""
    check_floating(name, X)
    if X.dim() < 2 or (like is not None and X.shape[-1] != like.shape[-1]):
        d = "d" if like is None else like.shape[-1]
        raise ValueError(
            f"{name} must have shape n x {d} (one row per point, one column per input), "
            f"but has shape {shape_of(X)}."
        )
    if like is not None:
        check_device(name, X, "the model", like.device)


def check_bounds(bounds: Tensor, like: Tensor | None = None, may_be_equal: bool = False) -> None:
    """Check a box, against the training inputs ``like`` if there are any."""
    if not isinstance(bounds, Tensor):
        raise TypeError(
            "bounds must be a 2 x d tensor, with a row of lower bounds and then a row of upper "
            f"bounds, but is {reprlib.repr(bounds)}. Only a Study also takes a dict of ranges."
        )
    check_floating("bounds", bounds)
    d = "d" if like is None else like.shape[-1]
    if bounds.dim() != 2 or len(bounds) != 2 or not bounds.numel() or d not in ("d", len(bounds.T)):
        raise ValueError(
            f"bounds must have shape 2 x {d} (a row of lower bounds, then a row of upper bounds), "
            f"but has shape {shape_of(bounds)}."
        )
    if like is not None:
        check_device("bounds", bounds, "the model", like.device)
    check_finite("bounds", bounds)
    for axis, (lower, upper) in enumerate(bounds.T.tolist()):
        if lower > upper or (lower == upper and not may_be_equal):
            raise ValueError(
                f"bounds must have each lower bound below its upper bound, but input {axis} runs "
                f"from {lower:g} to {upper:g}. Swap reversed bounds; leave a fixed input out."
            )


def as_number(name: str, value: Any) -> float:
    """Return ``value`` as one finite float."""
    try:
        if isinstance(value, str):
            raise TypeError
        number = float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be one number, but is {value!r}.") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, but is {number}.")
    return number


def as_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return ``value`` as an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is limited to {most:,}, but is {int(value):,}.")
    return int(value)


def check_site_count(count: int, most: int = MAX_SITES) -> None:
    if count > most:
        is_exact = count <= MAX_APPROXIMATED
        kind, limit = (
            ("Exact inference", most) if is_exact else ("Even VecchiaGP", MAX_APPROXIMATED)
        )
        raise ValueError(
            f"{kind} is limited to {limit:,} distinct inputs, but the data have {count:,}. Use "
            f"{'VecchiaGP' if is_exact else 'a sample of them'}, or BoTorch's "
            "SingleTaskVariationalGP, which the criteria accept."
        )


def check_row_count(count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(
            f"A model is limited to {MAX_ROWS:,} rows, but the data have {count:,}. Average the "
            "replicates, and pass each average's variance."
        )


def as_timeout(timeout: float | None) -> float | None:
    if timeout not in (None, math.inf) and (timeout := as_number("timeout", timeout)) <= 0:
        raise ValueError(f"timeout must be a positive number of seconds, but is {timeout:g}.")
    return timeout


def as_probability(name: str, value: Any) -> float:
    number = as_number(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must be strictly between 0 and 1, but is {number:g}.")
    return number


def check_flag(name: str, value: object) -> None:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}."
        )


def is_overridden(value: object, name: str, since: str) -> bool:
    """Whether a subclass redefines one method, and inherits another that must agree with it."""
    for kind in type(value).__mro__:
        if since in vars(kind) or name in vars(kind):
            return since not in vars(kind)
    return False
