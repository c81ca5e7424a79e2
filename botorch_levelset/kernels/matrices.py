"""A batch of kernel matrices, and products with their derivatives, which are never formed.

``K = variance (g(V) + constant)``, where ``V`` holds the bent and scaled inputs. A lengthscale or a
bend moves one input of ``V`` along a tangent ``T``, and then
``K'_ik = -variance S_ik (V_i - V_k) (T_i - T_k)``. That multiplies out to products with ``S``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.kernels.mixed import Shape, bend_slope, bent, by_shape
from botorch_levelset.utils.tensors import stacked


class Hyperparameters(NamedTuple):
    """The parts of a ``P x m`` matrix that has one row for each member."""

    structure: Tensor  # P x s, for the widest of the members' structures
    log_lengthscale: Tensor  # P x d
    bend: Tensor  # P x d
    log_variance: Tensor  # P x 1
    noise: Tensor  # P x k: the coefficients of the log of the noise variance

    @classmethod
    def of(cls, theta: Tensor, d: int) -> Self:
        """Any columns beyond the default model's `size` come first, and are a structure's."""
        s = max(theta.shape[-1] - cls.size(d), 0)
        return cls(*theta.tensor_split([s, s + d, s + 2 * d, s + 2 * d + 1], dim=-1))

    @staticmethod
    def size(d: int) -> int:
        """Return ``m`` for a noise with two parameters and two an input, and no structure."""
        return 2 * d + 1 + (2 + 2 * d)

    def scaled(self, U: Tensor, bends: bool) -> Tensor:
        """Map ``n x d`` or ``P x n x d`` inputs to ``P x n x d`` ones, in lengthscales."""
        V = bent(U, self.bend.unsqueeze(1)) if bends else U - U[..., :1, :]
        return V / self.log_lengthscale.exp().unsqueeze(1)


@dataclass(frozen=True)
class Matrices:
    """Derivatives come in the order of `Hyperparameters`, from the lengthscales to the variance."""

    K: Tensor  # P x n x n
    U: Tensor
    V: Tensor  # P x n x d
    parts: Hyperparameters
    bends: bool
    ways_to_slopes: Sequence[tuple[slice, Callable[[], Tensor]]]

    @classmethod
    def of(
        cls, shapes: Sequence[Shape], U: Tensor, theta: Tensor, bends: bool, constant: float
    ) -> Self:
        """One shape with one row of ``theta`` may also serve a batch of inputs."""
        parts = Hyperparameters.of(theta, U.shape[-1])
        V = parts.scaled(U, bends)
        stretches = [*by_shape(shapes)] if len(shapes) > 1 else [(shapes[0], slice(None))]
        blocks, slopes = zip(
            *(shape.correlation(V[rows]) for shape, rows in stretches), strict=True
        )
        variance = parts.log_variance.exp().unsqueeze(-1)
        K = torch.addcmul(constant * variance, variance, stacked(blocks))
        ways = [(rows, way) for (_, rows), way in zip(stretches, slopes, strict=True)]
        return cls(K, U, V, parts, bends, ways)

    @cached_property
    def _slopes(self) -> list[tuple[slice, Tensor]]:
        return [(rows, way()) for rows, way in self.ways_to_slopes]

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """``V``, then ``variance T``, then those times one and times ``V``: ``P x . x d x n``."""
        V = self.V.mT.contiguous().unsqueeze(1)
        T = -V
        if self.bends:
            moves = bend_slope(self.U, self.parts.bend.unsqueeze(1)).mT
            T = torch.cat([T, (moves / self.parts.log_lengthscale.exp()[..., None])[:, None]], 1)
        T = T * self.parts.log_variance.exp()[..., None, None]
        return V, T, torch.cat([torch.ones_like(V), T, V, V * T], dim=1)

    def _pulls(self, x: Tensor, R: Tensor | None = None) -> Tensor:
        """Return ``sum_k S_ik R_ik (V_i - V_k) x_k``, given ``x`` and then ``V x``."""
        blocks = []
        for rows, S in self._slopes:
            M = S if R is None else S * R[rows, None]
            own = x[rows]
            if M.shape[1] == 1:
                blocks.append((own.flatten(1, 2) @ M[:, 0]).view_as(own))
            else:
                blocks.append((own.transpose(1, 2) @ M).transpose(1, 2))
        plain, weighted = stacked(blocks).chunk(2, dim=1)
        return (self._factors[0] * plain).sub_(weighted)

    def _laid_out(self, by_tangent: Tensor, by_variance: Tensor) -> Tensor:
        first = by_tangent.flatten(1, 2)
        blank = [] if self.bends else [torch.zeros_like(first)]
        return torch.cat([first, *blank, by_variance], dim=1)

    def times(self, a: Tensor) -> Tensor:
        """Map ``P x n`` vectors to each ``K' a``, as ``P x (2 d + 1) x n``."""
        _, T, factors = self._factors
        a = a.unsqueeze(1)
        pulls = self._pulls(factors * a.unsqueeze(1))
        return self._laid_out(torch.addcmul(pulls[:, 1:], T, pulls[:, :1], value=-1), a @ self.K)

    def traces(self, R: Tensor) -> Tensor:
        """Map symmetric ``P x n x n`` matrices to each ``trace(R K')``, as ``P x (2 d + 1)``."""
        _, T, factors = self._factors
        pulls = self._pulls(factors[:, :: 1 + T.shape[1]], R)
        return self._laid_out(-2 * (T * pulls).sum(-1), (R * self.K).sum((1, 2)).unsqueeze(1))
