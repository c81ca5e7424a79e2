"""The belief of a mixture of different models, each a GP behind a link of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

from scipy.special import roots_hermitenorm
from torch import Tensor

from botorch_levelset.belief.base import Level, Points
from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.inference.law_members import Information, LawMembers
from botorch_levelset.inference.linalg import dot
from botorch_levelset.inference.links import FAR, LARGEST, Links
from botorch_levelset.inference.newton import Solved
from botorch_levelset.inference.quasi_likelihood import (
    DF,
    T_COST,
    Noises,
    input_features,
    steepness,
)
from botorch_levelset.inference.ripples import log_ripples
from botorch_levelset.kernels.biases import Biases
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.checks import as_number

NODES, NODE_WEIGHTS = (each.tolist() for each in roots_hermitenorm(15))


@dataclass(frozen=True)
class RunNoise:
    """The scatter of one run about each particle's mean, in its latent units."""

    links: Links
    kinds: Noises
    coefficients: Tensor  # P x k
    known: Callable[[Points], Tensor] | None  # in the user's units
    least: Tensor  # P x 1: the jitter of a site
    ripples: Tensor | None = None  # the coefficients of `log_ripples`

    def squared_scale(self, points: Points) -> Tensor:
        """Return the variance, or for heavy tails the square of the Student-t scale.

        Under a stated law it is one over the information of a run.
        """
        log_scale, by_slope, by_input = self._terms
        if self.known is not None:
            log_scale = log_scale + self.known(points).log() - 2 * self.links.log_slope(points.mean)
        if by_slope is not None:
            log_scale = log_scale + by_slope * steepness(
                self.links, self.links.log_slope(points.mean)
            )
        if by_input is not None:
            log_scale = log_scale + dot(input_features(points.cache.u), by_input)
        if self.ripples is not None:
            log_scale = log_scale + log_ripples(points.cache.u, self.ripples)
        squared = log_scale.clamp(-40, 40).exp() * ~self.kinds.is_exact
        if self.with_laws is not None:
            squared = self._information.noise(points.mean).where(self.with_laws.mask, squared)
        return squared.expand_as(points.mean)

    @kept
    def with_laws(self) -> LawMembers | None:
        return LawMembers.of(self.kinds.laws, self.links)

    @kept
    def _information(self) -> Information:
        assert self.with_laws is not None
        return self.with_laws.information(self.coefficients)

    @kept
    def _terms(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The noise's coefficients, by kind of feature. Kinds that are all zero are left out."""
        coefficients = self.coefficients
        if self.with_laws is not None:
            coefficients = coefficients.masked_fill(self.with_laws.mask, 0)
        constant, by_slope, by_input = coefficients.tensor_split([1, 2], dim=-1)
        return constant, by_slope if by_slope.any() else None, by_input if by_input.any() else None

    def __call__(self, points: Points) -> Tensor:
        """Return the variance of the Gaussian observation that a run is worth."""
        variance = self.squared_scale(points)
        return variance.where(~self.kinds.is_heavy, variance * T_COST) + self.least


@dataclass(frozen=True, kw_only=True, eq=False)
class MixtureBelief(SiteBelief):
    """The default model's belief: particles with different kernels, links and noises.

    Means and variances are those of each particle's latent function, which has no units.

    Attributes:
        links: From those to the mean output.
        run_noise: The scatter of one run.
        cut: Maps a threshold and a side to the threshold as the outputs have it, and to the value
            that puts outputs which equal it on that side.
    """

    is_model_average: ClassVar[bool] = True
    doubts_its_prior: ClassVar[bool] = True

    links: Links
    run_noise: RunNoise
    cut: Callable[[float, bool | None], tuple[float, float]]
    biases: Biases | None = None

    def level(self, threshold: float, above: bool | None = None) -> Tensor:
        """Return the ``P x 1`` latent levels. Without ``above``, a plateau's edge is the level."""
        links = self.links
        kinds = self.run_noise.kinds
        h, cut = self.weights.new_tensor(self.cut(as_number("threshold", threshold), above))
        is_on_edge = kinds.saturates & ((h == links.floor) | (h == links.ceiling))
        level = links.latent(h.where(is_on_edge, cut))
        is_low = h < links.floor
        is_high = h > links.ceiling
        if above is not None:
            is_low, is_high = (h <= links.floor, is_high) if above else (is_low, h >= links.ceiling)
        level = level.masked_fill(is_low, -FAR).masked_fill(is_high, FAR)
        # Zero stands for even odds.
        return links.latent((links.floor + links.ceiling) / 2).where(
            kinds.is_binary & (h == 0), level
        )

    def left_out(self) -> Points:
        """Return the leave-one-out prediction at each site, at fixed hyperparameters."""
        solution = self.solution
        assert self.train_X is not None
        assert solution.noise is not None
        points = self.at(self.train_X)
        precision = solution.factor.dense().diagonal(0, -2, -1)
        y = points.mean + solution.noise * solution.weights
        mean, variance = Solved(y, solution.noise, solution.weights, precision).left_out
        return replace(points, mean=mean, variance=variance)

    def shared_error(self, level: Level) -> float:
        """Return the share of the variance that is common to the whole contour.

        It is ``1 / (1 + k)``, where ``k`` counts the runs that have tested the contour.

        A GP expects its errors along a contour to cancel, but beside a kink or a pole they all have
        one sign. Only runs whose side was in doubt can show that: one at even odds counts as one.
        A label counts only for the share of the variance there that it removes.
        """
        sites = self.left_out()
        doubt = self.law.cdf(-(sites.mean - level).abs() * sites.variance.rsqrt())
        if self.labels is not None:
            doubt = doubt * sites.variance / (sites.variance + self.noise(sites))
        doubt = doubt if self.biases is None else doubt * self._is_dear
        return 1 / (1 + 2 * float(self.weights @ doubt.sum(-1)))

    def latent(self, y: Tensor) -> Tensor:
        return self.links.latent(y)

    def linked(self, f: Tensor) -> Tensor:
        return self.links.output(f)

    def scatter(self, points: Points) -> Tensor:
        return self.run_noise.squared_scale(points) + self.resolution

    def sites_for_residuals(self) -> Points:
        """Return leave-one-out predictions, as a flexible fit absorbs a part of each residual."""
        return self.left_out()

    def in_unit_cube(self, X: Tensor) -> tuple[Tensor, Tensor]:
        sites = self.sites if self.biases is None else self.sites[self._is_dear]
        return self.prior.inputs.of_runs(X.double()), sites

    @property
    def _is_dear(self) -> Tensor:
        """Only a run of the source that is asked about tests the answer."""
        assert self.biases is not None
        return (self.biases.distances(self.sites) == 0).all(-1)

    def log_slope(self, points: Points) -> Tensor:
        return self.links.log_slope(points.mean)

    def user_noise(self, points: Points) -> Tensor:
        return (self.noise(points).log() + 2 * self.log_slope(points)).clamp_max(600).exp()

    def output_moments(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """Return each particle's mean and variance of the mean output, and its regression on ``f``.

        The last is the change of the output for one standard deviation of ``f``.
        """
        nodes = points.mean.new_tensor(NODES).view(-1, *[1] * points.mean.dim())
        weights = nodes.new_tensor(NODE_WEIGHTS).view_as(nodes) / math.sqrt(math.tau)
        values = self.links.output(points.mean + points.variance.sqrt() * nodes)
        centre = values[len(NODES) // 2]
        mean = centre + (weights * (values - centre)).sum(0)
        deviations = (values - mean).clamp(-1e150, 1e150)
        variance = (weights * deviations.square()).sum(0).clamp_min(1e-300)
        return mean, variance, (weights * nodes * deviations).sum(0)

    def output_variance(self, points: Points) -> Tensor:
        """Return the variance of one run about the mean output."""
        kinds = self.run_noise.kinds
        links = self.links
        if self.run_noise.known is not None:
            factor = self.run_noise.coefficients[:, :1].exp()
            return (factor * self.run_noise.known(points)).expand_as(points.mean)
        latent = self.run_noise.squared_scale(points)
        latent = latent.where(~kinds.is_heavy, latent * DF / (DF - 2))
        variance = latent * (2 * self.log_slope(points)).clamp_max(600).exp()
        if (members := self.run_noise.with_laws) is not None:
            by_law = members.variance(points.mean, self.run_noise.coefficients)
            variance = by_law.where(members.mask, variance)
        if self.labels is not None:
            mean, doubt, _ = self.output_moments(points)
            variance = (mean - links.floor) * (links.ceiling - mean) - doubt
        return variance.clamp(0, LARGEST)
