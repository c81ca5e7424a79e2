"""The random set that a belief and a level define."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_levelset._checks import check_finite, check_points
from botorch_levelset.belief import Belief, Level
from botorch_levelset.inference.linalg import noisy_cholesky, whiten

ANCHORS = 320
"""A mixture's draws are joint at this many of the points, and independent elsewhere given those.
A factorisation of all the points for each particle would take ten times as long."""


@dataclass(frozen=True)
class Excursion:
    belief: Belief
    level: Level
    above: bool
    read: Callable[[Any], Tensor] | None = None  # makes inputs of a table with named columns

    def log_odds(self, X: Any) -> Tensor:
        """Return ``log p / (1 - p)`` at ``... x n x d`` inputs. It keeps both tails' digits."""
        if self.read is not None and not isinstance(X, Tensor):
            X = self.read(X)
        check_points("X", X, self.belief.like)
        check_finite("X", X)
        if not X.numel():
            return X.new_empty(X.shape[:-1], dtype=torch.float64)
        above, below = self.belief.log_sides(X.flatten(end_dim=-2), self.level)
        return (above - below if self.above else below - above).view(X.shape[:-1])

    def log_doubt(self, X: Tensor) -> Tensor:
        return self.belief.log_doubt(X, self.level)

    def draw(self, X: Tensor, count: int, seed: int, shared: float = 0.0) -> Tensor:
        """Return which of ``M x d`` points are inside, in each of ``count`` joint draws.

        A ``shared`` part of each variance is drawn once for all the points.
        """
        belief, generator = self.belief, torch.Generator(X.device).manual_seed(seed)
        points = anchors = belief.at(X.unsqueeze(0))
        if len(belief.weights) > 1 and len(X) > ANCHORS:
            anchors = belief.at(
                X[torch.linspace(0, len(X) - 1, ANCHORS, device=X.device).long()][None]
            )
        covariance = belief.covariance(anchors, anchors)
        covariance = covariance.diagonal_scatter(anchors.variance, dim1=-2, dim2=-1)
        roots = noisy_cholesky(covariance, belief.resolution.expand_as(anchors.variance))

        def normal(columns: int) -> Tensor:
            # Single precision is four times as fast to draw, and as good.
            return torch.randn(count, columns, generator=generator, device=X.device).double()

        draws = normal(roots.shape[-1] + 1)
        edges = (count * belief.weights.cumsum(0)[:-1]).round().long().tolist()
        stretches, shares = belief.law.stretch(draws[:, :1]), draws[:, 1:].tensor_split(edges)
        if anchors is not points:
            roots = whiten(roots, belief.covariance(points, anchors))
        errors = torch.cat([share @ root.mT for share, root in zip(shares, roots, strict=True)])
        particle = torch.cat([X.new_full((len(s),), i).long() for i, s in enumerate(shares)])
        if anchors is not points:
            rest = (points.variance - torch.linalg.vecdot(roots, roots)).clamp_min(0).sqrt()
            errors = errors.addcmul_(rest[particle], normal(len(X)))
        if shared:
            common = (shared * points.variance).sqrt()[particle]
            errors = errors.mul_((1 - shared) ** 0.5).addcmul_(common, normal(1))
        f = errors.mul_(stretches).add_((points.mean - self.level)[particle])
        return f >= 0 if self.above else f <= 0
