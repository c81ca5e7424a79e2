"""What one run observes of several independent outputs, as one belief."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.belief import Belief, Points


def coupled(weights: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Pair up the particles of several mixtures, so that each keeps its weight.

    Returns:
        The weights of the tuples, and for each mixture its particle in each tuple.
    """
    if len(weights) == 1:
        return weights[0], [torch.arange(len(weights[0]), device=weights[0].device)]
    ends = [each.cumsum(0)[:-1] for each in weights]
    edges = torch.cat([weights[0].new_tensor([0, 1]), *ends]).unique()
    middles = (edges[1:] + edges[:-1]) / 2
    return edges.diff(), [torch.searchsorted(each, middles) for each in ends]


@dataclass(frozen=True, kw_only=True, eq=False)
class Observed(Belief):
    """Its points are the first output's. Its `outputs` are those of all, one output after another.

    Each is divided by the root of its resolution, so that one floor suits them all.
    """

    sources: Sequence[Belief]
    picks: Sequence[Tensor]

    @classmethod
    def of(cls, sources: Sequence[Belief]) -> Self:
        weights, picks = coupled([each.weights for each in sources])
        return cls(
            weights=weights,
            train_X=sources[0].train_X,
            resolution=weights.new_ones(()),
            whole=sources[0].whole,
            sources=sources,
            picks=picks,
        )

    def scaled(self, k: int, values: Tensor, power: float = 1.0, dim: int = -2) -> Tensor:
        """Return a source's values for the tuples of particles, over a power of its resolution."""
        return values.index_select(dim, self.picks[k]) / self.sources[k].resolution ** power

    def at(self, X: Tensor) -> Points:
        X = X.unsqueeze(0) if X.dim() == 2 else X
        return self._joined([each.at(X) for each in self.sources], 1)

    def outputs(self, points: Points) -> Points:
        return self._joined(points.cache, len(self.sources))

    def _joined(self, own: Sequence[Points], count: int) -> Points:
        mean = [self.scaled(k, own[k].mean, 0.5) for k in range(count)]
        variance = [self.scaled(k, own[k].variance) for k in range(count)]
        return Points(own[0].X, torch.cat(mean, -1), torch.cat(variance, -1), own)

    def shown(self, points: Points) -> int:
        """Return how many of the outputs these points have."""
        return points.mean.shape[-1] // points.X.shape[-2]

    def covariance(self, a: Points, b: Points) -> Tensor:
        rows, columns = self.shown(a), self.shown(b)
        blocks = [
            self.scaled(k, self.sources[k].covariance(a.cache[k], b.cache[k]), dim=-3)
            for k in range(min(rows, columns))
        ]
        zero = torch.zeros_like(blocks[0])
        grid = [[blocks[i] if i == j else zero for j in range(columns)] for i in range(rows)]
        return torch.cat([torch.cat(row, -1) for row in grid], -2)

    def _noise(self, points: Points, k: int) -> Tensor:
        return self.scaled(k, self.sources[k].noise(points.cache[k]))

    def noise(self, points: Points) -> Tensor:
        return self._noise(points, 0)

    def output_noise(self, points: Points, replicates: Tensor | int) -> Tensor:
        noises = [self._noise(points, k) / replicates for k in range(len(self.sources))]
        return torch.cat(noises, -1).diag_embed()

    @property
    def width(self) -> int:
        return sum(each.width for each in self.sources)
