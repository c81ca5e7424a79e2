"""Averages over a box of a kernel times itself, and times a linear function.

They have closed forms for kernels that are products over the inputs. Everything here is measured
in lengthscales, so each factor is a function ``g`` of one difference.
"""

import math
from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from botorch_levelset.kernels.covariance import Covariance
from botorch_levelset.kernels.profiles import matern12, matern32, matern52, rbf


class InputFactor(Protocol):
    """The integrals of a product of one function ``g``."""

    def overlaps(self, A: Tensor, B: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Return the ``... x m x n`` integrals of ``prod_i g(z_i - a_i) g(z_i - b_i)``."""

    def antiderivatives(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return antiderivatives of ``g(t)`` and of ``t g(t)``."""


def _rows(A: Tensor) -> Tensor:
    """Map ``... x m x d`` to ``... x m x d x 1``, to pair with `_columns`."""
    return A.unsqueeze(-1)


def _columns(B: Tensor) -> Tensor:
    """Map ``... x n x d`` to ``... x 1 x d x n``, so that operations run along long rows."""
    return B.mT.contiguous().unsqueeze(-3)


class Gaussian:
    """``g(t) = exp(-t^2 / 2)``."""

    def overlaps(self, A: Tensor, B: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        # The product is a Gaussian around (a + b) / 2, of height exp(-|a - b|^2 / 4).
        a, b = A / 2, _columns(B / 2)
        mass = (_rows(upper - a) - b).erf_() - (_rows(lower - a) - b).erf_()
        log_height = A @ (B.mT / 2) - (a * a).sum(-1, keepdim=True) - (b * b).sum(-2)
        height = (log_height + len(lower) * math.log(math.sqrt(math.pi) / 2)).exp()
        return math.prod(mass.unbind(-2), start=height)

    def antiderivatives(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return math.sqrt(math.pi / 2) * (t / math.sqrt(2)).erf(), -(-0.5 * t * t).exp()


def _polynomial(coefficients: list[float], t: Tensor) -> Tensor | float:
    value: Tensor | float = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * t + coefficient
    return value


@dataclass(frozen=True)
class Matern:
    """``g(t) = P(rate |t|) exp(-rate |t|)``, where ``P`` has degree two at most."""

    P: tuple[float, ...]
    rate: float

    def _taylor(self, u: Tensor) -> list[Tensor | float]:
        """Return the coefficients of ``P(u + s)`` as a polynomial in ``s``."""
        return [
            _polynomial([math.comb(k, i) * c for k, c in enumerate(self.P) if k >= i], u)
            for i in range(len(self.P))
        ]

    def _tail(self, u: Tensor, gap: Tensor) -> Tensor:
        """Integrate the product outwards, from ``u`` beyond the nearer of two centres."""
        near = self._taylor(u)
        far = self._taylor(u + gap)
        total = sum(
            p * sum(r * (math.factorial(i + j) / 2 ** (i + j + 1)) for j, r in enumerate(far))
            for i, p in enumerate(near)
        )
        return total * (-2 * u).exp()

    def overlaps(self, A: Tensor, B: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        a, lower, upper = (_rows(self.rate * t) for t in (A, lower, upper))
        b = _columns(self.rate * B)
        left, right = torch.minimum(a, b), torch.maximum(a, b)
        gap = right - left
        # The three pieces meet at the centres, or at the end of the box if a centre is outside it.
        start = left.clamp(lower, upper)
        end = right.clamp(lower, upper)
        total = (
            self._tail(left - left.clamp(max=upper), gap)
            - self._tail(left.clamp(min=lower) - lower, gap)
            + self._tail(right.clamp(min=lower) - right, gap)
            - self._tail(upper - right.clamp(max=upper), gap)
        )
        # Between the centres the exponentials multiply to a constant. What is left has degree four
        # at most, for which the three-point Gauss rule is exact.
        for node, weight in ((0.5 - 0.15**0.5, 5 / 18), (0.5, 4 / 9), (0.5 + 0.15**0.5, 5 / 18)):
            z = torch.lerp(start, end, node)
            product = _polynomial([*self.P], z - left) * _polynomial([*self.P], right - z)
            total = total + weight * product * (end - start)
        return (total * (-gap).exp() / self.rate).prod(-2)

    def antiderivatives(self, t: Tensor) -> tuple[Tensor, Tensor]:
        # torch.sign and torch.abs would give the first one no slope at zero.
        sign = torch.ones_like(t).copysign(t.detach())
        u = self.rate * sign * t
        taylor = list(enumerate(self._taylor(u)))
        mass = sum(math.factorial(i) * p for i, p in taylor)
        moment = u * mass + sum(math.factorial(i + 1) * p for i, p in taylor)
        half = sum(math.factorial(i) * c for i, c in enumerate(self.P))
        decay = (-u).exp()
        return sign * (half - mass * decay) / self.rate, -moment * decay / self.rate**2


FACTORS: dict[object, InputFactor] = {
    rbf: Gaussian(),
    matern12: Matern((1.0,), 1.0),
    matern32: Matern((1.0, 1.0), math.sqrt(3)),
    matern52: Matern((1.0, 1.0, 1 / 3), math.sqrt(5)),
}


@dataclass(frozen=True)
class BoxIntegrals:
    """Averages over ``z`` in a box, for ``k(a, z) = variance * prod_i g(a_i - z_i)``."""

    factor: InputFactor
    lengthscale: Tensor  # d
    variance: Tensor
    centre: Tensor  # d
    upper: Tensor  # d: half the box's width, in lengthscales

    @classmethod
    def of(cls, covariance: Covariance, bounds: Tensor) -> Self | None:
        """Return the integrals over ``2 x d`` bounds, or None if the kernel has none."""
        k = covariance.stationary
        if k is None or k.batch_dims:
            return None
        is_product = k.is_product or k.profile is rbf
        if k.profile not in FACTORS or not (is_product or bounds.shape[-1] == 1):
            return None
        lengthscale = k.lengthscale[0].expand(bounds.shape[-1])
        upper = bounds.diff(dim=0)[0].abs() / (2 * lengthscale)
        factor = FACTORS[k.profile]
        return cls(factor, lengthscale, k.variance[0, 0], bounds.mean(0), upper)

    def _scaled(self, A: Tensor) -> Tensor:
        return (A - self.centre) / self.lengthscale

    def products(self, A: Tensor, B: Tensor) -> Tensor:
        """Return the ``... x m x n`` averages of ``k(a, z) k(b, z)``."""
        overlaps = self.factor.overlaps(self._scaled(A), self._scaled(B), -self.upper, self.upper)
        return overlaps * (self.variance.square() / (2 * self.upper).prod())

    def gram(self, A: Tensor) -> Tensor:
        """Return `products` of ``n x d`` points with themselves, from one triangle in blocks."""
        gram = A.new_empty(len(A), len(A))
        size = max(2**16 // A.numel(), 8)
        for start in range(0, len(A), size):
            block = self.products(A[start : start + size], A[start:])
            gram[start : start + size, start:] = block
            gram[start:, start : start + size] = block.T
        return gram

    def moments(self, A: Tensor) -> tuple[Tensor, Tensor]:
        """Return the averages of ``k(a, z)`` and of ``k(a, z) (z - centre)``."""
        a = self._scaled(A)
        (mass_0, moment_0), (mass_1, moment_1) = (
            self.factor.antiderivatives(end - a) for end in (-self.upper, self.upper)
        )
        mass = (mass_1 - mass_0) / (2 * self.upper)
        moment = ((moment_1 - moment_0) / (2 * self.upper) + a * mass) * self.lengthscale
        own = torch.eye(a.shape[-1], dtype=torch.bool, device=a.device)
        moments = torch.where(own, moment.unsqueeze(-2), mass.unsqueeze(-2)).prod(-1)
        return self.variance * mass.prod(-1), self.variance * moments
