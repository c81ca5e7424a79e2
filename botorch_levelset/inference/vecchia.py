"""A GP's posterior at many sites, from inducing points and each point's nearest neighbours.

The function is split as ``f(x) = phi(x) . w + r(x)``, where the standard normal ``w`` stands for
its values at ``k`` inducing points. Vecchia's approximation is made of the remainder ``r`` with the
noise: each site is conditioned on a few of those before it, and not on all.

With no inducing points that is the scaled Vecchia of Katzfuss, Guinness and Lawrence. But a few
neighbours average little noise away, however many runs there are, and ``w`` learns from them all
(Gyger, Furrer and Sigrist).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.inference.factor import Factor
from botorch_levelset.inference.linalg import (
    JITTER,
    checked_once,
    noisy_cholesky,
    steady_cholesky,
    unwhiten,
    whiten,
)
from botorch_levelset.inference.newton import Solved
from botorch_levelset.kernels.mixed import MixedCovariance
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.neighbours import SLACK, Tree, coarse_to_fine, earlier
from botorch_levelset.utils.tensors import added_, chunk_size, in_chunks, sums_by

LINKS = 15
"""How many earlier sites each is conditioned on. The remainder's range is short, so few do."""
FAINT = 1e-4
"""A remainder of this share of the noise is left to the neighbours."""
MISSING = 1e30
"""The noise variance of a neighbour that the first sites lack."""


@dataclass(frozen=True)
class Chain:
    """The sites in an order, each with its nearest earlier ones and then itself."""

    order: Tensor  # n
    blocks: Tensor  # n x (m + 1), as rows of the sites
    is_missing: Tensor  # n x (m + 1)

    @classmethod
    def of(cls, V: Tensor, count: int) -> Self:
        """Take ``n x d`` inputs in lengthscales, so that an idle input counts for little."""
        order = coarse_to_fine(V)
        before = earlier(V[order], count)
        blocks = torch.cat([order[before], order.unsqueeze(-1)], dim=-1)
        return cls(order, blocks, torch.cat([before < 0, before[:, :1] < -1], dim=-1))

    def noises(self, noise: Tensor, rows: Tensor) -> Tensor:
        return noise[self.blocks[rows]].masked_fill(self.is_missing[rows], MISSING)


def last_innovation(root: Tensor) -> Tensor:
    """Return ``u``, for which ``u . y`` is a block's last value less its prediction from the
    others, in standard deviations. It is the last row of the factor's inverse."""
    last = torch.zeros_like(root[:, :1])
    last[..., -1] = 1
    return unwhiten(root, last)[:, 0]


@dataclass(frozen=True)
class Split:
    """One covariance at the sites, as ``phi . phi`` and the remainder."""

    covariance: MixedCovariance
    U: Tensor  # n x d
    chain: Chain
    to_inducing: Callable[[Tensor], Tensor]
    root: Tensor  # 1 x k x k

    @classmethod
    def of(cls, covariance: MixedCovariance, U: Tensor, most: int, noise: Tensor) -> Self:
        """Take the first sites of the chain as inducing points, while they add anything that is not
        lost in the ``n`` noise variances."""
        chain = Chain.of(covariance.scaled(U)[0], LINKS)
        Z = U[None, chain.order[:most]]
        root = noisy_cholesky(covariance(Z, Z), 0 * Z[..., 0])
        is_telling = root[0].diagonal().square() > FAINT * noise.quantile(0.1)
        k = int(is_telling.flip(0).cumsum(0).count_nonzero())
        return cls(covariance, U, chain, covariance.towards(Z[:, :k]), root[:, :k, :k].clone())

    def features_at(self, U: Tensor) -> Tensor:
        """Map ``N x d`` inputs to ``N x k``."""
        return whiten(self.root, self.to_inducing(U.unsqueeze(0)))[0]

    @kept
    def features(self) -> Tensor:
        return in_chunks(self.features_at, self.U, self.root.shape[-1] + 1)

    @kept
    def variance(self) -> Tensor:
        return self.covariance.diagonal(self.U).expand(1, len(self.U))[0]

    def width(self, neighbours: int) -> int:
        """How many numbers a block of that size involves, in units that suit `in_chunks`."""
        return 4 * neighbours * (neighbours * self.U.shape[-1] + self.root.shape[-1])

    def remainder(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """Return the covariance of ``r`` within each of ``c x m`` sets of sites, and ``phi``."""
        U = self.U[blocks].unsqueeze(1)
        features = self.features.index_select(0, blocks.flatten()).unflatten(0, blocks.shape)
        return self.covariance(U, U)[:, 0].baddbmm_(features, features.mT, alpha=-1), features

    @kept
    def _links(self) -> Tensor:
        """The remainder within the chain's blocks, which does not depend on the noise."""
        blocks = self.chain.blocks
        return in_chunks(lambda b: self.remainder(b)[0], blocks, self.width(LINKS))

    @checked_once
    def given(self, y: Tensor, noise: Tensor) -> "Conditioned":
        """Observe the ``n`` values. With the innovations as the rows of ``B``, the remainder has
        the precision ``B^T B``, and so ``w`` has ``I + (B phi)^T (B phi)``."""
        noise = noise.maximum(JITTER * self.variance)
        chain = self.chain
        k = self.root.shape[-1]

        def innovations(rows: Tensor) -> Tensor:
            return last_innovation(noisy_cholesky(self._links[rows], chain.noises(noise, rows)))

        rows = torch.arange(len(y), device=y.device)
        B = in_chunks(innovations, rows, LINKS**2)
        precision = torch.eye(k, dtype=y.dtype, device=y.device)
        shift = y.new_zeros(k)
        for some in rows.split(max(chunk_size(k + 1, y.device), 4096)):
            Z = self.whitened(B[some], chain.blocks[some])
            precision.addmm_(Z.T, Z)
            shift.addmv_(Z.T, (B[some] * y[chain.blocks[some]]).sum(-1))
        factor = Factor(noisy_cholesky(precision, 0 * shift))
        return Conditioned(self, y, noise, B, factor, factor.solve(shift))

    def whitened(self, B: Tensor, blocks: Tensor) -> Tensor:
        """Return some rows of ``B phi``."""
        if not self.root.shape[-1]:
            return B[:, :0]
        return torch.embedding_bag(
            self.features,
            blocks.flatten(),
            torch.arange(0, blocks.numel(), blocks.shape[-1], device=B.device),
            per_sample_weights=B.flatten(),
        )[0]


class Prediction(NamedTuple):
    """At ``N`` points. The variance is ``left + |added|^2``."""

    mean: Tensor  # N
    left: Tensor  # N: the variance of the remainder, given the neighbours
    features: Tensor  # N x k: phi
    added: Tensor  # N x k: what the doubt about w adds


@dataclass(frozen=True)
class Conditioned:
    split: Split
    y: Tensor  # n
    noise: Tensor  # n
    B: Tensor  # n x (m + 1), on the chain's blocks
    factor: Factor  # of the precision of w
    w: Tensor  # k: its mean

    @kept
    def rest(self) -> Tensor:
        """What ``w`` leaves of the values."""
        return self.y - self.split.features @ self.w

    @kept
    def solved(self) -> Solved:
        """``R = B^T B - G C G^T``, with ``G = B^T B phi`` and ``C`` the covariance of ``w``."""
        split = self.split
        B = self.B
        blocks = self.split.chain.blocks

        def by_site(values: Tensor) -> Tensor:
            return sums_by(blocks.flatten(), values.flatten(), len(self.y))

        G = torch.zeros_like(split.features)
        size = chunk_size(len(self.w) + 1, B.device)
        for some, own in zip(B.split(size), blocks.split(size), strict=True):
            Z = split.whitened(some, own)
            for weights, sites in zip(some.T, own.T, strict=True):
                added_(G, sites, weights.unsqueeze(-1) * Z)
        alone = by_site(B.square())
        precision = alone - in_chunks(self.factor.explained, G, len(self.w) + 1)
        # The approximation can claim that the others predict a site better than its noise allows.
        # They leave at least what four times its own links would.
        given_links = B[split.chain.order.argsort(), -1] ** -2 - self.noise
        least = given_links.minimum(self.noise / LINKS).clamp_min(0) / 4
        precision = precision.clamp(1e-12 * alone, 1 / (self.noise + least))
        weights = by_site(B * (B * self.rest[blocks]).sum(-1, keepdim=True))
        return Solved(self.y[None], self.noise[None], weights[None], precision[None])

    @kept
    def _tree(self) -> Tree:
        return Tree(self.split.covariance.scaled(self.split.U)[0])

    def at(self, U: Tensor, neighbours: int) -> Prediction:
        """Predict at ``N x d`` inputs. With ``b`` the neighbours' kriging weights for ``r``, the
        mean is ``phi . w + b . (y - phi w)``, in which ``w`` has the factor ``phi - b . phi``."""
        split = self.split
        neighbours = min(neighbours, len(self.y))
        near = self._tree.nearest(split.covariance.scaled(U)[0], neighbours, SLACK)
        own = split.features_at(U)
        remainder = split.covariance.diagonal(U)[0] - own.square().sum(-1)

        def kriged(rows: Tensor) -> Tensor:
            sites = near[rows]
            x = U[rows, None, None]
            A, theirs = split.remainder(sites)
            A.diagonal(dim1=-2, dim2=-1).add_(self.noise[sites])
            root = steady_cholesky(A, self.noise.min())
            cross = split.covariance(x, split.U[sites].unsqueeze(1))[:, 0]
            explained = whiten(root, torch.baddbmm(cross, own[rows, None], theirs.mT, alpha=-1))
            b = unwhiten(root, explained)
            terms = b @ self.rest[sites, None], explained @ explained.mT, b @ theirs
            return torch.cat(terms, dim=-1)[:, 0]

        rows = torch.arange(len(U), device=U.device)
        found = in_chunks(kriged, rows, split.width(neighbours))
        added = whiten(self.factor.root, own - found[:, 2:])
        return Prediction(own @ self.w + found[:, 0], remainder - found[:, 1], own, added)
