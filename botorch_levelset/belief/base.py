"""The interface between models and criteria."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from botorch_levelset.belief.law import Normal, StandardLaw
from botorch_levelset.belief.marginals import Marginals
from botorch_levelset.belief.whole import DiscreteColumns
from botorch_levelset.inference.probit import Labels
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.checks import as_number
from botorch_levelset.utils.tensors import in_chunks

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
        is_model_average: Whether the particles are different models, each in units of its own.
        doubts_its_prior: Whether answers are to allow for a small part of the set that no run has
            met, which no stationary GP expects.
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

    is_model_average: ClassVar[bool] = False
    doubts_its_prior: ClassVar[bool] = False

    weights: Tensor
    train_X: Tensor | None
    resolution: Tensor
    law: StandardLaw = field(default_factory=Normal)
    inflation: float = 1.0
    to_level: Callable[[float], float] = float
    whole: DiscreteColumns = field(default_factory=DiscreteColumns)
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
        """Return the noise variance of one more run at the points, in latent units.

        If the noise is not Gaussian, it is that of a Gaussian run which would teach as much.
        """

    @property
    def observed(self) -> "Belief":
        """The belief about what a run observes. That is this one, unless it is about a summary."""
        return self

    def cross(self, runs: Points, targets: Points) -> Tensor:
        """Return the covariance of the `outputs` of the `observed` belief with points of this."""
        return self.covariance(runs, targets)

    def runs_near(self, targets: Points) -> Tensor:
        """Return runs that tell much about those points, for a search to start from."""
        return targets.X

    def user_noise(self, points: Points) -> Tensor:
        """Return `noise` in the user's units, which a link may make differ from the latent ones."""
        return self.noise(points)

    @property
    def has_outputs(self) -> bool:
        """Whether a run measures more than the value, such as the gradient."""
        return type(self).outputs is not Belief.outputs

    def outputs(self, points: Points) -> Points:
        """Return the posterior of all that a run measures: the value, and any gradient."""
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
        """Return the log derivative of each particle's link, to compare errors across them."""
        return 0.0

    def shared_error(self, level: Level) -> float:
        """Return the share of the variance that may be one error, common to the whole contour."""
        return 0.0

    def carried(self, points: Points) -> Points:
        """Update points that were evaluated before this belief was given its latest sites."""
        raise NotImplementedError("Only a belief that can be given more sites is asked.")

    def carried_covariance(self, before: Tensor, a: Points, b: Points, sites: int) -> Tensor:
        """Update the covariance of two `carried` sets, from when it had that many sites."""
        raise NotImplementedError("Only a belief that can be given more sites is asked.")

    def in_unit_cube(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Map ``N x d`` inputs, and the training inputs, to the unit cube."""
        raise NotImplementedError("Only a belief that doubts its prior is asked.")

    @property
    def like(self) -> Tensor | None:
        """Example points, with the columns and the device that all inputs must have, if known."""
        return self.train_X

    def whole_in(self, bounds: Tensor) -> DiscreteColumns:
        """Return the integer and categorical columns of that box."""
        return self.whole

    @property
    def pending(self) -> int:
        """The number of pending runs that it is conditioned on."""
        return 0

    @kept
    def least_variance(self) -> Tensor:
        """The floor on variances, which keeps their logs and gradients finite."""
        return 1e-3 * self.resolution

    @property
    def width(self) -> int:
        """How many numbers the evaluation of one point involves, to size chunks with."""
        return len(self.weights) * (1024 if self.train_X is None else self.train_X.shape[-2])

    @property
    def nodes(self) -> int:
        """How many runs' values go into the value at one point."""
        return 1

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``N x P`` means and standard deviations at ``N x d`` inputs, in chunks."""

        def evaluate(chunk: Tensor) -> Tensor:
            points = self.at(chunk.unsqueeze(0))
            return torch.stack([points.mean.mT, points.variance.sqrt().mT], dim=-1)

        mean, std = in_chunks(evaluate, X, self.width).unbind(-1)
        return mean, std

    def marginals_near(self, X: Tensor, levels: Sequence[Level]) -> tuple[Tensor, Tensor]:
        """Return `marginals`, but where a point is surely far from each level, its standard
        deviation may be overstated to save work."""
        return self.marginals(X)

    def means(self, X: Tensor) -> Tensor:
        """Return just the first of the `marginals`, which may take far less work."""
        return in_chunks(lambda chunk: self._mean_at(chunk.unsqueeze(0)).mT, X, self.width)

    def _mean_at(self, X: Tensor) -> Tensor:
        return self.at(X).mean

    def log_doubt(self, X: Tensor, level: Level) -> Tensor:
        """Return the log probability that the likelier side of the level is the wrong one."""
        return torch.minimum(*Marginals.of(self, X).log_sides(level))
