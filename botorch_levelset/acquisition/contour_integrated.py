"""Level-set criteria that count what a run teaches about every other point.

Below, ``m`` and ``s`` are the posterior mean and standard deviation of the latent function, ``s'``
is the standard deviation after the runs, and ``h`` is the threshold.
"""

from functools import partial

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition import misclassification
from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.acquisition.look_ahead import Replication, present
from botorch_levelset.belief import Belief, Level, Points
from botorch_levelset.integration import Distributions, Domain, Sample, focused, thinned
from botorch_levelset.utils.traits import Trait

POOL = 4
"""The integration points are the pick of a sample this many times as large."""


def near_contour(belief: Belief, level: Level, measure: Domain, count: int, seed: int) -> Sample:
    """Draw points where the side of the level is in doubt, with weights that undo that."""
    log_doubt = partial(belief.log_doubt, level=level)
    pool = focused(measure, log_doubt, POOL * count, seed)
    kept, weights = thinned(pool, log_doubt(pool.X), count, seed)
    return Sample(pool.X[kept], weights)


class ContourCriterion(IntegratedCriterion):
    def __init__(
        self,
        model: Model,
        threshold: float,
        bounds: Tensor | None = None,
        *,
        distribution: Distributions | None = None,
        integration_points: Tensor | None = None,
        weights: Tensor | None = None,
        num_points: int = 512,
        X_pending: Tensor | None = None,
        replicates: Replication = 1,
        seed: int = 0,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        """
        Args:
            model: A single-output model.
            threshold: The level, in the user's units.
            bounds: The ``2 x d`` box to average over. The points go where the side is in doubt,
                with weights that keep the average unbiased.
            distribution: The inputs' distribution, to average over instead of the box.
            integration_points: ``M x d`` points to average over instead.
            weights: Their ``M`` weights, which are scaled to sum to one.
            num_points: How many points stand for the box.
            X_pending: ``p x d`` runs that have been started but have not returned.
            replicates: How many times each point will be run.
            seed: Scrambles the points.
            posterior_transform: Picks or combines the outputs of a model that has several.
        """
        super().__init__(model, replicates, posterior_transform)
        self.level = self.belief.level(threshold)
        self._integrate_over(bounds, distribution, integration_points, weights, num_points, seed)
        self.set_X_pending(X_pending)

    def _draw(self, measure: Domain, count: int, seed: int) -> Sample:
        return near_contour(self.belief, self.level, measure, count, seed)


class ICU(ContourCriterion):
    """Integrated contour uncertainty: ``mean_z [Phi(-|m - h| / s) - Phi(-|m - h| / s')]``.

    It is the fall of the expected misclassified volume if the runs leave the mean where it is:
    (3.6) of Lyu, Binois and Ludkovski, plus the present error.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.ICU(model, threshold=0.0, bounds=X[[0, -1]])
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    traits = Trait.AVERAGES_NEAR_CONTOUR

    def _log_loss(self, targets: Points) -> Tensor:
        return self.belief.law.log_cdf(-misclassification.distance_to(self.level, targets))

    def _share(self, targets: Points, fall: Tensor, inflation: float) -> Tensor:
        distance = misclassification.distance_to(self.level, targets)
        left = inflation - fall * (inflation / targets.variance)
        return misclassification.error_share(self.belief.law, distance, left)


class SUR(ContourCriterion):
    """Stepwise uncertainty reduction: the expected fall of ``mean_z p (1 - p)``.

    ``p(z)`` is the probability that ``f(z) >= h``. The expectation over the runs' outputs is exact
    (Bect et al. 2012; Chevalier et al. 2014), so unlike `ICU` it counts the movement of the mean.
    For a Student-t process it is that of each scale, averaged, as if the scale were known.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.SUR(model, threshold=0.0, bounds=X[[0, -1]])
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    traits = Trait.AVERAGES_NEAR_CONTOUR
    _is_an_expectation = True

    def _log_loss(self, targets: Points) -> Tensor:
        distance = misclassification.distance_to(self.level, present(targets))
        return misclassification.log_indicator_variance(self.belief.law, distance)

    def _share(self, targets: Points, fall: Tensor, inflation: float) -> Tensor:
        now = present(targets)
        return misclassification.indicator_variance_share(
            self.belief.law,
            misclassification.distance_to(self.level, now),
            left=targets.variance / now.variance,
            fall=fall / now.variance,
        )
