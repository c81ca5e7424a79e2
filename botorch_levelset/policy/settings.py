"""A study's settings, checked and with their defaults filled in."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset._checks import as_count, as_probability, check_flag
from botorch_levelset.integration import Distributions
from botorch_levelset.policy.candidates import checked_candidates
from botorch_levelset.policy.registry import CRITERIA, MODELS, Factory
from botorch_levelset.policy.replicates import ASK, MAX_REPLICATES
from botorch_levelset.space import Space
from botorch_levelset.space.distribution import Weighted
from botorch_levelset.storage import codec
from botorch_levelset.targets import OUTPUT, Surface, Target, Threshold, target_of

MAX_START = 20_000

DEFAULTS: Mapping[str, Any] = {
    **dict.fromkeys(("bounds", "constraints", "threshold", "target", "distribution")),
    **dict.fromkeys(("candidates", "initial_runs", "gamma", "seed", "deterministic")),
    **{"above": True, "model": "auto", "criterion": "auto", "replicates": 1, "gradients": False},
}
"""The arguments of `Study` that are settings."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    space: Space
    target: Target
    constraints: list[Any] | None  # as given. The space lacks those that a file could not hold.
    model: str | Factory
    criterion: str | Factory
    distribution: Distributions | None
    candidates: Tensor | None
    replicates: int | ASK
    gradients: bool
    initial_runs: int
    gamma: float | None
    seed: int
    deterministic: bool | None

    @classmethod
    def of(cls, arguments: Mapping[str, Any], device: torch.device | str | None = None) -> Self:
        """Check the arguments of `Study`. ``bounds`` may be a finished `Space`."""
        given = {**DEFAULTS, **arguments}
        space, rules = given.pop("bounds"), given["constraints"]
        lacks_some = isinstance(rules, list) and codec.foreign_parts(rules)
        if not isinstance(space, Space):
            known = (
                [each for each in rules if not codec.foreign_parts(each)] if lacks_some else rules
            )
            space = Space.of(space, known, device)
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
        if given["gamma"] is not None:
            given["gamma"] = as_probability("gamma", given["gamma"])
        if given["distribution"] is not None and not codec.foreign_parts(given["distribution"]):
            Weighted(space, given["distribution"]).check()
        if given["replicates"] in (ASK, "ASK"):
            raise TypeError("ASK needs the accuracy that you want: pass replicates=ASK(target).")
        if not isinstance(given["replicates"], ASK):
            given["replicates"] = as_count("replicates", given["replicates"], most=MAX_REPLICATES)
        for name, known in (("model", MODELS), ("criterion", CRITERIA)):
            given[name] = next((key for key in known if known[key] is given[name]), given[name])

        table = given["candidates"] = checked_candidates(space, given["candidates"])
        given["initial_runs"] = _start_size(space, table, given["initial_runs"])
        given["seed"] = as_count("seed", given["seed"], 0, most=2**128)
        return cls(space=space, **given)

    @property
    def threshold(self) -> float | None:
        return self.target.threshold

    @property
    def lacking(self) -> list[str]:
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

    @cached_property
    def measure(self) -> Distributions | None:
        """What averages are taken over, unless that is simply the box."""
        if self.distribution is not None:
            return Weighted(self.space, self.distribution).measure
        return None if self.space.is_box else self.space.measure

    def arguments(self) -> dict[str, Any]:
        """Return arguments with which `Study` makes these settings again."""
        space, target, table = self.space, self.target, self.candidates
        lattice = checked_candidates(space, None)
        is_lattice = lattice is not None and table is not None and lattice.equal(table)
        is_plain = type(target) in (Surface, Threshold) and target.output == OUTPUT
        return {
            "bounds": space.bounds if space.is_plain else space.inputs,
            "threshold": target.threshold if is_plain else None,
            "above": target.above if is_plain else True,
            **{field.name: getattr(self, field.name) for field in fields(self)[2:]},
            "target": None if is_plain else target,
            "candidates": None if is_lattice else table,
        }


def _start_size(space: Space, table: Tensor | None, given: int | None) -> int:
    """By default, ten runs for each free input, and two for each value of a category."""
    if given is not None:
        count = as_count("initial_runs", given, most=MAX_START if table is None else None)
        return count if table is None else min(count, len(table), MAX_START)
    values = [each.count or 0 for each in space.parameters if not each.is_ordered]
    count = max(10 * (space.dim - len(space.fixed)), 2 * max(values, default=0))
    return count if table is None else min(count, max(len(table) // 2, 1))
