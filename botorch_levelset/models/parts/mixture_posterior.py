"""A mixture's posterior of the mean output, in the user's units."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from botorch_levelset.belief import Points
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.inference.linalg import noisy_cholesky
from botorch_levelset.models.parts.posteriors import Deferred, MixturePosterior
from botorch_levelset.utils.tensors import particles_for


def output_posterior(
    belief: MixtureBelief,
    points: Points,
    covariance: Callable[[], Tensor],
    noise: bool | Tensor,
    like: Tensor,
) -> MixturePosterior:
    """Take ``batch x P x q`` latent points through the links, and add that noise to the outputs.

    Means and variances come from quadrature. Covariances are those of the best straight line
    through each link.
    """
    mean, variance, gain = belief.output_moments(points)
    latent = Deferred(covariance, points.variance)
    gain = gain * points.variance.rsqrt()
    if noise is not False:
        variance = variance + (belief.output_variance(points) if noise is True else noise.mT)
    outputs = Deferred(partial(_through_lines, latent, gain), variance.to(like))
    moments = mean.to(like), outputs, belief.weights.to(like)
    if noise is not False:
        return MixturePosterior(*moments)
    return LinkedPosterior(*moments, belief, points, latent)


def _through_lines(latent: Deferred, gain: Tensor) -> Tensor:
    return gain.unsqueeze(-1) * latent.matrix * gain.unsqueeze(-2)


class LinkedPosterior(MixturePosterior):
    """Its draws and quantiles go through the links exactly, so they keep a skew or a floor."""

    def __init__(
        self,
        means: Tensor,
        covariances: Deferred,
        weights: Tensor,
        belief: MixtureBelief,
        points: Points,
        latent: Deferred,
    ) -> None:
        super().__init__(means, covariances, weights)
        self._links = belief.links
        self._points = points
        self._latent = latent
        self._resolution = belief.resolution

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        base = base_samples.expand(sample_shape + self.base_sample_shape).double()
        floor = self._resolution.expand_as(self._points.variance)
        roots = noisy_cholesky(self._latent.matrix, floor)
        steps = torch.einsum(
            "...pij,s...j->s...pi", roots, base.reshape(-1, *self.base_sample_shape)[..., :-1]
        )
        draws = self._links.output(self._points.mean + steps)
        draws = draws.view(*sample_shape, *draws.shape[1:])
        particle = particles_for(base[..., -1].to(self.weights), self.weights)[..., None, None]
        return draws.take_along_dim(particle, dim=-2).mT.to(self.means)

    def _scores(self, y: Tensor) -> Tensor:
        return (self._links.latent(y) - self._points.mean) * self._points.variance.rsqrt()

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.density(each) for each in value])
        links = self._links
        y = value.double().view(1)
        log_height = -(self._scores(y).square() + (2 * torch.pi * self._points.variance).log()) / 2
        heights = (log_height - links.log_slope(links.latent(y))).exp()
        heights = heights * ((links.floor < y) & (y < links.ceiling))
        return (self.weights @ heights.to(self.weights)).unsqueeze(-1)

    def quantile(self, value: Tensor) -> Tensor:
        return self._quantiles(value, self._points.mean, self._points.variance, self._links)
