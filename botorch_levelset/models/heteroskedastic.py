"""A GP whose noise variance is a second GP, learned with it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.sampling import MCSampler
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_levelset.belief.noise import ByInput, LatentNoise
from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.inference import exact
from botorch_levelset.inference.log_noise import LogNoise, VaryingRegressions, log_scatter_density
from botorch_levelset.inference.newton import Regressions, Slope
from botorch_levelset.inference.scatter import untied
from botorch_levelset.models.fitting import LARGE, FitsInStages
from botorch_levelset.models.kriging import KrigingGP
from botorch_levelset.models.parts import defaults
from botorch_levelset.models.parts.hyperparameters import Problem, SlopeAt, of_kernel, shape_of
from botorch_levelset.models.parts.noise_process import NoiseProcess
from botorch_levelset.models.parts.trend import Trend
from botorch_levelset.utils.tensors import joined

MARGIN = 1.0
"""The noise may vary only if that raises the log posterior by this much."""


class HeteroskedasticGP(FitsInStages, KrigingGP):
    """Kriging with noise of variance ``exp(g(x))``, where ``g`` is a second GP.

    It needs no replicates, and merges them exactly where there are some. ``g`` is integrated out
    by a variational bound, so one small residual does not pass for small noise. A fit falls back
    to constant noise, that is to `KrigingGP`, unless the data favour noise that varies.

    The arguments are those of `KrigingGP`.

    Attributes:
        noise_varies: A boolean tensor, false once a fit has fallen back to constant noise.
        likelihood: Holds the typical ``noise`` and the ``covar_module`` of ``g``.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import HeteroskedasticGP
        >>> X = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
        >>> model = fit_model(HeteroskedasticGP(X, X * (1e3 * X**2).sin()))  # Its noise grows.
        >>> spread = model.posterior(X, observation_noise=True).variance
        >>> bool(spread[-1] > 4 * spread[0])
        True
    """

    noise_varies: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        covar_module: Kernel | None = None,
        trend: Trend = "constant",
        input_transform: InputTransform | None = DEFAULT,
        outcome_transform: OutcomeTransform | None = DEFAULT,
    ) -> None:
        super().__init__(
            train_X, train_Y, None, None, covar_module, trend, input_transform, outcome_transform
        )
        inputs = self.kernel_inputs()
        size = 1.0
        if outcome_transform is None:  # With priors for outputs of size one, noise would take all.
            variance = float(train_Y.detach().double().var(-2, correction=0).mean())
            size = variance if variance and not 1 / LARGE < variance < LARGE else 1.0
        if covar_module is None and size != 1:
            self.covar_module = defaults.kernel(inputs, variance=size)
        # Noise often changes abruptly. A rough kernel follows that, and loses little elsewhere.
        self.likelihood = NoiseProcess(inputs, nu=0.5, size=size)
        self.register_buffer("noise_varies", torch.tensor(True, device=train_X.device))
        self._held: tuple[Tensor, LatentNoise] | None = None

    def _log_likelihood(self, K: Tensor, basis: Tensor | None, log_noise: Tensor) -> Tensor:
        """Return the log density of all rows given the sites' noise, the mean integrated out."""
        averages = self._averages()
        counts = self.data.replicates.counts
        scatter = untied(averages.site_scatter, counts - 1)
        return (
            exact.log_evidence(K, log_noise.exp() / counts, averages.mean, basis)
            + log_scatter_density(log_noise, scatter, counts - 1)
            - (averages.freedom * math.log(2 * math.pi) + averages.log_volume) / 2
        )

    def _fit_noise(
        self, K: Tensor, basis: Tensor | None, noise_prior: tuple[Tensor, Tensor], **options: Any
    ) -> LogNoise:
        K = K.detach()
        covariance, level = noise_prior
        return LogNoise.fit(
            covariance,
            level.expand(*self.batch_shape, 1),
            self.data.replicates.counts,
            lambda log_noise: self._log_likelihood(K, basis, log_noise),
            **options,
        )

    def log_evidence(self) -> Tensor:
        if not self.noise_varies:
            return super().log_evidence()
        prior = self.site_prior(frozen=False)
        K, _, _, basis = self._system(prior)
        noise_prior: tuple[Tensor, Tensor] = self.likelihood.prior_at(
            prior.inputs.of_runs(self.data.sites)
        )
        # The bound's error is of second order in that of the noise, so a rough search will do.
        rough = {"start": self.last_mode, "tolerance": 3e-6 * len(self.data.replicates)}
        fit = self._fit_noise(K, basis, noise_prior, **rough)
        self.last_mode = fit.pseudo
        return fit.bound(*noise_prior, self._log_likelihood(K, basis, fit.log_noise))

    def newton_problem(self, prior: Prior) -> Problem | None:
        kernel = self.likelihood.covar_module
        d = self.data.X.shape[-1]
        constant = super().newton_problem(prior)
        shape = shape_of(kernel, d)
        if constant is None or shape is None:
            return None

        def varying(regressions: Regressions) -> SlopeAt:
            data = self._observations(members := len(regressions.shapes))
            data = replace(data, scatter=untied(data.scatter, data.freedom))
            of_noise = Regressions([shape] * members, regressions.U)
            return VaryingRegressions(regressions, of_noise, data)

        def plain(regressions: Regressions) -> SlopeAt:
            """The noise's kernel has its priors alone."""
            m = 2 * d + 1
            slope_at = constant.slopes(regressions)
            blank = regressions.U.new_zeros(len(regressions.shapes), m, m)
            return lambda theta: slope_at(theta[:, :-m]) + Slope(blank[..., 0], blank)

        parts = [*constant.parts, *of_kernel(kernel)]
        return Problem(parts, varying, lags=True) if self.noise_varies else Problem(parts, plain)

    def fit_stages(self) -> Iterator[bool]:
        self.noise_varies.fill_(True)
        self._held = None
        yield True
        with torch.no_grad():
            height = self.log_posterior().sum()
            varying = [parameter.clone() for parameter in self.parameters()]
        self.noise_varies.fill_(False)
        yield False
        with torch.no_grad():
            if height > self.log_posterior().sum() + MARGIN * self.batch_shape.numel():
                self.noise_varies.fill_(True)
                for parameter, value in zip(self.parameters(), varying, strict=True):
                    parameter.copy_(value)

    def _infer(self, prior: Prior) -> SiteBelief:
        if not self.noise_varies:
            return super()._infer(prior)
        X = self.data.sites
        scale = prior.outcomes.scale.square()
        K, _, y, basis = self._system(prior)
        if self._held is None:
            sites = prior.inputs.of_runs(X)
            fit = self._fit_noise(K, basis, self.likelihood.prior_at(sites))
            noise = fit.log_noise.exp()
            field = self.likelihood.field(prior, sites, fit, scale)
        else:
            noise, field = self._held
            fresh = field.mean(X[..., noise.shape[-1] :, :]) / scale
            noise = joined([noise.unsqueeze(-2), fresh.unsqueeze(-2)], dim=-1).squeeze(-2)
        self._memo["noise"] = noise, field
        solution = exact.solve(K, noise / self.data.replicates.counts, y, basis)
        return SiteBelief.of(prior, X, solution, ByInput(field.mean))

    def _with_rows(self, X: Tensor, Y: Tensor, noise: Tensor | None, grad: Tensor | None) -> Self:
        model = super()._with_rows(X, Y, noise, grad)
        model._held = None
        return model

    def set_train_data(self, *data: Any, **options: Any) -> None:
        super().set_train_data(*data, **options)
        self._held = None

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Return a batch of models given draws at ``X``. They keep this model's noise."""
        self.belief()
        model = super().fantasize(X, sampler, observation_noise)
        model._held = self._memo.get("noise")
        return model
