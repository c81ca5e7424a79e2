"""Detail in one small place, such as a narrow peak or dip on a smooth surface.

A stationary kernel can fit it only by expecting such detail everywhere. These features put the
doubt where the detail is, and leave the kernel to the smooth rest.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset import tuning
from botorch_levelset.utils.neighbours import Tree

WIDTHS = 0.01, 0.02, 0.04, 0.08
"""Of the bumps, as shares of the inputs' ranges."""
REACH = 0.1
"""The bumps fade with this distance from the pocket's run."""
CENTRES = 24
"""There are bumps about that run, and about this many runs in all."""


def _plane(U: Tensor, y: Tensor) -> Tensor:
    """Return the least-squares intercept and slopes for ``... x k x d`` inputs."""
    basis = pad(U, (1, 0), value=1)
    gram = basis.mT @ basis + 1e-9 * torch.eye(basis.shape[-1], device=U.device)
    return torch.linalg.solve_ex(gram, basis.mT @ y.unsqueeze(-1)).result[..., 0]


@dataclass(frozen=True)
class Pocket:
    """Gaussian bumps with standard normal coefficients, in units of the outputs' spread."""

    centres: Tensor  # k x d
    heights: Tensor  # k

    @classmethod
    def find(cls, U: Tensor, y: Tensor) -> Self | None:
        """Centre it on the one of ``n x d`` inputs whose output is least like its neighbours'."""
        n, d = U.shape
        if n < 2 * d + 6:
            return None
        nearest = Tree(U).nearest(U, 2 * d + 5)[:, 1:]
        y = y / y.abs().max()
        y = (y - y.mean()) / y.std()
        of_neighbours = _plane(U[nearest] - U.unsqueeze(1), y[nearest])[:, 0]
        overall = _plane(U, y)
        # Neighbours that lie in the pocket mislead the first plane, and curvature the second.
        misses = (y - of_neighbours).abs().minimum((y - overall[0] - U @ overall[1:]).abs())
        if not misses.max() > max(tuning.POCKET_STANDS_OUT * float(misses.median()), 0.1):
            return None
        distances = (U - U[misses.argmax()]).norm(dim=-1)
        distances, rows = distances.topk(min(CENTRES, n), largest=False)
        heights = (-(distances / REACH).square()).exp()
        return cls(U[rows], misses.max() * heights / heights.norm())

    def __call__(self, U: Tensor) -> Tensor:
        """Map ``... x m x d`` inputs to ``... x m x (4 k)`` features."""
        squares = (U.unsqueeze(-2) - self.centres).square().sum(-1)
        return torch.cat([self.heights * (-squares / width**2).exp() for width in WIDTHS], -1) / 2
