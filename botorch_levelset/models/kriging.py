"""Kriging: a GP with Gaussian noise and an estimated trend."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from botorch.exceptions import InputDataWarning
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from botorch_levelset.belief import Points
from botorch_levelset.belief.noise import ConstantNoise, GivenNoise
from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.belief.transforms import outcome_map
from botorch_levelset.inference import exact
from botorch_levelset.inference.data import Data
from botorch_levelset.inference.newton import Observations, Regressions
from botorch_levelset.inference.replicates import Averages
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.parts import defaults
from botorch_levelset.models.parts.hyperparameters import Positive, Problem, SlopeAt
from botorch_levelset.models.parts.trend import Trend, basis_of, check_trend


class KrigingGP(SiteGP):
    """A GP with Gaussian noise: ``y = h(x)^T beta + g(x) + noise``.

    The trend coefficients ``beta`` are integrated out under a flat prior, so predictions include
    their uncertainty. Rows with equal inputs are merged exactly: the cost follows the number of
    distinct inputs, and the scatter of the replicates still informs the noise.

    Args:
        train_X: ``batch x n x d`` inputs.
        train_Y: ``batch x n x 1`` outputs.
        train_Yvar: The noise variance of each row, in the user's units; zeros for exact outputs.
            Without it, one noise variance is learned.
        likelihood: A ``GaussianLikelihood`` that holds the learned noise.
        covar_module: The kernel of ``g``. The default is Matérn-5/2 with weak priors.
        trend: ``"zero"`` (simple kriging), ``"constant"`` (ordinary), ``"linear"``, or a function
            ``h`` from ``... x n x d`` inputs in the user's units to ``... x n x p`` (universal).
        input_transform: The default maps the range of ``train_X`` to the unit cube.
        outcome_transform: The default standardises. The trend models the transformed outputs.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import KrigingGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = fit_model(KrigingGP(X, 4 * X**2, trend="linear"))
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        1.0
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        likelihood: GaussianLikelihood | None = None,
        covar_module: Kernel | None = None,
        trend: Trend = "constant",
        input_transform: InputTransform | None = DEFAULT,
        outcome_transform: OutcomeTransform | None = DEFAULT,
    ) -> None:
        data = Data.of(train_X, train_Y, train_Yvar)
        if likelihood is not None and train_Yvar is not None:
            raise ValueError("Pass train_Yvar for known noise or likelihood to learn it, not both.")
        if likelihood is not None and not isinstance(likelihood, GaussianLikelihood):
            raise TypeError(
                f"likelihood must be a GaussianLikelihood, but is a {type(likelihood).__name__}. "
                "Pass known noise as train_Yvar, and use StudentTGP for heavy tails."
            )
        check_trend(trend, train_X)
        super().__init__(data, covar_module, input_transform, outcome_transform)
        self.trend = trend
        if train_Yvar is not None:
            likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(train_Yvar[..., 0]))
        elif likelihood is None:
            likelihood = defaults.gaussian_likelihood(train_X)
        self.likelihood = likelihood.to(train_X)
        self.data_changed()
        self._warn_if_exact_rows_disagree()

    def log_evidence(self) -> Tensor:
        prior = self.site_prior(frozen=False)
        scatter = self._averages().log_scatter_density(self._noise()[..., 0])
        return exact.log_evidence(*self._system(prior)) + scatter

    def _infer(self, prior: Prior) -> SiteBelief:
        solution = exact.solve(*self._system(prior))
        return SiteBelief.of(prior, self.data.sites, solution, self._next_noise(prior))

    def newton_problem(self, prior: Prior) -> Problem | None:
        def slopes(regressions: Regressions) -> SlopeAt:
            data = self._observations(len(regressions.shapes))
            return lambda theta: regressions.slope(theta, data)

        is_known = self.data.Yvar is not None
        return Problem(
            [1 if is_known else Positive.of(self.likelihood.noise_covar, "noise")], slopes
        )

    def _observations(self, members: int) -> Observations:
        averages = self._averages()
        counts = self.data.replicates.counts
        ones = counts.new_ones(members, len(counts))
        y = averages.mean * ones
        noise = averages.variance * ones
        return Observations(y, noise, ones.unsqueeze(-1), averages.site_scatter, counts - 1)

    def _next_noise(self, prior: Prior) -> Callable[[Points], Tensor]:
        if self.data.Yvar is None:
            return ConstantNoise(prior.outcomes.scale.square() * self._noise().detach())
        replicates = self.data.replicates
        variance = self.data.Yvar[..., 0].double()
        if (variance == variance[..., :1]).all():
            return ConstantNoise(variance[..., :1])
        return GivenNoise(self.data.sites, replicates.sum(variance) / replicates.counts)

    def site_prior(self, *, frozen: bool) -> Prior:
        return replace(super().site_prior(frozen=frozen), basis=basis_of(self.trend, self.data.X))

    def _system(self, prior: Prior) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Return the prior covariance, noise, average output and trend basis of the sites."""
        X = self.data.sites
        averages = self._averages()
        sites = prior.inputs.of_runs(X)
        basis = None if prior.basis is None else prior.basis(X)
        return prior.between(sites, sites), self._noise() * averages.variance, averages.mean, basis

    def _noise(self) -> Tensor:
        """Return the ``batch x 1`` factor on the rows' relative variances."""
        if self.data.Yvar is None:
            return self.likelihood.noise.double()
        return self.data.Y.new_ones(1, dtype=torch.float64)

    def _averages(self) -> Averages:
        if "averages" in self._memo:
            return self._memo["averages"]
        data = self.data
        outcomes = outcome_map(getattr(self, "outcome_transform", None), data.Y)
        y = outcomes(data.Y[..., 0])
        v = y.new_ones(y.shape[-1]) if data.Yvar is None else data.Yvar[..., 0] / outcomes.scale**2
        averages = Averages.of(data.replicates, y, v)
        if not data.requires_grad:
            self._memo["averages"] = averages
        return averages

    def data_changed(self) -> None:
        super().data_changed()
        if self.data.Yvar is not None:
            # For BoTorch's cross-validation, which reads the rows' noise from the likelihood.
            scale = outcome_map(getattr(self, "outcome_transform", None), self.data.Y).scale
            self.likelihood.noise = (self.data.Yvar[..., 0] / scale**2).detach().to(self.data.Y)

    def _warn_if_exact_rows_disagree(self) -> None:
        if self.data.Yvar is None:
            return
        y = self.train_targets.double()
        gap = (y - self.data.replicates.spread(self._averages().mean)).abs()
        if ((self.data.Yvar[..., 0] == 0) & (gap > 1e-6 * y.abs().max())).any():
            warnings.warn(
                "Rows with equal inputs and train_Yvar = 0 have different outputs, and their "
                "average is taken as exact. Leave train_Yvar out to learn the noise.",
                InputDataWarning,
                stacklevel=3,
            )
