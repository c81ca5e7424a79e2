"""The inputs that a model takes in whole values: integers and categories."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import torch
from botorch.models.gpytorch import MultiTaskGPyTorchModel
from botorch.models.kernels import CategoricalKernel
from botorch.models.model import Model
from botorch.models.transforms.input import NumericToCategoricalEncoding, OneHotToNumeric, Round
from torch import Tensor

from botorch_levelset.belief.transforms import input_steps
from botorch_levelset.utils.tensors import first_of_batch


@dataclass(frozen=True)
class DiscreteColumns:
    """The values that integer and categorical columns may take. Other columns are real.

    Attributes:
        levels: For a column, its sorted values, or None for every integer.
        one_hot: Groups of columns, of which one is 1 and the rest 0.
    """

    levels: Mapping[int, Tensor | None] = field(default_factory=dict)
    one_hot: Sequence[list[int]] = ()

    @classmethod
    def of(cls, models: Sequence[Model], X: Tensor, listed: Sequence[int] = ()) -> Self:
        """Read the models' transforms and kernels. ``listed`` columns have the values in ``X``."""
        levels: dict[int, Tensor | None] = {column: X[:, column].unique() for column in listed}
        groups: dict[int, list[int]] = {}
        for model in models:
            for kind, columns in _without_task(model, X):
                if kind == "one-hot":
                    groups[columns[0]] = columns
                else:
                    levels |= {j: None if kind == "integer" else _codes(X[:, j]) for j in columns}
        grouped = {column for group in groups.values() for column in group}
        return cls({j: each for j, each in levels.items() if j not in grouped}, [*groups.values()])

    @property
    def columns(self) -> list[int]:
        return [*self.levels, *(column for group in self.one_hot for column in group)]

    def with_column(self, at: int, values: Tensor) -> "DiscreteColumns":
        """Return the same for inputs with one more column, which takes those values."""
        levels = {j + (j >= at): each for j, each in self.levels.items()}
        return DiscreteColumns(
            levels | {at: values}, [[j + (j >= at) for j in g] for g in self.one_hot]
        )

    def rounded(self, X: Tensor) -> Tensor:
        """Return the nearest points that are whole."""
        X = X.clone()
        for column, values in self.levels.items():
            x = X[..., column]
            nearest = None if values is None else (x[..., None] - values).abs().argmin(-1)
            X[..., column] = x.round() if values is None else values[nearest].to(X)
        for group in self.one_hot:
            X[..., group] = torch.nn.functional.one_hot(X[..., group].argmax(-1), len(group)).to(X)
        return X

    def within(self, column: int, lower: float, upper: float) -> Sequence[float]:
        """Return a whole column's values between those bounds: a range, if they are integers."""
        values: Sequence[float] = range(math.ceil(lower), math.floor(upper) + 1)
        if (listed := self.levels.get(column)) is not None:
            values = [each for each in listed.tolist() if lower <= each <= upper]
        if not values:
            raise ValueError(
                f"The model takes input {column} in whole values, but none is within its "
                f"bounds, from {lower:g} to {upper:g}. Widen them."
            )
        return values

    def placed(self, U: Tensor, bounds: Tensor) -> Tensor:
        """Map the unit cube to the box, with an equal share for each whole value in it."""
        X = bounds[0].double().lerp(bounds[1].double(), U)
        for column, listed in self.levels.items():
            values = self.within(column, *bounds[:, column].tolist())
            index = (len(values) * U[..., column]).floor().clamp_max(len(values) - 1)
            X[..., column] = (
                values[0] + index if listed is None else X.new_tensor(values)[index.long()]
            )
        return self.rounded(X)


def _codes(x: Tensor) -> Tensor | None:
    """Return a column's values: all of 0, 1, 2, ... in their range, if the data hold most."""
    values = x.unique()
    is_counted = values.equal(values.round()) and values[0] >= 0
    return None if is_counted and 2 * len(values) > values[-1] - values[0] + 1 else values


def _without_task(model: Model, X: Tensor) -> Iterator[tuple[str, list[int]]]:
    """Drop a multi-task model's task column, which its transforms see and its user does not."""
    if not isinstance(model, MultiTaskGPyTorchModel):
        yield from _declared(model, X)
        return
    at = model._task_feature % (X.shape[-1] + 1)
    task = 0 * X[:, :1] + model._output_tasks[0]
    for kind, columns in _declared(model, torch.cat([X[:, :at], task, X[:, at:]], dim=-1)):
        yield kind, [j - (j > at) for j in columns if j != at]


def _declared(model: Model, X: Tensor) -> Iterator[tuple[str, list[int]]]:
    """Return the columns that the model's transforms and kernels declare to be discrete."""
    U = X

    def unchanged(columns: Sequence[int]) -> list[int]:
        return [j for j in columns if j < X.shape[-1] and U[:, j].equal(X[:, j].to(U))]

    steps = input_steps(getattr(model, "input_transform", None))
    kernels = [each for each in model.modules() if isinstance(each, CategoricalKernel)]
    encoders = Round | OneHotToNumeric | NumericToCategoricalEncoding
    if not kernels and not any(isinstance(step, encoders) for step in steps):
        return
    for step in steps:
        if isinstance(step, Round):
            yield "integer", unchanged((step.integer_indices % U.shape[-1]).tolist())
        if isinstance(step, NumericToCategoricalEncoding):
            yield "integer", unchanged(list(step.categorical_features))
        elif isinstance(step, Round | OneHotToNumeric):
            for start, size in step.categorical_features.items():
                if len(group := unchanged(range(start, start + size))) == size:
                    yield "one-hot", group
        U = first_of_batch(step(U))
    for kernel in kernels:
        active = range(U.shape[-1]) if kernel.active_dims is None else kernel.active_dims.tolist()
        if U.shape == X.shape:
            yield "category", list(active)
        else:  # A transform has moved the columns.
            moved = (U[:, list(active), None] == X[:, None].to(U)).all(0).any(0)
            yield "category", moved.nonzero()[:, 0].tolist()
