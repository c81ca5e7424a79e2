"""The integrated variance of a mixture of particles (Huang and Wong)."""

from dataclasses import replace
from typing import Any

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.base import signed_log
from botorch_levelset.acquisition.contour_integrated import near_contour
from botorch_levelset.acquisition.hints import SearchHints
from botorch_levelset.acquisition.imse import IMSE
from botorch_levelset.acquisition.look_ahead import PlannedRuns, Replication, present
from botorch_levelset.belief import Points, belief_of
from botorch_levelset.inference.linalg import dot, whiten
from botorch_levelset.integration import Distributions, Domain, Sample
from botorch_levelset.models.fully_bayesian import FullyBayesianGP
from botorch_levelset.utils.checks import as_count


class EEIMSPE(IMSE):
    """The fall of the average predictive variance, within and between particles: (6) to (10).

    The runs are believed to return today's posterior mean ``y``, and the weights ``w_i`` stay as
    they are. Particle ``i`` loses the variance ``c_i(z, X) A_i^-1 c_i(X, z)``, and its mean moves
    by ``c_i(z, X) A_i^-1 (y - m_i(X))``. The value is the average over ``z`` of::

        sum_i w_i fall_i(z) + Var_w(m_i(z)) - Var_w(moved m_i(z))

    The noise at ``z`` is the same before and after, so it cancels.
    With one particle, or with `AutoGP`, this is `IMSE`.

    Args:
        threshold: Weigh each ``z`` also by the probability that its side of this level is mistaken.
        num_particles: Of a `FullyBayesianGP` with more, so many are drawn. The paper has 30.

    The other arguments are those of `IMSE`.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.EEIMSPE(model, bounds=X[[0, -1]])
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    def __init__(
        self,
        model: Model,
        bounds: Tensor | None = None,
        *,
        threshold: float | None = None,
        distribution: Distributions | None = None,
        integration_points: Tensor | None = None,
        weights: Tensor | None = None,
        num_points: int | None = None,
        num_particles: int = 40,
        X_pending: Tensor | None = None,
        replicates: Replication = 1,
        seed: int = 0,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        count = as_count("num_particles", num_particles)
        model = model.thinned(count) if isinstance(model, FullyBayesianGP) else model
        self.level = (
            None if threshold is None else belief_of(model, posterior_transform).level(threshold)
        )
        super().__init__(
            model,
            bounds,
            distribution=distribution,
            integration_points=integration_points,
            weights=weights,
            num_points=512 if num_points is None and threshold is not None else num_points,
            X_pending=X_pending,
            replicates=replicates,
            seed=seed,
            posterior_transform=posterior_transform,
        )

    def _integrate_over(self, *region: Any, **options: Any) -> None:
        super()._integrate_over(*region, **options)
        if self.level is not None:
            log_doubt = self.belief.log_doubt(self.targets_now.X, self.level)
            self.weights = (self.weights.log() + log_doubt).softmax(0)

    def _draw(self, measure: Domain, count: int, seed: int) -> Sample:
        if self.level is None:
            return super()._draw(measure, count, seed)
        return near_contour(self.belief, self.level, measure, count, seed)

    @property
    def _compares_means(self) -> bool:
        """Whether there are several particles, and their latent functions have the same units."""
        return len(self.belief.weights) > 1 and not self.belief.is_model_average

    def search_hints(self) -> SearchHints:
        by_rank_one = self._has_plain_runs and not self._compares_means
        return replace(super().search_hints(), updates_by_rank_one=by_rank_one)

    def _deviation(self, points: Points) -> Tensor:
        """Return each particle's mean, once the pending runs are in, less today's average."""
        mean = present(points).mean
        deviation = mean - (self.belief.weights @ mean).unsqueeze(-2)
        if present(points) is points:
            return deviation
        assert self.pending_belief is not None
        return deviation + dot(points.cache.explained, self._surprise(self.pending_belief.runs))

    def _surprise(self, runs: PlannedRuns) -> Tensor:
        """Return ``L_i^-1 (y - m_i(X))``."""
        return -whiten(runs.root, self._deviation(runs.outputs).unsqueeze(-2)).squeeze(-2)

    def _prepare(self) -> None:
        super()._prepare()
        if self._compares_means:
            deviation = self._deviation(self._targets)
            self._spread = deviation - self.belief.weights @ deviation

    def _log_value(self, runs: PlannedRuns) -> Tensor:
        w = self.belief.weights
        if not self._compares_means:
            return super()._log_value(runs)
        explained = runs.explained(self._targets)  # b x P x q x M
        shift = (self._surprise(runs).unsqueeze(-1) * explained).sum(-2)
        within = explained.square().sum(-2) - shift * (shift + 2 * self._spread)
        # The means can also move apart, so the gain may be negative.
        return signed_log((w @ within + (w @ shift).square()) @ self.weights, 0.0)
