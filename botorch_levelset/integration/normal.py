"""Standard normal space, in which every rare set of any laws is some distance from the origin."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_levelset.integration.gaussians import Gaussians
from botorch_levelset.integration.laws import Law
from botorch_levelset.integration.measure import Mapped, Sample
from botorch_levelset.utils.autograd import kept


@dataclass(frozen=True)
class StandardNormal:
    """That measure, with its points drawn from a proposal."""

    proposal: Gaussians

    def points(self, count: int, seed: int) -> Tensor:
        return self.proposal.draw(count, seed)

    def draw(self, count: int, seed: int) -> Sample:
        U = self.points(count, seed)
        return Sample.weighed(U, self.log_density(U), math.log(count) + self.log_draw_density(U))

    def log_density(self, U: Tensor) -> Tensor:
        return -(U.square() + math.log(math.tau)).sum(-1) / 2

    def log_draw_density(self, U: Tensor) -> Tensor:
        return self.proposal.log_density(U)


@dataclass(frozen=True, eq=False)
class Copula:
    """Maps independent normals ``u`` to inputs ``x = F^-1(Phi(z))``, where ``z = root u``.

    Attributes:
        laws: By column. Any other column keeps its ``u``, for `finish` to place.
        root: A ``d x d`` Cholesky factor of the scores' correlation.
        finish: Rounds what must be whole.
    """

    laws: Mapping[int, Law]
    root: Tensor
    finish: Callable[[Tensor], Tensor] = Tensor.double

    @kept
    def is_random(self) -> Tensor:
        return self.root.new_tensor([j in self.laws for j in range(len(self.root))]).bool()

    @kept
    def _line(self) -> Tensor:
        """The means and standard deviations of the normal laws, which are mapped all at once."""
        rows = [(0.0, 1.0)] * len(self.root)
        for j, law in self.laws.items():
            if law.is_normal:
                slope = (law.values[1] - law.values[0]) / (law.scores[1] - law.scores[0])
                rows[j] = law.values[0] - slope * law.scores[0], slope
        return self.root.new_tensor(rows).T

    def _curved(self, method: str, T: Tensor) -> Tensor:
        if all(law.is_normal for law in self.laws.values()):
            return T
        columns = list(T.unbind(-1))
        for j, law in self.laws.items():
            columns[j] = columns[j] if law.is_normal else getattr(law, method)(columns[j])
        return torch.stack(columns, dim=-1)

    @property
    def measure(self) -> Mapped:
        return Mapped(StandardNormal(Gaussians.broad(self.root)), self)

    def at_scores(self, Z: Tensor) -> Tensor:
        return self.finish(self._curved("at", torch.addcmul(self._line[0], self._line[1], Z)))

    def __call__(self, U: Tensor) -> Tensor:
        return self.at_scores(U @ self.root.T)

    def scores(self, X: Tensor) -> Tensor:
        """Return ``z``, with zero for an input that has no law."""
        return (self._curved("score", X.double()) - self._line[0]) / self._line[1] * self.is_random

    def lifted(self, X: Tensor) -> Tensor:
        """Return ``u``, likewise."""
        return torch.linalg.solve_triangular(self.root.T, self.scores(X), upper=True, left=False)
