"""How surprising each run was to a model that had not seen it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtr, ndtri

from botorch_levelset.belief import Points, belief_of
from botorch_levelset.belief.leave_one_out import LeaveOneOut
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.belief.vecchia import VecchiaBelief
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models.auto import AutoGP
from botorch_levelset.models.auto.scores import LIGHT_DF, normal_score, with_t_tails
from botorch_levelset.models.heavy_noise import HeavyRuns
from botorch_levelset.models.outputs import output_moments
from botorch_levelset.models.probit import ProbitGP, success_chance
from botorch_levelset.models.quantile import QuantileView
from botorch_levelset.models.student_t import StudentTGP

MOST_SITES = 5000
"""Beyond this, leaving runs out would double the time and the memory of an answer."""

Below = Callable[[Tensor], Tensor]
"""Maps ``k x N`` outputs to the predicted chance that each of ``N`` runs falls below its own."""


@dataclass(frozen=True)
class Surprises:
    """One entry for each run.

    Attributes:
        X: Its inputs.
        y: Its output.
        score: The output's place in the prediction, which is standard normal if the model is right.
        side: The predicted chance of the side of the threshold that it fell on, or of its label.
    """

    X: Tensor
    y: Tensor
    score: Tensor
    side: Tensor

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.X[rows], self.y[rows], self.score[rows], self.side[rows])

    @classmethod
    def of(cls, X: Tensor, y: Tensor, below: Below, threshold: float | None, step: float) -> Self:
        """An output stands for all within ``step`` of it, so that counts and ties do not count as
        more surprising than they are."""
        h = torch.full_like(y, threshold or 0)
        low, high, short = below(torch.stack([y - step, y + step, h]))
        score = ndtri(torch.full_like(y, 0.5).clamp(low, high).clamp(1e-15, 1 - 1e-15))
        if threshold is None:
            return cls(X, y, score, torch.ones_like(y))
        side = torch.where(y > h, 1 - short, short).where((y - h).abs() > step, 1)
        return cls(X, y, score, side.clamp_min(1e-15))

    @classmethod
    def of_labels(cls, X: Tensor, y: Tensor, is_success: Tensor, chance: Tensor) -> Self:
        return cls(X, y, 0 * y, chance.where(is_success, 1 - chance).clamp_min(1e-15))


@torch.no_grad()
def of_new_runs(
    model: Model, X: Tensor, y: Tensor, threshold: float | None, Yvar: Tensor | None = None
) -> Surprises | None:
    """Score runs that the model does not hold, by their own noise variances if they report them.
    Return None if it cannot predict outputs."""
    X, y = X.double(), y.double()
    try:
        belief = belief_of(model)
        if isinstance(model, AutoGP) and isinstance(belief, MixtureBelief):
            return _by_mixture(model, belief.at(X), y, threshold, Yvar)
        if isinstance(model, ProbitGP):
            chance = success_chance(belief, belief.at(X))
            return Surprises.of_labels(X, y, model.labels_of(y), chance)
        mean, variance, noise = output_moments(model, X)
    except UnsupportedError:
        return None
    if isinstance(model, StudentTGP):
        below = HeavyRuns.of_noise(mean[None], variance[None], noise[None], model._df).cdf
        return Surprises.of(X, y, below, threshold, step=0.0)
    return _by_moments(X, y, mean, variance + (noise if Yvar is None else Yvar[:, 0]), threshold)


@torch.no_grad()
def left_out(model: Model, threshold: float | None) -> Surprises | None:
    """Score each run by the other inputs' runs. Return None where that has no closed form."""
    if isinstance(model, QuantileView):  # Only the sides count, whatever the shape of the noise.
        X, y = model.data.X.double(), model.data.Y[:, 0].double()
        return Surprises.of_labels(X, y, model.is_within, model.chance)
    belief = belief_of(model)
    most = math.inf if isinstance(belief, VecchiaBelief) else MOST_SITES
    if belief.train_X is None or not 3 <= len(belief.train_X) <= most:
        return None
    if isinstance(model, AutoGP) and isinstance(belief, MixtureBelief):
        points, spread = belief.left_out(), model.data.replicates.spread
        X, cache = points.X[model.data.replicates.site], points.cache
        cache = replace(cache, u=cache.u[model.data.replicates.site])
        rows = Points(X, spread(points.mean), spread(points.variance), cache)
        return _by_mixture(model, rows, model.data.Y[:, 0].double(), threshold, model.data.Yvar)
    try:
        each = LeaveOneOut.of(belief)
    except (UnsupportedError, ValueError):
        return None
    variance = each.variance + each.noise
    return _by_moments(each.X, each.observed, each.mean, variance, threshold)


def of_groups(model: ProbitGP, X: Tensor, y: Tensor, latest: Surprises) -> Surprises:
    """Score each full group's average by the forecast for its first run, which foresaw that.

    ``X`` and ``y`` are all the runs, of which the latest have been scored one by one.
    """
    chance = latest.side.where(model.labels_of(latest.y), 1 - latest.side)
    blocks, cut = Replicates.find(X).in_blocks(model.replicates), model.threshold or 0
    first, average = blocks.first_row - (len(y) - len(chance)), cut + blocks.mean(y - cut)
    kept = (first >= 0) & (blocks.counts >= model.replicates)
    X, average = X[blocks.first_row[kept]], average[kept]
    return Surprises.of_labels(X, average, model.labels_of(average), chance[first[kept]])


def _by_moments(
    X: Tensor, y: Tensor, mean: Tensor, variance: Tensor, threshold: float | None
) -> Surprises:
    def below(t: Tensor) -> Tensor:
        return ndtr((t - mean).sign() * with_t_tails((t - mean).square() / variance, LIGHT_DF))

    # An exact GP's jitter moves its fit by about this much.
    return Surprises.of(X, y, below, threshold, step=1e-4 * float(y.std(correction=0)))


def _by_mixture(
    model: AutoGP, points: Points, y: Tensor, threshold: float | None, Yvar: Tensor | None
) -> Surprises:
    belief, outputs = model.belief(), model._outputs
    if outputs.is_binary:
        return Surprises.of_labels(
            points.X, y, y == 1, belief.weights @ success_chance(belief, points)
        )
    scatter = belief.run_noise
    if scatter.known is not None and Yvar is not None:  # It is an average over the neighbours.
        scatter = replace(scatter, known=lambda _: Yvar[:, 0].double())
    noise = scatter.squared_scale(points)

    def below(t: Tensor) -> Tensor:
        z = normal_score(
            t.unsqueeze(-2),
            points.mean,
            points.variance,
            noise,
            belief.links,
            scatter.kinds,
            scatter.coefficients,
        )
        return belief.weights @ ndtr(z)

    return Surprises.of(points.X, y, below, threshold, outputs.resolution)
