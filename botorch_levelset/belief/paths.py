"""Draws of the whole function, which can be evaluated and differentiated anywhere."""

from collections.abc import Callable
from typing import Self

import torch
from botorch.sampling.pathwise import SamplePath
from torch import Tensor

from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.inference.linalg import JITTER, inner, noisy_cholesky, unwhiten, whiten
from botorch_levelset.kernels.fourier import FourierFeatures
from botorch_levelset.utils.checks import check_points
from botorch_levelset.utils.copies import follow
from botorch_levelset.utils.neighbours import sampled
from botorch_levelset.utils.tensors import in_chunks, particles_for, sobol

FEATURES, MOST_SITES, MORE_ANCHORS = 1024, 2500, 128


class Paths(SamplePath):
    """Sample paths of the posterior, as BoTorch's pathwise sampling returns them.

    Each path picks a particle, and is ``m(x) + c(x, A) L^-T z + r(x) . w`` for normal z and w.

    The second term is an exact draw at the anchors ``A``: the sites or a sample of many, and some
    points between them.
    ``r`` holds the prior's Fourier features less their interpolation from the anchors, as in Wilson
    et al., "Efficiently sampling functions from Gaussian process posteriors". It is scaled to the
    variance that is left, so every point's distribution is exact, whatever the likelihood.
    """

    def __init__(
        self, belief: SiteBelief, sample_shape: torch.Size, features: int = FEATURES
    ) -> None:
        super().__init__()
        X = belief.train_X
        prior = belief.prior
        assert X is not None
        X = X[sampled(X, MOST_SITES)]
        between = torch.lerp(*X.aminmax(dim=0), sobol(MORE_ANCHORS, X, seed=0))
        self._belief = belief
        self._anchors = A = belief.at(torch.cat([X, belief.whole.rounded(between)]).unsqueeze(0))
        covariance = belief.covariance(A, A).diagonal_scatter(A.variance, 0, -2, -1)
        self._root = noisy_cholesky(covariance, belief.resolution.expand_as(A.variance))
        self._fourier = FourierFeatures.of(prior.covariance, A.cache.u, features)
        K = prior.between(A.cache.u, A.cache.u)
        root = noisy_cholesky(K, torch.zeros_like(K[..., 0]))
        self._gain = unwhiten(root, whiten(root, self._fourier(A.cache.u).mT))

        count = A.mean.shape[-1] + features
        normal = torch.randn(*sample_shape, count + 2, dtype=X.dtype, device=X.device)
        self._particle = particles_for(normal[..., 0], belief.weights)
        self._weights = belief.law.stretch(normal[..., 1:2]) * normal[..., 2:]

    def forward(self, X: Tensor) -> Tensor:
        """Map ``... x n x d`` inputs, which broadcast with the sample's shape, to ``... x n``."""
        check_points("X", X, self._belief.train_X)
        width = len(self._belief.weights) * (
            self._gain.shape[-2] * X.shape[:-2].numel() + self._particle.numel()
        )
        values = in_chunks(
            lambda rows: self._at(rows.movedim(0, -2)).movedim(-1, 0), X.movedim(-2, 0), width
        )
        return values.movedim(0, -1).to(X)

    def _at(self, X: Tensor) -> Tensor:
        belief = self._belief
        points = belief.at(X.unsqueeze(-3))
        explained = whiten(self._root, belief.covariance(points, self._anchors))
        left = (points.variance - explained.square().sum(-1)).clamp_min(belief.least_variance)
        u = points.cache.u
        rest = self._fourier(u) - inner(self._anchors.cache.prior_covariance(u), self._gain)
        # At an anchor both vanish, and the jitter keeps their ratio smooth.
        rest = rest * (left / (rest.square().sum(-1) + JITTER)).sqrt().unsqueeze(-1)
        basis = torch.cat([explained, rest], dim=-1)
        f = points.mean + torch.einsum("...pnk,...k->...pn", basis, self._weights)
        f = belief.linked(f)
        particle = self._particle.expand(f.shape[:-2])[..., None, None]
        return f.take_along_dim(particle, dim=-2).squeeze(-2)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Do nothing: BoTorch sees a mixture as one model, and not as an ensemble."""

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        follow(self, function, self._weights)
        return self
