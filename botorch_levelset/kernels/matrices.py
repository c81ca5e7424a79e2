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
    def _V(self) -> Tensor:
        return self.V.mT.contiguous()

    @cached_property
    def _bend_tangent(self) -> Tensor:
        moves = bend_slope(self.U, self.parts.bend.unsqueeze(1)).mT
        return moves / self.parts.log_lengthscale.exp().unsqueeze(-1)

    def _pulls(self, first: Tensor, others: list[Tensor], R: Tensor | None = None) -> list[Tensor]:
        """Return ``variance sum_k S_ik R_ik x_k`` for a ``P x 1 x n`` and some ``P x d x n`` x."""
        x = torch.cat([first, *others], 1) * self.parts.log_variance.exp().unsqueeze(-1)
        d = self._V.shape[1]
        is_radial = all(S.shape[1] == 1 for _, S in self._slopes)
        blocks = []
        for rows, S in self._slopes:
            M = S if R is None else S * R[rows, None]
            if M.shape[1] == 1:
                block = x[rows] @ M[:, 0]
                blocks.append(block if is_radial else _repeating_first(block, d))
            else:
                own = _repeating_first(x[rows], d).unflatten(1, (-1, d))
                blocks.append((own.transpose(1, 2) @ M).transpose(1, 2).flatten(1, 2))
        return [*stacked(blocks).split([1 if is_radial else d] + [d] * len(others), dim=1)]

    def _laid_out(self, by_length: Tensor, by_bend: Tensor | None, by_variance: Tensor) -> Tensor:
        by_bend = torch.zeros_like(by_length) if by_bend is None else by_bend
        return torch.cat([by_length, by_bend, by_variance], dim=1)

    def times(self, a: Tensor) -> Tensor:
        """Map ``P x n`` vectors to each ``K' a``, as ``P x (2 d + 1) x n``."""
        V, a = self._V, a.unsqueeze(1)
        weighted = [Va := V * a, V * Va]
        weighted += [self._bend_tangent * each for each in (a, Va) if self.bends]
        plain, once, twice, *of_bend = self._pulls(a, weighted)
        gaps = (V * plain).sub_(once)
        by_length = (gaps - once).mul_(V).add_(twice)
        by_bend = None
        if self.bends:
            by_bend = (V * of_bend[0]).sub_(of_bend[1]).addcmul_(self._bend_tangent, gaps, value=-1)
        return self._laid_out(by_length, by_bend, a @ self.K)

    def traces(self, R: Tensor) -> Tensor:
        """Map symmetric ``P x n x n`` matrices to each ``trace(R K')``, as ``P x (2 d + 1)``."""
        V = self._V
        plain, once = self._pulls(torch.ones_like(V[:, :1]), [V], R)
        gaps = (V * plain).sub_(once).mul_(2)
        by_bend = -(self._bend_tangent * gaps).sum(-1) if self.bends else None
        return self._laid_out((V * gaps).sum(-1), by_bend, (R * self.K).sum((1, 2)).unsqueeze(1))


def _repeating_first(x: Tensor, d: int) -> Tensor:
    return torch.cat([x[:, :1].expand(-1, d, -1), x[:, 1:]], 1)
