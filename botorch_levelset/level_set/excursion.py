"""The random set that a belief and a level define."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_levelset._checks import check_finite, check_points
from botorch_levelset.belief import Belief
from botorch_levelset.inference.linalg import noisy_cholesky


@dataclass(frozen=True)
class Excursion:
    belief: Belief
    level: float
    above: bool
    read: Callable[[Any], Tensor] | None = None  # makes inputs of a table with named columns

    def log_odds(self, X: Any) -> Tensor:
        """Return ``log p / (1 - p)`` at ``... x n x d`` inputs. It keeps both tails' digits."""
        if self.read is not None and not isinstance(X, Tensor):
            X = self.read(X)
        check_points("X", X, self.belief.train_X)
        check_finite("X", X)
        if not X.numel():
            return X.new_empty(X.shape[:-1], dtype=torch.float64)
        above, below = self.belief.log_sides(X.flatten(end_dim=-2), self.level)
        return (above - below if self.above else below - above).view(X.shape[:-1])

    def log_doubt(self, X: Tensor) -> Tensor:
        return self.belief.log_doubt(X, self.level)

    def draw(self, X: Tensor, count: int, seed: int) -> Tensor:
        """Return which of ``M x d`` points are inside, in each of ``count`` joint draws."""
        belief, generator = self.belief, torch.Generator(X.device).manual_seed(seed)
        points = belief.at(X.unsqueeze(0))
        covariance = belief.covariance(points, points)
        covariance = covariance.diagonal_scatter(points.variance, dim1=-2, dim2=-1)
        roots = noisy_cholesky(covariance, belief.resolution.expand_as(points.variance))
        # Single precision is four times as fast to draw, and as good.
        normal = torch.randn(count, len(X) + 1, generator=generator, device=X.device).double()
        normal = normal[:, 1:] * belief.law.stretch(normal[:, :1])
        shares = normal.tensor_split(
            (count * belief.weights.cumsum(0)[:-1]).round().long().tolist()
        )
        particles = zip(points.mean, roots, shares, strict=True)
        f = torch.cat([torch.addmm(mean, share, root.mT) for mean, root, share in particles])
        return f >= self.level if self.above else f <= self.level
