"""A view's belief as a BoTorch model, for criteria and level sets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.belief import Points
from botorch_levelset.belief.marginals import Marginals
from botorch_levelset.models.holder import BeliefHolder
from botorch_levelset.readout.base import Readout
from botorch_levelset.readout.surprises import Surprises
from botorch_levelset.utils.copies import follow
from botorch_levelset.views.belief import ViewEffort


class ViewModel(BeliefHolder):
    """It holds a `ViewBelief`."""

    def readout(self) -> Readout:
        return _ViewReadout(self)

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        follow(self, function, self._belief.weights)
        return super()._apply(function, recurse)


class _ViewReadout(Readout):
    """A quantile or an extreme of one output goes through that output's links."""

    @property
    def _source(self) -> Readout:
        return self.model.belief().sources[0].readout

    @property
    def is_flexible(self) -> bool:  # type: ignore[override]
        return self._source.is_flexible

    def particle_outputs(self, f: Tensor) -> Tensor:
        return self._source.particle_outputs(f) if self.model.belief().quantity.is_latent else f

    def particle_moments(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """For a mean, single runs scatter by their noise and by the spread over its nodes."""
        view = self.model.belief()
        runs = points.cache.runs
        mean, _, noise = self._source.moments(runs.flatten(end_dim=1)).view(3, *runs.shape[:2])
        scatter = noise.mean(-1) + mean.var(-1, correction=0)
        return points.mean, points.variance, scatter.expand(len(view.weights), -1)

    def posterior_variance(self, X: Tensor) -> Tensor:
        return self.moments(X)[1]

    def quantiles_of(self, marginals: Marginals, shares: Sequence[float]) -> Tensor:
        is_latent = self.model.belief().quantity.is_latent
        return (
            self._source.quantiles_of(marginals, shares)
            if is_latent
            else marginals.quantiles(shares)
        )

    def score_left_out(self, threshold: float | None) -> Surprises | None:
        return self._source.score_left_out(
            threshold if self.model.belief().quantity.is_latent else None
        )


def with_effort(model: Model, effort: ViewEffort) -> Model:
    """Return a view that looks more closely or less. Any other model stays as it is."""
    return (
        ViewModel(replace(model.belief(), effort=effort)) if isinstance(model, ViewModel) else model
    )
