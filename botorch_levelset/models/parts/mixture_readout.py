"""The read-out of the default model, whose particles each have a link and a noise of their own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtr

from botorch_levelset.auto.scores import normal_score
from botorch_levelset.belief import Points
from botorch_levelset.belief.labels import success_chance
from botorch_levelset.belief.marginals import Marginals
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.inference.data import Data
from botorch_levelset.models.parts.readouts import ModelReadout
from botorch_levelset.readout.base import MOST_LEFT_OUT
from botorch_levelset.readout.surprises import Surprises

SIGN_SHOWN_BY = 10
"""So many distinct inputs with outputs of one sign show that the output has that sign."""
CROWDED = 100.0
"""Outputs crowd towards zero if three inputs have less than the largest over this."""


class MixtureReadout(ModelReadout):
    is_flexible = True

    @property
    def belief(self) -> MixtureBelief:
        return self.model.belief()

    @property
    def takes_labels(self) -> bool:
        return self.model.observed.is_binary

    @property
    def is_classifier(self) -> bool:
        return self.takes_labels and self.model.observed.least >= 0

    @property
    def misses_fine_detail(self) -> bool:  # type: ignore[override]
        return self.model.approximation is not None

    @property
    def sets_outliers_aside(self) -> bool:  # type: ignore[override]
        return not self.model.observed.deterministic

    @property
    def has_shocks(self) -> bool:  # type: ignore[override]
        return "shocks" in self.model.noise_kind

    def with_weights(self, weights: Tensor) -> Model:
        return self.model.variant(belief=replace(self.belief, weights=weights))

    def leading_model(self) -> Model:
        return self.model if len(self.belief.weights) == 1 else self.model.variant(num_particles=1)

    def particle_outputs(self, f: Tensor) -> Tensor:
        return self.belief.links.output(f)

    def particle_moments(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        means, variances, _ = self.belief.output_moments(points)
        return means, variances, self.belief.output_variance(points)

    def posterior_variance(self, X: Tensor) -> Tensor:
        return self.moments(X)[1]

    def quantiles_of(self, marginals: Marginals, shares: Sequence[float]) -> Tensor:
        return marginals.quantiles(shares, self.belief.links)

    def _averages(self, points: Points) -> Tensor:
        """For real outputs the estimate is the posterior median.

        Behind a steep link the mean is ruled by unlikely values, and can lie outside the interval.
        """
        if self.takes_labels:
            return super()._averages(points)
        return self.belief.weights[None] @ self.belief.output_variance(points)

    def _mended(self, values: Tensor) -> Tensor:
        if not self.takes_labels:
            values = values + self.model.observed.finest_mean * values.new_tensor([[0], [-1], [1]])
            values = values.clamp(self.belief.links.floor.min(), self.belief.links.ceiling.max())
        for sign in (1, -1) if len(self.data.replicates) >= SIGN_SHOWN_BY else ():
            values = _held_to_sign(values, sign, self.data, self.model.threshold)
        return values

    def left_out_moments(self) -> Tensor:
        return self.moments_at(self.belief.left_out())

    def score_new_runs(
        self, X: Tensor, y: Tensor, threshold: float | None, Yvar: Tensor | None = None
    ) -> Surprises:
        return self._scored(self.belief.at(X), y, threshold, Yvar)

    @torch.no_grad()
    def score_left_out(self, threshold: float | None) -> Surprises | None:
        groups = self.data.replicates
        if not 3 <= len(groups) <= (math.inf if self.misses_fine_detail else MOST_LEFT_OUT):
            return None
        sites = self.belief.left_out()
        cache = replace(sites.cache, u=sites.cache.u[groups.site])
        moments = groups.spread(sites.mean), groups.spread(sites.variance)
        rows = Points(sites.X[groups.site], *moments, cache)
        return self._scored(rows, self.data.Y[:, 0].double(), threshold, self.data.Yvar)

    def noise_evidence(self) -> Iterator[tuple[float, str]]:
        """Its candidates allow for understated and for skewed noise."""
        yield from ()

    def _scored(
        self, points: Points, y: Tensor, threshold: float | None, Yvar: Tensor | None
    ) -> Surprises:
        belief = self.belief
        if self.takes_labels:
            chance = belief.weights @ success_chance(belief, points)
            return Surprises.of_labels(points.X, y, y == 1, chance)
        scatter = belief.run_noise
        if scatter.known is not None and Yvar is not None:  # Its own averages over the neighbours.
            scatter = replace(scatter, known=lambda _: Yvar[:, 0].double())
        latent = points.mean, points.variance, scatter.squared_scale(points)

        def below(t: Tensor) -> Tensor:
            z = normal_score(
                t.unsqueeze(-2), *latent, belief.links, scatter.kinds, scatter.coefficients
            )
            return belief.weights @ ndtr(z)

        return Surprises.of(points.X, y, below, threshold, self.model.observed.resolution)


def _held_to_sign(values: Tensor, sign: int, data: Data, level: float | None) -> Tensor:
    """Keep an estimate and its interval on the side of zero where every run has been.

    A threshold on the other side says that the output may go there. So does an estimate there, as
    of a line that is extrapolated, unless the runs crowd towards zero or sit on it.
    """
    y = sign * data.Y[:, 0].double()
    threshold = math.inf if level is None else sign * level
    if y.min() < 0 or not y.any() or threshold < 0 or threshold == 0 < y.min():
        return values
    held = (sign * values).clamp_min(0)
    if data.replicates.mean(y).kthvalue(3).values * CROWDED > y.max():
        return values.where(sign * values[0] < 0, sign * held)
    far = 2 if sign > 0 else 1  # An interval that was wholly beyond zero must not shrink to it.
    held[far] = held[far].where(sign * values[far] >= 0, y[y > 0].min())
    return sign * held
