"""The random set that a target and a belief about each of its parts define."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.belief import Belief, belief_of
from botorch_levelset.belief.marginals import Marginals
from botorch_levelset.level_set.failing import (
    FailingRegion,
    bounding_rules,
    chance_of_widest,
    with_failing,
)
from botorch_levelset.level_set.part import Part
from botorch_levelset.targets import Target, rules
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.checks import check_finite, check_points
from botorch_levelset.utils.seeds import child
from botorch_levelset.views.belief import ViewEffort, as_view
from botorch_levelset.views.uncontrolled import Uncontrolled

TIE_BREAK = 1e-6
"""The weight of the models' extrapolation where the answer is unknown. It keeps the probability
there on one side of a half, so that the estimated set does not follow rounding errors."""


@dataclass(frozen=True)
class Excursion:
    """The posterior excursion set: where the outputs meet the target.

    The parts of the target are taken as independent. The members are the particles of the first
    part.

    The target's own parts come first, and then one for each of the ``regions`` in which runs give
    no result.
    """

    parts: tuple[Part, ...]
    target: Target
    read: Callable[[Any], Tensor] | None = None  # checks points, which may have named columns
    regions: tuple[FailingRegion, ...] = ()
    ends: tuple[rules.Rule, ...] = ()  # their `bounding_rules`, or the one if those are equal
    wider: float = 0.5  # the probability of the second

    @classmethod
    def of(cls, views: Sequence[Model], target: Target) -> Self:
        return cls(tuple(map(Part.of, map(belief_of, views), target.parts)), target)

    def with_regions(self, regions: Sequence[FailingRegion], failures: str) -> Self:
        """Return the set in which these regions count as ``failures`` says."""
        first = len(self.target.parts)
        own, regions, more = with_failing(self.parts[:first], self.target, regions, failures)
        parts = (*own, *more)
        both = bounding_rules(self.target.rule, regions, first, failures) if regions else ()
        ends = tuple(dict.fromkeys(both))
        wider = chance_of_widest(regions, failures)
        return replace(self, parts=parts, regions=tuple(regions), ends=ends, wider=wider)

    def without(self, region: FailingRegion, uncontrolled: Uncontrolled) -> Self:
        """Return the part of the set that is not in a region, whatever the target says of that."""
        clear = rules.Side(len(self.parts), 0, above=True)
        ends = tuple(rules.joined([each, clear], needs_all=True) for each in self.readings)
        parts = *self.parts, region.part(uncontrolled)
        return replace(self, parts=parts, regions=(*self.regions, region), ends=ends)

    def with_effort(self, effort: ViewEffort) -> Self:
        return replace(self, parts=tuple(part.with_effort(effort) for part in self.parts))

    @property
    def has_views(self) -> bool:
        return any(as_view(part.belief) for part in self.parts)

    @kept
    def readings(self) -> tuple[rules.Rule, ...]:
        """The logical rule that defines the set, over the target's parts and failing regions.

        If regions leave that open there are two rules, that of the narrower set first.
        """
        return self.ends or (self.target.rule,)

    @property
    def has_unknown(self) -> bool:
        return len(self.readings) > 1

    @property
    def rule(self) -> rules.Rule:
        """The rule of the estimated set: the likelier of the `readings`, or the target's own."""
        if not self.has_unknown:
            return self.readings[0]
        return self.target.rule if self.wider == 0.5 else self.readings[self.wider > 0.5]

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The target's edges, and then each region's."""
        regions = range(len(self.target.parts), len(self.parts))
        return [*self.target.edges, *((k, 0) for k in regions)]

    @property
    def weights(self) -> Tensor:
        return self.parts[0].belief.weights

    @kept
    def sites(self) -> Tensor | None:
        """The inputs of the results, if the models reveal them."""
        own = self.parts[: len(self.target.parts)]
        known = [X for part in own if (X := part.belief.train_X) is not None]
        return (
            None if not known else known[0] if len(known) == 1 else torch.cat(known).unique(dim=0)
        )

    def asked(self, X: Any) -> Tensor:
        """Return `log_odds` at points as the user gives them, such as by name."""
        return self.log_odds(X if self.read is None else self.read(X))

    def log_odds(self, X: Tensor, known: Mapping[Belief, Marginals] = {}) -> Tensor:
        """Return ``log p / (1 - p)`` at ``... x n x d`` inputs. It keeps both tails' digits.

        The ``known`` beliefs have been evaluated there already.
        """
        check_points("X", X, self.parts[0].belief.like)
        check_finite("X", X)
        if not X.numel():
            return X.new_empty(X.shape[:-1], dtype=torch.float64)
        rows = X.flatten(end_dim=-2)
        sides = [part.log_sides(rows, known=known.get(part.belief)) for part in self.parts]
        return self._log_odds(sides).view(X.shape[:-1])

    @kept
    def limits(self) -> dict[rules.Side, str]:
        """Each side that the rule names, in words."""
        own = len(self.target.parts)
        found = dict[rules.Side, str]()

        def visit(side: rules.Side) -> Tensor:
            found[side] = self.target.in_words(side) if side.part < own else "the need for a result"
            return self.weights[0]

        rules.depth(self.readings[0], visit)
        return found

    def by_limit(self, X: Tensor, known: Mapping[Belief, Marginals]) -> tuple[Tensor, list[Tensor]]:
        """Return `log_odds` at ``N x d`` inputs, and those of each of the `limits` by itself."""
        sides = [part.log_sides(X, known=known.get(part.belief)) for part in self.parts]
        pairs = (sides[k.part][k.edge][:: 1 if k.above else -1] for k in self.limits)
        return self._log_odds(sides), [(holds - fails).nan_to_num() for holds, fails in pairs]

    def log_assurance(self, X: Tensor) -> Tensor:
        """Return the log odds that a decision can rely on, at ``N x d`` inputs.

        Two parts about one output are not independent, so their chances are then joined by a bound.
        """
        outputs = [name for part in self.target.parts for name in part.outputs]
        if len({*outputs}) == len(outputs) or isinstance(self.readings[0], bool):
            return self.log_odds(X)
        sides = [part.log_sides(X) for part in self.parts]
        risk = rules.log_greatest_risk(self.readings[0], lambda s: sides[s.part][s.edge][s.above])
        bound = (-risk.clamp_max(0).expm1()).log() - risk
        return self._log_odds(sides).minimum(bound.clamp_min(0))

    def _log_odds(self, sides: Sequence[Sequence[tuple[Tensor, Tensor]]]) -> Tensor:
        cells = [*map(rules.log_cells, sides)]
        weighted = [(self.readings[0], 1.0)]
        if self.has_unknown:
            weights = 1 - self.wider, self.wider, TIE_BREAK
            weighted = [*zip((*self.readings, self.target.rule), weights, strict=True)]
        chances = [
            [each + math.log(weight) for each in rules.log_chances(rule, cells)]
            for rule, weight in weighted
        ]
        inside, outside = (reduce(torch.logaddexp, each) for each in zip(*chances, strict=True))
        return inside - outside

    def unknown(self, X: Tensor) -> Tensor:
        """Return the probability that each of ``N x d`` inputs is in an unknown region."""
        if not self.has_unknown:
            return torch.zeros_like(X[:, 0], dtype=torch.float64)
        cells = [rules.log_cells(part.log_sides(X)) for part in self.parts]
        narrower, wider = (rules.log_chances(rule, cells)[0].exp() for rule in self.readings)
        return wider - narrower

    def by_member(self, X: Tensor, of: int = 0) -> Tensor:
        """Return the ``P x N`` log odds at ``N x d`` inputs, given each member of one part."""
        log_odds = self._log_odds([part.log_sides(X, k == of) for k, part in enumerate(self.parts)])
        return log_odds.expand(len(self.parts[of].belief.weights), -1)

    def reweighed(self, weights: Sequence[Tensor]) -> Self:
        return replace(self, parts=tuple(map(Part.reweighed, self.parts, weights)))

    def log_stakes(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return two ``E x N`` log probabilities for each of the `edges` and each point.

        The first is that the point is misclassified by this edge. The second is that this edge
        decides membership, as no other part already rules the point in or out.
        """
        sides = [part.log_sides(X) for part in self.parts]
        cells = [*map(rules.log_cells, sides)]
        doubts = [torch.minimum(*sides[k][j]) for k, j in self.edges]

        def log_decisive(edge: tuple[int, int]) -> Tensor:
            decisive = (rules.decisive(rule, *edge) for rule in self.readings)
            chances = (rules.log_chances(rule, cells)[0] for rule in decisive)
            return reduce(torch.logaddexp, chances) - math.log(len(self.readings))

        return torch.stack(doubts), torch.stack([*map(log_decisive, self.edges)])

    def log_doubt(self, X: Tensor) -> Tensor:
        return torch.add(*self.log_stakes(X)).amax(0)

    def margin(self, X: Tensor, sign: int = 1, hope: float = 0.0) -> Tensor:
        """Return how deep ``N x d`` points are in the set, in latent units.

        With a ``sign`` of -1 it is their depth outside. ``hope`` standard deviations are added.
        Unlike log odds, it has a useful gradient far from the boundary.

        An unknown place counts for either sign.
        """
        found = [part.gaps(X) for part in self.parts]

        def of_side(side: rules.Side) -> Tensor:
            gaps, std = found[side.part]
            unit = self.parts[side.part].spread if len(found) > 1 else 1
            return ((1 if side.above else -1) * gaps[side.edge] + sign * hope * std) / unit

        return reduce(torch.maximum, (sign * rules.depth(rule, of_side) for rule in self.readings))

    def draw(self, X: Tensor, count: int, seed: int, shares_error: bool = False) -> Tensor:
        """Return which of ``M x d`` points are inside, in each of ``count`` joint draws.

        An unknown place is not.
        """
        gaps = [self.parts[0].draw(X, count, seed, shares_error)]
        for k, part in enumerate(self.parts[1:]):  # Draws come in the order of their members.
            generator = torch.Generator(X.device).manual_seed(child(seed, "order", k))
            order = torch.randperm(count, generator=generator, device=X.device)
            drawn = part.draw(X, count, child(seed, "draws", k), shares_error)
            gaps.append([each[order] for each in drawn])
        ties = [part.ties for part in self.target.parts] + [[True]] * len(self.regions)
        return rules.holds(self.readings[0], gaps, ties)
