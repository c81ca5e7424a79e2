"""The integrated mean squared error, for learning the whole surface."""

from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.belief import Points


class IMSE(IntegratedCriterion):
    """The fall of the average posterior variance: ``mean_z [s(z)^2 - s'(z)^2]``.

    ``s`` and ``s'`` are the standard deviations of the latent function before and after the runs.

    Args:
        model: A single-output model.
        bounds: The ``2 x d`` box to average over, by Sobol points.
        integration_points: ``M x d`` points to average over instead.
        weights: Their ``M`` weights, which are scaled to sum to one.
        num_points: How many points stand for the box.
        X_pending: ``p x d`` runs that have been started but have not returned.
        replicates: How many times each point will be run.
        seed: Scrambles the points.
    """

    def __init__(
        self,
        model: Model,
        bounds: Tensor | None = None,
        *,
        integration_points: Tensor | None = None,
        weights: Tensor | None = None,
        num_points: int = 512,
        X_pending: Tensor | None = None,
        replicates: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__(model, replicates)
        self._integrate_over(bounds, integration_points, weights, num_points, seed)
        self.set_X_pending(X_pending)

    def _log_loss(self, targets: Points) -> Tensor:
        return targets.variance.log()

    def _share(self, targets: Points, fall: Tensor) -> Tensor:
        return fall / targets.variance
