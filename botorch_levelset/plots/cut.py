"""A line or a plane through a space, along which a picture is drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset._checks import as_number
from botorch_levelset.space.space import Space

Inputs = str | int | Sequence[str | int] | None


@dataclass(frozen=True)
class Cut:
    """One or two inputs vary over their ranges, and the others are held at ``centre``."""

    space: Space
    columns: tuple[int, ...]
    centre: Tensor  # d
    size: int  # points along each input

    @classmethod
    def of(cls, space: Space, inputs: Inputs, at: Mapping[str, Any] | None, size: int) -> Self:
        categories = space.categories
        free = [column for column in range(space.dim) if column not in categories]
        centre = space.rounded(space.from_unit(torch.full_like(space.bounds[0], 0.5)))
        for name, value in (at or {}).items():
            if f"{name}={value}" in space.names:
                centre[space.names.index(f"{name}={value}")] = 2
                centre[categories] = space.rounded(centre)[categories]
            else:
                column = column_of(space, name)
                labels, limits = space.labels_of(column), space.ranges[column]
                value = labels.index(value) if value in labels else value
                centre[column] = value = as_number(f"at[{name!r}]", value)
                if not limits.lower <= value <= limits.upper:
                    raise ValueError(
                        f"at[{name!r}] must be from {limits.lower:g} to {limits.upper:g}, but is "
                        f"{value:g}. To look outside, widen bounds."
                    )
                free = [each for each in free if each != column]
        names = [inputs] if isinstance(inputs, str | int) else inputs
        columns = tuple(free[:2] if names is None else (column_of(space, name) for name in names))
        if len(columns) not in (1, 2) or len(set(columns) & set(free)) < len(columns):
            raise ValueError(
                "A picture needs one or two different inputs that are not held by at, and are not "
                f"categories. Those left are {[space.names[column] for column in free]}."
            )
        return cls(space, columns, centre, size if len(columns) == 2 else 400)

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
        grid = torch.cartesian_prod(*self.ticks.flip(0)).view(-1, len(self.columns)).flip(-1)
        X = self.centre.double().repeat(len(grid), 1)
        X[:, list(self.columns)] = grid
        return X

    def image(self, values: Tensor) -> list[Any]:
        """Arrange values at the `points` for matplotlib, with gaps where a constraint is broken."""
        values = values.double().where(self.space.allows(self.points), torch.nan)
        return values.view(*[self.size] * len(self.columns)).tolist()

    def nearness(self, X: Tensor) -> Tensor:
        """Return 1 for points on the cut, falling to 0 for those far from it."""
        gaps = self.space.to_unit(X.double()) - self.space.to_unit(self.centre.double())
        gaps[:, list(self.columns)] = 0
        held = max(self.space.dim - len(self.columns), 1)  # Distances grow with their number.
        return (-8 / held**0.5 * gaps.square().sum(-1)).exp()

    @property
    def caption(self) -> str:
        """Say where the other inputs are held."""
        categories = self.space.categories
        held = enumerate(zip(self.space.names, self.centre.tolist(), strict=True))
        return ", ".join(
            name.replace("=", " = ", 1)
            if column in categories
            else f"{name} = {self._shown(column, value)}"
            for column, (name, value) in held
            if column not in self.columns and (value or column not in categories)
        )

    def _shown(self, column: int, value: float) -> str:
        labels = self.space.labels_of(column)
        return str(labels[round(value)]) if labels else f"{value:.3g}"


def column_of(space: Space, name: str | int) -> int:
    if name in space.names:
        return space.names.index(name)
    if isinstance(name, int) and 0 <= name < space.dim:
        return name
    if any(str(each).startswith(f"{name}=") for each in space.names):
        raise ValueError(f"{name!r} is unordered, so hold it at one of its values, or use slices.")
    raise ValueError(f"There is no input {name!r}. The inputs are {list(space.names)}.")
