"""A study's settings, checked and with their defaults filled in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset.integration import Distributions
from botorch_levelset.integration.normal import Copula
from botorch_levelset.level_set.failing import check_failures
from botorch_levelset.policy.prices import CostRule
from botorch_levelset.policy.questions import spaces_and_target
from botorch_levelset.policy.registry import CRITERIA, MODELS, Factory
from botorch_levelset.policy.replicates import ASK, MAX_REPLICATES
from botorch_levelset.search.candidates import checked_candidates
from botorch_levelset.space import Space
from botorch_levelset.space.derived import check_are_outputs
from botorch_levelset.space.distribution import Weighted
from botorch_levelset.space.fidelity import Sources
from botorch_levelset.space.uncertain import completed, correlation_of, has_laws
from botorch_levelset.storage import codec
from botorch_levelset.storage.failure_values import checked_failure_values
from botorch_levelset.storage.results import Results
from botorch_levelset.targets import OUTPUT, Surface, Target, Threshold, target_of
from botorch_levelset.targets.question import Question
from botorch_levelset.utils.checks import as_count, as_probability, check_flag
from botorch_levelset.views.uncontrolled import KINDS, Variation

MAX_START = 20_000

DEFAULTS: Mapping[str, Any] = {
    **dict.fromkeys(
        ("bounds", "constraints", "threshold", "target", "distribution", "correlation")
    ),
    **dict.fromkeys(("candidates", "initial_runs", "gamma", "seed", "deterministic")),
    **{"above": True, "model": "auto", "criterion": "auto", "replicates": 1, "gradients": False},
    **dict.fromkeys(("environment", "deviations", "tolerances", "minimize", "maximize")),
    "cost": None,
    **{"failures": "unknown", "failure_values": None},
}
"""The arguments of `Study` that are settings."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    space: Space  # of runs
    designs: Space  # what the answer is about: the same, but for uncontrolled inputs or a fidelity
    target: Target
    asked: Target  # the target, before it is made a `Question` about designs
    unbounded: tuple[str, ...]  # the inputs whose bounds follow from the distribution
    sources: Sources | None  # the fidelity, which `designs` has at the answer's value only
    constraints: list[Any] | None  # as given. The space lacks those that a file could not hold.
    model: str | Factory
    criterion: str | Factory
    distribution: Any
    correlation: Mapping[str, Mapping[str, float]] | None
    candidates: Tensor | None
    replicates: int | ASK
    gradients: bool
    initial_runs: int
    gamma: float | None
    seed: int
    deterministic: bool | None
    failures: str
    failure_values: list[float] | None
    environment: Mapping[str, Variation] | None
    deviations: Mapping[str, Variation] | None
    tolerances: Mapping[str, Variation] | None
    minimize: str | None
    maximize: str | None
    cost: str | None

    @classmethod
    def of(cls, arguments: Mapping[str, Any], device: torch.device | str | None = None) -> Self:
        """Check the arguments of `Study`.

        ``bounds`` may be the finished `Space` of runs, with any ``sources`` as one more argument.
        """
        given = {**DEFAULTS, **arguments}
        space = given.pop("bounds")
        sources = given["sources"] = given.get("sources") or Sources.among(space)
        if sources is not None:
            space = _at_the_answer(space, sources, given)
        rules = given["constraints"]
        space, given["distribution"], given["unbounded"] = completed(space, given["distribution"])
        lacks_some = isinstance(rules, list) and codec.foreign_parts(rules)
        is_for_runs = isinstance(space, Space)
        if not is_for_runs:
            known = (
                [each for each in rules if not codec.foreign_parts(each)] if lacks_some else rules
            )
            space = Space.of(space, known, device)
        if sources is not None:  # Inputs that only the distribution names may come before it.
            sources = given["sources"] = replace(sources, column=space.names.index(sources.name))
        given["constraints"] = rules if lacks_some else space.given_constraints
        if len(space.fixed) == space.dim:
            raise ValueError(
                "Every input is fixed. At least one must have a lower bound below its upper bound."
            )
        given["target"] = target_of(given["target"], given.pop("threshold"), given.pop("above"))
        check_flag("gradients", given["gradients"])
        given["gradients"] = bool(given["gradients"])
        if given["deterministic"] is not None:
            check_flag("deterministic", given["deterministic"])
            given["deterministic"] = bool(given["deterministic"])
            if given["deterministic"] and given["replicates"] != 1:
                raise ValueError(
                    "With deterministic=True a repeat teaches nothing, but replicates is "
                    f"{given['replicates']!r}. Leave one of them out."
                )
        check_failures(given["failures"])
        given["failure_values"] = checked_failure_values(given["failure_values"])
        if given["gamma"] is not None:
            given["gamma"] = as_probability("gamma", given["gamma"])
        weighted = _checked_distribution(space, given)
        if given["replicates"] in (ASK, "ASK"):
            raise TypeError("ASK needs the accuracy that you want: pass replicates=ASK(target).")
        if not isinstance(given["replicates"], ASK):
            given["replicates"] = as_count("replicates", given["replicates"], most=MAX_REPLICATES)
        for name, known in (("model", MODELS), ("criterion", CRITERIA)):
            given[name] = next((key for key in known if known[key] is given[name]), given[name])
        given["seed"] = as_count("seed", given["seed"], 0, most=2**128)
        given["asked"] = given["target"]
        space, given["designs"], given["target"] = spaces_and_target(space, is_for_runs, given)
        check_are_outputs(given["asked"].outputs, space.names, "The target")
        free = space.dim - len(space.fixed)
        space = space if sources is None else sources.freed(space)
        rule = CostRule.of(given["cost"], space, sources)
        if given["asked"].is_joint or given["asked"].is_composite:
            _check_joint(space, given)

        table = given["candidates"] = checked_candidates(space, given["candidates"])
        is_surveyed = bool(weighted and weighted.copula and given["target"].is_set)
        is_short = is_surveyed and given["model"] == given["criterion"] == "auto"
        seeks_best = (given["minimize"], given["maximize"]) != (None, None)
        each, more = (1, 6) if is_short else (2, 3) if seeks_best else (10, 0)
        usual = each * free + more
        if sources is not None:
            usual = _with_cheap_runs(usual, free + 2, sources, rule)
        given["initial_runs"] = _start_size(space, table, given["initial_runs"], usual)
        vars(settings := cls(space=space, **given)).update(weighted=weighted, cost_rule=rule)
        return settings

    @property
    def threshold(self) -> float | None:
        return self.target.threshold

    def about(self, target: Target) -> Self:
        """Return the same settings for another question."""
        vars(other := replace(self, target=target))["weighted"] = self.weighted
        return other

    @cached_property
    def modelled(self) -> list[Self]:
        """The settings of each of the target's models."""
        return [self if each is self.target else self.about(each) for each in self.target.modelled]

    @property
    def question(self) -> Question | None:
        """The target, if it is about designs."""
        return self.target if isinstance(self.target, Question) else None

    @property
    def has_uncontrolled(self) -> bool:
        return any(getattr(self, kind) for kind in KINDS)

    @cached_property
    def cost_rule(self) -> CostRule:
        return CostRule.of(self.cost, self.space, self.sources)

    @property
    def dear_runs(self) -> int:
        """How many of the start's points have the fidelity that the answer is about."""
        free = self.space.dim - len(self.designs.fixed)
        return min(free + 2, math.ceil(self.initial_runs / 2))

    def at_the_answer(self, X: Tensor) -> Tensor:
        """Return those of some runs that can test the answer: with a fidelity, not the cheap."""
        return X if self.sources is None else X[self.sources.is_answer(X)]

    @cached_property
    def listed_designs(self) -> Tensor | None:
        """The only designs, if the user has listed them or they are few."""
        is_same = self.designs is self.space
        return self.candidates if is_same else checked_candidates(self.designs, None)

    @property
    def unstored(self) -> list[str]:
        """The settings that were the user's own code, which a file cannot give back."""
        names = "model", "criterion", "distribution", "constraints", "target"
        return [name for name in names if codec.foreign_parts(getattr(self, name))]

    @property
    def first_replicates(self) -> int:
        """The runs at each point that is chosen without a model."""
        rule = self.replicates
        return rule if isinstance(rule, int) else rule.initial_replicates

    def missing(self, runs: int) -> int:
        """Return how many points of the start are still to come after that many runs."""
        return max(self.initial_runs - runs // self.first_replicates, 0)

    def points_for(self, runs: int) -> int:
        """Return how many points to plan for that many runs. `ASK` cannot say in advance."""
        return math.ceil(runs / self.replicates) if isinstance(self.replicates, int) else 1

    def has_model_for(self, results: Results) -> bool:
        """Whether each part of the target has enough distinct inputs for a fit."""
        least = min(self.space.dim - len(self.space.fixed) + 2, self.initial_runs)
        return all(len(own.sites) >= least for own in results.by_model(self.target))

    @property
    def explores_gaps(self) -> bool:
        """Whether some runs go to gaps even though the model sees a contour.

        Not so with a named criterion, nor for a probability, which has probes instead.
        """
        return self.criterion == "auto" and self.target.is_set and self.copula is None

    @cached_property
    def weighted(self) -> Weighted | None:
        given = self.distribution
        if given is None or codec.foreign_parts(given):
            return None
        return Weighted(self.designs, given, self.correlation)

    @property
    def copula(self) -> Copula | None:
        """The map from standard normal space, in a study of a probability that has one."""
        return self.weighted.copula if self.weighted and self.target.is_set else None

    @cached_property
    def measure(self) -> Distributions | None:
        """What averages are taken over, unless that is simply the box."""
        if self.weighted is not None:
            return self.weighted.measure
        return None if self.designs.is_box else self.designs.measure

    def arguments(self) -> dict[str, Any]:
        """Return arguments with which `Study` makes these settings again."""
        space = self.designs
        target = self.asked
        table = self.candidates
        lattice = checked_candidates(self.space, None)
        is_lattice = lattice is not None and table is not None and lattice.equal(table)
        is_plain = type(target) in (Surface, Threshold) and target.output == OUTPUT
        is_plain = is_plain and target.ties == target.starts
        inputs = space.inputs | dict.fromkeys(self.unbounded)
        inputs |= {} if self.sources is None else {self.sources.name: self.sources.given}
        return {
            "bounds": space.bounds if space.is_plain and not self.unbounded else inputs,
            "threshold": target.threshold if is_plain else None,
            "above": target.above if is_plain else True,
            **{field.name: getattr(self, field.name) for field in fields(self)[6:]},
            "target": None if is_plain else target,
            "candidates": None if is_lattice else table,
        }


def _check_joint(space: Space, given: Mapping[str, Any]) -> None:
    target = given["asked"]
    if inputs := [name for name in target.outputs if name in space.names and name != OUTPUT]:
        raise ValueError(
            f"A target is about outputs, but {inputs[0]!r} is an input. Limit it by its bounds or "
            "by constraints."
        )
    has_quantile = not all(part.is_about_the_mean for part in target.parts)
    if has_quantile and given["deterministic"] and not any(given[kind] for kind in KINDS):
        raise ValueError(
            "With deterministic=True every quantile is the output itself, so compare that: the "
            f"target is {target.text!r}."
        )
    if target.is_composite and (given["gradients"] or not isinstance(given["replicates"], int)):
        raise ValueError(
            f"Gradients and ASK are for the mean of one output, but the target is {target!r}. "
            "Leave them out. A fixed number of replicates will do."
        )


def _checked_distribution(space: Space, given: dict[str, Any]) -> Weighted | None:
    """Check it, and put the correlation into its standard form."""
    distribution = given["distribution"]
    correlation = given["correlation"]
    if distribution is None and correlation is not None:
        raise ValueError("correlation needs a distribution with one law for each input.")
    if distribution is None or codec.foreign_parts(distribution):
        return None
    if correlation is not None:
        ordered = [name for name, each in space.inputs.items() if each.is_ordered]
        names = list(distribution) if has_laws(distribution) else ordered
        given["correlation"] = correlation_of(correlation, names)
    (weighted := Weighted(space, distribution, given["correlation"])).check()
    return weighted


def _at_the_answer(bounds: Any, sources: Sources, given: Mapping[str, Any]) -> Any:
    """Return the bounds with the fidelity held, once the other settings are known to go with it."""
    if given["criterion"] not in ("auto", "SUR", "ICU", "IMSE"):
        raise ValueError(
            'With a Fidelity, criterion must be "auto", "SUR", "ICU" or "IMSE", which know what a '
            f"cheap run says about a dear one, but is {given['criterion']!r}."
        )
    used = [name for name in ("candidates", "gamma") if given[name] is not None]
    used += ["gradients"] * bool(given["gradients"]) + ["ASK"] * isinstance(
        given["replicates"], ASK
    )
    used += [kind for kind in KINDS if sources.name in (given[kind] or ())]
    if used:
        raise ValueError(f"{used[0]} does not go with the Fidelity {sources.name!r}. Leave it out.")
    held = {sources.name: sources.answered}
    if isinstance(bounds, Space):
        return Space.of(bounds.inputs | held, bounds.given_constraints, bounds.bounds.device)
    return {**bounds, **held}


def _with_cheap_runs(usual: int, dear: int, sources: Sources, rule: CostRule) -> int:
    """Return the start's size. Its cheap runs are to cost at most half as much as its dear ones."""
    X = rule.space.spread(16, seed=0)[:16]
    others = sources.others(X)
    cheap = sum(rule.stated(sources.at(X, code)).mean() for code in others)
    count = dear / 2 * float(rule.stated(sources.at(X)).mean() / cheap)
    return dear + len(others) * max(min(int(count), max(usual, 2 * dear)), dear)


def _start_size(space: Space, table: Tensor | None, given: int | None, usual: int) -> int:
    """Return the size of the first design: at least two points for each value of a category."""
    if given is not None:
        count = as_count("initial_runs", given, most=MAX_START if table is None else None)
        return count if table is None else min(count, len(table), MAX_START)
    values = [each.count or 0 for each in space.parameters if not each.is_ordered]
    count = max(usual, 2 * max(values, default=0))
    return count if table is None else min(count, max(len(table) // 2, 1))
