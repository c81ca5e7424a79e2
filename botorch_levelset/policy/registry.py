"""Models and criteria as a study's user names them."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from functools import partial
from types import ModuleType
from typing import Any

import torch
from botorch.utils.types import DEFAULT
from torch.nn import Module

from botorch_levelset import acquisition, models
from botorch_levelset._tensors import seeded
from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.models.base import SiteGP
from botorch_levelset.policy.replicates import ASK
from botorch_levelset.storage import codec

Factory = Callable[..., Any]

MODEL_OFFERS = ("input_transform", "threshold", "train_grad")


def _exported(package: ModuleType, base: type) -> dict[str, type]:
    members = {name: getattr(package, name) for name in package.__all__}
    return {k: v for k, v in members.items() if inspect.isclass(v) and issubclass(v, base)}


MODELS, CRITERIA = _exported(models, SiteGP), _exported(acquisition, Criterion)
codec.CLASSES.update(MODELS | CRITERIA)
codec.RECORDS.update(ASK=ASK)


def _factory(kind: str, choice: str | Factory, known: Mapping[str, Factory]) -> Factory:
    if isinstance(choice, str) and choice in known:
        return known[choice]
    if not callable(choice) or isinstance(choice, Module):
        found = repr(choice) if isinstance(choice, str) else f"a {type(choice).__name__} object"
        raise ValueError(
            f'{kind} must be "auto", one of {", ".join(known)}, or a class or function that '
            f"builds one, but is {found}."
        )
    return choice


def without_options(factory: Any) -> Any:
    """Return the class or function, without any options that are bound to it."""
    return getattr(factory, "func", factory)


def name_of(factory: Factory) -> str:
    factory = without_options(factory)
    return getattr(factory, "__name__", type(factory).__name__)


def repeatably(factory: Factory, seed: int, device: torch.device) -> AbstractContextManager[None]:
    """Seed the global generators for the user's own code, which may draw from them.

    This package's does not need that, and a simulator in another thread would feel it.
    """
    module = getattr(without_options(factory), "__module__", "")
    return nullcontext() if module.startswith("botorch_levelset.") else seeded(seed, device)


def takes(factory: Factory, name: str) -> bool:
    return name in inspect.signature(factory).parameters


def needs(factory: Factory, name: str) -> bool:
    wanted = inspect.signature(factory).parameters.get(name)
    return wanted is not None and wanted.default is wanted.empty


def is_open(factory: Factory, name: str) -> bool:
    """Whether the factory takes that argument, and has no value of its own for it."""
    wanted = inspect.signature(factory).parameters.get(name)
    return wanted is not None and any(wanted.default is x for x in (wanted.empty, None, DEFAULT))


def is_ours(factory: Factory) -> bool:
    """Whether the arguments are those of one of this package's models, and mean what they do."""
    constructors = [inspect.getattr_static(each, "__init__") for each in MODELS.values()]
    return inspect.getattr_static(without_options(factory), "__init__", None) in constructors


def model_factory(choice: str | Factory, replicates: int | ASK, gradients: bool) -> Factory:
    if choice == "auto":
        is_printed = isinstance(replicates, ASK) and replicates.rule == "printed"
        choice = "StochasticKrigingGP" if gradients or is_printed else "AutoGP"
    factory = _factory("model", choice, MODELS)
    if gradients and not takes(factory, "train_grad"):
        raise ValueError(
            "With gradients=True the model must take train_grad, which "
            f'{name_of(factory)} does not. Use model="StochasticKrigingGP".'
        )
    if replicates == 1 and without_options(factory) is models.StochasticKrigingGP:
        raise ValueError(
            "Stochastic kriging, with or without gradients, measures the noise from replicates. "
            'Pass replicates=2 or more. Without gradients, model="HeteroskedasticGP" needs none.'
        )
    for wanted in list(inspect.signature(factory).parameters.values())[2:]:
        named = wanted.kind in (wanted.POSITIONAL_OR_KEYWORD, wanted.KEYWORD_ONLY)
        if named and wanted.default is wanted.empty and wanted.name not in MODEL_OFFERS:
            name = name_of(factory)
            raise ValueError(
                f"{name} needs {wanted.name}. Pass model=partial({name}, {wanted.name}=...)."
            )
    return factory


def criterion_factory(choice: str | Factory, threshold: float | None, model: Factory) -> Factory:
    if choice == "auto":
        has_particles = without_options(model) is models.FullyBayesianGP
        choice = "SUR" if threshold is not None else "EEIMSPE" if has_particles else "IMSE"
    factory = _factory("criterion", choice, CRITERIA)
    if threshold is None and needs(factory, "threshold"):
        raise ValueError(
            f"The criterion {name_of(factory)} looks for a level set, but there is "
            'no threshold. Give one, or use criterion="IMSE".'
        )
    return factory


def build(factory: Factory, *arguments: Any, **offers: Any) -> Any:
    """Call a factory with those offers that it names, has not bound already, and are not None."""
    bound = factory.keywords if isinstance(factory, partial) else {}
    # Each model gets its own kernel and likelihood, or one fit would change the others.
    modules = {name: deepcopy(value) for name, value in bound.items() if isinstance(value, Module)}
    names = inspect.signature(factory).parameters.keys() - bound.keys()
    if "num_points" in bound or "bounds" in bound:
        offers.update(integration_points=None)
    has_points = "integration_points" in names and offers.get("integration_points") is not None
    if has_points or "integration_points" in bound:
        offers.update(bounds=None, distribution=None)
    return factory(
        *arguments, **modules, **{k: v for k, v in offers.items() if k in names and v is not None}
    )
