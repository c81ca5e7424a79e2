"""The level set of an Ax client, in the user's names and units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from ax.api.client import Client
from ax.core.parameter import ChoiceParameter, ParameterType
from ax.exceptions.core import DataRequiredError, UserInputError
from torch import Tensor

from botorch_levelset.answer.answer import Answer
from botorch_levelset.ax.adapter import LevelSetAdapter, LevelSetGenerators
from botorch_levelset.ax.options import Options
from botorch_levelset.ax.space import OneHot
from botorch_levelset.ax.strategy import spec_of
from botorch_levelset.ax.trials import Trials
from botorch_levelset.level_set import LevelSet
from botorch_levelset.level_set.decision.best import Best
from botorch_levelset.level_set.failing import check_failures
from botorch_levelset.level_set.level_set import Naming
from botorch_levelset.space import Space, tables
from botorch_levelset.space.fidelity import shown, without_fidelity
from botorch_levelset.storage.failure_values import checked_failure_values
from botorch_levelset.utils.checks import as_number, as_probability
from botorch_levelset.views.spaces import check_are_chosen

KEPT = "failures", "failure_values", "uncontrolled", "fidelity", "cost"
"""The strategy's options that describe the simulator, whatever is asked."""


def level_set(
    client: Client,
    threshold: float | None = None,
    *,
    metric: str | None = None,
    above: bool | None = None,
    target: str | None = None,
    failures: str | None = None,
    failure_values: Sequence[float] | None = None,
    device: torch.device | str | None = None,
    **sampling: int,
) -> LevelSet:
    """Fit a model to the client's trials, and return the answer. The client does not change.

    The answer takes points as a dict of parameters, a list of such, or a data frame. Its volumes
    are shares of the feasible search space, on each parameter's own scale.

    Args:
        client: Any client with results, whichever strategy chose its trials.
        threshold: The level, in the metric's own units. The default is the strategy's.
        metric: Likewise the metric. Without one, it is the objective.
        above: Likewise whether the set is ``metric >= threshold``.
        target: In place of those three, a condition on any of the metrics.
        failures: What a region counts as in which every trial fails. The default is the strategy's.
        failure_values: Likewise the values that stand for a failed trial.
        device: Likewise where the model is fitted.
        sampling: ``num_points`` and ``seed``, for `LevelSet`.

    Example:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> from botorch_levelset.ax import level_set
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
        >>> client.configure_optimization("y")
        >>> for x in (0.0, 0.2, 0.4, 0.6, 0.8, 1.0):
        ...     _ = client.complete_trial(client.attach_trial({"x": x}), {"y": x**2})
        >>> level_set(client, threshold=0.25).contains([{"x": 0.3}, {"x": 0.7}]).tolist()
        [False, True]
    """
    if not isinstance(client, Client):
        raise TypeError(f"client must be an ax.api.client.Client, but is {client!r}.")
    experiment = client._experiment
    options = _options_of(client)
    device = options.device if device is None else str(device)
    changes: dict[str, Any] = {"threshold": threshold, "metric": metric, "above": above}
    changes = {key: new for key, new in (changes | {"target": target}).items() if new is not None}
    is_asked = options != Options()
    is_other = is_asked and metric and (metric,) != options.metrics_of(experiment)
    if is_other or (changes and target != options.target):
        # The strategy's threshold and model belong to another question.
        options = Options(**{name: getattr(options, name) for name in KEPT})
    if failures is not None:
        check_failures(failures)
        changes["failures"] = failures
    if failure_values is not None:
        changes["failure_values"] = checked_failure_values(failure_values)
    metrics = (options := replace(options, **changes, device=device)).metrics_of(experiment)
    if options.threshold is None and options.target is None:
        raise UserInputError(
            f"No threshold is known for {metrics[0]!r}. Call level_set(client, threshold=...)."
        )
    adapter = _fitted(client, options)
    space = adapter.generator.settings.designs
    columns = OneHot(without_fidelity(space))
    parameters = {name: experiment.search_space[name] for name in columns.space.names}
    read = partial(_read, adapter, parameters)
    naming = Naming(space, columns.names, metrics[0], read, write=partial(_written, space))
    return adapter.answer().level_set(naming, **sampling)


def best(client: Client, confidence: float = 0.95) -> Best:
    """Return the best design that surely meets the target, by the strategy's objective.

    It is as `Study.best` returns it. For another objective, use ``level_set(client).best``.

    Example:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> from botorch_levelset.ax import best, generation_strategy
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
        >>> client.configure_optimization("y")
        >>> client.set_generation_strategy(generation_strategy(target="y >= 0.25", minimize="x"))
        >>> for x in (0.0, 0.2, 0.4, 0.45, 0.55, 0.6, 0.8, 1.0):
        ...     _ = client.complete_trial(client.attach_trial({"x": x}), {"y": x**2})
        >>> round(best(client).inputs["x"], 1)
        0.5
    """
    found = answer_of(client).best(as_probability("confidence", confidence), None, None)
    found.warn_unless_sure("run more trials")
    return found


def answer_of(client: Client) -> Answer:
    """Return the answer to the question of the client's strategy."""
    return _fitted(client, _options_of(client)).answer()


def _fitted(client: Client, options: Options) -> LevelSetAdapter:
    for name in options.metrics_of(experiment := client._experiment):
        if (count := len(Trials.of(experiment, name, options.failure_values).finished)) < 2:
            raise DataRequiredError(
                f"A level set needs results, but {name!r} has {count}. Call get_next_trials and "
                "complete_trial first."
            )
    (spec := spec_of(options)).fit(experiment)
    return spec.fitted_adapter


def _options_of(client: Client) -> Options:
    strategy = client._maybe_generation_strategy
    for node in [] if strategy is None else strategy.nodes_by_name.values():
        for spec in node.generator_specs:
            if spec.generator_enum is LevelSetGenerators.LEVEL_SET:
                return Options(**spec.generator_kwargs["options"])
    return Options()


def _written(space: Space, X: Tensor) -> Tensor:
    return OneHot(without_fidelity(space)).spread(shown(space, X))


def _read(adapter: LevelSetAdapter, parameters: Mapping[str, Any], points: Any) -> Tensor:
    """Return the model's inputs for a dict of parameters, a list of such, or a data frame."""
    settings = adapter.generator.settings
    sources = settings.sources
    if isinstance(points, Tensor):
        space = without_fidelity(settings.designs)
        X = tables.queries(space, OneHot(space).gathered(points))
        return X if sources is None else sources.inserted(X)
    if not isinstance(points, Mapping | list | tuple) and (columns := tables.columns_of(points)):
        cells = {name: tables.cells_of(column) for name, column in columns.items()}
        rows = zip(*cells.values(), strict=True) if hasattr(points, "columns") else [cells.values()]
        points = [dict(zip(cells, row, strict=True)) for row in rows]
    arms = [points] if isinstance(points, Mapping) else points
    if not isinstance(arms, list | tuple) or not all(isinstance(arm, Mapping) for arm in arms):
        raise TypeError(
            f"Points must be a dict with the keys {list(parameters)}, a list of such dicts, or a "
            f"data frame, but got a {type(points).__name__}."
        )
    for name, parameter in parameters.items():
        for arm in arms:
            if name not in arm:
                raise UserInputError(f"Each point needs {list(parameters)}, but got {dict(arm)}.")
            if isinstance(parameter, ChoiceParameter) and arm[name] not in parameter.values:
                raise UserInputError(
                    f"{name!r} must be one of {parameter.values}, but is {arm[name]!r}."
                )
            if not isinstance(parameter, ChoiceParameter):
                as_number(repr(name), arm[name])
            if parameter.log_scale and arm[name] <= 0:
                raise UserInputError(f"{name!r} has a log scale, but is {arm[name]!r}.")
            if getattr(parameter, "logit_scale", False) and not 0 < arm[name] < 1:
                raise UserInputError(f"{name!r} has a logit scale, but is {arm[name]!r}.")
            if parameter.parameter_type is ParameterType.INT and arm[name] % 1:
                raise UserInputError(f"{name!r} must be a whole number, but is {arm[name]!r}.")
    check_are_chosen((name for arm in arms for name in arm), settings.environment or ())
    anywhere = settings.space.decoded(settings.space.bounds[0].tolist())
    rest = {
        k: v for k, v in zip(settings.space.names, anywhere, strict=True) if k not in parameters
    }
    X = adapter.encode([rest | {name: arm[name] for name in parameters} for arm in arms])
    if sources is not None:
        if wrong := {arm.get(sources.name, sources.given.answer) for arm in arms} - {
            sources.given.answer
        }:
            raise UserInputError(
                f"{sources.name!r} must be {sources.answered.rule}, not {wrong.pop()!r}."
            )
        X = sources.at(X)
    return X[:, [*map(settings.space.names.index, settings.designs.names)]]
