"""From an Ax experiment to the tensors of a study."""

import math
from collections.abc import Mapping, Sequence
from functools import partial, wraps
from typing import Any

import torch
from ax.adapter.base import GenResults
from ax.adapter.data_utils import ExperimentData
from ax.adapter.registry import (
    GENERATOR_KEY_TO_GENERATOR_SETUP,
    GeneratorRegistryBase,
    GeneratorSetup,
)
from ax.adapter.torch import TorchAdapter
from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.core.observation import ObservationFeatures
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UserInputError
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY
from torch import Tensor

from botorch_levelset.answer.answer import Answer
from botorch_levelset.answer.state import State
from botorch_levelset.ax.generator import LevelSetGenerator
from botorch_levelset.ax.space import space_of
from botorch_levelset.ax.trials import Trials, is_result
from botorch_levelset.policy.failures import Failures, Lacking
from botorch_levelset.storage.base import Memory
from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.utils.checks import as_device


class LevelSetAdapter(TorchAdapter):
    """Tells the generator what Ax's own adapter does not: scales, categories and failed trials."""

    generator: LevelSetGenerator
    outcomes: list[str]

    # Ax reads the signature, to know what to pass.
    @wraps(TorchAdapter.__init__)  # type: ignore[misc]
    def __init__(self, *, generator: LevelSetGenerator, **arguments: Any) -> None:
        self.generator = generator  # Ax filters the data before it sets this.
        arguments["torch_device"] = as_device(generator.options.device)
        super().__init__(generator=generator, **arguments)

    def _set_and_filter_training_data(
        self, experiment_data: ExperimentData, search_space: SearchSpace
    ) -> ExperimentData:
        """Keep only the results of completed trials."""
        done = [i for i, trial in self._experiment.trials.items() if trial.status.is_completed]
        results = experiment_data.observation_data.copy()
        options = self.generator.options
        studied = [
            self._experiment.get_metric(k).signature for k in options.metrics_of(self._experiment)
        ]
        for name in {name for _, name in results.columns}:
            values = results["mean", name]
            if name in studied:
                is_kept = values.map(partial(is_result, failure_values=options.failure_values))
            else:
                is_kept = values.map(math.isfinite)
            results.loc[~is_kept.astype(bool), [("mean", name), ("sem", name)]] = math.nan
        results = results[results.index.isin(done, "trial_index")].dropna(how="all")
        arms = experiment_data.arm_data
        arms = arms[arms.index.isin(results.index.unique("trial_index"), "trial_index")]
        return super()._set_and_filter_training_data(ExperimentData(arms, results), search_space)

    def _fit(self, search_space: SearchSpace, experiment_data: ExperimentData) -> None:
        self.generator.options = self.generator.options.for_space(self._search_space)
        metrics = self.generator.options.metrics_of(self._experiment)
        if metrics != (before := tuple(getattr(self.generator, "signatures", metrics))):
            raise UserInputError(
                f"The strategy was studying {before[0]!r}, but the objective is now "
                f"{metrics[0]!r}. Set a new generation_strategy, with a threshold for that."
            )
        # The space that is passed in has been stretched over any arms outside the bounds.
        space = space_of(self._search_space, self.device)
        # Ax lists the objectives by name, but files their data under their signatures.
        known = self._experiment.metrics
        self.outcomes = [known[name].signature if name in known else name for name in self.outcomes]
        signatures = {name: self._experiment.get_metric(name).signature for name in metrics}
        super()._fit(_unscaled(search_space), experiment_data, space=space, signatures=signatures)

    def _cross_validate(self, search_space: SearchSpace, *rest: Any, **options: Any) -> Any:
        return super()._cross_validate(_unscaled(search_space), *rest, **options)

    def _get_transformed_model_gen_args(self, search_space: SearchSpace, **rest: Any) -> Any:
        return super()._get_transformed_model_gen_args(_unscaled(search_space), **rest)

    def encode(self, arms: Sequence[Mapping[str, Any]]) -> Tensor:
        """Return the model's ``n x d`` inputs for parameters by name."""
        if not arms:
            return self.generator.settings.space.bounds[:0]
        return self.transform_observation_features([ObservationFeatures(dict(a)) for a in arms])

    def _without_results(self) -> tuple[Tensor, Lacking]:
        """Return the inputs of the failed trials, and of those that lack one of several metrics."""
        generator = self.generator
        arms = [
            Trials.of(self._experiment, name, generator.options.failure_values).failed
            for name in generator.signatures
        ]
        failed = [arm for arm in arms[0] if all(arm in each for each in arms)]
        by_name = dict(zip(generator.signatures, arms, strict=True))
        lacking = {
            output: self.encode([arm for arm in by_name.get(output, arms[0]) if arm not in failed])
            for output in generator.settings.target.outputs
        }
        return self.encode(failed), lacking

    def answer(self) -> Answer:
        """Return what the trials say, by the generator's last fit."""
        generator = self.generator
        failures = Failures(generator.settings, generator.results, *self._without_results())
        return Answer(State(Ledger(Memory()), failures), lambda: generator.surrogates)

    def _gen(
        self,
        n: int,
        search_space: SearchSpace,
        pending_observations: dict[str, list[ObservationFeatures]],
        fixed_features: ObservationFeatures | None,
        model_gen_options: Any = None,
        optimization_config: Any = None,
    ) -> GenResults:
        space = space_of(self._search_space, self.device)
        signatures = self.generator.signatures
        for name, value in ({} if fixed_features is None else fixed_features.parameters).items():
            if name in search_space.parameters and not search_space[name].validate(value):
                raise UserInputError(f"{name!r} is fixed at {value!r}, outside its range.")
        (metric, signature), *_ = signatures.items()
        trials = Trials.of(self._experiment, metric, self.generator.options.failure_values)
        failed, lacking = self._without_results()
        # The earlier arms of this very batch are not trials yet.
        named = pending_observations.get(metric) or pending_observations.get(signature, [])
        batch = [each for each in named if each.trial_index is None]
        rows = [[each.parameters[name] for name in self.parameters] for each in batch]
        running = self.encode(trials.unfinished)
        given = {
            "space": space,
            "pending": torch.cat([running, running.new_tensor(rows).view(-1, space.dim)]),
            "failed": failed,
            "lacking": lacking,
        }
        return super()._gen(n, search_space, {}, fixed_features, given, optimization_config)


def _unscaled(search_space: SearchSpace) -> SearchSpace:
    """Hide log scales and fidelities from Ax. Here the model and the planner see to them."""
    search_space = search_space.clone()
    for parameter in search_space.parameters.values():
        parameter._log_scale = parameter._logit_scale = parameter._is_fidelity = False
    return search_space


class LevelSetGenerators(GeneratorRegistryBase):
    LEVEL_SET = "LevelSet"


# No transform touches the metrics, so that a threshold keeps its units. The models do the scaling.
GENERATOR_KEY_TO_GENERATOR_SETUP["LevelSet"] = GeneratorSetup(
    LevelSetAdapter, LevelSetGenerator, transforms=[RemoveFixed, ChoiceToNumericChoice]
)
CORE_DECODER_REGISTRY["LevelSetGenerators"] = LevelSetGenerators
