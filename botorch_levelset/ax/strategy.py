"""The generation strategy: Sobol trials, and then chosen ones."""

import inspect
import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch
from ax.adapter.registry import Generators
from ax.core.experiment import Experiment
from ax.exceptions.core import UserInputError
from ax.generation_strategy.generation_strategy import GenerationNode, GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import TransitionCriterion
from ax.storage.json_store.encoders import transition_criterion_to_dict
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.ax.adapter import LevelSetGenerators
from botorch_levelset.ax.modular import REGISTERED
from botorch_levelset.ax.options import Options
from botorch_levelset.ax.space import space_of
from botorch_levelset.ax.trials import Trials
from botorch_levelset.level_set.failing import check_failures
from botorch_levelset.models.parts.belief_model import BeliefModel
from botorch_levelset.policy.planner import Planner
from botorch_levelset.space.fidelity import Fidelity, Sources
from botorch_levelset.storage import codec
from botorch_levelset.storage.failure_values import checked_failure_values
from botorch_levelset.utils.checks import as_count, as_device, as_number, check_flag
from botorch_levelset.views.uncontrolled import KINDS, variations_of


def generation_strategy(
    threshold: float | None = None,
    *,
    above: bool = True,
    metric: str | None = None,
    target: str | None = None,
    environment: Mapping[str, Any] | None = None,
    deviations: Mapping[str, Any] | None = None,
    tolerances: Mapping[str, Any] | None = None,
    minimize: str | None = None,
    maximize: str | None = None,
    fidelity: Mapping[str, Fidelity] | None = None,
    cost: str | None = None,
    model: str | type = "auto",
    criterion: str | type = "auto",
    model_options: Mapping[str, Any] | None = None,
    criterion_options: Mapping[str, Any] | None = None,
    deterministic: bool | None = None,
    failures: str = "unknown",
    failure_values: Sequence[float] | None = None,
    initial_trials: int | None = None,
    seed: int | None = None,
    device: torch.device | str = "cpu",
) -> GenerationStrategy:
    """Return a strategy for ``client.set_generation_strategy`` that chooses as a `Study` does.

    Args:
        threshold: The level to find, in the metric's own units, whether Ax minimises or maximises.
            For a metric of zeros and ones it is a success probability. Without it, the trials
            learn the whole surface.
        above: Whether the set is ``metric >= threshold`` or ``metric <= threshold``.
        metric: The metric to study, if there is not just one objective. It may be a tracking one.
        target: In place of those three, a condition on metrics: ``"wait <= 30 and cost <= 5000"``.
        environment: The law of each parameter that a trial can set and you cannot choose.
        deviations: The law of what is added to a chosen parameter. A trial has the result, so the
            designs are those that stay within the parameter's range.
        tolerances: Likewise of what it is multiplied by.
        minimize: A formula in parameters and metrics, for `best`. Ax's own objective plays no part.
        maximize: Likewise.
        fidelity: One parameter's name with its `Fidelity`. The default is one that Ax marks so.
        cost: That of a trial, as a formula in the parameters.
        model: ``"auto"``, or a model's name or class.
        criterion: ``"auto"``, or a criterion's name or class.
        model_options: Arguments of the model that JSON can hold. ``directions`` are by name.
        criterion_options: Likewise for the criterion.
        deterministic: Whether an arm always gives the same result. By default one is tried twice.
        failures: What a region counts as in which every trial fails: ``"outside"`` the set,
            ``"inside"`` it, or ``"unknown"``.
        failure_values: Values of the studied metrics that stand for a failed trial.
        initial_trials: How many results Sobol trials must give first; ten per input by default.
        seed: The same seed and the same results give the same trials.
        device: Where the models are fitted and the trials chosen. A saved client keeps it.

    Example:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> from botorch_levelset.ax import generation_strategy
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
        >>> client.configure_optimization("y")
        >>> client.set_generation_strategy(generation_strategy(threshold=0.25))
        >>> len(client.get_next_trials(max_trials=2))
        2
    """
    check_flag("above", above)
    check_failures(failures)
    if deterministic is not None:
        check_flag("deterministic", deterministic)
    if metric is not None and not isinstance(metric, str):
        raise TypeError(f"metric must be the name of one metric, but is {metric!r}.")
    if fidelity is not None and Sources.among(fidelity) is None:
        raise TypeError(
            f"fidelity must be a dict from a name to its Fidelity, but is {fidelity!r}."
        )
    given = zip(KINDS, (environment, deviations, tolerances), strict=True)
    variations = {kind: variations_of(kind, each) for kind, each in given if each}
    options = Options(
        uncontrolled=codec.dumps(variations) if variations else None,
        fidelity=codec.dumps(dict(fidelity)) if fidelity else None,
        cost=cost,
        minimize=minimize,
        maximize=maximize,
        threshold=None if threshold is None else as_number("threshold", threshold),
        above=bool(above),
        metric=metric,
        target=target,
        deterministic=None if deterministic is None else bool(deterministic),
        failures=failures,
        failure_values=checked_failure_values(failure_values),
        model=_name("model", model, BeliefModel, model_options),
        criterion=_name("criterion", criterion, Criterion, criterion_options),
        model_options=dict(model_options or {}),
        criterion_options=dict(criterion_options or {}),
        initial_trials=None
        if initial_trials is None
        else as_count("initial_trials", initial_trials),
        seed=secrets.randbits(31) if seed is None else as_count("seed", seed, 0),
        device=str(as_device(device)),
    )
    if options.model == "StochasticKrigingGP":
        raise UserInputError(
            "StochasticKrigingGP needs replicates, which Ax does not plan. Report each trial's "
            'standard error instead, or use model="HeteroskedasticGP".'
        )
    start = GenerationNode(
        "Sobol",
        [GeneratorSpec(Generators.SOBOL, {"seed": options.seed, "deduplicate": False})],
        transition_criteria=[LevelSetStartDone("LevelSet", asdict(options))],
    )
    return GenerationStrategy(
        name="Sobol+LevelSet", nodes=[start, GenerationNode("LevelSet", [spec_of(options)])]
    )


def spec_of(options: Options) -> GeneratorSpec:
    is_named = (
        options.metric is not None or options.target is not None or bool(options.formula_names)
    )
    arguments = {"options": asdict(options), "fit_tracking_metrics": is_named}
    return GeneratorSpec(LevelSetGenerators.LEVEL_SET, arguments)


def _name(what: str, choice: str | type, base: type, options: Mapping[str, Any] | None) -> str:
    """Check a model or a criterion with its options, and return the name that it is saved under."""
    if choice == "auto":
        if options:
            raise UserInputError(f'{what}_options need a named {what}, not "auto".')
        return "auto"
    known = {name: kind for name, kind in REGISTERED.items() if issubclass(kind, base)}
    name = next((name for name, kind in known.items() if choice in (name, kind)), None)
    if name is None:
        raise UserInputError(
            f'{what} must be "auto" or one of {", ".join(known)}, but is {choice!r}. Pass options '
            f"as {what}_options, and a class of your own to botorch_levelset.ax.register first."
        )
    try:
        inspect.signature(known[name]).bind_partial(**options or {})
        json.dumps(dict(options or {}))
    except TypeError as error:
        raise UserInputError(
            f"{what}_options must be arguments of {name} that JSON can hold: {error}."
        ) from None
    if "threshold" in (options or {}):
        raise UserInputError(
            f"Pass threshold to generation_strategy itself, not in {what}_options."
        )
    return name


class LevelSetStartDone(TransitionCriterion):
    """Ends the Sobol trials. Only here is the experiment known, so it also checks the options."""

    def __init__(self, transition_to: str, options: dict[str, Any]) -> None:
        super().__init__(transition_to=transition_to)
        self.options = options
        self._needed: dict[str, int] = {}  # by search space. Ax asks several times for each trial.

    def is_met(self, experiment: Experiment, curr_node: GenerationNode) -> bool:
        options = Options(**self.options).for_space(experiment.search_space)
        metrics = options.metrics_of(experiment)
        key = repr(experiment.search_space)
        if key not in self._needed:
            planner = Planner(options.settings(space_of(experiment.search_space)))
            planner.check_settings()
            self._needed[key] = planner.settings.initial_runs
        each_trials = (Trials.of(experiment, name, options.failure_values) for name in metrics)
        return all(len(trials.finished) >= self._needed[key] for trials in each_trials)


CORE_ENCODER_REGISTRY[LevelSetStartDone] = transition_criterion_to_dict
CORE_DECODER_REGISTRY["LevelSetStartDone"] = LevelSetStartDone
