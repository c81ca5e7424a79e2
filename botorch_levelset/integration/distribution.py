"""The user's distribution of the inputs, as a measure whose tails are sampled well."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from botorch.utils.probability import TruncatedMultivariateNormal
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from botorch_levelset.belief import Belief
from botorch_levelset.integration.laws import Law, laws_of
from botorch_levelset.integration.measure import (
    Box,
    Domain,
    Mapped,
    Sample,
    is_domain,
    unmapped,
)
from botorch_levelset.utils.checks import check_bounds, is_overridden
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import seeded, sobol, unchecked

Distributions = Distribution | Sequence[Distribution] | Domain
"""One distribution of all the inputs, or independent ones that cover them in order."""

LEAST_MASS = 0.01
"""A truncated normal that keeps more of its parent is drawn by rejection. Its own sampler is a
Markov chain, which is slow, and whose draws are not independent."""


def _by_rejection(law: TruncatedMultivariateNormal, like: Tensor, seed: int) -> Tensor:
    lower, upper = law.bounds.unbind(-1)
    enough = math.ceil((2 * len(like) + 64) / law.log_partition.exp())
    X = law.loc + torch.special.ndtri(sobol(enough, like, seed)) @ law.scale_tril.mT
    return X[((lower < X) & (upper > X)).all(-1)][: len(like)]


@dataclass(frozen=True)
class _Part:
    """The distribution of some neighbouring inputs."""

    distribution: Distribution
    example: Tensor  # one draw, for its shape, dtype and device

    @classmethod
    def of(cls, distribution: Distribution, device: torch.device) -> Self:
        if not isinstance(distribution, Distribution):
            raise TypeError(
                "distribution must be a torch.distributions object, or a list with one for each "
                f"input, but got a {type(distribution).__name__}."
            )
        moved = unchecked(distribution, device)
        with seeded(0, device):
            example = moved.sample()
        if not example.isfinite().all():
            raise ValueError(
                f"{distribution} draws values that are not finite. Check its parameters."
            )
        if example.dim() > 1 or distribution.support is None or distribution.support.is_discrete:
            raise ValueError(
                "distribution must be continuous and draw vectors of inputs, but "
                f"{distribution} draws shape {tuple(example.shape)} with {distribution.support}."
            )
        while isinstance(moved, Independent):
            moved = moved.base_dist
        return cls(moved, example.double())

    def transform(self, unit: Tensor, seed: int) -> Tensor:
        """Map Sobol points to draws. Without a quantile function, draw at random instead."""
        law: Any = self.distribution
        if type(law) is MultivariateNormal:
            return law.loc + torch.special.ndtri(unit) @ law.scale_tril.mT
        if type(law) is TruncatedMultivariateNormal and law.log_partition > math.log(LEAST_MASS):
            return _by_rejection(law, unit, seed)
        # A subclass with a density of its own would inherit the wrong quantiles.
        if not is_overridden(law, "log_prob", since="icdf"):
            with suppress(NotImplementedError):
                return law.icdf(unit).detach().double()
        with seeded(seed, unit.device):
            return law.sample(unit.shape[:1]).double().view_as(unit)

    def log_density(self, X: Tensor) -> Tensor:
        law = self.distribution
        X = X.reshape(-1, *self.example.shape)
        assert law.support is not None
        inside = law.support.check(X).reshape(len(X), -1).all(-1)
        # A NaN outside the support would reach the gradient even where it is masked.
        X = torch.where(inside.view(-1, *[1] * self.example.dim()), X, self.example)
        log_density = law.log_prob(X).reshape(len(X), -1).sum(-1).double()
        return log_density.where(inside & log_density.isfinite(), -torch.inf)


@dataclass(frozen=True)
class InputDistribution:
    """Draws come from the distribution and from copies stretched about its median.

    A failure region of probability 1e-4 then gets a few points in a hundred, and the unstretched
    half keeps every weight below twice that of a plain sample.
    """

    parts: tuple[_Part, ...]
    median: Tensor

    @classmethod
    def of(cls, distribution: Any, like: Tensor) -> Self:
        given = distribution if isinstance(distribution, Sequence) else [distribution]
        parts = tuple(_Part.of(each, like.device) for each in given)
        count = sum(part.example.numel() for part in parts)
        if count != like.shape[-1]:
            raise ValueError(
                f"distribution must cover all {like.shape[-1]} inputs, but covers {count}. Give "
                "its parameters one entry for each input."
            )
        draws = cls(parts, like.new_zeros(count))._plain(1024, seed=0)
        return cls(parts, draws.median(0).values)

    @property
    def _sizes(self) -> list[int]:
        return [part.example.numel() for part in self.parts]

    @property
    def _stretches(self) -> list[float]:
        # With many inputs, a large stretch of all of them leaves no weight to any point.
        step = min(math.sqrt(2 / len(self.median)), 1)
        return [1, 1, 1 + step, 1 + 2 * step]

    def _plain(self, count: int, seed: int) -> Tensor:
        units = sobol(count, self.median, seed).split(self._sizes, dim=-1)
        pairs = enumerate(zip(self.parts, units, strict=True))
        return torch.cat(
            [part.transform(unit, child(seed, "part", i)) for i, (part, unit) in pairs], -1
        )

    def points(self, count: int, seed: int) -> Tensor:
        # Each stretch takes a block of the Sobol sequence, which is evenly spread by itself.
        stretch = self.median.new_tensor(self._stretches).repeat_interleave(-(-count // 4))
        offsets = self._plain(len(stretch), seed) - self.median
        return self.median + stretch.unsqueeze(-1) * offsets

    def draw(self, count: int, seed: int) -> Sample:
        X = self.points(count, seed)
        return Sample.weighed(X, self.log_density(X), math.log(len(X)) + self.log_draw_density(X))

    def log_density(self, X: Tensor) -> Tensor:
        pairs = zip(self.parts, X.split(self._sizes, dim=-1), strict=True)
        return torch.stack([part.log_density(columns) for part, columns in pairs]).sum(0)

    def log_draw_density(self, X: Tensor) -> Tensor:
        terms = [
            self.log_density(self.median + (X - self.median) / s) - X.shape[-1] * math.log(s)
            for s in self._stretches
        ]
        return torch.stack(terms).logsumexp(0) - math.log(len(terms))


def as_laws(distribution: Any) -> tuple[list[Law], Tensor] | None:
    """Return PyTorch's distributions as a law for each input and the correlation of their scores,
    unless they cannot be put that way."""
    laws = []
    blocks = []
    for part in distribution if isinstance(distribution, Sequence) else [distribution]:
        while isinstance(part, Independent):
            part = part.base_dist
        block = None
        if type(part) is MultivariateNormal:
            root = part.scale_tril.detach().double().cpu()
            std = root.norm(dim=-1)
            part = Normal(part.loc.double().cpu(), std)
            block = root @ root.T / std.outer(std)
        try:
            laws += (more := laws_of("", part))
        except (TypeError, ValueError):
            return None
        blocks.append(torch.eye(len(more), device="cpu").double() if block is None else block)
    return laws, torch.block_diag(*blocks)


def measure_of(
    bounds: Tensor | None, distribution: Distributions | None, like: Tensor | None
) -> Domain | None:
    """Return the distribution if there is one, and otherwise the uniform measure on the box."""
    if bounds is not None:
        check_bounds(bounds, like)
    if distribution is None:
        return None if bounds is None else Box(bounds.detach().clone())
    if is_domain(distribution):
        return distribution
    like = bounds if like is None else like
    if like is None:
        raise ValueError("The model hides its training inputs, so pass bounds too.")
    return InputDistribution.of(distribution, like.double())


def _held(
    place: Callable[[Tensor], Tensor] | None, is_held: Tensor, values: Tensor, U: Tensor
) -> Tensor:
    return values.where(is_held, U if place is None else place(U))


def domain_of(
    belief: Belief, bounds: Tensor | None, distribution: Distributions | None
) -> Domain | None:
    """Return `measure_of` for a belief's inputs, with its integers and categories whole.

    Equal bounds hold an input at that value, as for the fidelity that is asked about.
    """
    if bounds is not None and distribution is None:
        check_bounds(bounds, belief.like, may_be_equal=True)
        if (is_held := bounds[0] == bounds[1]).any() and not is_held.all():
            wide = domain_of(belief, torch.stack([bounds[0], bounds[1] + is_held]), None)
            assert wide is not None
            base, place = unmapped(wide)
            return Mapped(base, partial(_held, place, is_held, bounds[0].detach().double()))
    measure = measure_of(bounds, distribution, belief.train_X if bounds is None else belief.like)
    if measure is None or unmapped(measure)[1] is not None:
        return measure
    if not isinstance(measure, Box):
        return (
            Mapped(unmapped(measure)[0], belief.whole.rounded) if belief.whole.columns else measure
        )
    if not (whole := belief.whole_in(measure.bounds)).columns:
        return measure
    return Mapped(Box.unit(measure.bounds), partial(whole.placed, bounds=measure.bounds))
