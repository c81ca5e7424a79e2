"""An Ax search space as a study's `Space`."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from ax.core.parameter import ChoiceParameter, ParameterType
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UnsupportedError
from botorch.models.transforms.input import InputTransform, ReversibleInputTransform
from torch import Tensor

from botorch_levelset._autograd import kept
from botorch_levelset.belief.whole import Whole
from botorch_levelset.space.space import Range, Space


class Logit(ReversibleInputTransform):
    """``log(x / (1 - x))`` in some columns."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True
    reverse = False

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__()
        self.columns = list(columns)

    def _transform(self, X: Tensor) -> Tensor:
        X = X.clone()
        X[..., self.columns] = X[..., self.columns].logit(eps=1e-15)
        return X

    def _untransform(self, X: Tensor) -> Tensor:
        X = X.clone()
        X[..., self.columns] = X[..., self.columns].sigmoid()
        return X


@dataclass(frozen=True, eq=False)
class ChoiceSpace(Space):
    """A space whose inputs may also be choices. As a measure, it keeps to values that can be run.

    An ordered choice is one column, and an unordered one is a one-hot group of columns.
    """

    levels: Mapping[int, Tensor] = field(default_factory=dict)  # the ordered choices, by column
    groups: Sequence[list[int]] = ()
    labels: Mapping[int, list[Any]] = field(default_factory=dict)  # of levels that are not numbers
    logit: Sequence[int] = ()  # the columns on a logit scale
    pinned: Mapping[int, float] = field(default_factory=dict)  # These bind runs, not the measure.

    @classmethod
    def of_ax(cls, search_space: SearchSpace) -> Self:
        """Lay the columns out as the transforms of `LevelSetAdapter` do."""
        ranges: dict[str, Range] = {}
        levels, groups, labels, logit = {}, [], {}, []
        for name, p in search_space.tunable_parameters.items():
            if not isinstance(p, ChoiceParameter):
                if p.logit_scale:
                    logit.append(len(ranges))
                integer = p.parameter_type is ParameterType.INT
                ranges[name] = Range(p.lower, p.upper, log=p.log_scale, integer=integer)
            elif p.is_ordered:
                if not p.is_numeric:
                    labels[len(ranges)] = p.values
                values = levels[len(ranges)] = sorted(
                    p.values if p.is_numeric else range(len(p.values))
                )
                ranges[name] = Range(values[0], values[-1], log=p.log_scale)
            else:
                groups.append(list(range(len(ranges), len(ranges) + len(p.values))))
                ranges.update({f"{name}={value}": Range(0, 1) for value in p.values})
        constraints = search_space.parameter_constraints
        if equalities := [each for each in constraints if each.is_equality]:
            raise UnsupportedError(
                f"Parameter constraints must be inequalities, but got {equalities[0]}. Make one of "
                "its parameters a derived parameter instead."
            )
        space = cls.of(ranges, [(each.constraint_dict, "<=", each.bound) for each in constraints])
        columns = {column: space.bounds.new_tensor(values) for column, values in levels.items()}
        return replace(space, levels=columns, groups=groups, labels=labels, logit=logit)

    @kept
    def integer(self) -> Tensor:
        ordered = self.bounds.new_tensor([column in self.levels for column in range(self.dim)])
        return self.whole | ordered.bool()

    @property
    def categories(self) -> list[int]:
        return [column for group in self.groups for column in group]

    def labels_of(self, column: int) -> list[Any]:
        return self.labels.get(column, [])

    @property
    def is_box(self) -> bool:
        return super().is_box and not (self.levels or self.groups or self.logit)

    def _warped(self, X: Tensor) -> Tensor:
        X = super()._warped(X)
        return Logit(self.logit)(X) if self.logit else X

    def _unwarped(self, X: Tensor) -> Tensor:
        X = super()._unwarped(X)
        return Logit(self.logit).untransform(X) if self.logit else X

    def _scales(self) -> dict[str, InputTransform]:
        return super()._scales() | ({"logit": Logit(self.logit)} if self.logit else {})

    @kept
    def _slice(self) -> Space | None:
        """The space that pinned values leave, in bounds that are drawn in around it."""
        if not self.pinned or self.polytope is None:
            return None
        bounds, polytope = self.polytope.through(self.pinned, self.names, self.bounds)
        return replace(self, bounds=bounds.where(~self.integer, self.bounds), polytope=polytope)

    def spread(self, count: int, seed: int) -> Tensor:
        return Space.spread(self._slice or self, count, seed)

    def feasible_points(self, count: int, seed: int) -> Tensor:
        return self.spread(count, seed) if self.pinned else super().feasible_points(count, seed)

    def _one_hot(self, X: Tensor) -> Tensor:
        return Whole(one_hot=self.groups).rounded(X)

    def _held(self, X: Tensor) -> Tensor:
        X = X.clone()
        for column, value in self.pinned.items():
            X[..., column] = value
        return X

    def relaxed(self, U: Tensor) -> Tensor:
        # Between categories the variance is large and means nothing, so a climb keeps its own.
        X, polytope = self.from_unit(U), (self._slice or self).polytope
        return self._held(self._one_hot(X if polytope is None else polytope.drawn_in(X)))

    def rounded(self, X: Tensor) -> Tensor:
        X = super().rounded(self._one_hot(X))
        return self._held(Whole(self.levels).rounded(X))

    def placed(self, U: Tensor) -> Tensor:
        X = self.from_unit(U, self.whole / 2)
        for column, values in self.levels.items():
            X[..., column] = values[
                (len(values) * U[..., column]).long().clamp_max(len(values) - 1)
            ]
        return self.rounded(X)

    def drawn(self, U: Tensor) -> Tensor:
        return (replace(self, pinned={}) if self.pinned else self).placed(U)

    def lattice(self, most: int) -> Tensor | None:
        single = [column for column in range(self.dim) if column not in self.categories]
        if self.pinned or not self.integer[single].all():
            return None
        values = [
            self.levels[column].tolist()
            if column in self.levels
            else range(int(self.ranges[column].lower), int(self.ranges[column].upper) + 1)
            for column in single
        ]
        if math.prod(map(len, [*values, *self.groups])) > most:
            return None
        rows = self.bounds.new_tensor(list(itertools.product(*values, *self.groups)))
        X = rows.new_zeros(len(rows), self.dim)
        X[:, single] = rows[:, : len(single)]
        X.scatter_(1, rows[:, len(single) :].long(), 1.0)
        return X[self.allows(X)]
