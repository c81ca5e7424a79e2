"""Level-set criteria that look at the candidate alone (Lyu, Binois and Ludkovski, section 3).

Below, ``m`` and ``s`` are the posterior mean and standard deviation of the latent function, ``h``
is the threshold, and ``Phi`` and ``phi`` are the standard normal cdf and density.
"""

import math
from dataclasses import replace

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.base import Criterion, signed_log
from botorch_levelset.acquisition.hints import SearchHints
from botorch_levelset.acquisition.local import LocalCriterion, density_of, log_density
from botorch_levelset.acquisition.look_ahead import PlannedRuns, Replication, present
from botorch_levelset.acquisition.misclassification import distance_to, error_share
from botorch_levelset.integration import Box, Distributions
from botorch_levelset.utils.checks import as_count, as_number, check_bounds, is_overridden


class _LocalCriterion(LocalCriterion):
    def __init__(
        self,
        model: Model,
        threshold: float,
        *,
        distribution: Distributions | None = None,
        X_pending: Tensor | None = None,
        replicates: Replication = 1,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        """
        Args:
            model: A single-output model.
            threshold: The level, in the user's units.
            distribution: The inputs' distribution.
            X_pending: ``p x d`` runs that have been started but have not returned.
            replicates: How many times each point will be run.
            posterior_transform: Picks or combines the outputs of a model that has several.
        """
        super().__init__(model, distribution, replicates, posterior_transform)
        self.level = self.belief.level(threshold)
        self.set_X_pending(X_pending)


class tMSE(_LocalCriterion):
    """Targeted mean squared error, (3.7): ``s phi((m - h) / s)``.

    With a ``width``, Picheny's ``sigma_epsilon`` of Remark 3.2, it is ``s^2 phi((m - h) / w) / w``,
    where ``w^2 = s^2 + width^2``. That spreads the runs over a wider band about the contour. The
    other arguments are those of `cSUR`.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.tMSE(model, threshold=0.0)
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    def __init__(
        self,
        model: Model,
        threshold: float,
        *,
        width: float = 0.0,
        distribution: Distributions | None = None,
        X_pending: Tensor | None = None,
        replicates: Replication = 1,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(
            model,
            threshold,
            distribution=distribution,
            X_pending=X_pending,
            replicates=replicates,
            posterior_transform=posterior_transform,
        )
        if (width := as_number("width", width)) < 0:
            raise ValueError(f"width cannot be negative, but is {width:g}.")
        self.width = width

    def _scores(self, runs: PlannedRuns, variance: Tensor) -> tuple[Tensor, Tensor | float]:
        spread = variance
        log_share = torch.zeros_like(variance)
        if self.width:  # It is in the user's units, which a link changes.
            log_width = math.log(self.width) - self.belief.log_slope(present(runs.points))
            spread = variance + (2 * (log_width + 0 * variance)).clamp_max(600).exp()
            log_share = (variance / spread).log()
        squared_distance = (runs.points.mean - self.level).square() / spread
        return 0.5 * ((variance / math.tau).log() + log_share - squared_distance), 1.0


class cSUR(_LocalCriterion):
    """Contour stepwise uncertainty reduction, (3.4): ``Phi(-|m - h| / s) - Phi(-|m - h| / s')``.

    ``s'`` is the standard deviation at the point after it has been run. The score is zero on the
    estimated contour, so runs fall on either side of it.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.cSUR(model, threshold=0.0)
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    def _scores(self, runs: PlannedRuns, variance: Tensor) -> tuple[Tensor, Tensor | float]:
        law = self.belief.law
        distance = (runs.points.mean - self.level).abs() * variance.rsqrt()
        left = runs.share_left(variance)
        if self.belief.inflation != 1:
            left = left * self._growth(variance).log().diff().exp()
        return law.log_cdf(-distance), error_share(law, distance, left)


class MEE(_LocalCriterion):
    """Maximal empirical error, (3.2): ``Phi(-|m - h| / s)``.

    It is 1/2 all along the estimated contour, whatever ``s`` is, so it suits a finite set of
    candidates best. For the same reason a smaller ``s`` would not spread a batch. Instead, earlier
    runs scale the score by the share of ``s`` that they leave, as they do the error near a contour.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.MEE(model, threshold=0.0)
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    def _scores(self, runs: PlannedRuns, variance: Tensor) -> tuple[Tensor, Tensor | float]:
        points = present(runs.points)
        log_error = self.belief.law.log_cdf(-distance_to(self.level, points))
        return log_error + 0.5 * (variance / points.variance).log(), 1.0


class MCU(Criterion):
    """Maximum contour uncertainty, (3.1): ``gamma s - |m - h|``.

    It takes either sign, so a batch's value is the plain mean of its scores, and the optimiser
    sees that value divided by the average ``s``. With a distribution, it sees a signed log.

    Args:
        model: A single-output model.
        threshold: The level, in the user's units.
        gamma: The weight of exploration; 1.96 gives the straddle rule. The default adapts:
            ``IQR(m) / (3 mean(s))`` over the box.
        bounds: The ``2 x d`` box. The default is the smallest one around the training inputs.
        distribution: The inputs' distribution.
        X_pending: ``p x d`` runs that have been started but have not returned.
        replicates: How many times each point will be run.
        seed: Scrambles the Sobol points that stand for the box.
        posterior_transform: Picks or combines the outputs of a model that has several.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.MCU(model, threshold=0.0, bounds=X[[0, -1]])
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    def __init__(
        self,
        model: Model,
        threshold: float,
        gamma: float | None = None,
        *,
        bounds: Tensor | None = None,
        distribution: Distributions | None = None,
        X_pending: Tensor | None = None,
        replicates: Replication = 1,
        seed: int = 0,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(model, replicates, posterior_transform)
        belief = self.belief
        self.level = belief.level(threshold)
        self._measure = density_of(distribution, bounds, belief)
        if bounds is not None:
            check_bounds(bounds, belief.like)
        elif belief.train_X is None:
            raise ValueError(f"{type(model).__name__} hides its training inputs, so pass bounds.")
        else:
            bounds = torch.stack(belief.train_X.aminmax(dim=0))
        U = Box.unit(bounds).points(512, as_count("seed", seed, 0))
        mean, std = belief.marginals(belief.whole_in(bounds).placed(U, bounds))
        self._unit = (std @ belief.weights).mean()
        if gamma is None:
            mean = mean @ belief.weights
            spread = mean.quantile(0.75) - mean.quantile(0.25)
            # A flat mean would give no weight to the only thing left to go by.
            gamma = float((spread / (3 * self._unit)).clamp_min(0.01))
        self.gamma = as_number("gamma", gamma)
        if self.gamma < 0:
            raise ValueError(f"gamma cannot be negative, but is {self.gamma:g}.")
        self.set_X_pending(X_pending)

    def _values(self, runs: PlannedRuns, variance: Tensor) -> Tensor:
        scores = self.gamma * variance.sqrt() - (runs.points.mean - self.level).abs()
        return (self.belief.weights @ scores) * log_density(self._measure, runs).exp()

    def _scaled(self, value: Tensor) -> Tensor:
        return value / self._unit if self._measure is None else signed_log(value, 0.0)

    def search_hints(self) -> SearchHints:
        keeps_state = is_overridden(self, "_prepare", since="point_scores")
        by_rank_one = self._has_plain_runs and not keeps_state
        return replace(super().search_hints(), updates_by_rank_one=by_rank_one)

    def point_scores(self, runs: PlannedRuns, variance: Tensor) -> Tensor:
        return self._scaled(self._values(runs, variance))

    def _value(self, runs: PlannedRuns) -> Tensor:
        return self._values(*self._in_turn(runs)).mean(-1)

    def _objective(self, runs: PlannedRuns) -> Tensor:
        return self._scaled(self._value(runs))
