"""Models and criteria as users name them, and what each declares that it takes and needs."""

import inspect
import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import torch
from botorch.utils.types import DEFAULT
from torch.nn import Module

from botorch_levelset import acquisition, models
from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.models.parts.belief_model import BeliefModel
from botorch_levelset.policy.replicates import ASK
from botorch_levelset.space import Space
from botorch_levelset.storage import codec
from botorch_levelset.targets import Target
from botorch_levelset.utils.tensors import seeded
from botorch_levelset.utils.traits import Trait

logger = logging.getLogger(__name__)

Factory = Callable[..., Any]

MODEL_OFFERS = ("input_transform", "threshold", "train_grad")


def _exported(package: ModuleType, base: type) -> dict[str, type]:
    members = {name: getattr(package, name) for name in package.__all__}
    return {k: v for k, v in members.items() if inspect.isclass(v) and issubclass(v, base)}


MODELS, CRITERIA = _exported(models, BeliefModel), _exported(acquisition, Criterion)
codec.CLASSES.update(MODELS | CRITERIA)
codec.RECORDS.update(ASK=ASK)


@dataclass(frozen=True)
class Spec:
    """A class or function that builds a model or a criterion, perhaps with options bound to it.

    It declares what it takes and needs by the names of its arguments, and the rest by `Trait`.
    """

    factory: Factory

    @property
    def kind(self) -> Any:
        """The class or function, without its options."""
        return getattr(self.factory, "func", self.factory)

    @property
    def options(self) -> dict[str, Any]:
        return self.factory.keywords if isinstance(self.factory, partial) else {}

    @property
    def name(self) -> str:
        return getattr(self.kind, "__name__", type(self.kind).__name__)

    @cached_property
    def arguments(self) -> Mapping[str, inspect.Parameter]:
        return dict(inspect.signature(self.factory).parameters)

    def takes(self, name: str) -> bool:
        return name in self.arguments

    def needs(self, name: str) -> bool:
        wanted = self.arguments.get(name)
        named = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
        return wanted is not None and wanted.default is wanted.empty and wanted.kind in named

    def leaves_open(self, name: str) -> bool:
        """Whether it takes that argument, and has no value of its own for it."""
        wanted = self.arguments.get(name)
        return wanted is not None and any(
            wanted.default is x for x in (wanted.empty, None, DEFAULT)
        )

    def has(self, trait: Trait) -> bool:
        for owner in getattr(self.kind, "__mro__", ()):
            if "traits" in vars(owner) or "__init__" in vars(owner):
                traits = vars(owner).get("traits")
                return isinstance(traits, Trait) and trait in traits
        return False

    @property
    def is_ours(self) -> bool:
        """Whether its arguments are those of one of this package's models, and mean the same."""
        constructors = [inspect.getattr_static(each, "__init__") for each in MODELS.values()]
        return inspect.getattr_static(self.kind, "__init__", None) in constructors

    def repeatably(self, seed: int, device: torch.device) -> AbstractContextManager[None]:
        """Seed the global generators for the user's own code, which may draw from them.

        This package's does not need that, and a simulator in another thread would feel it.
        """
        is_ours = str(getattr(self.kind, "__module__", "")).startswith("botorch_levelset.")
        return nullcontext() if is_ours else seeded(seed, device)

    def build(self, *arguments: Any, **offers: Any) -> Any:
        """Call it with those offers that it names, has not bound already, and are not None."""
        bound = self.options
        # Each model gets its own kernel and likelihood, or one fit would change the others.
        modules = {name: deepcopy(each) for name, each in bound.items() if isinstance(each, Module)}
        names = self.arguments.keys() - bound.keys()
        if "num_points" in bound or "bounds" in bound:
            offers.update(integration_points=None, space=None)
        has_points = "integration_points" in names and offers.get("integration_points") is not None
        if has_points or "integration_points" in bound:
            offers.update(bounds=None, distribution=None)
        if not has_points or "integration_points" in bound:
            offers.update(weights=None)
        taken = {name: each for name, each in offers.items() if name in names and each is not None}
        return self.factory(*arguments, **modules, **taken)


def _spec(kind: str, choice: str | Factory, known: Mapping[str, Factory]) -> Spec:
    if isinstance(choice, str) and choice in known:
        return Spec(known[choice])
    if not callable(choice) or isinstance(choice, Module):
        found = repr(choice) if isinstance(choice, str) else f"a {type(choice).__name__} object"
        raise ValueError(
            f'{kind} must be "auto", one of {", ".join(known)}, or a class or function that '
            f"builds one, but is {found}."
        )
    return Spec(choice)


def model_spec(choice: str | Factory, replicates: int | ASK, gradients: bool) -> Spec:
    if choice == "auto":
        is_printed = not isinstance(replicates, int) and replicates.rule == "printed"
        choice = "StochasticKrigingGP" if gradients or is_printed else "AutoGP"
    model = _spec("model", choice, MODELS)
    if gradients and not model.takes("train_grad"):
        raise ValueError(
            "With gradients=True the model must take train_grad, which "
            f'{model.name} does not. Use model="StochasticKrigingGP".'
        )
    if replicates == 1 and model.has(Trait.NEEDS_REPLICATES):
        raise ValueError(
            "Stochastic kriging, with or without gradients, measures the noise from replicates. "
            'Pass replicates=2 or more. Without gradients, model="HeteroskedasticGP" needs none.'
        )
    for name in list(model.arguments)[2:]:
        if model.needs(name) and name not in MODEL_OFFERS:
            raise ValueError(
                f"{model.name} needs {name}. Pass model=partial({model.name}, {name}=...)."
            )
    return model


def criterion_spec(choice: str | Factory, target: Target, model: Spec, space: Space) -> Spec:
    """The default is the target's own: `SUR` for a set, and `IMSE` for a whole surface."""
    if choice == "auto":
        has_particles = model.has(Trait.SAMPLES_HYPERPARAMETERS)
        choice = "EEIMSPE" if has_particles and target.criterion == "IMSE" else target.criterion
    criterion = _spec("criterion", choice, CRITERIA)
    if not target.is_set and criterion.needs("threshold"):
        raise ValueError(
            f"The criterion {criterion.name} looks for a level set, but there is "
            'no threshold. Give one, or use criterion="IMSE".'
        )
    if criterion.has(Trait.BOX_ONLY) and not space.is_box:
        logger.warning("%s needs a plain box, so IMSE takes its place.", criterion.name)
        return Spec(CRITERIA["IMSE"])
    return criterion
