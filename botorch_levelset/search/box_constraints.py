"""The points that may be run, as BoTorch's optimisers are told of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_levelset.belief.whole import DiscreteColumns
from botorch_levelset.integration import Box, Mapped
from botorch_levelset.search.pools import promising
from botorch_levelset.utils.checks import as_number, check_finite, check_points
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import sobol

Inequality = tuple[Tensor, Tensor, float]
"""BoTorch's ``(indices, coefficients, rhs)``, for ``sum(x[indices] * coefficients) >= rhs``."""

MOST_DRAWS = 2**21


@dataclass(frozen=True)
class BoxConstraints:
    """The points that a batch may hold."""

    box: Box
    whole: DiscreteColumns
    fixed: Tensor  # d, NaN where a column is not fixed
    A: Tensor  # c x d, for A x >= b
    b: Tensor

    @classmethod
    def of(
        cls,
        bounds: Tensor,
        whole: DiscreteColumns,
        fixed: Mapping[int, float],
        rules: Sequence[Inequality],
    ) -> "BoxConstraints":
        bounds, d = bounds.to(torch.float64, copy=True), bounds.shape[-1]
        values = torch.full_like(bounds[0], torch.nan)
        A = bounds.new_zeros(len(rules), d)
        for column, value in fixed.items():
            if column not in range(-d, d):
                raise ValueError(f"fixed_features must name columns 0 to {d - 1}, not {column!r}.")
            values[column] = as_number(f"fixed_features[{column}]", value)
            lower, upper = bounds[:, column].tolist()
            if not lower <= value <= upper:
                raise ValueError(
                    f"fixed_features[{column}] must be within its bounds, from {lower:g} to "
                    f"{upper:g}, but is {value:g}."
                )
        for row, (indices, coefficients, _) in zip(A, rules, strict=True):
            if indices.dim() != 1:
                raise ValueError(
                    "A constraint must be on one point, with a vector of indices, but has shape "
                    f"{tuple(indices.shape)}. For constraints between points, use optimize_acqf."
                )
            row.index_add_(0, indices.to(row.device) % d, coefficients.to(row))
        return cls(Box(bounds), whole, values, A, bounds.new_tensor([rule[2] for rule in rules]))

    @property
    def is_free(self) -> Tensor:
        """Which columns a climb may move."""
        is_free = self.fixed.isnan()
        is_free[self.whole.columns] = False
        return is_free

    def holds(self, X: Tensor) -> Tensor:
        X = X.double()
        lower, upper = self.box.bounds
        slack = 1e-6 * (upper - lower)  # for a table in float32
        inside = ((lower - slack <= X) & (upper + slack >= X)).where(
            self.fixed.isnan(), (X - self.fixed).abs() <= slack
        )
        allowance = 1e-14 * (X.abs() @ self.A.abs().T)  # so that 0.1 + 0.2 <= 0.3
        return inside.all(-1) & (self.b - allowance <= X @ self.A.T).all(-1)

    def among(self, candidates: Tensor) -> Tensor:
        check_points("candidates", candidates, self.box.bounds)
        check_finite("candidates", candidates)
        if candidates.dim() != 2 or not len(candidates):
            raise ValueError(
                f"candidates must have shape N x d, but has {tuple(candidates.shape)}."
            )
        if not (holds := self.holds(candidates)).all():
            raise ValueError(
                "candidates must keep the bounds, the fixed features and the constraints, but row "
                f"{int((~holds).nonzero()[0])} does not. Remove such rows."
            )
        return candidates.detach().clone()

    def _placed(self, U: Tensor) -> Tensor:
        return self._held(self.whole.placed(U, self.box.bounds))

    def _held(self, X: Tensor) -> Tensor:
        return X.where(self.fixed.isnan(), self.fixed)

    def pool(self, criterion: AcquisitionFunction, count: int, seed: int) -> Tensor:
        """Return ``count`` points, of which up to half are `promising`."""
        domain = Mapped(Box.unit(self.fixed), self._placed)
        draws = count
        near = promising(criterion, domain, max(count // 2, 1), child(seed, "near"))
        near = self._held(self.whole.rounded(near))
        while True:
            spread = self._placed(sobol(draws, self.fixed, seed))
            X = torch.cat([near, spread])
            for group in self.whole.one_hot:  # A fixed column can leave none of it on, or two.
                X = X[X[:, group].sum(-1) == 1]
            X = X[self.holds(X)]
            if len(X) >= count or draws >= MOST_DRAWS:
                break
            draws = min(4 * draws, MOST_DRAWS)
        if not len(X):
            raise ValueError(
                f"None of {draws:,} points in the bounds keeps the constraints. Tighten the "
                "bounds, or pass feasible points as candidates."
            )
        return X[:count]
