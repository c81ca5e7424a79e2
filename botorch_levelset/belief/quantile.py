"""Whether a quantile of the runs is above a level, from a model of their mean and their scatter."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.special import ndtri

from botorch_levelset.belief.base import Belief, Points
from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.inference.data import Data
from botorch_levelset.inference.probit import PLAIN

KNOTS, BLUR = 15, 0.25
"""The residuals' quantiles are read at so many normal scores, each averaged over this width."""
TAIL = 1.5
"""Beyond the residuals, a score grows by this for each factor of e: between an exponential tail,
which has about 2, and a lognormal one, which has 1."""


@dataclass(frozen=True)
class ResidualShape:
    """For each particle, the rising map ``T`` from a residual to the normal score of its rank."""

    residuals: Tensor  # P x K, as their asinh
    scores: Tensor  # K

    @classmethod
    def of(cls, residuals: Tensor) -> Self:
        """Smooth the empirical distribution of ``P x N`` standardised residuals."""
        count = residuals.shape[-1]
        ranked = residuals.asinh().sort().values
        z = ndtri((torch.arange(count, device=ranked.device) + 0.5).double() / count)
        knots = z[-1] * torch.linspace(-1, 1, KNOTS, dtype=z.dtype, device=z.device)
        weights = (-((z[:, None] - knots) / BLUR).square() / 2).softmax(0)
        # Ties, and very few runs, must not leave it flat or upright.
        x, y = ranked @ weights + 1e-3 * knots, z @ weights + 1e-3 * knots
        x = x + 1e-9 * torch.arange(KNOTS, device=z.device)
        y = y + 1e-9 * torch.arange(KNOTS, device=z.device)
        return cls(
            torch.cat([x[:, :1] - 1, x, x[:, -1:] + 1], -1),
            torch.cat([y[:1] - TAIL, y, y[-1:] + TAIL]),
        )

    @classmethod
    def of_runs(cls, belief: SiteBelief, sites: Points, data: Data) -> Self:
        """Standardise the runs by a belief's `sites_for_residuals`."""
        groups = data.replicates
        scale = (belief.scatter(sites) + sites.variance).sqrt()
        y = belief.latent(data.Y[:, 0].double())
        return cls.of((y - groups.spread(sites.mean)) / groups.spread(scale))

    def __call__(self, residuals: Tensor) -> Tensor:
        """Map ``... x P x n`` residuals to scores."""
        return _along(residuals.asinh(), self.residuals, self.scores.expand_as(self.residuals))

    def inverse(self, scores: Tensor | float) -> Tensor:
        """Map ``... x P x n`` scores to residuals, or one score to ``P x 1``."""
        scores = scores + 0 * self.residuals[:, :1]
        return _along(scores, self.scores.expand_as(self.residuals), self.residuals).sinh()


def between_steps(y: Tensor, is_within: Tensor, level: float) -> float:
    """Counts of at most 10 are those below 10.5, which is where a smooth shape should be cut."""
    if is_within.all() or not is_within.any():
        if not (y == level).any():
            return level
        gaps = (y - level).abs()  # The next step is unseen, so take it to be like the last.
        step = float(gaps[gaps > 0].min()) if gaps.any() else abs(level) or 1.0
        return level + (step if is_within.all() else -step) / 2
    last, first = y[is_within].max(), y[~is_within].min()
    are_steps = (y == last).sum() > 1 and (y == first).sum() > 1
    return float(last + first) / 2 if are_steps else level


def _along(x: Tensor, xs: Tensor, ys: Tensor) -> Tensor:
    """Interpolate each particle's piecewise linear function, and extrapolate its end pieces."""
    flat = x.movedim(-2, 0).reshape(len(xs), -1)
    piece = torch.searchsorted(xs[:, 1:-1].contiguous(), flat.detach().contiguous())
    slopes = ys.diff() / xs.diff()
    y = ys.gather(-1, piece) + slopes.gather(-1, piece) * (flat - xs.gather(-1, piece))
    return y.view(x.movedim(-2, 0).shape).movedim(0, -2)


class _Both(NamedTuple):
    centre: Points
    correction: Points
    gain: Tensor  # how far the score moves with the centre


@dataclass(frozen=True, kw_only=True, eq=False)
class QuantileBelief(Belief):
    """The belief about whether a quantile of the runs is above a level ``h``.

    A run is at most ``h`` with the chance ``Phi(T((h - f) / s) + g)``.

    ``f`` and ``s`` are the centre and the scale of the runs, ``T`` is the shape of their residuals,
    and the GP ``g`` corrects all three wherever the runs' sides of ``h`` disagree with them. The
    latent function is ``Phi^-1(share)`` less that score, so the quantile is ``h`` where it is zero.
    """

    is_model_average: ClassVar[bool] = True

    centre: SiteBelief
    cut: Tensor | float  # h, in the centre's latent units
    shape: ResidualShape
    correction: SiteBelief
    score: float  # Phi^-1(share)
    trust: Tensor  # from 0 to 1: how far the labels bear out T's departures from that score
    residual: Tensor  # P x 1: where T has that score

    def at(self, X: Tensor) -> Points:
        centre = self.centre.at(X)
        correction = self.correction.at(X)
        scale = self.centre.scatter(centre).sqrt()
        gap = (self.cut - centre.mean) / scale - self.residual
        gap = gap.where(gap.abs() > 1e-6, 1e-6)
        # The secant to the level keeps the chance of each side exact, however T bends in between.
        excess = self.trust * (self.shape(self.residual + gap) - self.score)
        gain = excess / (gap * scale)
        variance = gain.square() * centre.variance + correction.variance
        return Points(
            centre.X, -excess - correction.mean, variance, _Both(centre, correction, gain)
        )

    def covariance(self, a: Points, b: Points) -> Tensor:
        first = a.cache
        second = b.cache
        shared = self.centre.covariance(first.centre, second.centre)
        own = self.correction.covariance(first.correction, second.correction)
        return first.gain.unsqueeze(-1) * shared * second.gain.unsqueeze(-2) + own

    def noise(self, points: Points) -> Tensor:
        """Return the noise of one Gaussian observation that teaches as much as a run.

        A run's value is evidence about ``f``, and its side of the level about ``g``.
        """
        centre, correction, gain = points.cache
        first = gain.square() * centre.variance
        second = correction.variance
        z = (self.score - points.mean) * (1 + second).rsqrt()
        fall = first * centre.variance / (centre.variance + self.centre.noise(centre))
        fall = fall + second.square() * PLAIN.information(z) / (1 + second)
        return (points.variance.square() / fall.clamp_min(1e-100) - points.variance).clamp_min(0)

    @property
    def width(self) -> int:
        return self.centre.width + self.correction.width
