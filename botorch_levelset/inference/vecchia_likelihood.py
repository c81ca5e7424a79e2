"""The derivatives of the scaled Vecchia likelihood, for Fisher scoring (Guinness).

The log likelihood is a sum over the sites of ``log p(y_i | its nearest earlier sites)``. Take one
such block with the site last, its covariance ``A = L L^T``, ``z = L^-1 y``, the last row ``u`` of
``L^-1``, and ``t_j = L^-1 A_j u``. With a dot for a sum over the neighbours alone, it adds::

    to the gradient       t_j[last] (z[last]^2 - 1) / 2 + z[last] (z . t_j)
    to the information    t_j[last] t_k[last] / 2 + t_j . t_k
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from botorch_levelset.inference.linalg import JITTER, noisy_cholesky, whiten
from botorch_levelset.inference.newton import (
    Observations,
    Slope,
    Solved,
    SolvedSlope,
    Solver,
    noise_slopes,
    with_noise,
)
from botorch_levelset.inference.vecchia import Chain, Split, last_innovation
from botorch_levelset.kernels.matrices import Hyperparameters, Matrices
from botorch_levelset.kernels.mixed import MixedCovariance, Shape
from botorch_levelset.utils.tensors import in_chunks

NEIGHBOURS = 30
INDUCING = 256
"""For the solves that judge a fit, and that linearise its link."""
DRIFT = 0.3
"""The order and the neighbours are found again once the ratio of two lengthscales, or a bend, has
moved by this much in logs."""


@dataclass(frozen=True)
class VecchiaRegressions:
    """It stands in for `Regressions` with ``constant=1``, at a cost in proportion to the sites."""

    shapes: Sequence[Shape]
    U: Tensor  # n x d
    bends: bool
    trends: Sequence[Callable[[Tensor], Tensor] | None]  # each member's further features
    _chains: dict[int, tuple[Hyperparameters, Chain]] = field(default_factory=dict)

    def solver(self, theta: Tensor) -> Solver:
        splits: dict[int, Split] = {}

        def solved(p: int, y: Tensor, noise: Tensor) -> Solved:
            if p not in splits:
                parts = Hyperparameters.of(theta[p, None, None], self.U.shape[-1])
                sizes = parts.log_lengthscale.exp(), parts.log_variance.exp()
                bend = parts.bend if self.bends else None
                covariance = MixedCovariance([self.shapes[p]], *sizes, bend, None, self.trends[p])
                splits[p] = Split.of(covariance, self.U, INDUCING, noise)
            return splits[p].given(y, noise).solved

        def solve(y: Tensor, noise: Tensor) -> Solved:
            each = [vars(solved(p, y[p], noise[p])).values() for p in range(len(theta))]
            return Solved(*map(torch.cat, zip(*each, strict=True)))

        return solve

    def slope(self, theta: Tensor, data: Observations) -> SolvedSlope:
        factor = data.factor(Hyperparameters.of(theta, self.U.shape[-1]).noise)
        noise = data.noise * factor
        members = enumerate(zip(theta.split(1), data.y, noise, data.features, strict=True))
        sums = torch.stack([self._sums(p, *member) for p, member in members])
        slope = data.with_scatter(Slope(sums[:, 0], sums[:, 1:]), factor)
        return SolvedSlope(
            slope.gradient, slope.information, lambda: self.solver(theta)(data.y, noise)
        )

    def chain(self, p: int, theta: Tensor) -> Chain:
        """Return a member's, for its ``1 x m`` hyperparameters or for some that were near."""
        now = Hyperparameters.of(theta, self.U.shape[-1])
        if p in self._chains:
            then, chain = self._chains[p]
            moves = now.log_lengthscale - then.log_lengthscale
            if (moves.max() - moves.min()).maximum((now.bend - then.bend).abs().max()) < DRIFT:
                return chain
        self._chains[p] = now, Chain.of(now.scaled(self.U, self.bends)[0], NEIGHBOURS)
        return self._chains[p][1]

    def _sums(self, p: int, theta: Tensor, y: Tensor, noise: Tensor, features: Tensor) -> Tensor:
        """Return one member's gradient on top of its information."""
        chain = self.chain(p, theta)
        trend = self.trends[p]
        H = self.U[:, :0] if trend is None else trend(self.U)[0]

        def terms(rows: Tensor) -> Tensor:
            blocks = chain.blocks[rows]
            matrices = Matrices.of([self.shapes[p]], self.U[blocks], theta, self.bends, 1.0)
            K = matrices.K if trend is None else matrices.K.baddbmm(H[blocks], H[blocks].mT)
            own, total = (each.diagonal(dim1=-2, dim2=-1) for each in (matrices.K, K))
            variances = chain.noises(noise, rows).maximum(JITTER * total)
            u = last_innovation(root := noisy_cholesky(K, variances))
            on_diagonal = noise_slopes(own, total, variances, features[blocks])
            moved = with_noise(matrices.times(u), on_diagonal * u.unsqueeze(1))
            z, t = whiten(root, torch.cat([y[blocks].unsqueeze(1), moved], 1)).tensor_split([1], 1)
            last = z[..., -1:]
            t_last = t[..., -1:].mT
            gradient = last * (z @ t.mT) - t_last * (last.square() + 1) / 2
            return torch.cat([gradient, torch.baddbmm(t @ t.mT, t_last.mT, t_last, alpha=-0.5)], 1)

        rows = torch.arange(len(y), device=y.device)
        return in_chunks(terms, rows, 2 * NEIGHBOURS**2).sum(0)
