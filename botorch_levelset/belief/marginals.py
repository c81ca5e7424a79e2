"""Chances and quantiles of a mixture, at each point by itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor
from torch.special import ndtri

from botorch_levelset.belief.law import StandardLaw
from botorch_levelset.inference.links import Links
from botorch_levelset.utils.recording import is_recording
from botorch_levelset.utils.roots import Rising, roots_between

if TYPE_CHECKING:
    from botorch_levelset.belief.base import Belief


@dataclass(frozen=True)
class Marginals:
    """The distribution of the latent function at each of ``N`` points, over ``P`` particles."""

    mean: Tensor  # P x N
    std: Tensor  # P x N
    weights: Tensor  # P
    law: StandardLaw

    @classmethod
    def of(cls, belief: "Belief", X: Tensor) -> Self:
        mean, std = belief.marginals(X)
        return cls(mean.mT, std.mT, belief.weights, belief.law)

    def log_sides(self, level: Tensor | float, by_member: bool = False) -> tuple[Tensor, Tensor]:
        """Return ``log P(f >= level)`` and ``log P(f <= level)``, as ``N`` or as ``P x N``."""
        z = (self.mean - level) / self.std
        above, below = self.law.log_cdf(z), self.law.log_cdf(-z)
        if by_member:
            return above, below
        log_weights = self.weights.log().unsqueeze(-1)
        return (above + log_weights).logsumexp(0), (below + log_weights).logsumexp(0)

    @torch.no_grad()
    def quantiles(self, shares: Sequence[float], links: Links | None = None) -> Tensor:
        """Return a row of ``N`` quantiles for each share: of ``f``, or of the links' outputs."""
        return torch.stack([self._quantile(share, links) for share in shares])

    def _quantile(self, share: float, links: Links | None) -> Tensor:
        each = self.mean + self.std * self.law.quantile(share)
        both = torch.stack([each, each + 0.1 * self.std])
        each, further = both if links is None else links.output(both)
        low, high = each.aminmax(dim=0)
        if len(self.weights) == 1 or share in (0, 1):
            return high if share else low
        wanted = ndtri(low.new_tensor(share))

        def excess_at(rows: Tensor) -> Rising:
            mean, std = self.mean[:, rows], self.std[:, rows]

            def excess(y: Tensor) -> Tensor:
                below = self.law.cdf(((y if links is None else links.latent(y)) - mean) / std)
                if links is not None:
                    below = (below * (y >= links.floor)).masked_fill(y >= links.ceiling, 1)
                if is_recording():  # It is then bisected, which needs only the sign.
                    return self.weights @ below - share
                # As a normal score, a mixture's distribution function is nearly a straight line.
                return ndtri((self.weights @ below).clamp(1e-300, 1 - 1e-16)) - wanted

            return excess

        guess = torch.stack([self.weights @ each, self.weights @ (further - each) / 0.1], -1)
        return roots_between(excess_at, low, high, guess, width=4 * len(self.weights))
