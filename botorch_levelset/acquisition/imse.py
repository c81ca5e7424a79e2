"""The integrated mean squared error, for learning the whole surface."""

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.box.closed_form import ExactGram, average_fall
from botorch_levelset.acquisition.hints import LossIntegral
from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.acquisition.look_ahead import PlannedRuns, Replication
from botorch_levelset.belief import Points
from botorch_levelset.integration import Box, Distributions
from botorch_levelset.utils.checks import as_count, check_bounds
from botorch_levelset.utils.traits import Trait


class IMSE(IntegratedCriterion):
    """The fall of the average posterior variance: ``mean_z [s(z)^2 - s'(z)^2]``.

    ``s`` and ``s'`` are the standard deviations of the latent function before and after the runs.

    Args:
        model: A single-output model.
        bounds: The ``2 x d`` box to average over: in closed form where there is one that rounding
            does not spoil, and otherwise by Sobol points.
        distribution: The inputs' distribution, to average over instead of the box.
        integration_points: ``M x d`` points to average over instead.
        weights: Their ``M`` weights, which are scaled to sum to one.
        num_points: Use this many Sobol points, and no closed form. Where points are needed, the
            default is at least 512, and at least four for each distinct input up to 8,192.
        X_pending: ``p x d`` runs that have been started but have not returned.
        replicates: How many times each point will be run.
        seed: Scrambles the points.
        posterior_transform: Picks or combines the outputs of a model that has several.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.IMSE(model, bounds=X[[0, -1]])
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    traits = Trait.AVERAGES_EVERYWHERE

    def __init__(
        self,
        model: Model,
        bounds: Tensor | None = None,
        *,
        distribution: Distributions | None = None,
        integration_points: Tensor | None = None,
        weights: Tensor | None = None,
        num_points: int | None = None,
        X_pending: Tensor | None = None,
        replicates: Replication = 1,
        seed: int = 0,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(model, replicates, posterior_transform)
        self._exact: ExactGram | None = None
        self._gram: ExactGram | None = None
        asks_for_points = (distribution, integration_points, weights, num_points)
        if bounds is not None and all(option is None for option in asks_for_points):
            check_bounds(bounds, self.belief.like, may_be_equal=True)
            self._exact = ExactGram.of(self.belief, bounds) if bounds.diff(dim=0).all() else None
            self._box = Box(bounds.detach().clone())
            self._seed = as_count("seed", seed, 0)
        if self._exact is None:
            count = self._enough if num_points is None else num_points
            self._integrate_over(bounds, distribution, integration_points, weights, count, seed)
        self.set_X_pending(X_pending)

    @property
    def closed_form(self) -> bool:
        """Whether the closed form is in use. Pending runs can lower the variance too far for it."""
        return self._gram is not None

    @property
    def _enough(self) -> int:
        """A run lowers the variance only up to its neighbours, so points must outnumber runs."""
        sites = 0 if self.belief.train_X is None else len(self.belief.train_X)
        return min(max(512, 2 ** (4 * sites - 1).bit_length()), 8192)

    def _prepare(self) -> None:
        if self._exact is not None:
            probes = PlannedRuns.at(
                self.ahead, self._box.points(16, 0).unsqueeze(-2), self.replicates
            )
            gram = self._exact.given(self.pending_belief)
            self._gram = gram if gram.survives_rounding(probes) else None
            if self._gram is None and self.integration_points is None:
                self._integrate_over(self._box.bounds, None, None, None, self._enough, self._seed)
        if self._gram is None:
            super()._prepare()

    @property
    def _width(self) -> int:
        if self._gram is None:
            return super()._width
        return self._gram.expansion.sites.numel()

    def loss_integral(self, runs: int, most: int) -> LossIntegral:
        if self._gram is None:
            return super().loss_integral(runs, most)
        return LossIntegral.of_variance(self.ahead, self._box, runs, most)

    def _log_value(self, runs: PlannedRuns) -> Tensor:
        if self._gram is None:
            return super()._log_value(runs)
        return self._log_of(average_fall(self._gram, runs)[:, 0])

    def _log_loss(self, targets: Points) -> Tensor:
        return targets.variance.log() + 2 * self.belief.log_slope(targets)

    def _share(self, targets: Points, fall: Tensor, inflation: float) -> Tensor:
        return fall * (inflation / targets.variance) + (1 - inflation)
