"""The integrated mean squared error, for learning the whole surface."""

from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._checks import check_bounds
from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.acquisition.closed_form import ExactGram, average_fall
from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.acquisition.look_ahead import Runs
from botorch_levelset.belief import Points


class IMSE(IntegratedCriterion):
    """The fall of the average posterior variance: ``mean_z [s(z)^2 - s'(z)^2]``.

    ``s`` and ``s'`` are the standard deviations of the latent function before and after the runs.

    Args:
        model: A single-output model.
        bounds: The ``2 x d`` box to average over: in closed form where there is one that rounding
            does not spoil, and otherwise by Sobol points.
        integration_points: ``M x d`` points to average over instead.
        weights: Their ``M`` weights, which are scaled to sum to one.
        num_points: Use this many Sobol points, and no closed form. Where points are needed, the
            default is 512.
        X_pending: ``p x d`` runs that have been started but have not returned.
        replicates: How many times each point will be run.
        seed: Scrambles the points.

    Attributes:
        integration_points: None in closed form.
    """

    def __init__(
        self,
        model: Model,
        bounds: Tensor | None = None,
        *,
        integration_points: Tensor | None = None,
        weights: Tensor | None = None,
        num_points: int | None = None,
        X_pending: Tensor | None = None,
        replicates: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__(model, replicates)
        self._gram = None
        if bounds is not None and all(x is None for x in (integration_points, weights, num_points)):
            check_bounds(bounds, self.belief.train_X)
            self._gram = ExactGram.of(self.belief, bounds)
        if self._gram is None:
            count = 512 if num_points is None else num_points
            self._integrate_over(bounds, integration_points, weights, count, seed)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        (IntegratedCriterion if self._gram is None else Criterion).set_X_pending(self, X_pending)

    @property
    def _width(self) -> int:
        if self._gram is None:
            return super()._width
        points = 1 if self.X_pending is None else 1 + len(self.X_pending)
        return points * self.belief.width * len(self._gram.integrals.upper)

    def _log_value(self, runs: Runs) -> Tensor:
        if self._gram is None:
            return super()._log_value(runs)
        return self._log(average_fall(self._gram, runs)[:, 0])

    def _log_loss(self, targets: Points) -> Tensor:
        return targets.variance.log()

    def _share(self, targets: Points, fall: Tensor) -> Tensor:
        return fall / targets.variance
