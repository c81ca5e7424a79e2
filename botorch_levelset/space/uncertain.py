"""Reading ``distribution`` and ``correlation`` by name, and the bounds that follow from them."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from botorch_levelset.integration.distribution import as_laws
from botorch_levelset.integration.laws import Law, is_law, law_of
from botorch_levelset.space.parameters import Categorical, Parameter, Range, parameter_of
from botorch_levelset.space.tables import cells_of, columns_of
from botorch_levelset.utils.checks import check_bounds

FARTHEST = 7.5
"""Without bounds, runs stay within this normal score. Each tail beyond it has 3e-14."""
MAX_ROWS = 1_000_000


@dataclass(frozen=True)
class Scored(Parameter):
    """An input on the scale of its law's normal scores."""

    law: Law

    @property
    def limits(self) -> tuple[float, float]:
        return _limits(self.law)

    def warped(self, x: Tensor) -> Tensor:
        return self.law.score(x)

    def unwarped(self, t: Tensor) -> Tensor:
        return self.law.at(t)

    def __str__(self) -> str:
        return str(self.law)


def _limits(law: Law) -> tuple[float, float]:
    if "_limits" not in vars(law):
        ends = torch.tensor([-FARTHEST, FARTHEST], dtype=torch.float64, device="cpu")
        vars(law)["_limits"] = tuple(law.at(ends).tolist())
    return vars(law)["_limits"]


def completed(bounds: Any, distribution: Any) -> tuple[Any, Any, tuple[str, ...]]:
    """Return bounds for every input, the distribution as a study keeps it, and the inputs whose
    bounds follow from it: those that ``bounds`` leaves out or gives as None."""
    given = bounds
    if isinstance(bounds, Tensor):
        check_bounds(bounds, may_be_equal=True)
        default = [f"x{j}" for j in range(bounds.shape[-1])]
        own = list(columns_of(distribution) or ())
        keys = own if len(own) == len(default) and {*own} != {*default} else default
        given = dict(zip(keys, bounds.T.tolist(), strict=True))
    if not isinstance(given, Mapping | None):
        return bounds, distribution, ()
    ordered = (k for k, v in (given or {}).items() if v is None or parameter_of(k, v).is_ordered)
    names = list(ordered) if given else None
    if (described := _named(distribution, names)) is None:
        if bounds is None:
            raise TypeError(
                "A study needs bounds, or a distribution that they follow from: a law for each "
                'input, as in {"load": scipy.stats.norm(5, 1)}, or a table of samples.'
            )
        return bounds, distribution, ()
    if given and not has_laws(described):  # A table may have other columns too.
        described = {name: each for name, each in described.items() if name in given}
    given = given or {}
    order = given if described.keys() <= given.keys() else {**described, **given}
    if missing := [name for name in names or () if name not in described]:
        raise ValueError(
            f"distribution has nothing for the input {missing[0]!r}, only for {list(described)}. "
            "Give it a law, or one fixed value."
        )
    unbounded = tuple(name for name in order if given.get(name) is None)
    inputs = {k: bounds_for(k, described[k]) if k in unbounded else given[k] for k in order}
    is_as_given = isinstance(bounds, Tensor) and list(inputs) == [
        f"x{j}" for j in range(len(inputs))
    ]
    return bounds if is_as_given and not unbounded else inputs, described, unbounded


def has_laws(distribution: Any) -> bool:
    return isinstance(distribution, Mapping) and any(map(is_law, distribution.values()))


def _named(distribution: Any, names: Sequence[str] | None) -> dict[str, Any] | None:
    """Return a law, or else a column of samples, by name. None if it is PyTorch's, in order."""
    parts = distribution if isinstance(distribution, list | tuple) else [distribution]
    if all(isinstance(each, Distribution) for each in parts):
        if names is not None or (read := as_laws(parts)) is None or read[1].triu(1).any():
            return None
        parts = read[0]
    if any(map(is_law, parts)):
        distribution = _in_order(parts, names)
    elif getattr(distribution, "ndim", None) == 2 and columns_of(distribution) is None:
        distribution = _in_order(distribution.T, names)
    if (columns := columns_of(distribution)) is None:
        return None
    if not columns:
        raise ValueError("distribution must name at least one input, but is empty.")
    if any(is_law(each) or not hasattr(each, "__len__") for each in columns.values()):
        return {name: law_of(name, each) for name, each in columns.items()}
    for name, column in columns.items():
        if isinstance(column, str) or not 20 <= len(column) <= MAX_ROWS:
            raise ValueError(
                f"distribution must give {name!r} a law, such as scipy.stats.norm(0, 1), or from "
                f"20 to {MAX_ROWS:,} samples, but has {reprlib.repr(column)}."
            )
    return {name: cells_of(column) for name, column in columns.items()}


def _in_order(given: Any, names: Sequence[str] | None) -> dict[str, Any]:
    if names is not None and len(given) != len(names):
        raise ValueError(
            f"distribution must cover all {len(names)} inputs, but covers {len(given)}. A dict "
            "gives each law the name of its input."
        )
    return dict(zip(names or [f"x{j}" for j in range(len(given))], given, strict=True))


def bounds_for(name: str, given: Law | list[Any]) -> Parameter:
    """Return the input that a law or its samples describe."""
    if isinstance(given, Law):
        # Scores would stretch the ends of a bounded law into plateaus.
        return Range(*_limits(given)) if given.is_normal or given.is_bounded else Scored(given)
    if all(isinstance(each, str | bool) for each in given):
        return Categorical(sorted(set(given), key=str))
    for row, each in enumerate(given):
        if not isinstance(each, int | float) or not math.isfinite(each):
            raise ValueError(
                f"The samples of {name!r} must be finite numbers, but row {row} is {each!r}."
            )
    return Range(min(given), max(given), integer=all(type(each) is int for each in given))


def correlation_of(given: Any, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """Read pairs of names, a frame with the names on both sides, or a matrix in their order.
    Return what is not zero, by one name and then the other."""
    if isinstance(given, Mapping) and all(isinstance(row, Mapping) for row in given.values()):
        given = {(a, b): value for a, row in given.items() for b, value in row.items()}
    if hasattr(given, "iloc") and list(given.columns) != list(range(len(names))):
        if sorted(map(str, given.index)) != sorted(map(str, given.columns)):
            given = given.set_axis(given.columns) if given.index.dtype.kind == "i" else given
        given = {(a, b): given.loc[a, b] for a in given.index for b in given.columns}
    elif (
        not isinstance(given, Mapping | list)
        and not hasattr(given, "iloc")
        and (columns := columns_of(given))
    ):
        rows = ((b, zip(columns, cells_of(column), strict=False)) for b, column in columns.items())
        given = {
            (a, b): value for b, row in rows for a, value in row
        }  # Its rows go as its columns.
    if hasattr(given, "isSymmetric") or hasattr(given, "isPositiveDefinite"):  # OpenTURNS'
        size = range(given.getDimension())
        given = [[given[i, j] for j in size] for i in size]
    try:
        cells = _from_pairs(given, names) if isinstance(given, Mapping) else cells_of(given)
        matrix = torch.tensor(cells, dtype=torch.float64, device="cpu")
    except (TypeError, RuntimeError):
        matrix = torch.empty(0, device="cpu")
    if matrix.shape != (len(names), len(names)):
        raise ValueError(
            f'correlation must be a dict such as {{("a", "b"): 0.5}}, or a matrix with a row and a '
            f"column for each of {list(names)}, but is {reprlib.repr(given)}."
        )
    wrong = ~((matrix - matrix.T).abs() < 1e-6) | (matrix.abs() > 1 + 1e-6)
    wrong |= ((matrix.diagonal() - 1).abs() > 1e-6).diag()
    if wrong.any():
        i, j = wrong.nonzero()[0].tolist()
        raise ValueError(
            "correlation must be symmetric, between -1 and 1, and 1 for an input with itself, but "
            f"has {matrix[i, j]:g} for {names[i]!r} and {names[j]!r}."
        )
    matrix = ((matrix + matrix.T) / 2).fill_diagonal_(1)
    spectrum, vectors = torch.linalg.eigh(matrix)
    if spectrum[0] < 1e-10:
        culprits = [name for name, v in zip(names, vectors[:, 0], strict=True) if v.abs() > 0.05]
        raise ValueError(
            f"correlation must be positive definite, but no inputs can have its values among "
            f"{culprits}. Weaken them, or compute an input that others fix in the simulator."
        )
    pairs = zip(names, matrix.fill_diagonal_(0).tolist(), strict=True)
    table = {a: {b: r for b, r in sorted(zip(names, row, strict=True)) if r} for a, row in pairs}
    return {name: table[name] for name in sorted(table) if table[name]}


def _from_pairs(pairs: Mapping[Any, Any], names: Sequence[str]) -> list[list[float]]:
    for pair in pairs:
        if not isinstance(pair, tuple) or len(pair) != 2 or not set(pair) <= set(names):
            raise ValueError(
                f"correlation must have pairs of the inputs with laws, {list(names)}, as its keys, "
                f"but has {pair!r}."
            )
    return [[pairs.get((a, b), pairs.get((b, a), float(a == b))) for b in names] for a in names]
