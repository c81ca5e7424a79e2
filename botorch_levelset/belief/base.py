"""The interface between models and criteria."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from botorch_levelset._autograd import kept
from botorch_levelset._checks import as_number
from botorch_levelset._tensors import in_chunks
from botorch_levelset.belief.law import Law, Normal, StudentT
from botorch_levelset.belief.whole import Whole
from botorch_levelset.inference.probit import Labels

Level = float | Tensor
"""A threshold in latent units: ``P x 1`` if each particle has a link of its own."""


@dataclass(frozen=True)
class Points:
    """A belief evaluated at ``... x n x d`` inputs."""

    X: Tensor
    mean: Tensor  # ... x n
    variance: Tensor  # ... x n, positive
    cache: Any = None  # what the belief keeps so that covariances with these points are cheap


@dataclass(frozen=True, kw_only=True, eq=False)
class Belief(ABC):
    """A posterior over the latent function, frozen, in the user's units and in float64.

    A belief may be a weighted mixture of ``P`` particles. Inputs broadcast against that batch
    dimension, so ``b x 1 x q x d`` inputs give ``b x P x q`` means. Most models have ``P = 1``.

    Attributes:
        weights: The ``P`` particle weights, which sum to one.
        train_X: The distinct training inputs, or None if the model does not reveal them.
        resolution: Variances below this are rounding error.
        law: The distribution of ``(f - mean) / std`` within a particle.
        inflation: A further factor that the first planned run puts on the variance. It is one,
            except under a published approximation.
        to_level: Maps the user's threshold to the latent value that it stands for.
        whole: The inputs that are integers or categories.
        labels: How a run's label follows from the latent function, if a run gives only that.
        runs_per_label: How many replicates are averaged for one label.

    Example:
        >>> import torch
        >>> from botorch_levelset import belief_of, fit_model
        >>> from botorch_levelset.models import KrigingGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> belief = belief_of(fit_model(KrigingGP(X, X**2)))
        >>> points = belief.at(X[:3])
        >>> belief.covariance(points, points).shape
        torch.Size([3, 3])
    """

    weights: Tensor
    train_X: Tensor | None
    resolution: Tensor
    law: Law = field(default_factory=Normal)
    inflation: float = 1.0
    to_level: Callable[[float], float] = float
    whole: Whole = field(default_factory=Whole)
    labels: Labels | None = None
    runs_per_label: int = 1

    @abstractmethod
    def at(self, X: Tensor) -> Points:
        """Evaluate the mean and the variance at ``... x n x d`` inputs."""

    @abstractmethod
    def covariance(self, a: Points, b: Points) -> Tensor:
        """Return the ``... x n_a x n_b`` posterior covariance."""

    @abstractmethod
    def noise(self, points: Points) -> Tensor:
        """Return the variance of the Gaussian observation that one more run is worth there."""

    def inflation_after(self, runs: int) -> float:
        """Return that factor for so many runs. It is a Student-t's scale, a ratio to whose
        numerator each run adds the same amount, and to whose denominator, ``df - 2``, one."""
        if self.inflation == 1:
            return 1.0
        assert isinstance(self.law, StudentT)
        before = float(self.law.df) - 2
        return (before + runs * (self.inflation * (before + 1) - before)) / (before + runs)

    def user_noise(self, points: Points) -> Tensor:
        """Return that variance in the user's units, where the latent function has others."""
        return self.noise(points)

    @property
    def has_outputs(self) -> bool:
        """Whether a run measures more than the value."""
        return type(self).outputs is not Belief.outputs

    def outputs(self, points: Points) -> Points:
        """Return all that runs at the points measure, run by run, if it is more than the value."""
        return points

    def output_noise(self, points: Points, replicates: Tensor | int) -> Tensor:
        """Return the covariance of the noise on the `outputs`, averaged over replicates."""
        raise NotImplementedError("Only a belief with outputs of its own is asked.")

    def level(self, threshold: float, above: bool | None = None) -> Level:
        """Return the value of the latent function that the user's threshold stands for.

        ``above`` is the side of the set, to which outputs that equal the threshold belong.
        """
        return self.to_level(as_number("threshold", threshold))

    def log_slope(self, points: Points) -> Tensor | float:
        """Return the log of the factor that takes the particles' errors to common units."""
        return 0.0

    def shared_error(self, level: Level) -> float:
        """Return the share of the variance that may be one error, common to the whole contour."""
        return 0.0

    @property
    def doubts_its_prior(self) -> bool:
        """Whether answers are to allow for what no stationary GP expects, such as a lone pocket."""
        return False

    def in_unit_cube(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``N x d`` inputs, and those of the runs, as points of the unit cube."""
        raise NotImplementedError("Only a belief that doubts its prior is asked.")

    @property
    def like(self) -> Tensor | None:
        """Points with the columns and the device that all inputs must have, if that is known."""
        return self.train_X

    def whole_in(self, bounds: Tensor) -> Whole:
        """Return `whole` for the columns of that box."""
        return self.whole

    @property
    def pending(self) -> int:
        """How many runs it counts on that have not returned."""
        return 0

    @kept
    def least_variance(self) -> Tensor:
        """The floor on variances, which keeps their logs and gradients finite."""
        return 1e-3 * self.resolution

    @property
    def width(self) -> int:
        """How many numbers the evaluation of one point involves, to size chunks with."""
        return len(self.weights) * (1024 if self.train_X is None else self.train_X.shape[-2])

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``N x P`` means and standard deviations at ``N x d`` inputs, in chunks."""

        def evaluate(chunk: Tensor) -> Tensor:
            points = self.at(chunk.unsqueeze(0))
            return torch.stack([points.mean.mT, points.variance.sqrt().mT], dim=-1)

        mean, std = in_chunks(evaluate, X, self.width).unbind(-1)
        return mean, std

    def log_sides(self, X: Tensor, level: Level) -> tuple[Tensor, Tensor]:
        """Return ``log P(f(x) >= level)`` and ``log P(f(x) <= level)`` at ``N x d`` inputs."""
        mean, std = self.marginals(X)
        z, log_weights = (mean.mT - level).mT / std, self.weights.log()
        return (
            (self.law.log_cdf(z) + log_weights).logsumexp(-1),
            (self.law.log_cdf(-z) + log_weights).logsumexp(-1),
        )

    def log_doubt(self, X: Tensor, level: Level) -> Tensor:
        """Return the log probability that the likelier side of the level is the wrong one."""
        return torch.minimum(*self.log_sides(X, level))
