"""The space of designs and the space of runs, each from the other."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from botorch_levelset.integration.laws import Law
from botorch_levelset.space import Parameter, Range, Space
from botorch_levelset.space.constraints import Constraint, Linear
from botorch_levelset.utils.tensors import sobol_to_the_faces
from botorch_levelset.utils.text import key_of
from botorch_levelset.views.uncontrolled import KINDS, Uncontrolled, Variation, limits_of

DECADES = 30.0
"""A positive input that no range describes gets a log scale if its ends differ by this factor."""

Variations = Mapping[str, Mapping[str, Variation]]
"""For each of the `KINDS`, the variation of each input by name."""


def uncontrolled_in(names: Sequence[str], given: Variations, reach: float) -> Uncontrolled:
    """Return the variations by column, given the names of a run's inputs."""
    for kind in KINDS:
        if unknown := [name for name in given[kind] if name not in names]:
            raise ValueError(f"{kind} names {unknown[0]!r}, but the inputs are {list(names)}.")
    columns = {kind: {names.index(k): v for k, v in given[kind].items()} for kind in KINDS}
    (uncontrolled := Uncontrolled(len(names), reach=reach, **columns)).check(names)
    return uncontrolled


def run_space(designs: Space, given: Variations, reach: float) -> tuple[Space, Uncontrolled]:
    """Return the space that holds every design's runs, with the environment as its last inputs."""
    if both := [name for name in given["environment"] if name in designs.names]:
        raise ValueError(
            f"{both[0]!r} is both chosen and in the environment. Leave it out of one. If it is "
            "chosen and then varies, give it deviations or tolerances."
        )
    uncontrolled = uncontrolled_in([*designs.names, *given["environment"]], given, reach)
    inputs = {name: _as_made(name, each, given, reach) for name, each in designs.inputs.items()}
    for name, each in given["environment"].items():
        inputs[name] = _between(*limits_of(each, reach)) if isinstance(each, Law) else each
    space = Space.of(inputs, None, designs.bounds.device, designs.bounds.dtype)
    rules = tuple(_OnTheDesign.of(each, designs, uncontrolled) for each in designs.constraints)
    return Space(space.names, space.parameters, space.bounds, rules), uncontrolled


def design_space(runs: Space, given: Variations, reach: float) -> tuple[Space, Uncontrolled]:
    """Return the designs whose runs all stay in a space, for a library that fixes that space."""
    uncontrolled = uncontrolled_in(runs.names, given, reach)
    inputs = {name: each for name, each in runs.inputs.items() if name not in given["environment"]}
    for name in {*given["deviations"], *given["tolerances"]}:
        (least, most), factors = _ends(name, inputs[name], given, reach)
        lower, upper = inputs[name].limits
        lower = max((lower - least) / factor for factor in factors)
        upper = min((upper - most) / factor for factor in factors)
        if lower >= upper or inputs[name].count:
            raise ValueError(
                f"No value of {name!r} stays within {inputs[name]} once it has deviated. Runs keep "
                "to that range, so make it a wider range of real numbers."
            )
        inputs[name] = Range(lower, upper, log=not inputs[name].is_linear and lower > 0)
    return Space.of(inputs, runs.given_constraints, runs.bounds.device), uncontrolled


def check_are_chosen(names: Iterable[Any], environment: Collection[str]) -> None:
    """Refuse points that set an input of the environment, as an answer would ignore it."""
    uncontrolled = {*map(key_of, environment)}
    if given := [name for name in names if key_of(str(name)) in uncontrolled]:
        raise ValueError(
            f"The points have a value of {given[0]!r}, which is in the environment. Answers are "
            "about designs, over all its values, so leave that column out."
        )


def _between(lower: float, upper: float) -> Range:
    return Range(lower, upper, log=0 < DECADES * lower < upper)


def _ends(
    name: str, parameter: Parameter, given: Variations, reach: float
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return the range of what is added to an input, and that of its factor."""
    if parameter.labels:
        raise ValueError(
            f"{name!r} cannot deviate, as its values are no numbers: it is {parameter}."
        )
    added = limits_of(given["deviations"].get(name, Range(0, 0)), reach)
    factors = limits_of(given["tolerances"].get(name, Range(1, 1)), reach)
    if factors[0] <= 0:
        raise ValueError(
            f"A tolerance is a positive factor, but that of {name!r} reaches {factors[0]:.3g}. For "
            "5% either way write (0.95, 1.05), or give it a law about 1 that stays above zero."
        )
    if not factors[0] / 2 < 1 < 2 * factors[1]:
        raise ValueError(
            f"A tolerance is a factor near 1, but that of {name!r} is from {factors[0]:.3g} to "
            f"{factors[1]:.3g}. For 5% either way write (0.95, 1.05)."
        )
    return added, factors


def _as_made(name: str, parameter: Parameter, given: Variations, reach: float) -> Parameter:
    """Return the range of a chosen input once it has deviated. A positive one stays positive."""
    if name not in given["deviations"] and name not in given["tolerances"]:
        return parameter
    (least, most), factors = _ends(name, parameter, given, reach)
    first, last = parameter.limits
    lower = min(first * factor for factor in factors) + least
    upper = max(last * factor for factor in factors) + most
    is_log = getattr(parameter, "log", False)
    if first > 0 >= lower and (is_log or (first + last) / 2 * factors[0] + least <= 0):
        raise ValueError(
            f"{name!r} is {parameter}, but its deviation takes it down to {lower:.3g}, and an "
            "input with positive bounds is never run at zero or below. Raise its lower bound, or "
            "state the deviation as a tolerance. If the simulator can take that, let the bounds "
            "reach 0."
        )
    lower = max(lower, first * factors[0] / 10) if first > 0 >= lower else lower
    return Range(lower, upper, log=is_log) if parameter.is_ordered else _between(lower, upper)


@dataclass(frozen=True)
class _OnTheDesign:
    """A constraint on designs, which a run keeps if it can have come from a design that does."""

    given: Any
    text: str
    linear: Sequence[Linear]
    is_linear: bool
    constraint: Constraint
    designs: Space
    uncontrolled: Uncontrolled

    @classmethod
    def of(cls, constraint: Constraint, designs: Space, uncontrolled: Uncontrolled) -> Any:
        moving = {*uncontrolled.deviations, *uncontrolled.tolerances}
        spare = [0.0] * len(uncontrolled.environment)
        rows = []
        for row in constraint.linear:
            if not any(row.coefficients[j] for j in moving):
                rows.append(row._replace(coefficients=row.coefficients + spare))
            elif row.is_equality:
                raise ValueError(
                    f"The equality {constraint.text!r} has an input that deviates, and so no run "
                    "would keep it. Leave one of its inputs out, and compute it in the simulator."
                )
        is_linear = constraint.is_linear and len(rows) == len(constraint.linear)
        made = replace(uncontrolled, environment={}, columns=designs.dim)
        return cls(constraint.given, constraint.text, rows, is_linear, constraint, designs, made)

    def margin(self, Z: Tensor) -> Tensor:
        X = Z[:, : self.designs.dim]
        if self.is_linear or not len(self.uncontrolled) or not len(X):
            return self.constraint.margin(X)
        corners = sobol_to_the_faces(16, Z.new_empty(len(self.uncontrolled)), seed=0)
        scores = self.uncontrolled.reach * (2 * torch.cat([corners, 0 * corners[:1] + 0.5]) - 1)
        X = self.uncontrolled.designs(X.unsqueeze(1), scores).clamp(*self.designs.bounds.double())
        X = self.designs.rounded(X).double()
        return self.constraint.margin(X.flatten(end_dim=1)).view(X.shape[:2]).amax(-1)
