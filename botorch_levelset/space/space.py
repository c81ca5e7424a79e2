"""The inputs of a study, with their constraints: the one geometry that every part of it uses."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from botorch.models.transforms import ChainedInputTransform, Normalize
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from botorch_levelset.integration import Box, Mapped
from botorch_levelset.space.columns import InputColumns, default_names
from botorch_levelset.space.constraints import Constraint, Given, constraints_of
from botorch_levelset.space.feasible import Feasible
from botorch_levelset.space.features import Features, features_of
from botorch_levelset.space.parameters import Fixed, Parameter, parameter_of
from botorch_levelset.space.polytope import NoRoomError
from botorch_levelset.utils.autograd import kept, outside_inference_mode
from botorch_levelset.utils.checks import check_bounds
from botorch_levelset.utils.tensors import exact_distances

Bounds = Tensor | Mapping[str, Any]
MAX_INPUTS = 1000


@dataclass(frozen=True, eq=False)
class Space(InputColumns):
    """Named inputs with their constraints. Its dtype and device are those of the whole study.

    Its `measure` is even over the feasible part, on each input's own scale, with an equal share
    for each value of an integer, or on a log scale the share of the values that round to it.
    """

    constraints: tuple[Constraint, ...] = ()

    @classmethod
    @outside_inference_mode
    def of(
        cls,
        bounds: Bounds,
        constraints: Sequence[Given] | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> Self:
        """Read the user's bounds and constraints. Bounds in a tensor keep its dtype."""
        if not isinstance(bounds, Mapping):
            check_bounds(bounds, may_be_equal=True)
        count = len(bounds if isinstance(bounds, Mapping) else bounds.T)
        if not 0 < count <= MAX_INPUTS:
            raise ValueError(
                f"bounds must be a dict or a 2 x d tensor with 1 to {MAX_INPUTS:,} inputs, but has "
                f"{count:,}."
            )
        if isinstance(bounds, Mapping):
            like = torch.empty(0, dtype=dtype, device=device or "cpu")
        else:
            like = bounds.detach().to(device or bounds.device)
            bounds = dict(zip(default_names(count), bounds.T.tolist(), strict=True))
        if not all(isinstance(name, str | int) for name in bounds):
            raise TypeError(f"The inputs' names must be strings, but are {tuple(bounds)}.")
        inputs = {name: parameter_of(name, given) for name, given in bounds.items()}
        box = like.new_tensor([each.limits for each in inputs.values()]).T.contiguous()
        rules = constraints_of(constraints, inputs, box)
        space = cls(tuple(inputs), tuple(inputs.values()), box, rules)
        space._feasible  # noqa: B018 - It refuses a space with no room.
        return space

    def holding(self, values: Mapping[int, float]) -> Self:
        """Return the part of the space in which some columns have these codes."""
        inputs = self.inputs | {self.names[j]: Fixed(code) for j, code in values.items()}
        return self.of(inputs, self.given_constraints, self.bounds.device) if values else self

    def framed(self, parameters: Sequence[Parameter]) -> Self:
        """Return a view with other limits and the same constraints, for a picture."""
        box = self.bounds.new_tensor([each.limits for each in parameters]).T
        view = replace(self, parameters=tuple(parameters), bounds=box)
        vars(view)["_feasible"] = None
        return view

    @property
    def given_constraints(self) -> list[Any] | None:
        return [each.given for each in self.constraints] or None

    @property
    def is_box(self) -> bool:
        """Whether the measure is the plain one of the bounds."""
        return not (self.constraints or self._rescaled or self._stepped)

    @property
    def is_curved(self) -> bool:
        """Whether any constraint is not linear."""
        return not all(each.is_linear for each in self.constraints)

    # The unit cube.

    @kept
    def _span(self) -> Tensor:
        """The corners of the unit cube on the inputs' own scales. An input that the constraints
        hold to a small part of its range is measured against that part."""
        like = self.bounds.double()
        span = torch.stack([each.span(like) for each in self.parameters], dim=-1)
        if self._feasible is not None and (polytope := self._feasible.polytope) is not None:
            for j, extent in zip(polytope.columns, polytope.extent.T, strict=True):
                ends = self.parameters[j].warped(extent)
                if self.parameters[j].is_ordered and 1e-7 < ends.diff() / span[:, j].diff() < 0.5:
                    span[:, j] = ends
        return span

    def to_unit(self, X: Tensor) -> Tensor:
        lower, upper = self._span.to(X)
        return (self._through("warped", self._rescaled, X) - lower) / (upper - lower)

    def from_unit(self, U: Tensor) -> Tensor:
        lower, upper = self._span.to(U)
        X = lower.lerp(upper, U)
        if not self._rescaled:
            return X
        return self._through("unwarped", self._rescaled, X).clamp(*self.bounds.to(U))

    def embedded(self, X: Tensor) -> Tensor:
        """Return `to_unit`, but with any two values of a category one apart."""
        U = self.to_unit(X)
        if not (categories := self.where(lambda each: not each.is_ordered and each.count != 1)):
            return U
        parts = list(U.split(1, dim=-1))
        for j in categories:
            part = features_of(self.parameters[j], self.parameters[j].warped(X[..., j]))
            parts[j] = part if part.shape[-1] == 1 else part / math.sqrt(2)
        return torch.cat(parts, dim=-1)

    def distances(self, A: Tensor, B: Tensor) -> Tensor:
        return exact_distances(self.embedded(A), self.embedded(B))

    def input_transform(self, sites: Tensor, keep_fixed: bool = False) -> InputTransform:
        """Return a model's map to the unit cube, widened over the bulk of any runs outside it.

        Priors refer to the unit cube, and would put such runs too far away to matter. An input
        that is fixed, and has been in every run, is left out, unless the model needs every column.
        """
        scaled = [j for j in self._rescaled if j not in self.fixed]
        T = self._through("warped", self._rescaled, sites.double())
        span = self._span.clone()
        ranked = T.sort(0).values
        stray = len(sites) // 10
        box = torch.stack(torch.cat([span, ranked[[stray, -1 - stray]]]).aminmax(dim=0))
        idle = [j for j in self.fixed if not (keep_fixed or T[:, j].any())]
        for j in self.fixed:
            box[:, j] = torch.stack(T[:, j].aminmax()) if T[:, j].diff().any() else box[:, j]
        if not scaled and not idle:
            lower, upper = self.box.double()[:, self.fixed]
            box[:, self.fixed] = lower.lerp(upper, box[:, self.fixed] + 0.5)
            return Normalize(self.dim, bounds=box.to(self.bounds))
        features = Features({j: each for j, each in enumerate(self.parameters) if j not in idle})
        indicators = self.where(lambda each: not each.is_ordered and each.count != 1)
        box[:, indicators] = box.new_tensor([[0], [1]])
        box = box[:, list(features.sources)].to(self.bounds)
        return ChainedInputTransform(features=features, unit=Normalize(len(box.T), bounds=box))

    # Points that may be run.

    @kept
    def _feasible(self) -> Feasible | None:
        try:
            rules = self.constraints
            return Feasible.of(self.parameters, rules, self.bounds) if rules else None
        except NoRoomError:
            whole = ", once inputs are whole or fixed where they must be" * bool(self._stepped)
            raise ValueError(
                f"The constraints {[each.text for each in self.constraints]} leave no room inside "
                f"the bounds{whole}, or too little to find. Loosen them, write an equality with "
                "==, or leave them out and pass feasible points as candidates."
            ) from None

    def allows(self, X: Tensor) -> Tensor:
        """Return whether each of ``... x d`` points keeps the constraints."""
        rows = X.detach().double().reshape(-1, self.dim)
        holds = torch.ones_like(rows[:, 0], dtype=torch.bool)
        for constraint in self.constraints:
            holds = holds & (constraint.margin(rows) >= 0)
        return holds.view(X.shape[:-1])

    def may_run(self, X: Tensor) -> Tensor:
        """Return whether each point keeps the bounds and is whole where it must be, too."""
        inside = ((self.bounds[0] <= X) & (self.bounds[1] >= X) & (self.rounded(X) == X)).all(-1)
        # The user's functions need not be defined anywhere else.
        return inside.masked_scatter(inside, self.allows(X[inside]))

    def rounded(self, X: Tensor) -> Tensor:
        return self._through("rounded", self._stepped, X).to(self.bounds)

    def relaxed(self, U: Tensor) -> Tensor:
        """Map ``N x d`` points of the unit cube into the linear constraints, continuously.

        Integers are taken as real numbers. A category keeps its value during a climb: between two
        the variance is large, and means nothing.
        """
        return self._clamped(self.from_unit(U), whole=False)

    def nearest(self, X: Tensor) -> Tensor:
        """Round ``N x d`` points, and mend the linear constraints. Check them with `may_run`."""
        X = self._through("rounded", self._stepped, X.double().clamp(*self.bounds.double()))
        return self.rounded(self._clamped(X, whole=True))

    def _clamped(self, X: Tensor, whole: bool) -> Tensor:
        if self._feasible is None or self._feasible.polytope is None:
            return X

        def choose(column: int, lower: Tensor, upper: Tensor) -> Tensor:
            each = self.parameters[column]
            if whole and each.count:
                lower = each.quantile(each.cdf(lower) + 1e-13)
                upper = each.quantile(each.cdf(upper) - 1e-13)
            return points[:, column].clamp(lower, upper).clamp(*each.limits)

        points = X.double()
        return self._feasible.polytope.walk(points, choose).clamp(*self.bounds.double()).to(X)

    def placed(self, U: Tensor) -> Tensor:
        """Map a design in the unit cube to float64 points, each value with its share. They keep
        the linear constraints, and are checked against the rest with `allows`."""
        if self._feasible is not None:
            return self._feasible.placed(U.double())
        if self.is_box:
            return self.from_unit(U.double())
        return self._through("quantile", range(self.dim), U.double())

    @property
    def measure(self) -> Mapped:
        return Mapped(self._feasible or Box.unit(self.bounds), self.placed)

    def spread(self, count: int, seed: int) -> Tensor:
        """Return about ``count`` well-spread points that may be run."""
        X = self.measure.points(count, seed).to(self.bounds)
        return X[self.allows(X)] if X.dtype != torch.float64 else X


Geometry = Box | Space
"""What distances are measured in."""
