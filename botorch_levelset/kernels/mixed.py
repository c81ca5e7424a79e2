"""A batch of kernels of different shapes, each on its own bent and scaled inputs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

from torch import Tensor

from botorch_levelset.kernels.covariance import (
    Covariance,
    ProductCovariance,
    RadialCovariance,
    squared_distances,
)
from botorch_levelset.kernels.profiles import Profile, product_and_rates
from botorch_levelset.kernels.structures import Structure, Structured
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.tensors import exact_distances, stacked


@dataclass(frozen=True)
class Shape:
    """A correlation ``g`` of the distance, or the product of one for each input.

    A model adds a ``trend`` of that degree in each input to it, with no cross terms, and
    if it ``has_pocket``, detail in one small place. It may add a ``structure`` too, and is then
    for what that leaves.

    Drawing whole functions needs a ``spectrum`` for any profile but the Gaussian and the Matérn
    ones. It maps ``d x m`` standard normal draws to ``m`` draws from the spectral density.
    """

    profile: Profile
    is_product: bool = False
    trend: int = 0
    has_pocket: bool = False
    spectrum: Callable[[Tensor], Tensor] | None = None
    structure: Structure | None = None

    @property
    def is_for_the_rest(self) -> bool:
        """Whether other terms may explain nearly all of the function."""
        return bool(self.trend or self.structure)

    def covariance(self, lengthscale: Tensor, variance: Tensor) -> Covariance:
        kind = ProductCovariance if self.is_product else RadialCovariance
        return kind(self.profile, lengthscale, variance)

    def correlation(self, V: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        """Return the correlations ``C`` of ``P x n x d`` scaled inputs, and a way to ``S``.

        ``dC_ik / dV_ij = -S_jik (V_ij - V_kj)``. ``S`` is ``P x 1 x n x n`` unless it depends on
        the input ``j``.
        """
        if not self.is_product:
            norms = V.square().sum(-1).unsqueeze(-2)
            correlation, slope = self.profile(squared_distances(V, V, norms, self.profile))
            return correlation, lambda: slope.unsqueeze(1)
        columns = V.mT.contiguous()
        product, rates = product_and_rates(self.profile, columns[..., None] - columns[..., None, :])
        return product, lambda: rates().mul_(product.unsqueeze(1))


def by_shape(shapes: Sequence[Shape]) -> Iterator[tuple[Shape, slice]]:
    """Split a batch into stretches of one shape, whatever their trends."""
    start = 0
    for _, members in groupby(shapes, lambda shape: (shape.profile, shape.is_product)):
        yield shapes[start], slice(start, start := start + len(list(members)))


def bent(U: Tensor, bend: Tensor) -> Tensor:
    """Return ``(exp(bend c) - 1) / bend``, with ``c = U - 1/2``, and go on straight outside [0, 1].

    A bend of -3 spreads the low end of an input about as a log scale from 1 to 20 does.
    """
    inside = U.clamp(0, 1)
    bend = _off_zero(bend)
    return (bend * (inside - 0.5)).expm1() / bend + (U - inside)


def bend_slope(U: Tensor, bend: Tensor) -> Tensor:
    """Return the derivative of `bent` in the bend."""
    centred = U.clamp(0, 1) - 0.5
    bend = _off_zero(bend)
    return (centred * (bend * centred).exp() - (bend * centred).expm1() / bend) / bend


def _off_zero(bend: Tensor) -> Tensor:
    return bend.where(bend.abs() > 1e-7, 1e-7)


@dataclass(frozen=True)
class MixedCovariance:
    """``variance (g(bent u, bent u') + 1) + roughness [u = u'] + h(u) . h(u')`` for each member.

    The one in the bracket stands for an unknown constant mean. A shape's structure is added.
    """

    shapes: Sequence[Shape]
    lengthscale: Tensor  # P x 1 x d
    variance: Tensor  # P x 1 x 1
    bend: Tensor | None  # P x 1 x d
    roughness: Tensor | None  # P x 1 x 1
    features: Callable[[Tensor], Tensor] | None  # h: ... x 1 x m x d to ... x P x m x k
    structured: Structured | None = None
    batch_dims: int = 1
    stationary = None

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        return self.towards(B)(A)

    def scaled(self, U: Tensor) -> Tensor:
        """Map ``n x d`` inputs to ``P x n x d`` ones, bent and in lengthscales."""
        return (U if self.bend is None else bent(U, self.bend)) / self.lengthscale

    def _parts(self, U: Tensor) -> list[Tensor]:
        if self.bend is None:
            return [U] * len(self._stretches)
        return list(bent(U, self.bend).split(self._stretches, dim=-3))

    @kept
    def _stretches(self) -> list[int]:
        return [rows.stop - rows.start for _, rows in by_shape(self.shapes)]

    def towards(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        columns = [
            shape.covariance(self.lengthscale[rows], self.variance[rows]).towards(part)
            for (shape, rows), part in zip(by_shape(self.shapes), self._parts(B), strict=True)
        ]
        features = None if self.features is None else self.features(B).mT
        with_structure = None if self.structured is None else self.structured.towards(B)
        return partial(self._between, columns, B, features, with_structure)

    def _between(
        self,
        columns: list[Callable[[Tensor], Tensor]],
        B: Tensor,
        features: Tensor | None,
        with_structure: Callable[[Tensor, Tensor], Tensor] | None,
        A: Tensor,
    ) -> Tensor:
        blocks = [towards(part) for towards, part in zip(columns, self._parts(A), strict=True)]
        matrix = stacked(blocks, dim=-3).add_(self.variance)
        if self.features is not None and features is not None:
            matrix = matrix + self.features(A) @ features
        matrix = matrix if with_structure is None else with_structure(A, matrix)
        if self.roughness is not None:
            matrix = matrix + self.roughness * (exact_distances(A.detach(), B.detach()) == 0)
        return matrix

    def diagonal(self, A: Tensor) -> Tensor:
        variance = 2 * self.variance[..., 0]
        if self.features is not None:
            variance = variance + self.features(A).square().sum(-1)
        if self.structured is not None:
            variance = self.structured.diagonal(A, variance)
        return variance if self.roughness is None else variance + self.roughness[..., 0]


def mixed_covariance(covariance: Covariance) -> MixedCovariance | None:
    """Return a stationary covariance as a mixture of one member. Others that are none give None."""
    if (k := covariance.stationary) is not None:
        shape = Shape(k.profile, k.is_product)
        return MixedCovariance([shape], k.lengthscale, k.variance, None, None, None)
    return covariance if isinstance(covariance, MixedCovariance) else None
