"""Stochastic kriging, with or without gradients (Ankenman et al.; Chen et al.; Wang)."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from botorch_levelset.belief.gradients import GradientBelief, basis_with_slopes, block_diagonal
from botorch_levelset.belief.noise import ByInput, LatentNoise
from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.inference import exact
from botorch_levelset.inference.data import Data, check_gradients
from botorch_levelset.inference.log_noise import LogNoise, log_scatter_density
from botorch_levelset.inference.scatter import Correlation, Scatter
from botorch_levelset.kernels.slopes import SlopeCovariance, check_differentiable
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.fitting import FitsInStages
from botorch_levelset.models.parts.noise_process import NoiseProcess
from botorch_levelset.models.parts.trend import Trend, basis_of, check_trend
from botorch_levelset.utils.traits import Trait


@dataclass(frozen=True)
class _RunNoise:
    """The noise of one run's ``k`` outputs, in the user's units of the value."""

    fields: list[LatentNoise]
    correlation: Correlation | None = None

    def std(self, X: Tensor) -> Tensor:
        return torch.stack([field.median(X) for field in self.fields], dim=-1).sqrt()

    def __call__(self, X: Tensor) -> Tensor:
        """Map ``... x m x d`` inputs to ``... x m x k x k`` covariances."""
        std = self.std(X)
        product = std.unsqueeze(-1) * std.unsqueeze(-2)
        return product if self.correlation is None else product * self.correlation(X)


class StochasticKrigingGP(FitsInStages, SiteGP):
    """Kriging of the sites' average outputs, with noise that is measured from their replicates.

    A second GP smooths the sample variances on the log scale, and so gives the noise at sites with
    a single run and at new points. With ``train_grad``, each partial derivative gets such a GP too,
    and the correlations within a run are estimated as well.

    Args:
        train_X: ``batch x n x d`` inputs, one row for each run. Some rows must be equal.
        train_Y: ``batch x n x 1`` outputs.
        train_grad: The ``batch x n x d`` gradients that the runs returned, in the user's units.
            The kernel must then be RBF or Matérn-5/2.

    The other arguments are those of `KrigingGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import StochasticKrigingGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> runs = torch.cat([X, X]), torch.cat([2 * X - 0.1, 2 * X + 0.1])  # two at each input
        >>> model = fit_model(StochasticKrigingGP(*runs))
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        1.0
    """

    traits = Trait.NEEDS_REPLICATES

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_grad: Tensor | None = None,
        covar_module: Kernel | None = None,
        trend: Trend = "constant",
        input_transform: InputTransform | None = DEFAULT,
        outcome_transform: OutcomeTransform | None = DEFAULT,
    ) -> None:
        data = Data.of(train_X, train_Y, grad=train_grad)
        if len(data.replicates) == train_X.shape[-2]:
            raise ValueError(
                "Stochastic kriging measures the noise from replicates, but no two of the "
                f"{train_X.shape[-2]} rows of train_X are equal. Repeat some runs, or use "
                "HeteroskedasticGP, which needs no replicates."
            )
        if train_X.shape[-2] - len(data.replicates) < 3:
            warnings.warn(
                "The noise is measured from fewer than three repeated runs, and may be far off. "
                "Repeat more, or use HeteroskedasticGP.",
                InputDataWarning,
                stacklevel=2,
            )
        check_trend(trend, train_X)
        super().__init__(data, covar_module, input_transform, outcome_transform)
        self.trend = trend
        self.likelihood = NoiseProcess(self.kernel_inputs(), nu=2.5)
        slopes = 0 if train_grad is None else train_X.shape[-1]
        self.gradient_noise = torch.nn.ModuleList(NoiseProcess(train_X, 2.5) for _ in range(slopes))
        if slopes:
            check_differentiable(self.covar_module)
            if not self.site_prior(frozen=True).inputs.is_affine:
                raise UnsupportedError(
                    "With train_grad, the input transform may only shift and scale, but is "
                    f"{type(input_transform).__name__}. Use Normalize, or None."
                )

    def site_prior(self, *, frozen: bool) -> Prior:
        return replace(super().site_prior(frozen=frozen), basis=basis_of(self.trend, self.data.X))

    @property
    def _processes(self) -> list[NoiseProcess]:
        return [self.likelihood, *self.gradient_noise]

    def _scatter(self, prior: Prior) -> Scatter:
        if "scatter" in self._memo:
            return self._memo["scatter"]
        data = self.data
        rows = prior.outcomes(data.Y[..., 0]).unsqueeze(-1)
        if data.grad is not None:
            slopes = data.grad * prior.inputs.scale / prior.outcomes.scale.unsqueeze(-1)
            rows = torch.cat([rows, slopes], dim=-1)
        scatter = Scatter.of(data.replicates, data.sites, rows)
        if not data.requires_grad:
            self._memo["scatter"] = scatter
        return scatter

    def _smooth(self, prior: Prior) -> tuple[_RunNoise, Tensor]:
        """Return the noise, and the bound on the log density of the scatter."""
        scatter = self._scatter(prior)
        scale = prior.outcomes.scale
        sites = prior.inputs.of_runs(scatter.X)
        fields = []
        bounds = []
        for process, squares in zip(self._processes, scatter.squares.detach(), strict=True):
            K, level = process.prior_at(sites)
            density = partial(log_scatter_density, scatter=squares, freedom=scatter.freedom)
            start = (squares / scatter.freedom).log() if scatter.freedom.min() > 8 else None
            levels = level.expand(*self.batch_shape, 1)
            fit = LogNoise.fit(K, levels, scatter.freedom, density, start)
            fields.append(process.field(prior, sites, fit, scale.square()))
            bounds.append(fit.bound(K, level, density(fit.log_noise)))
        return _RunNoise(fields), torch.stack(bounds).sum(0)

    def _run_noise(self, prior: Prior) -> _RunNoise:
        if "noise" in self._memo:
            return self._memo["noise"]
        with torch.no_grad():
            noise = self._smooth(prior)[0]
            scatter = self._scatter(prior)
        if self.data.grad is None:
            return noise
        std = noise.std(scatter.X) / prior.outcomes.scale.unsqueeze(-1)
        return replace(noise, correlation=Correlation.of(scatter, std))

    def _system(self, prior: Prior, noise: _RunNoise) -> tuple[Tensor, Tensor, Tensor, Any]:
        """Return the covariance, the noise's diagonal, the outputs and the basis of the sites."""
        X, y = self.data.sites, self._scatter(prior).mean.flatten(-2)
        scale = prior.outcomes.scale.square() * self.data.replicates.counts
        blocks = noise(X) / scale[..., None, None]
        sites = prior.inputs.of_runs(X)
        diagonal = blocks.diagonal(dim1=-2, dim2=-1)
        if self.data.grad is None:
            K = prior.between(sites, sites)
            basis = None if prior.basis is None else prior.basis(X)
        else:
            K = SlopeCovariance.of(prior.covariance).with_gradients(sites, sites, both=True)
            K = K + block_diagonal(blocks - diagonal.diag_embed())
            basis = basis_with_slopes(prior, X)
        return K, diagonal.flatten(-2), y, basis

    def log_evidence(self) -> Tensor:
        """Return the restricted log likelihood of the averages, given the smoothed noise."""
        prior = self.site_prior(frozen=False)
        if "smoothing" in self._memo:
            return self._smooth(prior)[1]
        return exact.log_evidence(*self._system(prior, self._run_noise(prior)))

    def fit_stages(self) -> Iterator[bool]:
        self._memo = {"smoothing": True}
        with _fixed(self.covar_module):
            yield False
        self._memo = {}
        self._memo["noise"] = self._run_noise(self.site_prior(frozen=True))
        with _fixed(self.likelihood), _fixed(self.gradient_noise):
            yield True

    def _infer(self, prior: Prior) -> SiteBelief:
        X = self.data.sites
        noise = self._run_noise(prior)
        solution = exact.solve(*self._system(prior, noise))
        of_value = noise.fields[0].median
        if self.data.grad is None:
            return SiteBelief.of(prior, X, solution, ByInput(of_value))
        slopes = SlopeCovariance.of(prior.covariance)
        to_sites = partial(slopes.with_gradients, B=prior.inputs.of_runs(X), both=False)
        return GradientBelief.of(
            prior,
            X,
            replace(solution, noise=None),  # A value cannot be left out without its gradient.
            ByInput(of_value),
            to_sites=to_sites,
            run_covariance=noise,
        )

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, grad: Tensor | None = None
    ) -> Self:
        """Return a copy with more runs. A model with ``train_grad`` needs their ``grad`` too."""
        if grad is not None and self.data.grad is None:
            raise ValueError("The model was built without train_grad, so leave grad out.")
        if grad is None and self.data.grad is not None:
            raise ValueError(
                "The model has train_grad, so new runs need a gradient too: pass grad. It cannot "
                "fantasize; this package's criteria look ahead without that."
            )
        if grad is not None:
            check_gradients("grad", grad, X)
        return self._with_rows(X, Y, noise, grad)


@contextmanager
def _fixed(module: Module) -> Iterator[None]:
    free = [parameter for parameter in module.parameters() if parameter.requires_grad]
    module.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in free:
            parameter.requires_grad_(True)
