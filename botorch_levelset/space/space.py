"""The inputs of a study: their names, ranges, scales and constraints."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import torch
from botorch.models.transforms import ChainedInputTransform, Normalize
from botorch.models.transforms.input import InputTransform, Log10
from torch import Tensor

from botorch_levelset._autograd import kept, outside_inference_mode
from botorch_levelset._checks import check_bounds, check_flag
from botorch_levelset._tensors import exact_distances, sobol
from botorch_levelset.integration import Mapped, Sample
from botorch_levelset.integration.distribution import Distributions, InputDistribution
from botorch_levelset.space.constraints import Constraint, Polytope


@dataclass(frozen=True)
class Range:
    """An input that a study spreads evenly on a log scale, or keeps to whole numbers, or both."""

    lower: float
    upper: float
    _: KW_ONLY
    log: bool = False
    integer: bool = False

    @classmethod
    def of(cls, name: str, limits: Any) -> Self:
        try:
            given = limits if isinstance(limits, cls) else cls(*limits)
            given = replace(given, lower=float(given.lower), upper=float(given.upper))
        except (TypeError, ValueError):
            raise ValueError(
                f"The bounds of {name!r} must be a pair (lower, upper) or a Range, but are "
                f"{limits!r}."
            ) from None
        check_flag("log", given.log)
        check_flag("integer", given.integer)
        given = replace(given, log=bool(given.log), integer=bool(given.integer))
        if given.log and given.lower <= 0:
            raise ValueError(f"A log scale needs positive bounds, but {name!r} has {given}.")
        if given.integer and not (given.lower.is_integer() and given.upper.is_integer()):
            raise ValueError(f"An integer input needs whole bounds, but {name!r} has {given}.")
        return given


Bounds = Tensor | Mapping[str, Sequence[float] | Range]

LEAST_SHARE = 1e-3
"""Points are drawn in the box and kept if feasible, so this much of it must be."""


@dataclass(frozen=True, eq=False)
class Space:
    """A box with named inputs. Its dtype and device are those of the whole study.

    Its `measure` is uniform over the feasible part, on each input's own scale, with an equal share
    for each value of an integer, or on a log scale the share of the values that round to it.
    """

    names: tuple[str, ...]
    ranges: tuple[Range, ...]
    bounds: Tensor  # 2 x d
    polytope: Polytope | None = None

    @classmethod
    @outside_inference_mode
    def of(
        cls,
        bounds: Bounds,
        constraints: Sequence[Constraint] | None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        if isinstance(bounds, Mapping):
            names, ranges = tuple(bounds), tuple(Range.of(*item) for item in bounds.items())
            if not all(isinstance(name, str | int) for name in names):
                raise TypeError(f"The inputs' names must be strings, but are {names}.")
            limits = [(each.lower, each.upper) for each in ranges]
            box = torch.tensor(limits, dtype=torch.float64, device="cpu").view(-1, 2).T.contiguous()
            check_bounds(box, names=names)
        else:
            check_bounds(bounds)
            box, ranges = bounds.detach().clone(), tuple(Range(*pair) for pair in bounds.T.tolist())
            names = _default_names(len(ranges))
        box = box if device is None else box.to(device)
        polytope = Polytope.of(constraints, names, box) if constraints else None
        space = cls(names, ranges, box, polytope)
        if space.share < LEAST_SHARE:
            raise ValueError(
                f"The constraints leave under {LEAST_SHARE:.1%} of the box"
                f"{', once integers are whole' * bool(space.whole.any())}. Tighten the bounds, or "
                "leave the constraints out and pass feasible points as candidates."
            )
        return space

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def is_named(self) -> bool:
        return self.names != _default_names(self.dim)

    @kept
    def log(self) -> Tensor:
        return self.bounds.new_tensor([each.log for each in self.ranges]).bool()

    @kept
    def whole(self) -> Tensor:
        return self.bounds.new_tensor([each.integer for each in self.ranges]).bool()

    @kept
    def integer(self) -> Tensor:
        """The columns that a search relaxes, and rounds afterwards."""
        return self.whole

    @property
    def switches(self) -> list[int]:
        """The columns that have only two values."""
        is_at_an_end = (self.rounded(self.bounds.mean(0)) == self.bounds).any(0)
        return (self.integer & is_at_an_end).nonzero()[:, 0].tolist()

    @property
    def categories(self) -> list[int]:
        """The columns that encode unordered choices."""
        return []

    def labels_of(self, column: int) -> list[Any]:
        """Return what an ordered choice's 0, 1, ... stand for, if its values are not numbers."""
        return []

    @property
    def is_box(self) -> bool:
        """Whether the measure is the plain one of the bounds."""
        return self.polytope is None and not any(each.log or each.integer for each in self.ranges)

    # The unit cube.

    def _warped(self, X: Tensor) -> Tensor:
        return X.where(~self.log, X.clamp_min(torch.finfo(X.dtype).tiny).log())

    def _unwarped(self, X: Tensor) -> Tensor:
        return X.where(~self.log, (X * self.log).exp())

    def to_unit(self, X: Tensor) -> Tensor:
        lower, upper = self._warped(self.bounds.to(X))
        return (self._warped(X) - lower) / (upper - lower)

    def from_unit(self, U: Tensor, margin: Tensor | float = 0.0) -> Tensor:
        lower, upper = self.bounds.to(U)
        if self.is_box and isinstance(margin, float):
            return torch.lerp(lower, upper, U)
        X = torch.lerp(self._warped(lower - margin), self._warped(upper + margin), U)
        return self._unwarped(X).clamp(lower, upper)

    def distances(self, A: Tensor, B: Tensor) -> Tensor:
        """Return the distances between points, in the unit cube."""
        return exact_distances(self.to_unit(A), self.to_unit(B))

    def input_transform(self, sites: Tensor) -> InputTransform:
        """Return `to_unit` for a model, widened over the bulk of any runs outside the bounds.

        Priors refer to the unit cube, and would put such runs too far away to matter.
        """
        ranked, stray = sites.sort(0).values, len(sites) // 10
        ends = torch.cat([self.bounds, ranked[[stray, -1 - stray]].to(self.bounds)])
        box, scales = torch.stack(ends.aminmax(dim=0)), self._scales()
        for scale in scales.values():
            box = scale(box)
        unit = Normalize(self.dim, bounds=box)
        return ChainedInputTransform(**scales, unit=unit) if scales else unit

    def _scales(self) -> dict[str, InputTransform]:
        """Return the transforms that put the inputs on their own scales."""
        return {"log": Log10(self.log.nonzero()[:, 0].tolist())} if self.log.any() else {}

    # Points that may be run.

    def allows(self, X: Tensor) -> Tensor:
        """Return whether each point keeps the constraints."""
        if self.polytope is None:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        return self.polytope.holds(X)

    def may_run(self, X: Tensor) -> Tensor:
        """Return whether each point keeps the bounds and is whole where it must be, too."""
        inside = (self.bounds[0] <= X) & (self.bounds[1] >= X) & (self.rounded(X) == X)
        return inside.all(-1) & self.allows(X)

    def relaxed(self, U: Tensor) -> Tensor:
        """Map the unit cube onto the feasible part, continuously, with integers as real numbers."""
        X = self.from_unit(U)
        return X if self.polytope is None else self.polytope.drawn_in(X)

    def rounded(self, X: Tensor) -> Tensor:
        return X.where(~self.whole, X.round()).to(self.bounds)

    def placed(self, U: Tensor) -> Tensor:
        """Map a design in the unit cube to points, giving an integer's end values their share."""
        return self.rounded(self.from_unit(U, self.integer / 2 if self.integer.any() else 0.0))

    def spread(self, count: int, seed: int) -> Tensor:
        """Return about ``count`` well-spread points that may be run."""
        X = self.placed(sobol(math.ceil(count / self.share), self.bounds, seed))
        X = X[self.allows(X)]
        if not len(X):
            raise ValueError(
                "No point keeps the constraints, once it is whole or fixed where it must be."
            )
        return X

    def lattice(self, most: int) -> Tensor | None:
        """Return every point that may be run, if all inputs are integers and there are so few."""
        sizes = [int(each.upper - each.lower) + 1 for each in self.ranges]
        if not self.integer.all() or math.prod(sizes) > most:
            return None
        steps = [torch.arange(size, device=self.bounds.device) for size in sizes]
        X = self.bounds[0] + torch.cartesian_prod(*steps).view(-1, self.dim)
        return X[self.allows(X)]

    # The measure.

    @kept
    def share(self) -> float:
        """The feasible share of the box."""
        if self.polytope is None:
            return 1.0
        return float(self.allows(self.drawn(sobol(2**17, self.bounds, 0))).double().mean())

    def drawn(self, U: Tensor) -> Tensor:
        """Map uniform draws in the unit cube to draws of the measure, before the constraints."""
        return self.placed(U).double()

    @property
    def measure(self) -> Mapped:
        return Mapped(_Feasible(self), self.drawn)

    def feasible_points(self, count: int, seed: int) -> Tensor:
        """Return about ``count`` points that keep the constraints, for a search to start from."""
        return self.measure.points(count, seed)

    def made_whole(self, X: Tensor) -> Tensor:
        """Round the integers of points that a distribution has drawn."""
        return X.where(~self.whole, X.round())

    def check_covers(self, distribution: Distributions) -> None:
        median = InputDistribution.of(distribution, self.bounds.double()).median
        for name, value, (lower, upper) in zip(self.names, median, self.bounds.T, strict=True):
            if not lower <= value <= upper:
                raise ValueError(
                    f"The bounds must hold most of the distribution, but the median of {name!r} is "
                    f"{value:g}, outside ({lower:g}, {upper:g}). Check the units and the order."
                )


@dataclass(frozen=True)
class _Feasible:
    """The uniform measure on the part of the unit cube that stands for feasible points."""

    space: Space

    def points(self, count: int, seed: int) -> Tensor:
        U = sobol(min(math.ceil(count / self.space.share), 2**21), self.space.bounds, seed)
        return U[self.space.allows(self.space.drawn(U))]

    def draw(self, count: int, seed: int) -> Sample:
        U = self.points(count, seed)
        return Sample(U, U.new_full((len(U),), 1 / len(U)))

    def log_density(self, U: Tensor) -> Tensor:
        inside = ((U >= 0) & (U <= 1)).all(-1) & self.space.allows(self.space.drawn(U.clamp(0, 1)))
        return torch.full_like(U[:, 0], -math.log(self.space.share)).where(inside, -torch.inf)

    log_draw_density = log_density


def _default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{axis}" for axis in range(count))
