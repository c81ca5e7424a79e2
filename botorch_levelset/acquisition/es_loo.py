"""Adaptive sampling by the expected squared leave-one-out error (Mohammadi et al.)."""

import math

import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from botorch_levelset.acquisition.base import LogCriterion, single_gp, squashed
from botorch_levelset.acquisition.look_ahead import PlannedRuns
from botorch_levelset.belief.leave_one_out import LeaveOneOut
from botorch_levelset.integration import Box
from botorch_levelset.kernels import ProductMaternKernel
from botorch_levelset.kernels.covariance import covariance_of
from botorch_levelset.models import KrigingGP
from botorch_levelset.models.fitting import fit_model
from botorch_levelset.models.parts import defaults
from botorch_levelset.space import Space
from botorch_levelset.utils.checks import as_count, check_bounds
from botorch_levelset.utils.tensors import joined, sobol
from botorch_levelset.utils.traits import Trait

SHORTEST = math.sqrt(-0.5 / math.log(1e-8))
"""The second GP's least lengthscale, (19). With shorter ones, nothing would repel."""

MAX_CORNERS = 256


class ESLOO(LogCriterion):
    """Pseudo expected improvement of the log of the expected squared leave-one-out error.

    With ``z`` a run's standardised leave-one-out residual, ``ESE = (1 + z^2) / sqrt(2 + 4 z^2)``.
    A second GP interpolates its log, and the value is ``EI(x) prod_i (1 - corr(x, x_i))``, with
    that GP's prior correlation. The product runs over the runs, the pending runs, the pseudo points
    and the earlier points of the batch. A batch's value is the geometric mean of its points'.

    Args:
        model: An exact GP.
        bounds: The ``2 x d`` box. The default is the smallest one around the training inputs.
        initial_runs: How many of the training inputs are the initial design, whose projections on
            the faces are pseudo points. The default is all of them.
        X_pending: ``p x d`` runs that have been started but have not returned.
        seed: Picks 256 corners as pseudo points, if there are more.
        space: A study passes its own, if that has scales, categories or constraints.
        posterior_transform: Picks or combines the outputs of a model that has several.

    Attributes:
        error_model: The second GP, on the unit cube.
        pseudo_points: The corners, and one point on each face.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.ESLOO(model, bounds=X[[0, -1]])
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    traits = Trait.EVEN_WEIGHTS

    def __init__(
        self,
        model: Model,
        bounds: Tensor | None = None,
        *,
        initial_runs: int | None = None,
        X_pending: Tensor | None = None,
        seed: int = 0,
        space: Space | None = None,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(single_gp(model, posterior_transform), replicates=1)
        left_out = LeaveOneOut.of(self.belief)
        if bounds is None:
            bounds = torch.stack(left_out.X.aminmax(dim=0))
        check_bounds(bounds, left_out.X)
        self._space = space or Box(bounds.detach().clone())
        self._sites = self._space.embedded(left_out.X)
        squared = left_out.residual.square()
        log_error = squared.log1p() - 0.5 * (2 + 4 * squared).log()
        self.error_model = _fit_error_model(self._sites, log_error.unsqueeze(-1))
        self._errors = self.error_model.belief()
        self._highest = log_error.max()
        self._correlation = covariance_of(self.error_model.covar_module.base_kernel, frozen=True)
        count = None if initial_runs is None else as_count("initial_runs", initial_runs)
        pseudo = _pseudo_points(self._space.to_unit(left_out.X[:count]), as_count("seed", seed, 0))
        self.pseudo_points = self._space.nearest(self._space.from_unit(pseudo)).double()
        self.set_X_pending(X_pending)

    def _prepare(self) -> None:
        pending = [] if self.X_pending is None else [self.X_pending]
        others = self._space.embedded(torch.cat([self.pseudo_points, *pending]))
        self._repellers = torch.cat([self._sites, others])

    @property
    def _width(self) -> int:
        return self._repellers.numel()

    def _log_value(self, runs: PlannedRuns) -> Tensor:
        U = self._space.embedded(runs.points.X[:, 0])  # b x q x d
        errors = self._errors.at(U)
        std = errors.variance.sqrt()
        log_improvement = _log_ei_helper((errors.mean - self._highest) / std) + std.log()
        correlation = self._correlation(U, self._repellers)
        if U.shape[-2] > 1:
            correlation = joined([correlation, self._correlation(U, U).tril(-1)], dim=-1)
        # The product underflows, with a few hundred runs, long before it stops mattering.
        log_repulsion = (1 - correlation).clamp_min(1e-16).log().sum(-1)
        return squashed(log_improvement + log_repulsion).mean(-1)


def _fit_error_model(U: Tensor, log_error: Tensor) -> KrigingGP:
    kernel = ProductMaternKernel(
        nu=1.5,
        ard_num_dims=U.shape[-1],
        lengthscale_prior=defaults.log_normal(0.5, 1.0, U),
        lengthscale_constraint=defaults.above(SHORTEST),
    ).to(U)
    kernel.lengthscale = U.new_tensor(0.5)
    scaled = ScaleKernel(kernel, outputscale_constraint=defaults.above(1e-6))
    exact = torch.zeros_like(log_error)
    return fit_model(KrigingGP(U, log_error, exact, covar_module=scaled, input_transform=None))


def _pseudo_points(initial: Tensor, seed: int) -> Tensor:
    """Return corners of the unit cube, and on each face the projection of the nearest point."""
    d = initial.shape[-1]
    if 2**d <= MAX_CORNERS:
        corners = torch.cartesian_prod(*[initial.new_tensor([0, 1])] * d).view(-1, d)
    else:
        corners = sobol(MAX_CORNERS, initial, seed).round()
    low, high = (initial[nearest] for nearest in (initial.argmin(0), initial.argmax(0)))
    return torch.cat([corners, low.fill_diagonal_(0), high.fill_diagonal_(1)])
