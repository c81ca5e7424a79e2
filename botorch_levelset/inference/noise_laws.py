"""Laws of one run about its mean, for noise with a tail.

Every law is written in terms of the *mean* output, so a threshold on the latent value ``f`` is one
on the mean, however far that lies from the bulk of the runs. ``f`` is the mean itself for noise
that is added, and its log for noise that multiplies.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import gammainc, gammaincc, log_ndtr

LOG_ROOT_TAU = math.log(math.tau) / 2
GROWTH_RANGE = 6.0
"""The scale follows ``f`` only within this distance of zero, and cannot explode far from it."""


class Parameters(NamedTuple):
    """The noise has the scale ``exp(log_scale + growth f)``. Each law names its own two shapes."""

    log_scale: Tensor
    growth: Tensor
    first_shape: Tensor
    second_shape: Tensor

    def log_scale_at(self, f: Tensor) -> Tensor:
        return self.log_scale + self.growth * f.clamp(-GROWTH_RANGE, GROWTH_RANGE)


def _both_tails(z: Tensor) -> Tensor:
    """Return ``Phi(z)`` on top of ``Phi(-z)``."""
    return (torch.stack([-z, z]) * 0.5**0.5).erfc() / 2


def _log(y: Tensor) -> Tensor:
    return y.clamp_min(1e-300).log()


def _exp(x: Tensor) -> Tensor:
    return x.clamp(-300, 300).exp()


class NoiseLaw(ABC):
    """The methods work entry by entry, on tensors that broadcast."""

    @abstractmethod
    def log_density(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        """Return ``log p(y | f)``."""

    @abstractmethod
    def tails(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        """Return the chances of a run below ``y`` and above it, stacked. Each keeps its digits."""

    @abstractmethod
    def variance(self, f: Tensor, parameters: Parameters) -> Tensor:
        """Return the variance of one run."""

    @abstractmethod
    def grid(self, z: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        """Map normal scores to rising outputs that cover the law, much as its quantiles would."""

    def excess(self, f: Tensor, parameters: Parameters) -> Tensor:
        """Return how far the mean lies above the bulk of the runs, in the units of ``f``."""
        return torch.zeros_like(f)


# Noise that multiplies.


@dataclass(frozen=True)
class Lognormal(NoiseLaw):
    """``log y = f - s^2 / 2 + s Z``, where ``s`` is the scale."""

    def _score(self, y: Tensor, f: Tensor, scale: Tensor) -> Tensor:
        return (_log(y) - f) / scale + scale / 2

    def log_density(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        log_scale = parameters.log_scale_at(f)
        z = self._score(y, f, log_scale.exp())
        return -z.square() / 2 - log_scale - (_log(y) + LOG_ROOT_TAU)

    def tails(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        return _both_tails(self._score(y, f, parameters.log_scale_at(f).exp()))

    def variance(self, f: Tensor, parameters: Parameters) -> Tensor:
        return _exp(2 * f) * (2 * self.excess(f, parameters)).clamp_max(300).expm1()

    def grid(self, z: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        scale = parameters.log_scale_at(f).exp()
        return _exp(f + scale * (z - scale / 2))

    def excess(self, f: Tensor, parameters: Parameters) -> Tensor:
        return (2 * parameters.log_scale_at(f)).exp() / 2


@dataclass(frozen=True)
class Gamma(NoiseLaw):
    """A gamma law of mean ``exp(f)``, whose scale is its coefficient of variation."""

    def log_density(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        log_shape = -2 * parameters.log_scale_at(f)
        shape = log_shape.exp()
        log_ratio = _log(y) - f
        return shape * (log_shape + log_ratio - _exp(log_ratio)) - shape.lgamma() - _log(y)

    def tails(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        log_shape = -2 * parameters.log_scale_at(f)
        shape = log_shape.exp()
        x = _exp(log_shape + _log(y) - f) * (y > 0)
        return torch.stack([gammainc(shape, x), gammaincc(shape, x)])

    def variance(self, f: Tensor, parameters: Parameters) -> Tensor:
        return _exp(2 * (f + parameters.log_scale_at(f)))

    def grid(self, z: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        scale = parameters.log_scale_at(f).exp()
        # The log of a gamma variable has a long tail below, and a short one above.
        below = scale * z * (1 - scale * z / 3)
        above = (scale * z.abs() * (1 + scale * z.abs() / 3)).log1p()
        return _exp(f + below.where(z < 0, above))


@dataclass(frozen=True)
class Hurdle(NoiseLaw):
    """Zero, or with the chance ``P`` a draw from ``positive`` whose mean is ``exp(f) / P``.

    ``P = 1 - exp(-rate)`` is the chance of at least one event, whose ``rate`` is
    ``exp(first_shape)`` times the mean to the power ``sigmoid(second_shape)``. A power near zero
    makes zeros equally common everywhere. Near one, a larger mean is more events of the same size.
    """

    positive: NoiseLaw

    def _rate_and_log_chance(self, f: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
        log_rate = parameters.first_shape + parameters.second_shape.sigmoid() * f
        rate = log_rate.clamp(-200, 6).exp()
        return rate, (-(-rate).expm1()).log()

    def log_density(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        rate, log_chance = self._rate_and_log_chance(f, parameters)
        of_size = self.positive.log_density(y.where(y > 0, 1), f - log_chance, parameters)
        return (log_chance + of_size).where(y > 0, -rate)

    def tails(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        rate, log_chance = self._rate_and_log_chance(f, parameters)
        below, above = log_chance.exp() * self.positive.tails(y, f - log_chance, parameters)
        return torch.stack([(below + (-rate).exp()) * (y >= 0), above.where(y >= 0, 1)])

    def variance(self, f: Tensor, parameters: Parameters) -> Tensor:
        rate, log_chance = self._rate_and_log_chance(f, parameters)
        within = log_chance.exp() * self.positive.variance(f - log_chance, parameters)
        return within + _exp(2 * f - rate - log_chance)

    def grid(self, z: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        log_chance = self._rate_and_log_chance(f, parameters)[1]
        return self.positive.grid(z, f - log_chance, parameters)

    def excess(self, f: Tensor, parameters: Parameters) -> Tensor:
        log_chance = self._rate_and_log_chance(f, parameters)[1]
        return self.positive.excess(f - log_chance, parameters)


@dataclass(frozen=True)
class Proportional(NoiseLaw):
    """``exp(f) (1 + e)``, where ``e`` is a noise that is otherwise added."""

    added: NoiseLaw

    def log_density(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        return self.added.log_density(y * _exp(-f) - 1 + f, f, parameters) - f

    def tails(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        return self.added.tails(y * _exp(-f) - 1 + f, f, parameters)

    def variance(self, f: Tensor, parameters: Parameters) -> Tensor:
        return _exp(2 * f) * self.added.variance(f, parameters)

    def grid(self, z: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        return _exp(f) * (1 + self.added.grid(z, f, parameters) - f)

    def excess(self, f: Tensor, parameters: Parameters) -> Tensor:
        return -(1 - self.added.excess(f, parameters)).clamp_min(0.01).log()


# Noise that is added.


@dataclass(frozen=True)
class Skewed(NoiseLaw):
    """Johnson's unbounded law: a multiple of ``sinh(tail Z + skew)``, moved to the mean ``f``.

    ``tail = exp(first_shape)`` is small for a normal law. ``skew = second_shape`` is zero for a
    symmetric one, and large for a lognormal one. The scale is the spread about the median.
    """

    def _parts(self, f: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """Return the tail, the multiple, and the mean of the ``sinh``."""
        tail = parameters.first_shape.exp()
        skew = parameters.second_shape
        multiple = parameters.log_scale_at(f).exp() / (tail * skew.cosh())
        return tail, multiple, (tail.square() / 2).exp() * skew.sinh()

    def log_density(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        tail, multiple, mean = self._parts(f, parameters)
        x = (y - f) / multiple + mean
        z = (x.asinh() - parameters.second_shape) / tail
        return -(z.square() + x.square().log1p()) / 2 - (multiple * tail).log() - LOG_ROOT_TAU

    def tails(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        tail, multiple, mean = self._parts(f, parameters)
        return _both_tails((((y - f) / multiple + mean).asinh() - parameters.second_shape) / tail)

    def variance(self, f: Tensor, parameters: Parameters) -> Tensor:
        tail, multiple, _ = self._parts(f, parameters)
        stretch = tail.square().exp() * (2 * parameters.second_shape).cosh() + 1
        return multiple.square() * tail.square().expm1() * stretch / 2

    def grid(self, z: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        tail, multiple, mean = self._parts(f, parameters)
        return f + multiple * ((tail * z + parameters.second_shape).sinh() - mean)

    def excess(self, f: Tensor, parameters: Parameters) -> Tensor:
        _, multiple, mean = self._parts(f, parameters)
        return multiple * (mean - parameters.second_shape.sinh())


@dataclass(frozen=True)
class Shocks(NoiseLaw):
    """Normal noise, and now and then an exponential shock in the direction of ``sign``.

    A shock has the chance ``sigmoid(second_shape)``, and where ``f`` is zero the mean size
    ``exp(first_shape)``. It grows with ``f`` as the scale does.
    """

    sign: int = 1

    def _parts(self, f: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """Return the scale, a shock's mean size in scales, and its chance."""
        size = (parameters.first_shape - parameters.log_scale).exp()
        return parameters.log_scale_at(f).exp(), size, parameters.second_shape.sigmoid()

    def _scores(self, y: Tensor, f: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """Return ``z``, the distance of ``y`` from the calm runs' mean in scales, and the log of
        the chance that a shock carries a run past ``z`` from short of it."""
        scale, size, chance = self._parts(f, parameters)
        z = (self.sign * (y - f) / scale + chance * size).clamp(-1e4, 1e100)
        return z, (0.5 / size - z) / size + log_ndtr(z - 1 / size)

    def log_density(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        z, shocked = self._scores(y, f, parameters)
        log_size = parameters.first_shape - parameters.log_scale
        calm = (logsigmoid(-parameters.second_shape) - LOG_ROOT_TAU) - z.square() / 2
        shocked = shocked + (logsigmoid(parameters.second_shape) - log_size)
        return torch.logaddexp(calm, shocked) - parameters.log_scale_at(f)

    def tails(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        z, shocked = self._scores(y, f, parameters)
        moved = parameters.second_shape.sigmoid() * shocked.exp()
        near, far = _both_tails(z)
        return torch.stack([(near - moved).clamp_min(0), far + moved][:: self.sign])

    def variance(self, f: Tensor, parameters: Parameters) -> Tensor:
        scale, size, chance = self._parts(f, parameters)
        return scale.square() * (1 + chance * (2 - chance) * size.square())

    def grid(self, z: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        scale, size, chance = self._parts(f, parameters)
        z = self.sign * z  # Scores up to one cover the normal noise, and the others the shocks.
        scales = 1.3 * z + 1.2 + size * (z - 1).clamp_min(0).square() / 2
        return f + self.sign * scale * (scales - chance * size)

    def excess(self, f: Tensor, parameters: Parameters) -> Tensor:
        scale, size, chance = self._parts(f, parameters)
        return self.sign * scale * chance * size


@dataclass(frozen=True)
class TwoOutcomes(NoiseLaw):
    """One with the chance ``Phi(f)``, and otherwise zero, each with normal noise of its own.

    The log of its standard deviation is ``log_scale`` about zero, and ``first_shape`` about one.
    """

    def log_density(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        low, high = (
            -((y - level) / log_scale.exp()).square() / 2 - log_scale - LOG_ROOT_TAU
            for level, log_scale in ((0, parameters.log_scale), (1, parameters.first_shape))
        )
        return torch.logaddexp(log_ndtr(-f) + low, log_ndtr(f) + high)

    def tails(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        y, f = torch.broadcast_tensors(y, f)
        is_high, is_low = _both_tails(f)
        low = _both_tails(y / parameters.log_scale.exp())
        return is_low * low + is_high * _both_tails((y - 1) / parameters.first_shape.exp())

    def variance(self, f: Tensor, parameters: Parameters) -> Tensor:
        is_high, is_low = _both_tails(f)
        within = is_low * (2 * parameters.log_scale).exp()
        return within + is_high * ((2 * parameters.first_shape).exp() + is_low)

    def grid(self, z: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        low = (parameters.log_scale.exp() * (1.3 * z + 2.6)).clamp_max(0.5)
        high = (1 + parameters.first_shape.exp() * (1.3 * z - 2.6)).clamp_min(0.5)
        return low.where(z < 0, high) + 0 * f


def information(law: NoiseLaw, f: Tensor, parameters: Parameters) -> Tensor:
    """Return one run's Fisher information about ``f`` and the parameters, as ``... x 5 x 5``.

    It is that of the run's bin, among so many bins that little is lost. Bins also serve for a law
    with exact zeros. The derivatives are differences, as the gamma law's tails have no others.
    """
    step = 1e-5
    z = torch.linspace(-4, 4, 25, dtype=f.dtype, device=f.device)
    edges = law.grid(z.view(-1, 1, *[1] * f.dim()), f, parameters)
    nudges = step * torch.eye(6, dtype=f.dtype, device=f.device).view(6, 6, *[1] * f.dim())[1:]
    nudged, *others = (each + nudge for each, nudge in zip((f, *parameters), nudges, strict=True))
    below, above = law.tails(edges, nudged, Parameters(*others))
    chances = torch.cat([below[:1], -above.diff(dim=0), above[-1:]]).movedim((0, 1), (-1, -2))
    slopes = (chances[..., 1:, :] - chances[..., :1, :]) / step
    return (slopes / (chances[..., :1, :].clamp_min(0) + 1e-9)) @ slopes.mT
