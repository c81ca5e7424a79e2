"""What each trial of an experiment means for one metric."""

import math
from dataclasses import dataclass
from typing import Any, Self

from ax.core.experiment import Experiment

Arms = list[dict[str, Any]]


@dataclass(frozen=True)
class Trials:
    finished: Arms  # completed, with a finite result
    failed: Arms  # marked so, or completed with NaN or infinity
    unfinished: Arms  # the rest: what a running or stopped trial has reported is not its result

    @classmethod
    def of(cls, experiment: Experiment, metric: str) -> Self:
        rows = experiment.lookup_data().df
        rows = rows[rows["metric_name"] == metric]
        keys = zip(rows["trial_index"], rows["arm_name"], strict=True)
        results, trials = dict(zip(keys, rows["mean"], strict=True)), cls([], [], [])
        for index, trial in experiment.trials.items():
            for arm in trial.arms:
                result = results.get((index, arm.name)) if trial.status.is_completed else None
                if result is not None and math.isfinite(result):
                    trials.finished.append(arm.parameters)
                elif experiment.search_space.check_membership(arm.parameters):
                    has_failed = trial.status.is_failed or result is not None
                    kind = trials.failed if has_failed else trials.unfinished
                    kind.append(arm.parameters)
        return trials
