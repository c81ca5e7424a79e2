"""The noise of the next run, as a function of where it goes. All are in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from botorch_levelset.belief.base import Points
from botorch_levelset.inference.factor import Factor
from botorch_levelset.inference.linalg import dot
from botorch_levelset.inference.smoothing import Smoother
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.tensors import in_chunks


@dataclass(frozen=True)
class ConstantNoise:
    variance: Tensor  # batch x 1

    def __call__(self, points: Points) -> Tensor:
        return self.variance


@dataclass(frozen=True)
class ScaledNoise:
    noise: Callable[[Points], Tensor]
    factor: Tensor  # batch x 1

    def __call__(self, points: Points) -> Tensor:
        return self.factor * self.noise(points)


@dataclass(frozen=True)
class GivenNoise:
    """Known variances, averaged locally on the log scale."""

    X: Tensor  # batch x n x d
    variance: Tensor  # batch x n

    @kept
    def _fit(self) -> tuple[Smoother, Tensor]:
        # Exact runs among noisy ones count as very precise, not as infinitely so.
        floor = 1e-4 * self.variance.where(self.variance > 0, 1e200).amin(-1, keepdim=True)
        logs = self.variance.maximum(floor).log()
        smoother = Smoother.of(self.X, logs.unsqueeze(-1), logs.new_ones(logs.shape[-1]))
        fitted = in_chunks(
            lambda rows: dot(smoother.weights(rows.movedim(0, -2)), logs).movedim(-1, 0),
            self.X.movedim(-2, 0),
            logs.numel(),
        ).movedim(0, -1)
        # A mean of logs understates the mean. One outlier misleads the first measure of that, and a
        # step the second, so take the lesser, with a cap.
        in_total = self.variance.sum(-1, keepdim=True) / fitted.exp().sum(-1, keepdim=True)
        on_average = (logs - fitted).exp().mean(-1, keepdim=True)
        shortfall = in_total.minimum(on_average).clamp(1e-300, 2)
        return smoother, logs + shortfall.log()

    def __call__(self, points: Points) -> Tensor:
        smoother, logs = self._fit
        return dot(smoother.weights(points.X), logs).exp()


@dataclass(frozen=True)
class LatentNoise:
    """The variance ``exp(level + g(x))``, where ``g`` has a GP posterior."""

    inputs: Callable[[Tensor], Tensor]
    to_sites: Callable[[Tensor], Tensor]
    prior_variance: Tensor  # batch x 1
    level: Tensor  # batch x 1
    weights: Tensor  # batch x n
    factor: Factor

    def log_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of the log."""
        cross = self.to_sites(self.inputs(X))
        variance = (self.prior_variance - self.factor.explained(cross)).clamp_min(0)
        return self.level + dot(cross, self.weights), variance

    def mean(self, X: Tensor) -> Tensor:
        """Return the posterior mean of the noise variance, capped at ``e`` times its median.

        A larger mean would rest on the far tail of the lognormal.
        """
        mean, variance = self.log_moments(X)
        return (mean + variance.clamp_max(2) / 2).exp()

    def median(self, X: Tensor) -> Tensor:
        return (self.level + dot(self.to_sites(self.inputs(X)), self.weights)).exp()


@dataclass(frozen=True)
class ByInput:
    """Turns a function of inputs into one of evaluated points."""

    function: Callable[[Tensor], Tensor]

    def __call__(self, points: Points) -> Tensor:
        return self.function(points.X)
