"""Linear constraints on a study's inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from scipy.optimize import linprog
from torch import Tensor

from botorch_levelset._checks import as_number

Constraint = tuple[Mapping[str, float], str, float]
"""Such as ``({"a": 1, "b": 2}, "<=", 5)``, for ``a + 2 b <= 5``."""


@dataclass(frozen=True)
class Polytope:
    """The points with ``A x <= b``."""

    A: Tensor  # c x d, in float64
    b: Tensor  # c
    centre: Tensor  # d: a point well inside, and inside the box
    given: list[Constraint]

    @classmethod
    def of(cls, constraints: Sequence[Constraint], names: Sequence[str], box: Tensor) -> Self:
        given = [_checked(constraint, names) for constraint in constraints]
        rows = [[*(terms.get(name, 0) for name in names), limit] for terms, _, limit in given]
        signs = box.new_tensor([[1 if sense == "<=" else -1] for _, sense, _ in given])
        table = signs * torch.tensor(rows, dtype=torch.float64, device=box.device)
        A, b = table[:, :-1], table[:, -1]

        # The centre of the largest ball that fits, with the box scaled to the unit cube.
        lower, upper = box.double()
        identity = torch.ones_like(lower).diag()
        faces = torch.cat([A * (upper - lower), identity, -identity])
        room = torch.cat([b - A @ lower, identity.diagonal(), 0 * lower]) / faces.norm(dim=-1)
        faces = torch.nn.functional.pad(faces / faces.norm(dim=-1, keepdim=True), (0, 1), value=1)
        ball = linprog([0] * len(names) + [-1], faces.tolist(), room.tolist())
        if not ball.success or ball.x[-1] <= 1e-9:
            raise ValueError(
                f"The constraints {given} leave no room inside the bounds. Loosen them. For an "
                "equality, leave one input out and compute it in the simulator."
            )
        return cls(A, b, torch.lerp(lower, upper, lower.new_tensor(ball.x[:-1])), given)

    def through(
        self, pinned: Mapping[int, float], names: Sequence[str], box: Tensor
    ) -> tuple[Tensor, "Polytope | None"]:
        """Return a smaller box around the points with those values, and the constraints left."""
        ends, held = box.double().clone(), {names[j]: value for j, value in pinned.items()}
        for column, value in pinned.items():
            ends[:, column] = value
        least = (self.A.unsqueeze(1) * ends).amin(1)  # c x d: each term at its least
        room = (self.b - least.sum(-1)).unsqueeze(-1)
        if (room < -1e-12 * least.abs().sum(-1, keepdim=True)).any():
            raise ValueError(f"No point keeps the constraints {self.given} with {held}.")
        limits = (room.clamp_min(0) + least) / self.A
        lower = limits.where(self.A < 0, -torch.inf).amax(0).maximum(ends[0])
        upper = limits.where(self.A > 0, torch.inf).amin(0).minimum(ends[1])
        box = torch.stack([lower, upper]).where(lower < upper, box.double()).to(box)
        left: list[Constraint] = []
        for terms, sense, limit in self.given:
            free = {name: a for name, a in terms.items() if a and name not in held}
            spent = sum(terms.get(name, 0) * value for name, value in held.items())
            left += [(free, sense, limit - spent)] if free else []
        return box, Polytope.of(left, names, box) if left else None

    def holds(self, X: Tensor) -> Tensor:
        # The allowance is for rounding, so that 0.1 + 0.2 <= 0.3.
        allowance = 1e-14 * (X.double().abs() @ self.A.abs().T)
        return (X.double() @ self.A.T <= self.b + allowance).all(-1)

    def drawn_in(self, X: Tensor) -> Tensor:
        """Move the points that are outside towards the centre, until they are just inside."""
        reach = ((X - self.centre) @ self.A.T / (self.b - self.A @ self.centre)).amax(-1, True)
        return self.centre + (X - self.centre) / (reach * (1 + 1e-6)).clamp_min(1)


def _checked(constraint: Constraint, names: Sequence[str]) -> Constraint:
    is_triple = isinstance(constraint, Sequence) and len(constraint) == 3
    if not is_triple or not isinstance(constraint[0], Mapping) or constraint[1] not in ("<=", ">="):
        raise ValueError(
            'constraints must be a list of triples such as ({"a": 1, "b": 2}, "<=", 5), with "<=" '
            f'or ">=", but holds {constraint!r}.'
        )
    terms, sense, limit = constraint
    terms = {
        name: as_number(f"The coefficient of {name!r}", terms[name])
        for name in sorted(terms, key=str)
    }
    if terms.keys() - set(names) or not any(terms.values()):
        raise ValueError(
            f"A constraint must involve some of the inputs {list(names)}, but has {terms}."
        )
    return terms, sense, as_number("A constraint's limit", limit)
