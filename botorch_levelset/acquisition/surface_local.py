"""Criteria for the whole surface that look at the candidate alone."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.local import LocalCriterion
from botorch_levelset.acquisition.look_ahead import PlannedRuns, Replication
from botorch_levelset.integration import Distributions
from botorch_levelset.space import Space
from botorch_levelset.utils.tensors import joined


class MSE(LocalCriterion):
    """The posterior variance ``s^2`` of the latent function. It favours the faces of the box.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.MSE(model)
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    def __init__(
        self,
        model: Model,
        *,
        distribution: Distributions | None = None,
        X_pending: Tensor | None = None,
        replicates: Replication = 1,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(model, distribution, replicates, posterior_transform)
        self.set_X_pending(X_pending)

    def _scores(self, runs: PlannedRuns, variance: Tensor) -> tuple[Tensor, Tensor | float]:
        return variance.log() + 2 * self.belief.log_slope(runs.points), 1.0


class EIGF(MSE):
    """Lam's expected improvement for global fit: ``(m(x) - m(nearest run))^2 + s^2``.

    Without noise, the mean ``m`` at a run is its output. Distances are in units of the training
    inputs' range. Pending runs, and earlier points of a batch, count as runs. A study passes
    its ``space``, if that has scales or categories, and distances are then measured there.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.EIGF(model)
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    def __init__(
        self,
        model: Model,
        *,
        distribution: Distributions | None = None,
        X_pending: Tensor | None = None,
        replicates: Replication = 1,
        space: Space | None = None,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        LocalCriterion.__init__(self, model, distribution, replicates, posterior_transform)
        self._space = space
        self.set_X_pending(X_pending)

    def _prepare(self) -> None:
        sites = self.belief.train_X
        if sites is None:
            raise UnsupportedError(
                "EIGF needs the training inputs, which the model hides. Use MSE."
            )
        span = sites.amax(0) - sites.amin(0)
        self._origin = sites[0]
        self._span = span.where(span > 0, 1)
        self._known = sites if self.X_pending is None else torch.cat([sites, self.X_pending])
        self._known_mean = self.belief.means(self._known).mT  # P x n

    def _scores(self, runs: PlannedRuns, variance: Tensor) -> tuple[Tensor, Tensor | float]:
        X = runs.points.X.detach()
        mean = runs.points.mean
        others = joined([self._known, X], dim=-2)
        space = self._space
        others = (others - self._origin) / self._span if space is None else space.embedded(others)
        distance = torch.cdist(others[..., len(self._known) :, :], others)  # b x 1 x q x (n + q)
        later = torch.ones_like(distance, dtype=torch.bool).triu(len(self._known))
        nearest = distance.masked_fill(later, torch.inf).argmin(-1).expand_as(mean)
        means = torch.cat([self._known_mean.expand(len(mean), -1, -1), mean], dim=-1)
        return super()._scores(runs, (mean - means.gather(-1, nearest)).square() + variance)
