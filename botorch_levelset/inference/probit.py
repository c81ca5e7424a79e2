"""Observed signs: ``P(+ | f) = Phi(f)``."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


def log_cdf_derivatives(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope ``r = phi(z) / Phi(z)`` of ``log Phi``, and its curvature ``r (r + z)``."""
    # erfcx keeps the digits of r + z far below zero. Above 25 it overflows, and r is below 1e-135.
    z = z.clamp_max(25)
    slope = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    return slope, slope * (slope + z)


def both_signs(f: Tensor) -> Tensor:
    """Map ``... x n`` to ``... x 2 x n``: the values, then their negatives."""
    return torch.stack([f, -f], dim=-2)


@dataclass(frozen=True)
class SignCounts:
    """The likelihood ``prod Phi(f)^successes Phi(-f)^failures``."""

    counts: Tensor  # batch x 2 x n: successes, then failures

    def log_density(self, f: Tensor) -> Tensor:
        return (self.counts * torch.special.log_ndtr(both_signs(f))).sum((-2, -1))

    def derivatives(self, f: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = (self.counts * term for term in log_cdf_derivatives(both_signs(f)))
        return slope[..., 0, :] - slope[..., 1, :], curvature.sum(-2)

    def safe_precision(self, f: Tensor) -> Tensor:
        return self.derivatives(f)[1].clamp_min(1e-12)

    def relaxations(self) -> tuple[()]:
        return ()  # It is log-concave.
