"""The Hilbert-space approximation of a stationary kernel (Solin and Särkkä; Zhu and Li).

On a box of half-widths ``L``, ``k(x, z)`` is about ``sum_j S(omega_j) phi_j(x) phi_j(z)``, where
``phi_j`` is a product of ``sin(omega_j (x + L)) / sqrt(L)`` and ``omega_j = pi j / (2 L)``.
"""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from botorch_levelset.utils.autograd import kept


def outer(factors: list[Tensor]) -> Tensor:
    """Multiply ``... x m_i`` factors out to ``... x prod(m_i)``, the last one varying fastest."""
    return reduce(lambda a, b: (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2), factors)


@dataclass(frozen=True)
class SineAxis:
    """The first ``m`` sines along one input, for a box of half-width ``B`` about ``centre``."""

    centre: Tensor
    B: Tensor
    L: Tensor
    m: int

    @kept
    def frequencies(self) -> Tensor:
        return torch.arange(1, self.m + 1, device=self.L.device) * (math.pi / (2 * self.L))

    def __call__(self, x: Tensor) -> Tensor:
        """Map ``...`` values to ``... x m``."""
        return ((x + (self.L - self.centre)).unsqueeze(-1) * self.frequencies).sin() * self.L**-0.5

    @kept
    def gram(self) -> Tensor:
        """The box's averages of ``phi_p phi_q``: Theorem 2's ``G_1``, over the box's width."""
        k = torch.arange(2 * self.m + 1, dtype=torch.float64, device=self.L.device)
        cosines = (math.pi / 2 * k).cos() * (k * self.B / (2 * self.L)).sinc() / (2 * self.L)
        mirrored = torch.cat([cosines[1 : self.m].flip(0), cosines[: self.m]])
        # sin(p t) sin(q t) = (cos((p - q) t) - cos((p + q) t)) / 2: Toeplitz less Hankel.
        return mirrored.unfold(0, self.m, 1).flip(0).sub_(cosines[2:].unfold(0, self.m, 1))

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the box's averages of ``phi`` and of ``phi (x - centre)``."""
        phase = self.frequencies * self.L
        t = self.frequencies * self.B
        sinc = t.sin() / t
        moment = phase.cos() * (sinc - t.cos()) / self.frequencies
        return phase.sin() * sinc * self.L**-0.5, moment * self.L**-0.5
