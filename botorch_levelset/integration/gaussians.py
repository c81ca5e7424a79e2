"""A proposal for a rare set in standard normal space, which stays cheap in many inputs."""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.special import ndtri

from botorch_levelset.utils.tensors import sobol

STRETCHES = (1.0, 2.0, 3.0)
"""At three times the spread, a plane of probability 1e-9 cuts off one point in fifty."""
MOST_COMPONENTS = 12


@dataclass(frozen=True)
class Gaussians:
    """A mixture. Each component has independent coordinates, and is then squeezed along the line
    from the origin to its centre, in which the mass beyond a plane is thin."""

    shares: Tensor  # k
    centres: Tensor  # k x d
    variances: Tensor  # k x d
    squeeze: Tensor  # k: the factor on lengths along that line

    @classmethod
    def around(cls, centres: Tensor) -> Self:
        ones = torch.ones_like(centres)
        return cls(ones[:, 0] / len(centres), centres, ones, ones[:, 0])

    @classmethod
    def broad(cls, like: Tensor) -> Self:
        plain = cls.around(like.double().new_zeros(len(STRETCHES), like.shape[-1]))
        stretches = plain.shares.new_tensor(STRETCHES).unsqueeze(-1)
        return replace(plain, variances=plain.variances * stretches.square())

    def mixed(self, other: Self, share: float) -> Self:
        parts = [torch.cat([getattr(each, f.name) for each in (self, other)]) for f in fields(self)]
        return type(self)(torch.cat([(1 - share) * self.shares, share * other.shares]), *parts[1:])

    def draw(self, count: int, seed: int) -> Tensor:
        V = sobol(count, self.centres, seed, dim=self.centres.shape[-1] + 1)
        k = torch.searchsorted(self.shares.cumsum(0)[:-1], V[:, 0].contiguous())
        steps = self.variances.sqrt()[k] * ndtri(V[:, 1:])
        lines = normalize(self.centres)[k]
        along = (self.squeeze[k] - 1) * torch.linalg.vecdot(steps, lines)
        return self.centres[k] + steps + along.unsqueeze(-1) * lines

    def log_terms(self, U: Tensor) -> Tensor:
        """Return the ``N x k`` logs of each component's share of the density.

        Without the squeeze, an offset ``r`` from the centre was ``r + g n`` for the line ``n``.
        """
        c = self.centres
        n = normalize(self.centres)
        precision = 1 / self.variances

        def offsets_times(rows: Tensor) -> Tensor:
            return U @ rows.T - (c * rows).sum(-1)

        g = (1 / self.squeeze - 1) * offsets_times(n)
        squares = U.square() @ precision.T - U @ (c * precision).T - offsets_times(c * precision)
        squares = squares + g * (2 * offsets_times(n * precision) + g * (n * n * precision).sum(-1))
        log_volume = (math.tau * self.variances).log().sum(-1) / 2 + self.squeeze.log()
        return self.shares.log() - log_volume - squares / 2

    def log_density(self, U: Tensor) -> Tensor:
        return self.log_terms(U).logsumexp(-1)

    @classmethod
    def fitted(cls, U: Tensor, weights: Tensor, known: Tensor) -> Self:
        """Fit components by expectation and maximisation: one from each ``known`` centre, and more
        if the sample can bear them."""
        d = U.shape[-1]
        size = float(1 / weights.square().sum())
        is_heavy = weights > 1e-3 / len(weights)
        U = U[is_heavy]
        weights = weights[is_heavy]
        centres = known if len(known) else U[weights.argmax(0, keepdim=True)]
        while len(centres) < min(int(size / (4 * d + 4)), MOST_COMPONENTS):
            room = torch.cdist(U, centres).amin(-1)  # Each starts far from the rest.
            centres = torch.cat([centres, U[(room**4 * weights).argmax(0, keepdim=True)]])
        fit = cls.around(centres)
        for _ in range(5):
            masses = fit.log_terms(U).clamp_min(-1e6).softmax(-1).T * weights + 1e-100
            fit = cls._of_members(U, masses)
        return fit

    @classmethod
    def _of_members(cls, U: Tensor, masses: Tensor) -> Self:
        shares = masses.sum(-1)
        masses = masses / shares.unsqueeze(-1)
        centres = masses @ U
        count = 1 / masses.square().sum(-1, keepdim=True)

        def variance(offsets: Tensor) -> Tensor:
            # Two imagined points of unit variance keep a small component from collapsing.
            return (count * (masses.unsqueeze(1) @ offsets.square())[:, 0] + 2) / (count + 1)

        offsets = U - centres.unsqueeze(1)
        lines = normalize(centres).unsqueeze(1)
        along = offsets @ lines.mT
        across = variance(offsets - along * lines).sum(-1, keepdim=True) / max(U.shape[-1] - 1, 1)
        squeeze = (variance(along) / across).sqrt().clamp_max(1)
        offsets = offsets + (1 / squeeze - 1).unsqueeze(-1) * along * lines
        # In many inputs the variances differ mostly by chance, and are pulled together (Stein).
        common = (variances := variance(offsets)).mean(-1, keepdim=True)
        chance = 2 * max(U.shape[-1] - 3, 0) * common.square() / count
        pull = chance / ((variances - common).square().sum(-1, keepdim=True) + 1e-300)
        variances = variances.lerp(common, pull.clamp_max(1))
        return cls(shares / shares.sum(), centres, variances, squeeze[:, 0])

    def cautious(self) -> Self:
        """Return a proposal from the fit. Weights have a finite variance only if its tails are no
        lighter than the measure's, and a small component may have been underrated."""
        wide = replace(self.around(self.centres), variances=self.variances.clamp_min(1))
        return self.mixed(wide, 0.3).mixed(self.broad(self.centres), 0.12)
