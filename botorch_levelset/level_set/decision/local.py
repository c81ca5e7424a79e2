"""A local optimum of the cost within the margins, by SciPy's SLSQP."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from botorch_levelset.level_set.decision.costs import Costs
from botorch_levelset.level_set.decision.margins import Margins, with_slopes
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.space import Space

TOLERANCE = 1e-5
"""Of the cost and of the margins, which all have a size of about one."""


@dataclass(frozen=True)
class LocalProblem:
    """Smooth stand-ins for the cost, in units of its ``scale``, and for the margins."""

    space: Space
    costs: Callable[[Tensor], Tensor]
    scale: Tensor
    margins: Margins

    @classmethod
    def near(
        cls, space: Space, excursion: Excursion | None, costs: Costs, scale: Tensor, x: Tensor
    ) -> Self:
        return cls(space, costs.near(x[None]), scale, Margins.near(excursion, space, x[None]))

    def solved(self, x: Tensor, columns: list[int], caution: float, evaluations: int) -> Tensor:
        """Move those columns of a design. If the margins cannot be met, it comes near to that."""
        start = self.space.to_unit(x)

        def placed(u: Sequence[float]) -> Tensor:
            U, moved = start.clone(), x.clone()
            U[columns] = start.new_tensor(u).round(decimals=12).clamp(0, 1)
            moved[columns] = self.space.from_unit(U)[columns]
            return moved

        def both(X: Tensor) -> Tensor:
            cost = (self.costs(X) / self.scale).clamp(-1e12, 1e12)
            return torch.cat([cost.unsqueeze(-1), self.margins(X, caution)], dim=-1)

        @cache
        def at(*u: float) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = with_slopes(both, self.space, placed(u)[None], columns)
            return np.array(values[0].tolist()), np.array(slopes[0].tolist())

        def cost(u: np.ndarray) -> tuple[float, np.ndarray]:
            return at(*u)[0][0], at(*u)[1][0].copy()

        def note(u: np.ndarray) -> None:
            """Stop once enough is spent, as a line search can take long at a kink."""
            path.append(u.copy())
            if at.cache_info().misses >= evaluations:
                raise StopIteration

        path = [np.array(start[columns].clamp(0, 1).tolist())]
        rule = {"type": "ineq", "fun": lambda u: at(*u)[0][1:], "jac": lambda u: at(*u)[1][1:]}
        given = {"bounds": [(0, 1)] * len(columns), "constraints": rule, "tol": TOLERANCE}
        # It warns when it steps past a bound by rounding.
        with warnings.catch_warnings(action="ignore"), suppress(StopIteration):
            path.append(minimize(cost, path[0], jac=True, method="SLSQP", callback=note, **given).x)
        return placed(path[-1].tolist()) if np.isfinite(path[-1]).all() else x
