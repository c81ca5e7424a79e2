"""Observed signs: ``P(+ | f) = guess + (1 - guess - lapse) Phi(f)``."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


def log_cdf_derivatives(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope ``r = phi(z) / Phi(z)`` of ``log Phi``, and its curvature ``r (r + z)``."""
    # erfcx keeps the digits of r + z far below zero. Above 25 it overflows, and r is below 1e-135.
    z = z.clamp_max(25)
    slope = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    # Further out, rounding would swamp what the curvature lacks of one.
    return slope, (slope * (slope + z)).where(z > -300, 1 - z.clamp_max(-300) ** -2)


def both_signs(f: Tensor) -> Tensor:
    """Map ``... x n`` to ``... x 2 x n``: the values, then their negatives."""
    return torch.stack([f, -f], dim=-2)


@dataclass(frozen=True)
class Labels:
    """How a latent value becomes a label. Without floors, ``P(+ | f) = Phi(f)``.

    Below, ``z`` is ``... x 2 x n``, from `both_signs`, and so is each result.
    """

    floors: Tensor | None = None  # ... x 2 x 1: the least chance of a success, and of a failure

    @classmethod
    def of(cls, guess: float, lapse: float, like: Tensor) -> Self:
        return cls(like.double().new_tensor([[guess], [lapse]]) if guess or lapse else None)

    @property
    def span(self) -> Tensor | float:
        return 1.0 if self.floors is None else 1 - self.floors.sum(-2)

    def _log_earned(self, z: Tensor) -> Tensor:
        assert self.floors is not None
        return (-self.floors.sum(-2, keepdim=True)).log1p() + torch.special.log_ndtr(z)

    def log_chances(self, z: Tensor) -> Tensor:
        if self.floors is None:
            return torch.special.log_ndtr(z)
        return torch.logaddexp(self.floors.log(), self._log_earned(z))

    def chance(self, f: Tensor) -> Tensor:
        """Return that of a success, as ``... x n``."""
        earned = self.span * 0.5 * (f * -(0.5**0.5)).erfc()
        return earned if self.floors is None else self.floors[..., 0, :] + earned

    def derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slope ``r`` of the log chances, and the curvature ``r (r + z)``.

        That is negative for a label that is more likely luck than not.
        """
        slope, curvature = log_cdf_derivatives(z)
        if self.floors is None:
            return slope, curvature
        slope = slope * (self._log_earned(z) - self.floors.log()).sigmoid()
        return slope, slope * (slope + z)

    def positive_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return those, with a negative curvature moved to the other label's account.

        The expected curvature is ``p r^2 / (1 - p)`` for either label, and stays that. Merely
        dropping the negative ones would find three times the information near a floor.
        """
        slope, curvature = self.derivatives(z)
        if self.floors is None:
            return slope, curvature
        other = self.log_chances(-z.flip(-2)).flip(-2).exp().clamp_min(1e-300)
        return slope, curvature.minimum(slope.square() / other).clamp_min(0)

    def information(self, z: Tensor) -> Tensor:
        """Return the expected curvature at ``... x n`` scores."""
        z = both_signs(z)
        return (self.log_chances(z).exp() * self.derivatives(z)[0].square()).sum(-2)


PLAIN = Labels()


@dataclass(frozen=True)
class SignCounts:
    """The likelihood of so many successes and failures."""

    counts: Tensor  # batch x 2 x n: successes, then failures
    labels: Labels = PLAIN

    def log_density(self, f: Tensor) -> Tensor:
        return (self.counts * self.labels.log_chances(both_signs(f))).sum((-2, -1))

    def derivatives(self, f: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = (self.counts * term for term in self.labels.derivatives(both_signs(f)))
        return slope[..., 0, :] - slope[..., 1, :], curvature.sum(-2)

    def safe_precision(self, f: Tensor) -> Tensor:
        curvature = self.labels.positive_derivatives(both_signs(f))[1]
        return (self.counts * curvature).sum(-2).clamp_min(1e-12)

    def relaxations(self) -> tuple[()]:
        return ()

    # As a family, it has no parameters.

    def at(self, parameters: Tensor) -> Self:
        return self

    def curvature(self, parameters: Tensor, variance: Tensor) -> Tensor:
        return parameters.diag_embed()
