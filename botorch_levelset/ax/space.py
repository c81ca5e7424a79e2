"""An Ax search space as a study's `Space`, with the kind of input that only Ax has."""

from dataclasses import dataclass
from typing import Any

import torch
from ax.core.parameter import ChoiceParameter, ParameterType
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UnsupportedError
from torch import Tensor

from botorch_levelset.space import Categorical, Parameter, Range, Space
from botorch_levelset.space.parameters import Ordered


@dataclass(frozen=True)
class Logit(Parameter):
    """A share, spread evenly in ``log(x / (1 - x))``."""

    lower: float
    upper: float

    @property
    def limits(self) -> tuple[float, float]:
        return self.lower, self.upper

    def warped(self, x: Tensor) -> Tensor:
        return x.logit(eps=1e-15)

    def unwarped(self, t: Tensor) -> Tensor:
        return t.sigmoid()

    def admits(self, x: Tensor) -> Tensor:
        return (x > 0) & (x < 1)


def space_of(search_space: SearchSpace, device: torch.device | None = None) -> Space:
    """Lay the columns out as the transforms of `LevelSetAdapter` do."""
    constraints = search_space.parameter_constraints
    if equalities := [each for each in constraints if each.is_equality]:
        raise UnsupportedError(
            f"Parameter constraints must be inequalities, but got {equalities[0]}. Make one of "
            "its parameters a derived parameter instead."
        )
    inputs = {name: _parameter(each) for name, each in search_space.tunable_parameters.items()}
    rules = [(each.constraint_dict, "<=", each.bound) for each in constraints]
    return Space.of(inputs, rules, device)


def _parameter(given: Any) -> Parameter:
    if isinstance(given, ChoiceParameter):
        # Ax numbers True and False by their places, as it does texts.
        is_bool = given.parameter_type is ParameterType.BOOL
        values = tuple(map(str, given.values) if is_bool else given.values)
        return Ordered(values, given.log_scale) if given.is_ordered else Categorical(values)
    if given.logit_scale:
        return Logit(given.lower, given.upper)
    integer = given.parameter_type is ParameterType.INT
    return Range(given.lower, given.upper, log=given.log_scale, integer=integer)


@dataclass(frozen=True)
class OneHot:
    """The tensors of a client's answer have a column for each value of an unordered choice."""

    space: Space

    @property
    def _values(self) -> list[list[Any]]:
        """For each column, the values that it is spread over, if any."""
        return [[] if p.is_ordered else [*getattr(p, "values", ())] for p in self.space.parameters]

    @property
    def names(self) -> tuple[str, ...]:
        pairs = zip(self.space.names, self._values, strict=True)
        return tuple(n for name, values in pairs for n in [f"{name}={v}" for v in values] or [name])

    def spread(self, X: Tensor) -> Tensor:
        columns = zip(self.space.parameters, self._values, X.split(1, dim=-1), strict=True)
        parts = [x == x.new_tensor([*map(p.encode, v)]) if v else x for p, v, x in columns]
        return torch.cat([part.to(X) for part in parts], dim=-1)

    def gathered(self, X: Tensor) -> Tensor:
        if X.shape[-1:] != (len(self.names),):
            return X
        parts = X.split([len(values) or 1 for values in self._values], dim=-1)
        columns = zip(self.space.parameters, self._values, parts, strict=True)
        return torch.cat(
            [
                x.new_tensor([*map(p.encode, v)])[x.argmax(-1, True)] if v else x
                for p, v, x in columns
            ],
            dim=-1,
        )
