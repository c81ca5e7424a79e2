"""A line or a plane through a space, along which a set is read or drawn."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset.space.parameters import Parameter
from botorch_levelset.space.space import Space
from botorch_levelset.utils.checks import as_number
from botorch_levelset.utils.numbers import printed_number

Inputs = str | int | Sequence[str | int] | None


@dataclass(frozen=True)
class Cut:
    """One or two inputs vary over their ranges, and the others are held at ``centre``."""

    space: Space
    columns: tuple[int, ...]
    centre: Tensor  # d
    size: int  # points along each input
    followers: tuple[int, ...] = ()  # the columns that move with them, to keep the equalities

    @classmethod
    def of(cls, space: Space, inputs: Inputs, at: Mapping[str, Any] | None, size: int) -> Self:
        free = space.where(lambda each: each.is_ordered)
        centre = space.from_unit(torch.full_like(space.bounds[0], 0.5))
        for column in space.where(lambda each: not each.is_ordered):
            centre[column] = space.parameters[column].limits[0]
        centre = space.rounded(centre)
        for name, value in (at or {}).items():
            column = column_of(space, name)
            centre[column] = _code(space.parameters[column], name, value)
            free = [each for each in free if each != column]
        equalities = [row for each in space.constraints for row in each.linear if row.is_equality]
        names = [inputs] if isinstance(inputs, str | int) else inputs
        shown = free[: min(max(len(free) - len(equalities), 1), 2)]
        columns = tuple(shown if names is None else (column_of(space, name) for name in names))
        for column in columns:
            if not space.parameters[column].is_ordered:
                raise ValueError(
                    f"{space.names[column]!r} is unordered, so hold it at one of its values, or "
                    "use slices."
                )
        if len(columns) not in (1, 2) or len(set(columns) & set(free)) < len(columns):
            raise ValueError(
                "One or two different inputs must vary that are not held by at, and are not "
                f"categories. Those left are {[space.names[column] for column in free]}."
            )
        rest = [j for j in free if j not in columns and any(e.coefficients[j] for e in equalities)]
        if equalities:  # The middle of the box is far from a mixture.
            centre[rest] = space.rounded(space.spread(256, seed=0).mean(0))[rest]
        followers = tuple(rest[len(rest) - min(len(equalities), len(rest)) :])
        return cls(space, columns, centre, size if len(columns) == 2 else 400, followers)

    @classmethod
    def exactly(cls, space: Space, inputs: Inputs, at: Any, size: int) -> Self:
        """Do that, but refuse to choose a value for an input that ``at`` leaves out."""
        if not isinstance(at, Mapping | None):
            raise TypeError(f"at must be a dict of the other inputs' values, but is {at!r}.")
        varying = [column_of(space, k) for k in (inputs if isinstance(inputs, list) else ())]
        if both := [k for k in at or () if column_of(space, k) in varying]:
            raise ValueError(
                f"{both[0]!r} is to vary, so it is not held by at. Leave it out there."
            )
        cut = cls.of(space, inputs, at, size)
        known = {*cut.columns, *cut.followers, *space.fixed, *codes_of(space, at or {})}
        if lacking := [name for j, name in enumerate(space.names) if j not in known]:
            raise ValueError(f"at must give a value for each other input, but lacks {lacking}.")
        return cut

    @property
    def is_line(self) -> bool:
        return len(self.columns) == 1

    @cached_property
    def ticks(self) -> Tensor:
        """The values of each varying input, as rows."""
        steps = torch.linspace(0, 1, self.size, dtype=torch.float64, device=self.centre.device)
        return self.space.from_unit(steps[:, None].expand(-1, self.space.dim)).T[list(self.columns)]

    @cached_property
    def points(self) -> Tensor:
        """The ``N x d`` grid, with the first input running fastest."""
        return self.at(
            torch.cartesian_prod(*self.ticks.flip(0)).view(-1, len(self.columns)).flip(-1)
        )

    def at(self, values: Tensor) -> Tensor:
        """Return the points whose varying inputs have these values."""
        X = self.centre.double().repeat(len(values), 1)
        X[:, list(self.columns)] = values
        if followers := list(self.followers):
            rows = [
                row for each in self.space.constraints for row in each.linear if row.is_equality
            ]
            A, b = (X.new_tensor([row[k] for row in rows]) for k in (0, 1))
            X[:, followers] += (b - X @ A.T) @ A[:, followers].pinverse().T
        return X

    @cached_property
    def allowed(self) -> Tensor:
        return self.allows(self.points)

    def allows(self, X: Tensor) -> Tensor:
        """Return which points of the cut keep the constraints."""
        lower, upper = self.space.bounds[:, list(self.followers)]
        moved = X[:, list(self.followers)]
        return self.space.allows(X) & ((lower <= moved) & (moved <= upper)).all(-1)

    def image(self, values: Tensor) -> list[Any]:
        """Arrange values at the `points` for matplotlib, with gaps where a constraint is broken."""
        values = values.double().where(self.allowed, torch.nan)
        return values.view(*[self.size] * len(self.columns)).tolist()

    @property
    def caption(self) -> str:
        """Say where the other inputs are held."""
        texts = []
        for column, (name, parameter) in enumerate(self.space.inputs.items()):
            value = parameter.decode(float(self.centre[column]))
            value = f"{value:.{digits_for(parameter)}g}" if isinstance(value, float) else value
            texts.append(
                f"{name} makes up the rest" if column in self.followers else f"{name} = {value}"
            )
        return ", ".join(text for column, text in enumerate(texts) if column not in self.columns)


def digits_for(parameter: Parameter) -> int:
    """Return three, and more for a range that is narrow for its size."""
    low, high = parameter.limits
    return 3 + (max(round(math.log10(max(-low, high) / (high - low))), 0) if low < high else 0)


def _code(parameter: Parameter, name: str, value: Any) -> float:
    labels = list(parameter.labels)
    if value in labels or str(value) in map(str, labels):
        return [*map(str, labels)].index(str(value))
    if isinstance(value, str) and (number := printed_number(value.strip())) is not None:
        value = number  # as a command has it
    if labels and not (parameter.is_ordered and isinstance(value, int | float)):
        raise ValueError(f"at[{name!r}] must be {parameter.rule}, but is {value!r}.")
    value = as_number(f"at[{name!r}]", value)
    lower, upper = parameter.limits
    if not parameter.is_ordered and value not in getattr(parameter, "values", [value]):
        raise ValueError(f"at[{name!r}] must be {parameter.rule}, but is {value!r}.")
    if not lower <= value <= upper:
        raise ValueError(
            f"at[{name!r}] must be from {lower:g} to {upper:g}, but is {value:g}. To look outside, "
            "widen bounds."
        )
    return value


def codes_of(space: Space, at: Mapping[Any, Any]) -> dict[int, float]:
    """Check the values of some inputs, and return their codes by column."""
    if not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict of some inputs' values, but is {at!r}.")
    columns = {column_of(space, name): name for name in at}
    codes = {j: _code(space.parameters[j], name, at[name]) for j, name in columns.items()}
    for j, code in codes.items():
        own = space.bounds.double().new_tensor(code)
        if not own.isclose(space.parameters[j].rounded(own), rtol=1e-6, atol=0):
            raise ValueError(
                f"{space.names[j]!r} is {space.parameters[j]}, so it cannot be {code:g}."
            )
    return codes


def column_of(space: Space, name: str | int) -> int:
    if name in space.names:
        return space.names.index(name)
    if isinstance(name, int) and 0 <= name < space.dim:
        return name
    raise ValueError(f"There is no input {name!r}. The inputs are {list(space.names)}.")
