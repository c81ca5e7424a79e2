"""A study's settings: checked, stored, and compared with those of a file."""

import json
import reprlib
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset._checks import as_count, as_number, as_probability, check_flag
from botorch_levelset.integration import Distributions, Mapped
from botorch_levelset.integration.distribution import InputDistribution
from botorch_levelset.policy.candidates import checked_candidates
from botorch_levelset.policy.registry import CRITERIA, MODELS, Factory
from botorch_levelset.policy.replicates import ASK
from botorch_levelset.space.space import Space
from botorch_levelset.storage import codec
from botorch_levelset.storage.sqlite import StorageError, Store

OPTIONAL = ("deterministic",)
"""A file leaves these settings out while they are None, so any reader of its format opens it."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `Study`, with their defaults filled in."""

    space: Space
    threshold: float | None
    above: bool
    model: str | Factory
    criterion: str | Factory
    distribution: Distributions | None
    candidates: Tensor | None
    replicates: int | ASK
    gradients: bool
    initial_runs: int
    gamma: float | None
    seed: int
    deterministic: bool | None = None

    @classmethod
    def checked(cls, space: Space, **given: Any) -> Self:
        for name in ("above", "gradients"):
            check_flag(name, given[name])
            given[name] = bool(given[name])
        if given.get("deterministic") is not None:
            check_flag("deterministic", given["deterministic"])
            given["deterministic"] = bool(given["deterministic"])
            if given["deterministic"] and given["replicates"] != 1:
                raise ValueError(
                    "With deterministic=True a repeat teaches nothing, but replicates is "
                    f"{given['replicates']!r}. Leave one of them out."
                )
        for name, check in (("threshold", as_number), ("gamma", as_probability)):
            given[name] = None if given[name] is None else check(name, given[name])
        if given["distribution"] is not None and not codec.foreign_parts(given["distribution"]):
            space.check_covers(given["distribution"])
        if given["replicates"] in (ASK, "ASK"):
            raise TypeError("ASK needs the accuracy that you want: pass replicates=ASK(target).")
        if not isinstance(given["replicates"], ASK):
            given["replicates"] = as_count("replicates", given["replicates"])
        for name, known in (("model", MODELS), ("criterion", CRITERIA)):
            given[name] = next((key for key in known if known[key] is given[name]), given[name])

        table = given["candidates"] = checked_candidates(space, given["candidates"])
        count = 10 * space.dim if table is None else min(10 * space.dim, max(len(table) // 2, 1))
        if given["initial_runs"] is not None:
            count = as_count("initial_runs", given["initial_runs"])
        given["initial_runs"] = count if table is None else min(count, len(table))
        given["seed"] = as_count("seed", given["seed"], 0)
        return cls(space=space, **given)

    @property
    def first_replicates(self) -> int:
        """The runs at each point that is chosen without a model."""
        rule = self.replicates
        return rule if isinstance(rule, int) else rule.initial_replicates

    def missing(self, runs: int) -> int:
        """Return how many points of the start are still to come after that many runs."""
        return max(self.initial_runs - runs // self.first_replicates, 0)

    @property
    def measure(self) -> Distributions | None:
        """What averages are taken over, unless that is simply the box."""
        space = self.space
        if self.distribution is None:
            return None if space.is_box else space.measure
        if not space.whole.any():
            return self.distribution
        measure = InputDistribution.of(self.distribution, space.bounds.double())
        return Mapped(measure, space.made_whole)

    def arguments(self) -> dict[str, Any]:
        """Return arguments with which `Study` makes these settings again."""
        space = self.space
        lattice = checked_candidates(space, None)
        is_lattice = (
            lattice is not None and self.candidates is not None and lattice.equal(self.candidates)
        )
        as_tensor = not (space.is_named or space.log.any() or space.integer.any())
        return {
            "bounds": space.bounds
            if as_tensor
            else dict(zip(space.names, space.ranges, strict=True)),
            "constraints": None if space.polytope is None else space.polytope.given,
            **{field.name: getattr(self, field.name) for field in fields(self)[1:]},
            "candidates": None if is_lattice else self.candidates,
        }

    def keep_in(self, store: Store) -> None:
        """Start a file with these settings, or check that it has them."""
        arguments, device = self.arguments(), self.space.bounds.device
        if store.is_blank:
            kept = {
                name: each
                for name, each in arguments.items()
                if name not in OPTIONAL or each is not None
            }
            store.create(codec.dumps(kept))
        stored = dict.fromkeys(OPTIONAL) | stored_arguments(store, device)
        for name, value in codec.loads(codec.dumps(arguments), device).items():
            if codec.dumps(value) != codec.dumps(stored[name]):
                raise ValueError(
                    f"The study in {str(store.path)!r} has {name} = {_short.repr(stored[name])}, "
                    f"not {_short.repr(value)}. Keep the stored value, or use a new path."
                )


_short = reprlib.Repr()
_short.maxother = _short.maxdict = 200


def stored_arguments(store: Store, device: torch.device | str) -> dict[str, Any]:
    text = store.settings
    try:
        return dict(codec.loads(text, device))
    except (json.JSONDecodeError, KeyError, TypeError, ValueError) as error:
        raise StorageError(f"The settings in {str(store.path)!r} are damaged.") from error
