"""Criteria that measure the fall of a loss, averaged over integration points."""

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from typing import Self

from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.base import LogCriterion, squashed
from botorch_levelset.acquisition.hints import LossIntegral, SearchHints
from botorch_levelset.acquisition.look_ahead import PlannedRuns
from botorch_levelset.belief import Points, belief_of
from botorch_levelset.integration import Distributions, Domain, Sample, domain_of
from botorch_levelset.integration.focus import effective_size
from botorch_levelset.utils.checks import as_count


class IntegratedCriterion(LogCriterion):
    """``sum_z weight(z) loss(z) share(z)``, where the runs remove that share of the loss at ``z``.

    The losses can all be too small for a float, but they do not depend on the candidate. So they
    are normalised once, in logs, and each call takes a plain weighted mean of the shares.

    Attributes:
        integration_points: The ``M x d`` points.
        weights: Their ``M`` weights. Importance weights sum to one on average.
        targets_now: The belief at those points, before any pending run.
    """

    integration_points: Tensor | None = None
    _takes_views = True

    def _integrate_over(
        self,
        bounds: Tensor | None,
        distribution: Distributions | None,
        integration_points: Tensor | None,
        weights: Tensor | None,
        num_points: int,
        seed: int,
    ) -> None:
        """Settle the integration points, and solve for them once."""
        measure = domain_of(self.belief, bounds, distribution)
        if (measure is None) == (integration_points is None):
            raise ValueError(
                f"{type(self).__name__} needs exactly one region to average over: pass either "
                "integration_points, or bounds or a distribution."
            )
        if integration_points is not None:
            sample = Sample.given(integration_points, weights, self.belief.like)
        elif weights is not None:
            raise ValueError("weights belong to integration_points: pass both, or neither.")
        else:
            assert measure is not None
            count = as_count("num_points", num_points)
            seed = as_count("seed", seed, 0)
            sample = self._draw(measure, count, seed)
        self.integration_points = sample.X
        self.weights = sample.weights
        self.targets_now = self.belief.at(sample.X)

    def _draw(self, measure: Domain, count: int, seed: int) -> Sample:
        return measure.draw(count, seed)

    @abstractmethod
    def _log_loss(self, targets: Points) -> Tensor:
        """Return the log of the loss at the integration points, with the pending runs in."""

    @abstractmethod
    def _share(self, targets: Points, fall: Tensor, inflation: float) -> Tensor:
        """Return the share of that loss that goes when their variance falls by ``b x P x M``."""

    def _prepare(self) -> None:
        pending = self.pending_belief
        self._targets = self.targets_now if pending is None else pending.update(self.targets_now)
        log_weights = self.belief.weights.log().unsqueeze(-1) + self.weights.log()
        log_stakes = (log_weights + self._log_loss(self._targets)).flatten()
        self._log_total = squashed(log_stakes.logsumexp(0))
        self._stakes = log_stakes.softmax(0)

    @property
    def _width(self) -> int:
        return self.belief.observed.width + len(self._stakes) * self.belief.nodes

    def _log_value(self, runs: PlannedRuns) -> Tensor:
        fall = runs.variance_fall(self._targets)
        return self._log_gain(fall, self._inflation(runs.noise.shape[-1]))

    def _log_gain(self, fall: Tensor, inflation: float) -> Tensor:
        shares = self._share(self._targets, fall, inflation)
        return self._log_of(shares.flatten(1) @ self._stakes, self._log_total)

    def search_hints(self) -> SearchHints:
        has_points = self.integration_points is not None
        return replace(
            super().search_hints(),
            is_integrated=True,
            integration_points=self.belief.runs_near(self.targets_now) if has_points else None,
            updates_by_rank_one=self._has_plain_runs,
        )

    def loss_integral(self, runs: int, most: int) -> LossIntegral:
        return LossIntegral(self._targets, self.weights, self._log_loss, self._share)

    @property
    def log_loss(self) -> Tensor:
        """The log of the integrated loss, before the next runs."""
        return self._log_total

    @property
    def effective_points(self) -> Tensor:
        """The `effective_size` of the present losses at the integration points."""
        return effective_size(self.stakes_by_point.log())

    @property
    def stakes_by_point(self) -> Tensor:
        """Each integration point's share of the present loss."""
        return self._stakes.view(len(self.belief.weights), -1).sum(0)

    def given(self, model: Model) -> Self:
        """Return a copy with the same points, for a model whose belief is this one's `given` some
        more sites. Nothing is pending in it."""
        criterion = copy(self)
        criterion.__dict__.update(
            _modules=self._modules | {"model": model}, belief=belief_of(model)
        )
        criterion.targets_now = criterion.belief.carried(self.targets_now)
        criterion.set_X_pending(None)
        return criterion
