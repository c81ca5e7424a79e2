"""A model's GPyTorch parameters as one vector, on the scales on which their priors are normal."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from gpytorch import Module
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean, ZeroMean
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor

from botorch_levelset.inference.newton import Priors, Regressions, Slope
from botorch_levelset.kernels.covariance import covariance_of
from botorch_levelset.kernels.mixed import Shape

REACH = 30.0
"""A log stays within this of zero, and a value this many logs inside its constraint."""

Values = dict[str, Tensor]
"""Raw values of parameters, by their names in the model."""


@dataclass(frozen=True)
class RealParameter:
    """A parameter that may take any value."""

    raw: Tensor
    prior: Module | None

    @property
    def is_plain(self) -> bool:
        return self.prior is None or type(self.prior) is NormalPrior

    def read(self, raw: Tensor) -> Tensor:
        return raw

    def written(self, values: Tensor) -> Tensor:
        return values

    def normal(self) -> tuple[float, float] | tuple[Tensor, Tensor]:
        """Return the prior's centre and its precision."""
        return (0.0, 0.0) if self.prior is None else (self.prior.loc, self.prior.scale**-2)

    def limits(self) -> tuple[float, float] | tuple[Tensor, Tensor]:
        return -math.inf, math.inf


@dataclass(frozen=True)
class Positive(RealParameter):
    """A constrained parameter, seen as logs."""

    constraint: Module

    @classmethod
    def of(cls, owner: Module, name: str) -> Self:
        prior = getattr(owner, f"{name}_prior", None)
        return cls(getattr(owner, f"raw_{name}"), prior, getattr(owner, f"raw_{name}_constraint"))

    @property
    def is_plain(self) -> bool:
        return self.prior is None or type(self.prior) is LogNormalPrior

    def read(self, raw: Tensor) -> Tensor:
        return self.constraint.transform(raw).log()

    def written(self, values: Tensor) -> Tensor:
        return self.constraint.inverse_transform(values.exp())

    def normal(self) -> tuple[float, float] | tuple[Tensor, Tensor]:
        if self.prior is None:
            return 0.0, 0.0
        variance = self.prior.scale.square()  # A log-normal density is a normal one in the log.
        return self.prior.loc - variance, 1 / variance

    def limits(self) -> tuple[Tensor, Tensor]:
        lower, upper = self.constraint.lower_bound.log(), self.constraint.upper_bound.log()
        return lower.clamp_min(-REACH) + 1e-6, upper.clamp_max(REACH) - 1e-6


Part = RealParameter | int
"""A parameter, or that many entries which are held at zero."""


SlopeAt = Callable[[Tensor], Slope]


class Problem(NamedTuple):
    """The parameters that follow the kernel's, and a way to the derivatives in all of them."""

    parts: Sequence[Part]
    slopes: Callable[[Regressions], SlopeAt]
    lags: bool = False  # whether the derivatives rest on an inner fit that catches up as it goes


def shape_of(kernel: Kernel, d: int) -> Shape | None:
    """Return None unless the kernel is plain, with one lengthscale for each input."""
    k = covariance_of(kernel, frozen=False).stationary if type(kernel) is ScaleKernel else None
    if k is None or k.lengthscale.shape != (1, d):
        return None
    return Shape(k.profile, k.is_product) if kernel.base_kernel.has_lengthscale else None


def of_mean(mean: Mean) -> "Part | None":
    """Return None unless it is zero or a plain constant."""
    if type(mean) is ZeroMean:
        return 1
    if type(mean) is not ConstantMean or hasattr(mean, "raw_constant_constraint"):
        return None
    return RealParameter(mean.raw_constant, getattr(mean, "mean_prior", None))


def of_kernel(kernel: ScaleKernel) -> list[Part]:
    """Lay a kernel out as `Hyperparameters` does, with no bends."""
    lengthscale = Positive.of(kernel.base_kernel, "lengthscale")
    return [lengthscale, lengthscale.raw.numel(), Positive.of(kernel, "outputscale")]


@dataclass(frozen=True)
class Vector:
    places: dict[str, tuple[RealParameter, slice]]
    size: int

    @classmethod
    def of(cls, model: Module, parts: Sequence[Part]) -> Self | None:
        """Return None unless the parts hold all of the model's parameters and priors."""
        names = {id(raw): name for name, raw in model.named_parameters()}
        places = {}
        size = 0
        for part in parts:
            rows = slice(size, size := size + (part if isinstance(part, int) else part.raw.numel()))
            if not isinstance(part, int):
                places[names[id(part.raw)]] = part, rows
        own = [part for part, _ in places.values()]
        priors = sum(part.prior is not None for part in own)
        is_whole = len(own) == len(names) and priors == len([*model.named_priors()])
        return cls(places, size) if is_whole and all(part.is_plain for part in own) else None

    def read(self, starts: Sequence[Values]) -> Tensor:
        theta = next(iter(starts[0].values())).new_zeros(len(starts), self.size).double()
        for name, (part, rows) in self.places.items():
            raw = torch.stack([each[name] for each in starts])
            theta[:, rows] = part.read(raw).view(len(starts), -1)
        return theta

    def written(self, theta: Tensor) -> Values:
        return {
            name: part.written(theta[rows].view_as(part.raw))
            for name, (part, rows) in self.places.items()
        }

    def priors(self, like: Tensor) -> Priors:
        """A parameter that needs no gradient is held where it is."""
        table = like.new_zeros(4, self.size)
        for part, rows in self.places.values():
            limits = part.limits() if part.raw.requires_grad else [part.read(part.raw)] * 2
            for row, value in zip(table[:, rows], (*part.normal(), *limits), strict=True):
                row.view_as(part.raw)[...] = value
        return Priors(*table.unsqueeze(1))
