"""Links between the mean output and a latent function that a stationary GP can follow."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.inference.probit import Labels
from botorch_levelset.utils.autograd import kept

LARGEST = 1e305
"""Outputs and slopes are cut off here, which leaves room to add a few."""
FAR = 1e8
"""Latent values have a size of about one, and are cut off here, so that they can be squared."""


@dataclass(frozen=True)
class Links:
    """A batch of rising maps from outputs ``y`` to latent values ``f``. Each field is ``P x 1``.

    With ``x = (y - centre) / width``, ``offset + scale f`` is ``sinh(power asinh(x)) / power``
    (Jones and Pewsey). A power of 1 is the identity. Far from the centre, 1/2 is a square root, and
    a tiny power a logarithm. Two powers stand for other maps: zero for ``Phi^-1(x)``, which has two
    asymptotes, and -1 for ``asinh(asinh(x))``, which tames even a value of 1e300.

    The mean output stops at ``floor`` and ``ceiling``, though the latent function goes on. For
    labels those are the two values, and the asymptotes may lie between them.
    """

    centre: Tensor
    width: Tensor
    power: Tensor
    offset: Tensor
    scale: Tensor
    floor: Tensor
    ceiling: Tensor

    @classmethod
    def of(cls, table: Tensor) -> Self:
        """Read a ``P x 7`` table of the fields."""
        return cls(*table.double().split(1, dim=-1))

    @property
    def table(self) -> Tensor:
        fields = self.centre, self.width, self.power, self.offset, self.scale
        return torch.cat([*fields, self.floor, self.ceiling], dim=-1)

    def __getitem__(self, members: Tensor | list[int]) -> Self:
        return self.of(self.table[members])

    @kept
    def _bounded(self) -> Tensor | None:
        return bounded if (bounded := self.power == 0).any() else None

    @kept
    def _double(self) -> Tensor | None:
        return double if (double := self.power < 0).any() else None

    @kept
    def are_straight(self) -> bool:
        """Whether all are the identity, for which each map takes a tenth of the work."""
        return bool((self.power == 1).all())

    @kept
    def _power(self) -> Tensor:
        return self.power.clamp_min(1e-9)

    @kept
    def labels(self) -> Labels:
        """The guess and lapse rates that the asymptotes stand for, if the outputs are labels."""
        gaps = torch.stack([self.centre - self.floor, self.ceiling - self.centre - self.width], 1)
        floors = (gaps / (self.ceiling - self.floor).unsqueeze(1)).nan_to_num(0, 0, 0).clamp_min(0)
        return Labels(floors if floors.any() else None)

    def latent(self, y: Tensor) -> Tensor:
        gap = y - self.centre
        x = gap / self.width
        if self.are_straight:
            return ((x.clamp(-1e303, 1e303) - self.offset) / self.scale).clamp(-FAR, FAR)
        # The ratio overflows for outputs that span more than 308 decades.
        far = gap.sign() * (gap.abs().clamp_min(1e-307).log() - self._log_half_width)
        raw = (self._power * x.asinh().where(x.abs() < 1e100, far)).clamp(-700, 700).sinh()
        raw = raw / self._power
        if self._double is not None:
            raw = raw.asinh().where(self._double, raw)
        if self._bounded is not None:
            raw = torch.special.ndtri(x.clamp(1e-15, 1 - 1e-15)).where(self._bounded, raw)
        return ((raw - self.offset) / self.scale).clamp(-FAR, FAR)

    def reach(self, y: float) -> Tensor:
        """Return whether each link has this output."""
        is_between = (self.power != 0) | ((self.centre <= y) & (self.centre + self.width >= y))
        is_label = (self.floor == y) | (self.ceiling == y)
        return is_label | (is_between & (self.floor <= y) & (self.ceiling >= y))

    def off_the_ends(self, y: Tensor) -> Tensor:
        """Move outputs that are on the floor or the ceiling half of the way to the next ones."""
        least = y.where(y > self.floor, self.ceiling).amin(-1, keepdim=True)
        most = y.where(y < self.ceiling, self.floor).amax(-1, keepdim=True)
        if (meet := (least == self.ceiling) & (most == self.floor)).any():  # They would be equal.
            least, most = (end.where(~meet, (least + most) / 2) for end in (least, most))
        raised = y.where(y > self.floor, (self.floor + least) / 2)
        return raised.where(y < self.ceiling, (self.ceiling + most) / 2)

    def _unscaled(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``offset + scale f``, and ``asinh(x)``."""
        raw = torch.addcmul(self.offset, self.scale, f)
        angle = (self._power * raw).asinh() / self._power
        if self._double is not None:
            angle = raw.clamp(-8, 8).sinh().where(self._double, angle)
        return raw, angle

    def inverse(self, f: Tensor) -> Tensor:
        """Undo `latent`, with no floor or ceiling."""
        if self.are_straight:
            gap = self.width * torch.addcmul(self.offset, self.scale, f)
            return self.centre + gap.clamp(-LARGEST, LARGEST)
        return self._inverse(*self._unscaled(f))

    def _inverse(self, raw: Tensor, angle: Tensor) -> Tensor:
        near = self.width * angle.clamp(-20, 20).sinh()
        size = angle.abs()
        far = (size + self._log_half_width).clamp_max(math.log(LARGEST / 2)).exp()
        gap = near.where(size < 20, far.copysign(angle))
        if self._bounded is not None:
            gap = (self.width / 2 * (raw * -(0.5**0.5)).erfc()).where(self._bounded, gap)
        return self.centre + gap

    def output(self, f: Tensor) -> Tensor:
        """Return the mean output."""
        return self.inverse(f).clamp(self.floor, self.ceiling)

    def log_slope(self, f: Tensor) -> Tensor:
        """Return the log of the derivative of `inverse`."""
        if self.are_straight:
            return self._log_unit + torch.zeros_like(f)
        return self._log_slope(*self._unscaled(f))

    def _log_slope(self, raw: Tensor, angle: Tensor) -> Tensor:
        log_slope = _log_twice_cosh(angle) - _log_twice_cosh(self._power * angle)
        if self._double is not None:
            log_slope = log_slope + (_log_twice_cosh(raw) - math.log(2)) * self._double
        if self._bounded is not None:
            density = -(raw.square().clamp_max(60) + math.log(math.tau)) / 2
            log_slope = density.where(self._bounded, log_slope)
        return log_slope + self._log_unit

    @kept
    def _log_half_width(self) -> Tensor:
        return self.width.log() - math.log(2)

    @kept
    def _log_unit(self) -> Tensor:
        return self.width.log() + self.scale.log()

    @kept
    def middle_log_slope(self) -> Tensor:
        return self.log_slope(torch.zeros_like(self.scale))

    def tangent(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """Return `inverse` and `log_slope`, which share most of their work."""
        if self.are_straight:
            return self.inverse(f), self.log_slope(f)
        unscaled = self._unscaled(f)
        return self._inverse(*unscaled), self._log_slope(*unscaled)

    def residual(self, y: Tensor, f: Tensor) -> Tensor:
        return along_tangent(y, *self.tangent(f))


def along_tangent(y: Tensor, mean: Tensor, log_slope: Tensor) -> Tensor:
    """Return ``y`` less the mean, in latent units: divided by the slope there."""
    return ((y - mean) * (-log_slope).clamp_max(709).exp()).clamp(-FAR, FAR)


def _log_twice_cosh(x: Tensor) -> Tensor:
    return torch.logaddexp(x, -x)
