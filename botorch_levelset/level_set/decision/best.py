"""The best design that is surely in the set."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from scipy.special import ndtri
from torch import Tensor

from botorch_levelset.level_set.decision.contenders import Contenders, DesignProblem, Thoroughness
from botorch_levelset.level_set.volume import Index, UnresolvedWarning
from botorch_levelset.space.fidelity import shown, without_fidelity
from botorch_levelset.targets import rules
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.views.belief import FINE, ROUGH, USUAL

THOROUGH = Thoroughness(spread=1024, starts=3, rounds=3, neighbours=64, evaluations=40)
BATCH = 8
"""Contenders get a closer look so many at a time, from the cheapest."""
HALVINGS = 6


@dataclass(frozen=True)
class Best:
    """A design, and how sure it is. Print it for a few sentences.

    Attributes:
        inputs: The value of each input that is chosen, by name.
        value: The objective there: a float with the ``lower`` and ``upper`` ends of its interval.
        probability: That of its being in the set.
        binding: The limits that hold it back. If it is not sure, those that it may miss.
        is_sure: Whether it has the confidence that was asked for. If no design has, this one comes
            nearest.

    Example:
        >>> from botorch_levelset import Study
        >>> study = Study({"width": (1, 9)}, target="y >= 4", minimize="width", seed=0)
        >>> best = study.run(lambda x: x**2, budget=10).best()
        >>> round(best.inputs["width"], 1), best.binding
        (2.0, ['y >= 4'])
    """

    inputs: dict[str, Any]
    value: Index
    probability: float
    binding: list[str]
    is_sure: bool
    confidence: float
    objective: str

    def warn_unless_sure(self, step: str) -> None:
        if not self.is_sure:
            warnings.warn(f"{self} To settle it, {step}.", UnresolvedWarning, stacklevel=3)

    def as_plain(self) -> dict[str, Any]:
        """Return it for JSON."""
        value = {
            "estimate": float(self.value),
            "lower": self.value.lower,
            "upper": self.value.upper,
        }
        return vars(self) | {"value": value}

    def __str__(self) -> str:
        inputs = ", ".join(f"{name} = {_shown(each)}" for name, each in self.inputs.items())
        value = f"{self.value:.6g}"
        if self.value.lower < self.value.upper:
            interval = f"{self.value.lower:.6g} to {self.value.upper:.6g}"
            value += f" ({100 * self.confidence:g}% interval: {interval})"
        is_an_input = self.objective in self.inputs
        design = inputs if is_an_input else f"{inputs}, with {self.objective} = {value}"
        chance = f"{math.floor(1000 * self.probability) / 10:g}%"
        limits = " and ".join(self.binding)
        if not self.is_sure:
            return (
                f"No design is {100 * self.confidence:g}% sure to meet the target. The nearest is "
                f"{design}. Its probability is {chance}."
            ) + f" It may miss {limits}." * bool(limits)
        return (
            f"The best design is {design}."
            + f" It meets the target with a probability of {chance}." * (self.probability < 1)
            + f" It is held back by {limits}." * bool(limits)
        )


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


@outside_inference_mode
@torch.no_grad()
def best_design(problem: DesignProblem, known: Tensor, confidence: float) -> Best:
    """Search roughly, again more closely from what that finds, and judge the result finely."""
    least = math.log(confidence / (1 - confidence))
    z = float(ndtri(confidence))
    cautions = z + 0.3, z + 1.5, z + 4, z - 1
    found = every = problem.with_effort(ROUGH).contenders(THOROUGH, cautions, least, known)
    fine = problem.with_effort(FINE)
    if problem.has_views:
        closer = problem.with_effort(USUAL)
        # A rough look is in doubt where a closer one need not be, so its even odds may yet do.
        leaders = torch.cat([found.ranked(each).X[:24] for each in (least, 0.0, -least)])
        found = closer.judged(leaders)
        found += closer.polished(found.ranked(least).X[0], cautions, THOROUGH)
    design = _verified(fine, found, least)
    x = design.X[0]
    is_sure = bool(design.log_odds >= least)
    named = without_fidelity(space := problem.space)
    return Best(
        inputs=dict(zip(named.names, named.decoded(shown(space, x).tolist()), strict=True)),
        value=fine.costs.value(x, confidence, problem.seed),
        probability=float(design.log_odds.sigmoid()),
        binding=_binding(fine, design, every, least),
        is_sure=is_sure,
        confidence=confidence,
        objective=problem.costs.objective.text,
    )


def _verified(problem: DesignProblem, found: Contenders, least: float) -> Contenders:
    """Return the cheapest contender that a fine look finds sure, moved up to the edge of that."""
    ranked = found.ranked(min(least - 1.5, least / 2))
    seen = problem.judged(ranked.X[:BATCH])
    for X in ranked.X[BATCH : 8 * BATCH].split(BATCH):
        if not len(X) or seen.log_odds.max() >= least:
            break
        seen += problem.judged(X)
    if seen.log_odds.max() < least:
        seen += problem.judged(found.ranked(least).X[:BATCH])
    best = seen.ranked(least)[:1]
    space = problem.space
    is_rival = (found.costs < best.costs) & (found.X == best.X)[:, space.discrete].all(-1)
    if best.log_odds < least or problem.candidates is not None or not is_rival.any():
        return best
    rivals = found.X[is_rival]
    rival = rivals[space.distances(best.X, rivals)[0].argmin(0, keepdim=True)]
    for _ in range(HALVINGS):
        middle = space.nearest(best.X.lerp(rival, 0.5)).double()
        judged = problem.judged(middle)
        if len(judged.X) and judged.log_odds >= least and judged.costs < best.costs:
            best = judged
        else:
            rival = middle
    return best


def _binding(
    problem: DesignProblem, design: Contenders, found: Contenders, least: float
) -> list[str]:
    """Name the limits in doubt at the design or, if it is sure, at slightly better ones."""
    space = problem.space
    X = design.X
    if design.log_odds >= least:
        X = torch.cat([X, problem.downhill(X[0])])
        is_cheaper = (found.costs < design.costs) & (X[0] != found.X)[:, space.discrete].any(-1)
        if space.discrete.all() and len(cheaper := found.X[is_cheaper]):
            distances = space.distances(X[:1], cheaper)[0]
            X = torch.cat([X, cheaper[distances <= 1.01 * distances.min()][:BATCH]])
    named = []
    if (excursion := problem.excursion) is not None:
        sides = [part.log_sides(X) for part in excursion.parts]
        for row in range(len(X)):
            for side in _in_doubt(excursion.readings[0], sides, row, abs(least) + 3):
                named.append(excursion.limits[side])
    named += [each.text for each in space.constraints if each.margin(X).min() < 0]
    return list(dict.fromkeys(named))


def _in_doubt(
    rule: rules.Rule, log_sides: Sequence[Any], row: int, enough: float
) -> list[rules.Side]:
    """Return the sides whose log odds are not ``enough``. Of alternatives, the surest counts."""

    def log_odds(side: rules.Side) -> Tensor:
        both = log_sides[side.part][side.edge]
        return both[not side.above][row] - both[side.above][row]

    if isinstance(rule, bool) or rules.depth(rule, log_odds) >= enough:
        return []
    if isinstance(rule, rules.Side):
        return [rule]
    surest = max(rule.rules, key=lambda each: float(rules.depth(each, log_odds)))
    deciding = rule.rules if rule.needs_all else [surest]
    return [side for each in deciding for side in _in_doubt(each, log_sides, row, enough)]
