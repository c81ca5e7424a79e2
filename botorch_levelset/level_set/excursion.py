"""The random set that a target and a belief about each of its parts define."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._autograd import kept
from botorch_levelset._checks import check_finite, check_points
from botorch_levelset._seeds import child
from botorch_levelset.belief import belief_of
from botorch_levelset.level_set.part import Part
from botorch_levelset.targets import Target, rules


@dataclass(frozen=True)
class Excursion:
    """Its parts are independent. Its members are those of the first part's mixture."""

    parts: tuple[Part, ...]
    target: Target
    read: Callable[[Any], Tensor] | None = None  # checks points, which may have named columns

    @classmethod
    def of(cls, views: Sequence[Model], target: Target) -> Self:
        return cls(tuple(map(Part.of, map(belief_of, views), target.parts)), target)

    @property
    def weights(self) -> Tensor:
        return self.parts[0].belief.weights

    @kept
    def sites(self) -> Tensor | None:
        """The inputs that were run, if the models reveal them."""
        known = [X for part in self.parts if (X := part.belief.train_X) is not None]
        return (
            None if not known else known[0] if len(known) == 1 else torch.cat(known).unique(dim=0)
        )

    def asked(self, X: Any) -> Tensor:
        """Return `log_odds` at the user's points."""
        return self.log_odds(X if self.read is None else self.read(X))

    def log_odds(self, X: Tensor) -> Tensor:
        """Return ``log p / (1 - p)`` at ``... x n x d`` inputs. It keeps both tails' digits."""
        check_points("X", X, self.parts[0].belief.like)
        check_finite("X", X)
        if not X.numel():
            return X.new_empty(X.shape[:-1], dtype=torch.float64)
        sides = [part.log_sides(X.flatten(end_dim=-2)) for part in self.parts]
        return self._log_odds(sides).view(X.shape[:-1])

    def _log_odds(self, sides: Sequence[Sequence[tuple[Tensor, Tensor]]]) -> Tensor:
        inside, outside = rules.log_chances(self.target.rule, [*map(rules.log_cells, sides)])
        return inside - outside

    def by_member(self, X: Tensor, of: int = 0) -> Tensor:
        """Return the ``P x N`` log odds at ``N x d`` inputs, given each member of one part."""
        log_odds = self._log_odds([part.log_sides(X, k == of) for k, part in enumerate(self.parts)])
        return log_odds.expand(len(self.parts[of].belief.weights), -1)

    def reweighed(self, weights: Sequence[Tensor]) -> Self:
        return replace(self, parts=tuple(map(Part.reweighed, self.parts, weights)))

    def log_stakes(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return two log chances for each of the target's edges, as ``E x N``: that its likelier
        side is the wrong one, and that the other parts leave the answer to it."""
        sides, target = [part.log_sides(X) for part in self.parts], self.target
        cells = [*map(rules.log_cells, sides)]
        doubts = [torch.minimum(*sides[k][j]) for k, j in target.edges]
        says = (rules.decisive(target.rule, *edge) for edge in target.edges)
        return torch.stack(doubts), torch.stack([rules.log_chances(r, cells)[0] for r in says])

    def log_doubt(self, X: Tensor) -> Tensor:
        return torch.add(*self.log_stakes(X)).amax(0)

    def margin(self, X: Tensor, sign: int = 1, hope: float = 0.0) -> Tensor:
        """Return how deep ``N x d`` points are in the set, or with a ``sign`` of -1 outside it, in
        latent units and with ``hope`` standard deviations added. Unlike odds, it has a slope."""
        found = [part.gaps(X) for part in self.parts]

        def of_side(side: rules.Side) -> Tensor:
            gaps, std = found[side.part]
            unit = self.parts[side.part].spread if len(found) > 1 else 1
            return ((1 if side.above else -1) * gaps[side.edge] + sign * hope * std) / unit

        return sign * rules.depth(self.target.rule, of_side)

    def draw(self, X: Tensor, count: int, seed: int, shares_error: bool = False) -> Tensor:
        """Return which of ``M x d`` points are inside, in each of ``count`` joint draws."""
        gaps = [self.parts[0].draw(X, count, seed, shares_error)]
        for k, part in enumerate(self.parts[1:]):  # Draws come in the order of their members.
            generator = torch.Generator(X.device).manual_seed(child(seed, "order", k))
            order = torch.randperm(count, generator=generator, device=X.device)
            drawn = part.draw(X, count, child(seed, "draws", k), shares_error)
            gaps.append([each[order] for each in drawn])
        return self.target.contains(gaps)
