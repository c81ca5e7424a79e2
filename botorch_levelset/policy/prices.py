"""What runs cost: as the settings state it, or as earlier runs have shown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.belief import Belief
from botorch_levelset.models.fitting import fit_model
from botorch_levelset.models.kriging import KrigingGP
from botorch_levelset.space import Space
from botorch_levelset.space.expressions import read_formula
from botorch_levelset.space.fidelity import Sources
from botorch_levelset.space.formulas import Formula, Name, names_in
from botorch_levelset.storage.results import coded
from botorch_levelset.storage.run import SECONDS, Run
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.tensors import sobol_to_the_faces

MOST_FITTED = 256
"""The model of costs learns from so many of the latest runs."""


@dataclass(frozen=True)
class CostRule:
    """A run costs the product of the ``formulas`` and of its fidelity's listed cost, or else one.

    If the cost is ``measured``, as an output or in seconds, that product is only a first guess.
    """

    space: Space
    formulas: Sequence[Formula]
    listed: Sources | None
    measured: str | None

    @classmethod
    def of(cls, cost: str | None, space: Space, sources: Sources | None) -> Self:
        if not isinstance(cost, str | None):
            raise TypeError(
                'cost must be a formula in the inputs, an output\'s name or "seconds", but is '
                f"{cost!r}."
            )
        formula = None if cost is None else read_formula(cost)
        measured = None
        if isinstance(formula, Name) and formula.name not in space.names:
            measured, formula = _output_named(formula.name, cost or "", space), None
        formulas = [] if formula is None else [_of_inputs(formula, cost, space)]
        if sources is not None and formulas and sources.name in names_in(formulas[0]):
            sources = None  # The formula has the fidelity's part in it.
        elif sources is not None and (own := sources.given.cost) is not None:
            formulas.append(_of_inputs(read_formula(own), own, space))
        elif sources is not None and sources.costs is None and measured is None:
            raise ValueError(
                f"The Fidelity {sources.name!r} needs costs: a dict from each value to its own, a "
                'formula as its cost, or cost="seconds" for the study.'
            )
        rule = cls(space, formulas, sources if sources and sources.costs else None, measured)
        rule._check_is_positive()
        return rule

    @property
    def varies(self) -> bool:
        return bool(self.formulas or self.listed or self.measured)

    def stated(self, X: Tensor) -> Tensor:
        X = X.double()
        columns = dict(zip(self.space.names, X.unbind(-1), strict=True))
        factors = [each.value(columns).of for each in self.formulas]
        if (sources := self.listed) is not None and sources.costs is not None:
            pairs = ((sources.parameter.encode(k), cost) for k, cost in sources.costs.items())
            factors.append(sum(cost * (columns[sources.name] == k).double() for k, cost in pairs))  # type: ignore[arg-type]
        return math.prod(factors, start=torch.ones_like(X[..., 0]))

    def _check_is_positive(self) -> None:
        if not self.formulas:
            return
        space = self.space
        X = space.nearest(space.from_unit(sobol_to_the_faces(1024, space.bounds, seed=0)))
        costs = self.stated(X := X[space.allows(X)])
        if len(rows := (~((costs > 0) & costs.isfinite())).nonzero()[:, 0]):
            at = dict(zip(space.names, space.decoded(X[rows[0]].tolist()), strict=True))
            raise ValueError(f"A cost must be positive, but at {at} it is {costs[rows[0]]:g}.")


def _output_named(name: object, text: str, space: Space) -> str:
    close = get_close_matches(str(name), [*map(str, space.names), SECONDS], 1, cutoff=0.75)
    if not isinstance(name, str) or (close and close != [name] and "`" not in text):
        raise ValueError(
            f"cost is {text!r}, which is no input."
            + f" Did you mean {close[0]!r}? If it is an output, put it between backticks."
            * bool(close)
            if close
            else f"cost must be a formula in the inputs or an output's name, but is {text!r}."
        )
    return name


def _of_inputs(formula: Formula, text: str | None, space: Space) -> Formula:
    numbers = [name for name, each in space.inputs.items() if not each.labels]
    if wrong := sorted(map(str, names_in(formula) - {*numbers})):
        raise ValueError(
            f"The cost {text!r} names {wrong[0]!r}, but a formula may have only the inputs that "
            f"are numbers: {numbers}. For any other cost, let the simulator return it."
        )
    return formula


@dataclass(frozen=True)
class Prices:
    """The cost of any run. One that is measured is learned by a GP of its log.

    Attributes:
        ended: The runs that have finished or failed.
    """

    rule: CostRule
    ended: Sequence[Run] = ()

    def __call__(self, X: Tensor) -> Tensor:
        """Return the expected costs of ``N x d`` runs."""
        costs = self.rule.stated(X).clamp_min(1e-300)
        if not len(X) or (learned := self._learned) is None:
            return costs
        if isinstance(learned, Tensor):
            return costs * learned.exp()
        points = learned.at(X)
        return costs * (points.mean + learned.noise(points) / 2).exp()

    @property
    def are_known(self) -> bool:
        """Whether they are stated, or some run has shown their size."""
        return self.rule.measured is None or self._learned is not None

    def of(self, runs: Sequence[Run]) -> list[float]:
        """Return what each run has cost, or else what it is expected to.

        One that no longer has a place in the space counts as the others' average.
        """
        X, placed = coded(self.rule.space, [run for run in runs if self._paid(run) is None])
        expected = dict(zip(map(id, placed), self(X).tolist(), strict=True))
        costs = [self._paid(run) or expected.get(id(run)) for run in runs]
        known = [each for each in costs if each is not None]
        return [sum(known) / max(len(known), 1) if each is None else each for each in costs]

    @cached_property
    def spent(self) -> float:
        return math.fsum(self.of(self.ended))

    def _paid(self, run: Run) -> float | None:
        paid = run.values.get(self.rule.measured) if self.rule.measured else None
        return paid if isinstance(paid, int | float) and 0 < paid < math.inf else None

    @kept
    @torch.no_grad()
    def _learned(self) -> Belief | Tensor | None:
        """The log of the cost over the stated one. From very few runs, it is their average."""
        space = self.rule.space
        X, runs = coded(space, [run for run in self.ended if self._paid(run)][-MOST_FITTED:])
        if not runs:
            return None
        y = (X.double().new_tensor([*map(self._paid, runs)]) / self.rule.stated(X)).log()
        if len(runs) < 4 or y.std() < 1e-9:
            return y.mean()
        model = KrigingGP(X, y[:, None].to(X), input_transform=space.input_transform(X))
        with torch.enable_grad():
            return fit_model(model).belief()


class OutOfFundsError(RuntimeError):
    """No further run can be paid for."""


def affordable(costs: Sequence[float], allowance: float) -> list[bool]:
    """Take each cost in turn if it fits in what is left."""
    taken = []
    for cost in costs:
        taken.append(cost <= allowance)
        allowance -= cost * taken[-1]
    return taken
