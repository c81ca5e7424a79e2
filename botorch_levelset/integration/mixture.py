"""A Gaussian mixture that hugs a cloud of points, as a proposal for importance sampling."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.utils.tensors import in_chunks, sobol


@dataclass(frozen=True)
class Mixture:
    """Equally weighted components ``N(centre, root root^T)`` for ``(x - origin) / unit``."""

    origin: Tensor  # d
    unit: Tensor  # d
    centres: Tensor  # k x d
    roots: Tensor  # k x d x d

    @classmethod
    def around(cls, X: Tensor, unit: Tensor) -> Self:
        """Give each point the scatter of its neighbours, so that components lie along a contour.

        ``unit`` is a typical length for each input, in which distances are measured.
        """
        origin = X.mean(0)
        d = X.shape[-1]
        centres = (X - origin) / unit
        nearest = torch.cdist(centres, centres).topk(min(4 * d + 4, len(X)), largest=False).indices
        offsets = centres[nearest] - centres[nearest].mean(-2, keepdim=True)
        scatter = offsets.mT @ offsets / nearest.shape[-1]
        diagonal = scatter.diagonal(dim1=-2, dim2=-1)
        diagonal.add_(1e-4 * diagonal.mean(-1, keepdim=True) + 1e-20)  # Neighbours may be coplanar.
        return cls(origin, unit, centres, torch.linalg.cholesky(scatter))

    def draw(self, count: int, seed: int) -> Tensor:
        """Draw ``count x d`` points."""
        uniform = sobol(count, self.centres, seed, dim=self.centres.shape[-1] + 1)
        component = (uniform[:, 0] * len(self.centres)).long()
        normal = torch.special.ndtri(uniform[:, 1:, None])
        step = (self.roots[component] @ normal)[..., 0]
        return self.origin + self.unit * (self.centres[component] + step)

    def log_density(self, X: Tensor) -> Tensor:
        """Evaluate at ``N x d`` points."""
        k, d = self.centres.shape
        inverse = torch.linalg.inv(self.roots)
        shift = (inverse @ self.centres.unsqueeze(-1)).mT.permute(2, 1, 0).flatten()
        matrix = inverse.permute(2, 1, 0).flatten(1)  # d x (d k): all components in one product
        log_height = inverse.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        log_height = log_height - self.unit.log().sum() - math.log(k) - d / 2 * math.log(math.tau)

        def evaluate(chunk: Tensor) -> Tensor:
            z = torch.addmm(shift, chunk, matrix, beta=-1).view(-1, d, k)
            # exp is many times slower where it underflows.
            return (log_height - z.square_().sum(-2).clamp_max_(1000).div_(2)).logsumexp(-1)

        return in_chunks(evaluate, (X - self.origin) / self.unit, k * d)
