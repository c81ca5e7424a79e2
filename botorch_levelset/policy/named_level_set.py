"""A level set that knows its inputs by name."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.level_set import LevelSet
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.models.surprise import Surprises
from botorch_levelset.policy.settings import Settings


class NamedLevelSet(LevelSet):
    """A `LevelSet` that also takes points as dicts, lists of dicts and data frames.

    Attributes:
        names: The columns of points that are given as a tensor.
        metric: The name of the output.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        read: Callable[[Any], Tensor],
        metric: str,
        forecasts: Surprises | None = None,
        **options: Any,
    ) -> None:
        options.update(distribution=settings.measure)
        self._space, self.names, self.metric = settings.space, settings.space.names, metric
        self._forecasts = forecasts
        super().__init__(model, settings.target, settings.space.box, **options)
        self._set = replace(self._set, read=read)

    def _check(self) -> Check:
        return Check.of(self._model, self._set.target.threshold, self._forecasts, self.names)
