"""The random set that a belief and a level define."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from botorch_levelset._checks import check_finite, check_points
from botorch_levelset.belief import Belief, Level
from botorch_levelset.inference.linalg import noisy_cholesky, whiten
from botorch_levelset.targets import Target

ANCHORS = 320
"""A mixture's draws are joint at this many of the points, and independent elsewhere given those.
A factorisation of all the points for each particle would take ten times as long."""


@dataclass(frozen=True)
class Excursion:
    belief: Belief
    target: Target
    levels: tuple[Level, ...]  # its thresholds, in the belief's latent units
    read: Callable[[Any], Tensor] | None = None  # checks points, which may have named columns

    @classmethod
    def of(cls, belief: Belief, target: Target) -> "Excursion":
        pairs = zip(target.thresholds, target.starts, strict=True)
        return cls(belief, target, tuple(belief.level(*pair) for pair in pairs))

    def asked(self, X: Any) -> Tensor:
        """Return `log_odds` at the user's points."""
        return self.log_odds(X if self.read is None else self.read(X))

    def log_odds(self, X: Tensor) -> Tensor:
        """Return ``log p / (1 - p)`` at ``... x n x d`` inputs. It keeps both tails' digits."""
        check_points("X", X, self.belief.like)
        check_finite("X", X)
        if not X.numel():
            return X.new_empty(X.shape[:-1], dtype=torch.float64)
        sides = [self.belief.log_sides(X.flatten(end_dim=-2), level) for level in self.levels]
        return self.target.log_odds(sides).view(X.shape[:-1])

    def by_member(self, X: Tensor) -> Tensor:
        """Return the ``P x N`` log odds of each member of a mixture, at ``N x d`` inputs."""
        (mean, std), log_cdf = self.belief.marginals(X), self.belief.law.log_cdf
        scores = ((mean.mT - level) / std.mT for level in self.levels)
        return self.target.log_odds([(log_cdf(z), log_cdf(-z)) for z in scores])

    def reweighed(self, weights: Tensor) -> "Excursion":
        return replace(self, belief=replace(self.belief, weights=weights))

    def members_of(self, count: int) -> Tensor:
        """Return the member that each of that many draws comes from."""
        edges = (count * self.belief.weights.cumsum(0)[:-1]).round().long()
        return torch.searchsorted(edges, torch.arange(count, device=edges.device), right=True)

    def log_doubt(self, X: Tensor) -> Tensor:
        return torch.stack([self.belief.log_doubt(X, level) for level in self.levels]).amax(0)

    def margin(self, X: Tensor, sign: int = 1, hope: float = 0.0) -> Tensor:
        """Return how deep ``N x d`` points are in the set, or with a ``sign`` of -1 outside it, in
        latent units and with ``hope`` standard deviations added. Unlike odds, it has a slope."""
        mean, std = self.belief.marginals(X)
        pairs = zip(self.levels, self.target.starts, strict=True)
        gaps = torch.stack([(mean.mT - level) * (sign if up else -sign) for level, up in pairs])
        depth = gaps.gather(0, gaps.abs().argmin(0, keepdim=True))[0]
        return self.belief.weights @ (depth + hope * std.mT)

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
        particle, stretches = self.members_of(count), belief.law.stretch(draws[:, :1])
        shares = draws[:, 1:].split(particle.bincount(minlength=len(belief.weights)).tolist())
        if anchors is not points:
            roots = whiten(roots, belief.covariance(points, anchors))
        errors = torch.cat([share @ root.mT for share, root in zip(shares, roots, strict=True)])
        if anchors is not points:
            rest = (points.variance - torch.linalg.vecdot(roots, roots)).clamp_min(0).sqrt()
            errors = errors.addcmul_(rest[particle], normal(len(X)))
        if shared:
            common = (shared * points.variance).sqrt()[particle]
            errors = errors.mul_((1 - shared) ** 0.5).addcmul_(common, normal(1))
        errors = errors.mul_(stretches)
        return self.target.contains(
            [errors + (points.mean - each)[particle] for each in self.levels]
        )
