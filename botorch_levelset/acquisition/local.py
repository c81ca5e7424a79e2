"""Criteria that score each candidate by itself.

In a batch, each point is scored with the variance that the pending runs and the points before it
will leave. The batch's value is the geometric mean of the scores: under a sum, a point with a tiny
score would have no gradient, and the optimiser would leave it where it is.

Given the inputs' distribution, each score is multiplied by its density.
"""

from abc import abstractmethod
from dataclasses import replace

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.base import MIRROR, LogCriterion, squashed
from botorch_levelset.acquisition.hints import SearchHints
from botorch_levelset.acquisition.look_ahead import PlannedRuns, Replication
from botorch_levelset.belief import Belief
from botorch_levelset.integration import Distributions, Measure, measure_of
from botorch_levelset.integration.measure import unmapped
from botorch_levelset.utils.checks import is_overridden


class LocalCriterion(LogCriterion):
    def __init__(
        self,
        model: Model,
        distribution: Distributions | None,
        replicates: Replication,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(model, replicates, posterior_transform)
        self._measure = density_of(distribution, None, self.belief)

    @abstractmethod
    def _scores(self, runs: PlannedRuns, variance: Tensor) -> tuple[Tensor, Tensor | float]:
        """Score ``b x P x q`` points as ``exp(first) * second``, given their variances in turn."""

    def point_scores(self, runs: PlannedRuns, variance: Tensor) -> Tensor:
        """Return each point's log score, summed over the particles."""
        log_sizes, shares = self._scores(runs, variance)
        log_sizes = log_sizes + self.belief.weights.log().unsqueeze(-1)
        log_size = log_sizes.logsumexp(-2) + log_density(self._measure, runs)
        return self._log_of((log_sizes.softmax(-2) * shares).sum(-2), squashed(log_size))

    def search_hints(self) -> SearchHints:
        keeps_state = is_overridden(self, "_prepare", since="point_scores")
        by_rank_one = self._has_plain_runs and not keeps_state
        return replace(super().search_hints(), is_local=True, updates_by_rank_one=by_rank_one)

    def _log_value(self, runs: PlannedRuns) -> Tensor:
        scores = self.point_scores(*self._in_turn(runs))
        # A negative score has no geometric mean. Such a batch is as good as its worst point.
        worst = scores.amin(-1)
        return torch.where(worst < MIRROR / 2, worst, scores.mean(-1))


def density_of(
    distribution: Distributions | None, bounds: Tensor | None, belief: Belief
) -> Measure | None:
    """Return the measure whose density weighs the scores, if there is a distribution."""
    measure = None if distribution is None else measure_of(bounds, distribution, belief.train_X)
    return None if measure is None else unmapped(measure)[0]


def log_density(measure: Measure | None, runs: PlannedRuns) -> Tensor:
    """Return the ``b x q`` log densities, with a finite stand-in outside the support."""
    X = runs.points.X[:, 0]
    if measure is None:
        return X.new_zeros(X.shape[:-1])
    return measure.log_density(X.flatten(end_dim=-2)).clamp_min(-1e6).view(X.shape[:-1])
