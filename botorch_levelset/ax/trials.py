"""What each trial of an experiment means for one metric."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, DerivedParameter, RangeParameter
from ax.core.search_space import SearchSpace

from botorch_levelset.storage.failure_values import is_listed

Arms = list[dict[str, Any]]


@dataclass(frozen=True)
class Trials:
    """A stale trial, or one completed without the metric, is none of these."""

    finished: Arms  # completed, with a result
    failed: Arms  # marked so, or completed with NaN or one of the failure values
    unfinished: Arms  # running, due to run or given up: what they have reported is not a result

    @classmethod
    def of(
        cls, experiment: Experiment, metric: str, failure_values: Sequence[float] | None = None
    ) -> Self:
        rows = experiment.lookup_data().df
        rows = rows[rows["metric_name"] == metric]
        keys = zip(rows["trial_index"], rows["arm_name"], strict=True)
        results = dict(zip(keys, rows["mean"], strict=True))
        trials = cls([], [], [])
        for index, trial in experiment.trials.items():
            for arm in trial.arms:
                result = results.get((index, arm.name)) if trial.status.is_completed else None
                if result is not None and is_result(result, failure_values):
                    if _is_modelled(experiment.search_space, arm.parameters):
                        trials.finished.append(arm.parameters)
                elif not experiment.search_space.check_membership(arm.parameters):
                    continue
                elif trial.status.is_failed or result is not None:
                    trials.failed.append(arm.parameters)
                elif not (trial.status.is_completed or trial.status.is_stale):
                    trials.unfinished.append(arm.parameters)
        return trials


def is_result(value: float, failure_values: Sequence[float] | None) -> bool:
    return not math.isnan(value) and not is_listed(value, failure_values)


def _is_modelled(search_space: SearchSpace, arm: dict[str, Any]) -> bool:
    """Ax stretches a model's numeric ranges over earlier arms, and drops any other stray arm."""
    for name, parameter in search_space.parameters.items():
        value = arm.get(name, parameter.backfill_value)
        if isinstance(parameter, DerivedParameter):
            continue
        if value is None:
            return False
        is_ordered = isinstance(parameter, ChoiceParameter) and parameter.is_ordered
        if isinstance(parameter, RangeParameter) or (is_ordered and parameter.is_numeric):
            if parameter.log_scale and value <= 0:
                return False
        elif not parameter.validate(value):
            return False
    return True
