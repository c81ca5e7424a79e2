"""A finite table of the points that may be run."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_levelset._tensors import in_chunks
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.study.space import Space

SAME = 1e-6
"""A run is a candidate's if it is this close in the unit cube, which allows for float32."""


class CandidatesExhaustedError(RuntimeError):
    """Every candidate has been run, and the outputs show no noise that a repeat could average."""


@dataclass(frozen=True)
class Candidates:
    space: Space
    X: Tensor  # N x d, distinct

    @classmethod
    def of(cls, space: Space, table: Any) -> Self:
        X = space.points(table, "candidates")
        outside = ((space.to_unit(X) - 0.5).abs() > 0.5 + SAME).any(-1)
        if not len(X) or outside.any():
            raise ValueError(
                f"candidates must hold points inside the bounds, but {int(outside.sum())} of its "
                f"{len(X)} rows are outside. Widen the bounds, or check the order of the columns."
            )
        return cls(space, X[Replicates.find(X).first_row])

    def _room(self, taken: Tensor) -> Tensor:
        """Return each candidate's distance from the nearest of the points ``taken``."""
        if not len(taken):
            return torch.full_like(self.X[:, 0], torch.inf)
        return in_chunks(lambda X: self.space.distances(X, taken).amin(-1), self.X, len(taken))

    def nearest(self, wanted: Tensor) -> Tensor:
        """Return a different candidate for each point, as near to it as is still possible."""
        free, rows = torch.ones_like(self.X[:, 0], dtype=torch.bool), []
        for point in wanted[: len(self.X)].split(1):
            rows.append(self.space.distances(point, self.X)[0].where(free, torch.inf).argmin())
            free[rows[-1]] = False
        return self.X[torch.stack(rows)]

    def allowed(self, taken: Tensor, repeats: bool) -> Tensor:
        X = self.X if repeats else self.X[self._room(taken) > SAME]
        if not len(X):
            raise CandidatesExhaustedError(
                f"All {len(self.X)} candidates have been run or are pending, and the results show "
                "no noise that a repeat would average out. Read the answer, or add candidates."
            )
        return X

    def best(
        self, criterion: AcquisitionFunction, q: int, sites: Tensor, pending: Tensor, repeats: bool
    ) -> Tensor:
        """Choose up to ``q`` candidates one by one, each with the earlier ones pending."""
        chosen = pending[:0]
        for _ in range(q):
            ahead = torch.cat([pending, chosen])
            try:
                X = self.allowed(torch.cat([sites, ahead]), repeats)
            except CandidatesExhaustedError:
                break
            if len(ahead):
                criterion.set_X_pending(ahead)
            with torch.no_grad():
                heights = torch.cat([criterion(chunk) for chunk in X.unsqueeze(1).split(512)])
            chosen = torch.cat([chosen, X[heights.argmax(0, keepdim=True)]])
        return chosen
