"""Criteria that score each candidate by itself.

In a batch, each point is scored with the variance that the pending runs and the points before it
will leave. The batch's value is the geometric mean of the scores: under a sum, a point with a tiny
score would have no gradient, and the optimiser would leave it where it is.

Given the inputs' distribution, each score is multiplied by its density.
"""

from abc import abstractmethod

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.base import MIRROR, LogCriterion, squashed
from botorch_levelset.acquisition.look_ahead import Replication, Runs
from botorch_levelset.integration import Distributions, Measure, measure_of


class LocalCriterion(LogCriterion):
    def __init__(
        self, model: Model, distribution: Distributions | None, replicates: Replication
    ) -> None:
        super().__init__(model, replicates)
        self._measure = measure_of(None, distribution, self.belief.train_X)

    @abstractmethod
    def _scores(self, runs: Runs, variance: Tensor) -> tuple[Tensor, Tensor | float]:
        """Score ``b x P x q`` points as ``exp(first) * second``, given their variances in turn."""

    def _log_value(self, runs: Runs) -> Tensor:
        log_sizes, shares = self._scores(runs, runs.variance_in_turn())
        log_sizes = log_sizes + self.belief.weights.log().unsqueeze(-1)
        log_size = log_sizes.logsumexp(-2) + log_density(self._measure, runs)
        scores = self._log((log_sizes.softmax(-2) * shares).sum(-2), squashed(log_size))
        # A negative score has no geometric mean. Such a batch is as good as its worst point.
        worst = scores.amin(-1)
        return torch.where(worst < MIRROR / 2, worst, scores.mean(-1))


def log_density(measure: Measure | None, runs: Runs) -> Tensor:
    """Return the ``b x q`` log densities, with a finite stand-in outside the support."""
    X = runs.points.X[:, 0]
    if measure is None:
        return X.new_zeros(X.shape[:-1])
    return measure.log_density(X.flatten(end_dim=-2)).clamp_min(-1e6).view(X.shape[:-1])
