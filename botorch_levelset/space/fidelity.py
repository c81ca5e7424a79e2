"""An input that trades a run's cost for its accuracy."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset.space.expressions import read_formula
from botorch_levelset.space.formulas import names_in
from botorch_levelset.space.parameters import Categorical, Fixed, Parameter, Range
from botorch_levelset.space.space import Space
from botorch_levelset.utils.checks import as_number

MOST_SOURCES = 8


@dataclass(frozen=True)
class Fidelity:
    """An input, such as a mesh, whose cheap values help to answer about its dearest.

    Args:
        values: A dict from each value to the cost of a run, or ``(lower, upper)``, or a `Range`.
            If the study learns its costs, a list of the values will do, with the dearest last.
        cost: For a range, a run's cost as a formula in the inputs, such as ``"cells ** 3"``.
        answer: The value that the answer is about. The default is the dearest.

    Example:
        >>> from botorch_levelset import Fidelity, Study
        >>> mesh = Fidelity({"coarse": 0.05, "fine": 1})
        >>> study = Study({"load": (0, 2), "mesh": mesh}, threshold=1.0, seed=0)
        >>> def stress(load, mesh):
        ...     return load**2 + 0.1 * load * (mesh == "coarse")
        >>> study = study.run(stress, budget=20, max_cost=6, keywords=True)
        >>> round(study.level_set().crossings("load")[0].estimate, 2), study.spent <= 6
        (1.0, True)
    """

    values: Mapping[Any, float] | Sequence[Any] | Parameter
    _: KW_ONLY
    cost: str | None = None
    answer: Any = None


@dataclass(frozen=True, init=False)
class Answered(Fixed):
    """A fidelity at the value that the answer is about, with the codes that it has in runs."""

    of: Parameter

    def __init__(self, of: Parameter, value: Any) -> None:
        vars(self).update(of=of, values=(value,))

    def checked(self, name: str) -> Parameter:
        return self

    @property
    def labels(self) -> Sequence[Any]:
        return self.of.labels

    @property
    def _codes(self) -> list[float]:
        return [self.of.encode(self.values[0])]

    def admits(self, x: Tensor) -> Tensor:
        return x == self._codes[0]

    def encode(self, value: Any) -> float:
        return self.of.encode(value)

    def decode(self, code: float) -> Any:
        return self.of.decode(code)

    @property
    def rule(self) -> str:
        return f"{self.values[0]!r}, which the answer is about"


@dataclass(frozen=True)
class Sources:
    """A study's `Fidelity`, checked.

    Attributes:
        given: It in its standard form, with its answer.
        parameter: Its values in runs.
    """

    name: str
    column: int
    given: Fidelity
    parameter: Parameter

    @classmethod
    def among(cls, inputs: Any) -> Self | None:
        """Return that of some bounds, if they have one."""
        entries = [*enumerate(inputs.items())] if isinstance(inputs, Mapping) else []
        found = [(name, j, each) for j, (name, each) in entries if isinstance(each, Fidelity)]
        if len(found) > 1:
            raise ValueError(
                f"A study may have one Fidelity, but has {[each[0] for each in found]}. List their "
                "combinations as the values of one."
            )
        return cls.of(*found[0]) if found else None

    @classmethod
    def of(cls, name: str, column: int, given: Fidelity) -> Self:
        values, parameter = _checked_values(name, given.values)
        if given.cost is not None and (isinstance(values, Mapping) or parameter.labels):
            raise ValueError(f"The values of {name!r} are listed, so give each its cost in a dict.")
        if not isinstance(given.cost, str | None):
            raise TypeError(
                f'The cost of {name!r} must be a formula such as "{name} ** 3", but is '
                f"{given.cost!r}."
            )
        answer = _dearest(name, values, given.cost) if given.answer is None else given.answer
        try:
            code = parameter.encode(answer)
            lower, upper = parameter.limits
            like = torch.tensor(code, dtype=torch.float64, device="cpu")
            is_known = lower <= code <= upper and float(parameter.rounded(like)) == code
        except (TypeError, ValueError):
            is_known = False
        if not is_known or (parameter.labels and answer not in parameter.labels):
            raise ValueError(
                f"The answer of {name!r} is {answer!r}, but that input is {parameter}."
            )
        standard = Fidelity(values, cost=given.cost, answer=parameter.decode(code))
        return cls(name, column, standard, parameter)

    @property
    def answered(self) -> Answered:
        return Answered(self.parameter, self.given.answer)

    @property
    def code(self) -> float:
        """That of the answer's value."""
        return self.parameter.encode(self.given.answer)

    @property
    def costs(self) -> Mapping[Any, float] | None:
        """Those of its values, if they were listed with them."""
        return self.given.values if isinstance(self.given.values, Mapping) else None

    @property
    def is_listed(self) -> bool:
        """Whether its values are so few that each is a source of its own."""
        return 0 < (self.parameter.count or 0) <= MOST_SOURCES

    def freed(self, space: Space) -> Space:
        """Return the space of runs, given one that has the answer's value only."""
        parameters = [*space.parameters]
        parameters[self.column] = self.parameter
        bounds = space.bounds.clone()
        bounds[:, self.column] = bounds.new_tensor(self.parameter.limits)
        return replace(space, parameters=tuple(parameters), bounds=bounds)

    def at(self, X: Tensor, code: Tensor | float | None = None) -> Tensor:
        """Return those runs with another fidelity: by default the answer's."""
        X = X.clone()
        X[..., self.column] = self.code if code is None else code
        return X

    def is_answer(self, X: Tensor) -> Tensor:
        return X[..., self.column] == self.code

    def others(self, like: Tensor) -> Tensor:
        """Return the codes of the other values. For a range, two stand for them."""
        parameter = self.parameter
        if not self.is_listed:
            here = parameter.cdf(like.new_tensor(self.code))
            codes = parameter.quantile(here.lerp((here < 0.5).to(like), like.new_tensor([1, 0.55])))
        else:
            codes = parameter.codes(like)
        return codes[codes != self.code].unique()

    def inserted(self, X: Tensor) -> Tensor:
        """Give ``... x (d - 1)`` points the answer's value."""
        before, after = X.tensor_split([self.column], dim=-1)
        return torch.cat([before, X.new_full((*X.shape[:-1], 1), self.code), after], dim=-1)

    def __str__(self) -> str:
        costs = ", ".join(f"{k!r} costs {cost:g}" for k, cost in (self.costs or {}).items())
        formula = f", at a cost of {self.given.cost}" * bool(self.given.cost)
        return f"{costs or self.parameter}{formula}; the answer is about {self.given.answer!r}"


def _shown_columns(space: Space) -> list[int]:
    return space.where(lambda each: not isinstance(each, Answered))


def shown(space: Space, X: Tensor) -> Tensor:
    """Return designs as users see them, with no column for a fidelity."""
    return X[..., _shown_columns(space)]


def without_fidelity(space: Space) -> Space:
    """Return the inputs of those. With a fidelity, that is without the constraints."""
    if len(columns := _shown_columns(space)) == space.dim:
        return space
    names = tuple(space.names[j] for j in columns)
    parameters = tuple(space.parameters[j] for j in columns)
    return Space(names, parameters, shown(space, space.bounds))


def _checked_values(name: str, values: Any) -> tuple[Any, Parameter]:
    """Return them in their standard form, and as an input of runs."""
    is_list = isinstance(values, list | tuple)
    if is_list and len(values) == 2 and all(isinstance(each, Real) for each in values):
        values = Range(*values, log=min(values) > 0)
    if isinstance(values, Mapping):
        values = {k: as_number(f"The cost of {name} = {k!r}", v) for k, v in values.items()}
        if wrong := [(k, cost) for k, cost in values.items() if not 0 < cost < math.inf]:
            raise ValueError(
                "A cost must be positive, but {} = {!r} has {:g}.".format(name, *wrong[0])
            )
    if not isinstance(values, Mapping | Parameter | list | tuple):
        raise TypeError(
            f"The Fidelity {name!r} needs a dict from each value to its cost, or (lower, upper), "
            f"but has {reprlib.repr(values)}."
        )
    parameter = (values if isinstance(values, Parameter) else Categorical([*values])).checked(name)
    if parameter.count == 1 or (not parameter.is_ordered and (parameter.count or 0) > MOST_SOURCES):
        raise ValueError(
            f"The Fidelity {name!r} must have from 2 to {MOST_SOURCES} values, or a range, but is "
            f"{parameter}."
        )
    if isinstance(values, Mapping):
        return dict(zip(parameter.values, values.values(), strict=True)), parameter  # type: ignore[attr-defined]
    return parameter, parameter


def _dearest(name: str, values: Mapping[Any, float] | Parameter, cost: str | None) -> Any:
    if isinstance(values, Mapping):
        dearest = [k for k, each in values.items() if each == max(values.values())]
        if len(dearest) > 1:
            raise ValueError(
                f"The values {dearest} of {name!r} cost the same. Say with answer= which of them "
                "the answer is about."
            )
        return dearest[0]
    if isinstance(values, Categorical) and not values.is_ordered:
        return values.values[-1]
    ends = torch.tensor(values.limits, dtype=torch.float64, device="cpu")
    if cost is not None:  # A step or a tolerance is dearest where it is least.
        formula = read_formula(cost)
        columns = dict.fromkeys(names_in(formula), torch.ones_like(ends)) | {name: ends}
        low, high = formula.value(columns).of.expand(2)
        ends = ends.flip(0) if low > high else ends
    return values.decode(float(ends[1]))
