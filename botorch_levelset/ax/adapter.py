"""From an Ax experiment to the tensors of a study."""

import math
from collections.abc import Mapping, Sequence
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
from ax.adapter.transforms.one_hot import OneHot
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.core.observation import ObservationFeatures
from ax.core.search_space import SearchSpace
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY
from torch import Tensor

from botorch_levelset.ax.generator import LevelSetGenerator
from botorch_levelset.ax.space import ChoiceSpace


class LevelSetAdapter(TorchAdapter):
    """Tells the generator what Ax's own adapter does not: scales, categories and failed trials."""

    generator: LevelSetGenerator

    def _fit(self, search_space: SearchSpace, experiment_data: ExperimentData) -> None:
        # The space that is passed in has been stretched over any arms outside the bounds.
        space = ChoiceSpace.of_ax(self._search_space)
        metric = self.generator.options.metric_of(self._experiment)
        super()._fit(_unscaled(search_space), experiment_data, space=space, metric=metric)

    def encode(self, arms: Sequence[Mapping[str, Any]]) -> Tensor:
        """Return the model's ``n x d`` inputs for parameters by name."""
        if not arms:
            return self.generator.settings.space.bounds[:0]
        return self.transform_observation_features([ObservationFeatures(dict(a)) for a in arms])

    def _gen(
        self,
        n: int,
        search_space: SearchSpace,
        pending_observations: dict[str, list[ObservationFeatures]],
        fixed_features: ObservationFeatures | None,
        model_gen_options: Any = None,
        optimization_config: Any = None,
    ) -> GenResults:
        pending = [
            [each.parameters[name] for name in self.parameters]
            for each in pending_observations.get(self.generator.metric, [])
        ]
        given = {
            "space": (space := ChoiceSpace.of_ax(self._search_space)),
            "pending": torch.tensor(pending, dtype=torch.float64, device="cpu").view(-1, space.dim),
            "failed": self.encode(self._failed_arms()),
        }
        return super()._gen(
            n, _unscaled(search_space), {}, fixed_features, given, optimization_config
        )

    def _failed_arms(self) -> list[dict[str, Any]]:
        """Return the arms of failed trials, and of those whose result is NaN or infinite."""
        experiment = self._experiment
        rows = experiment.lookup_data().df
        rows = rows[rows["metric_name"] == self.generator.metric]
        table = zip(rows["trial_index"], rows["arm_name"], rows["mean"], strict=True)
        void = {(index, name) for index, name, mean in table if not math.isfinite(mean)}
        return [
            arm.parameters
            for index, trial in experiment.trials.items()
            for arm in trial.arms
            if (trial.status.is_failed or (index, arm.name) in void)
            and experiment.search_space.check_membership(arm.parameters)
        ]


def _unscaled(search_space: SearchSpace) -> SearchSpace:
    """Hide log scales, which Ax expects to be gone by now. Here the model takes the logs."""
    search_space = search_space.clone()
    for parameter in search_space.parameters.values():
        parameter._log_scale = parameter._logit_scale = False
    return search_space


class LevelSetGenerators(GeneratorRegistryBase):
    LEVEL_SET = "LevelSet"


# No transform touches the metrics, so that a threshold keeps its units. The models do the scaling.
GENERATOR_KEY_TO_GENERATOR_SETUP["LevelSet"] = GeneratorSetup(
    LevelSetAdapter, LevelSetGenerator, transforms=[RemoveFixed, ChoiceToNumericChoice, OneHot]
)
CORE_DECODER_REGISTRY["LevelSetGenerators"] = LevelSetGenerators
