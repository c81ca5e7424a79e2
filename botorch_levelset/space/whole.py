"""A space from BoTorch's terms: a box, a model's whole columns, fixed features and inequalities."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from botorch_levelset.belief.whole import DiscreteColumns
from botorch_levelset.space.columns import default_names
from botorch_levelset.space.constraints import Given
from botorch_levelset.space.parameters import Fixed, Ordered, Parameter, Range
from botorch_levelset.space.space import Space
from botorch_levelset.utils.checks import as_number

Inequality = tuple[Tensor, Tensor, float]
"""BoTorch's ``(indices, coefficients, rhs)``, for ``sum(x[indices] * coefficients) >= rhs``."""


def space_within(
    bounds: Tensor,
    whole: DiscreteColumns,
    fixed: Mapping[int, float] = {},
    rules: Sequence[Inequality] = (),
) -> Space:
    """Return those points. A one-hot group is integers that add up to one."""
    names = default_names(d := bounds.shape[-1])
    limits = bounds.T.tolist()
    parameters = [_parameter(j, lower, upper, whole) for j, (lower, upper) in enumerate(limits)]
    for column, value in fixed.items():
        if column not in range(-d, d):
            raise ValueError(f"fixed_features must name columns 0 to {d - 1}, not {column!r}.")
        lower, upper = limits[column]
        value = bounds.new_tensor(as_number(f"fixed_features[{column}]", value)).item()
        if not lower <= value <= upper:
            raise ValueError(
                f"fixed_features[{column}] must be within its bounds, from {lower:g} to "
                f"{upper:g}, but is {value:g}."
            )
        parameters[column] = Fixed(value)
    constraints: list[Given] = [({names[j]: 1 for j in group}, "==", 1) for group in whole.one_hot]
    for rule in rules:
        if any(row := row_of(rule, d)) or rule[2] > 0:
            constraints.append((dict(zip(names, row, strict=True)), ">=", rule[2]))
    return Space.of(
        dict(zip(names, parameters, strict=True)), constraints, bounds.device, bounds.dtype
    )


def row_of(rule: Inequality, d: int) -> list[float]:
    """Return the coefficient of each of ``d`` columns."""
    indices, coefficients, _ = rule
    if indices.dim() != 1:
        raise ValueError(
            "A constraint must be on one point, with a vector of indices, but has shape "
            f"{tuple(indices.shape)}. For constraints between points, use optimize_acqf."
        )
    row = [0.0] * d
    for j, factor in zip(indices.tolist(), coefficients.tolist(), strict=True):
        row[j] += factor
    return row


def _parameter(column: int, lower: float, upper: float, whole: DiscreteColumns) -> Parameter:
    if column not in whole.columns:
        return Range(lower, upper)
    values = whole.within(column, lower, upper)
    if isinstance(values, range):
        return Range(values[0], values[-1], integer=True)
    return Ordered(values) if len(values) > 1 else Fixed(values[0])
