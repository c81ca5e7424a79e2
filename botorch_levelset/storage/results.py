"""Runs as tensors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset.inference.data import Data
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.space import Space
from botorch_levelset.storage.censoring import Censoring
from botorch_levelset.storage.run import Estimate, Run
from botorch_levelset.targets import Target


@dataclass(frozen=True)
class Results:
    """The finished runs' inputs and outputs.

    For a joint target there is a column for each output, with NaN where a run lacks it.

    Outputs may be infinite, until they are `censored` for a model.
    """

    X: Tensor  # n x d
    Y: Tensor  # n x 1
    grad: Tensor | None = None  # n x d
    Yvar: Tensor | None = None  # n x 1: the noise variances, where the runs report them
    infinite: Tensor | None = None  # n x 1: 1 or -1 where Y is a stand-in for infinity, else 0

    def __len__(self) -> int:
        return len(self.X)

    @property
    def _columns(self) -> tuple[Any, ...]:
        return self.X, self.Y, self.grad, self.Yvar, self.infinite

    def __getitem__(self, rows: slice | Tensor) -> Self:
        kept: list[Any] = [None if column is None else column[rows] for column in self._columns]
        return type(self)(*kept)

    def __add__(self, more: Self) -> Self:
        pairs = zip(self._columns, more._columns, strict=True)
        both: list[Any] = [None if a is None or b is None else torch.cat([a, b]) for a, b in pairs]
        return type(self)(*both)

    @property
    def _uncensored_Y(self) -> Tensor:
        if self.infinite is None:
            return self.Y
        return self.Y.where(self.infinite == 0, self.infinite * math.inf)

    def censoring(self, target: Target) -> Censoring:
        """Return the stand-ins for one output's infinite results, as these runs alone set them."""
        return Censoring.of(self._uncensored_Y, target.limits_on_output)

    def censored(self, target: Target) -> Self:
        """Return one output's results with those stand-ins. They get the others' mean noise."""
        Y = self._uncensored_Y
        if not (is_infinite := Y.isinf()).any():
            return self
        Yvar = None if is_infinite.all() else self.Yvar
        Yvar = None if Yvar is None else Yvar.where(~is_infinite, Yvar[~is_infinite].mean())
        Y, signs = self.censoring(target).censored(Y), Y.sign() * is_infinite
        return replace(self, Y=Y, Yvar=Yvar, infinite=signs)

    def by_model(self, target: Target) -> list[Self]:
        """Return the results that each of the target's models sees."""
        if target.modelled == (target,):
            return [self.censored(target)]
        found = []
        for part in target.modelled:
            column = [target.outputs.index(part.output)]
            own = self[~self.Y[:, column[0]].isnan()]
            Yvar = own.Yvar[:, column] if own.Yvar is not None and part.is_about_the_mean else None
            Yvar = None if Yvar is None or Yvar.isnan().any() else Yvar
            found.append(type(self)(own.X, own.Y[:, column], own.grad, Yvar).censored(part))
        return found

    @cached_property
    def groups(self) -> Replicates:
        return Replicates.find(self.X)

    @property
    def data(self) -> Data:
        return Data(self.X, self.Y, self.Yvar, self.groups)

    @property
    def replicates_differ(self) -> bool:
        """Whether two runs of one input have different outputs, which proves noise."""
        return bool((self.Y[self.groups.first_row][self.groups.site] != self.Y).any())

    @cached_property
    def sites(self) -> Tensor:
        """The distinct inputs, in order of first appearance."""
        return self.X[self.groups.first_row] if len(self) else self.X


def coded(space: Space, runs: Sequence[Run]) -> tuple[Tensor, list[Run]]:
    """Return the inputs of those runs that have a place in the space, and those runs.

    After a revision, one may have a category that is gone, or a zero on what is now a log scale.
    """
    if not runs:
        return space.bounds[:0].clone(), []
    columns = []
    for j, parameter in enumerate(space.parameters):
        values = (run.x[j] for run in runs)
        if labels := {label: float(code) for code, label in enumerate(parameter.labels)}:
            columns.append([labels.get(value, math.nan) for value in values])
        else:
            columns.append([math.nan if isinstance(x, str | None) else float(x) for x in values])
    X = space.bounds.new_tensor(columns).T.contiguous()
    fits = X.isfinite().all(-1)
    for j in space.where(lambda each: not each.is_linear):
        fits &= space.parameters[j].admits(X[:, j])
    return X[fits], list(compress(runs, fits.tolist()))


def _variance(result: Estimate | None) -> float:
    """Return a result's noise variance: NaN if it is not known, and zero if it is infinite."""
    if result is not None and math.isinf(result.value):
        return 0.0
    return math.nan if result is None or result.sem is None else result.sem**2


def results_of(space: Space, runs: Sequence[Run], target: Target, gradients: bool) -> Results:
    """Return the finished runs that have any of the target's outputs, and a place in the space."""
    names = target.outputs
    X, runs = coded(space, [run for run in runs if any(run.results(names))])
    most = torch.finfo(X.dtype).max  # Outputs are kept in float64.

    def table(values: list[Any], width: int = len(names)) -> Tensor:
        exact = X.double().new_tensor(values).view(-1, width)
        return exact.where(exact.isinf(), exact.clamp(-most, most)).to(X)

    cells = [each for run in runs for each in run.results(names)]
    variances = [*map(_variance, cells)]
    is_unknown = target.modelled == (target,) and any(map(math.isnan, variances))
    return Results(
        X,
        table([each.value if each else math.nan for each in cells]),
        table([run.grad for run in runs], space.dim) if gradients else None,
        None if is_unknown else table(variances),
    )


def runnable(space: Space, runs: Sequence[Run]) -> list[Run]:
    """Return those runs that the space allows."""
    X, runs = coded(space, runs)
    return list(compress(runs, space.may_run(X).tolist()))
