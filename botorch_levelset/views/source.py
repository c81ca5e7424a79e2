"""One output's model, as a view reads it."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtr, ndtri

from botorch_levelset.belief import Belief, Level, Points
from botorch_levelset.belief.quantile import ResidualShape, between_steps
from botorch_levelset.belief.sites import site_belief
from botorch_levelset.readout.base import Readout, readout_of
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.tensors import in_chunks

EXACT = 100.0
"""Noise of less than this many times a belief's resolution is none."""
OUT_OF_REACH = 1e3
"""No classifier's latent value comes near this."""


@torch.no_grad()
def size_of(belief: Belief) -> Tensor:
    """Return the size of the latent function, by which outputs in different units are compared."""
    if (X := belief.train_X) is None:
        return belief.weights.new_ones(())
    mean, std = (each @ belief.weights for each in belief.marginals(X[-256:]))
    return mean.std(correction=0) + std.mean()


class NoiseShift(NamedTuple):
    """What the noise adds to some runs, and by how much more for one standard error of its law."""

    offset: Tensor
    error: Tensor


@dataclass(frozen=True)
class Source:
    """A run's *value* is the latent function plus its noise, which is a function of a normal score.

    Attributes:
        with_noise: Whether the summary is over single runs, and not over their mean.
        pilot: A model of the same runs that is quick to evaluate, to say where the summary is
            decided. None if this one is that.
    """

    readout: Readout
    with_noise: bool
    pilot: "Source | None" = None

    @classmethod
    def of(cls, model: Model, with_noise: bool) -> Self:
        readout = readout_of(model)
        belief = readout.belief
        if with_noise and belief.train_X is not None:
            noise = belief.noise(belief.at(belief.train_X[None, -64:]))
            with_noise = bool((noise > EXACT * belief.resolution).any())
        return cls(readout, with_noise, cls(readout_of(readout.leading_model()), with_noise))

    @property
    def belief(self) -> Belief:
        return self.readout.belief

    def level(self, threshold: float, above: bool | None) -> Level:
        """Return the value of a run whose output is at the threshold."""
        data = self.readout.data
        if self.with_noise and self.belief.labels is not None:
            # A label is 1 where the value is positive. A threshold may lie beyond both labels.
            passes = sum(y > threshold or (y == threshold and above is not False) for y in (0, 1))
            return (1 - passes) * OUT_OF_REACH
        if self.with_noise and data is not None and above is not None:
            y = data.Y[:, 0].double()
            threshold = between_steps(y, y < threshold if above else y <= threshold, threshold)
        return self.belief.level(threshold, above)

    def scatter(self, points: Points, scores: Tensor) -> NoiseShift:
        """Return the noise of runs at ``... x P x n`` points, given its normal scores."""
        scores = scores.expand_as(points.mean)
        if not self.with_noise:
            return NoiseShift(0 * scores, 0 * scores)
        if (labels := self.belief.labels) is not None:
            guess, lapse = (0.0, 0.0) if labels.floors is None else labels.floors.unbind(-2)
            needed = ((ndtr(-scores) - guess) / (1 - guess - lapse)).clamp(1e-15, 1 - 1e-15)
            return NoiseShift(-ndtri(needed), 0 * scores)
        sites = site_belief(self.belief)
        scale = (self.belief.noise(points) if sites is None else sites.scatter(points)).sqrt()
        if self._shape is None:
            return NoiseShift(scale * scores, 0 * scores)
        # The runs place a quantile of their noise this well, in normal scores.
        shape, count = self._shape
        doubt = ndtr(scores) * ndtr(-scores) * math.tau * scores.square().exp() / count
        doubt = doubt.sqrt().clamp_max(1)
        low, middle, high = (shape.inverse(scores + step * doubt) for step in (-1, 0, 1))
        return NoiseShift(scale * middle, scale * (high - low) / 2)

    @kept
    @torch.no_grad()
    def _shape(self) -> tuple[ResidualShape, int] | None:
        """The law of the runs' residuals with their number, if the model keeps its runs."""
        sites = site_belief(self.belief)
        data = self.readout.data
        if sites is None or data is None:
            return None
        centres = sites.sites_for_residuals()
        return ResidualShape.of_runs(sites, centres, data), len(data.Y)

    @kept
    def unit(self) -> Tensor:
        return size_of(self.belief)

    @kept
    def leader(self) -> Tensor:
        """The index of the heaviest particle, as a tensor of one element."""
        return self.belief.weights.argmax(0, keepdim=True)

    def leading(self, Z: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return that particle's values and standard deviations at ``N x S x D`` runs."""

        def evaluate(rows: Tensor) -> Tensor:
            points = self.belief.at(rows[None, :, :-1])
            offset = self.scatter(points, rows[:, -1]).offset if self.with_noise else 0.0
            both = points.mean + offset, points.variance.sqrt()
            return torch.stack([each[self.leader][0] for each in both], dim=-1)

        rows = torch.cat([Z, scores.expand(Z.shape[:-1]).unsqueeze(-1)], dim=-1).flatten(end_dim=1)
        value, std = in_chunks(evaluate, rows, self.belief.width).view(*Z.shape[:-1], 2).unbind(-1)
        return value, std

    def leading_outputs(self, f: Tensor) -> Tensor:
        """Map that particle's latent values to mean outputs."""
        every = f.flatten().expand(len(self.belief.weights), -1)
        return self.readout.particle_outputs(every)[self.leader].clamp(-1e150, 1e150).view_as(f)
