"""A GP with Student-t noise."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import StudentTLikelihood
from gpytorch.means import ConstantMean, Mean
from gpytorch.priors import NormalPrior
from torch import Tensor

from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.noise import ConstantNoise
from botorch_levelset.belief.sites import Prior
from botorch_levelset.inference import laplace
from botorch_levelset.inference.data import Data
from botorch_levelset.inference.lean import log_factor_of_a_lean, student_t_leans
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models.laplace import LaplaceGP
from botorch_levelset.models.parts import defaults
from botorch_levelset.models.parts.heavy_noise import HeavyNoisePosterior, HeavyRuns
from botorch_levelset.models.parts.hyperparameters import Positive, Problem, RealParameter, of_mean
from botorch_levelset.models.parts.readouts import StudentTReadout
from botorch_levelset.readout.base import Readout
from botorch_levelset.utils.checks import as_count, check_choice

SLOPE_SPREAD = 1.5
"""The prior's standard deviation for the change of the log of ``tau^2`` along one input."""


@dataclass(frozen=True)
class _StudentTRows:
    """``y_i = f(site of i) + tau T_nu``. With ``r = y - f``, a row's log density is
    ``-(nu + 1) / 2 log(1 + r^2 / (nu tau^2))`` plus a constant.
    """

    y: Tensor
    replicates: Replicates
    df: Tensor  # nu, batch x 1
    spread: Tensor  # nu tau^2, batch x 1 or for each row

    def _residuals(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``r`` and the rows' weights ``(nu + 1) / (nu tau^2 + r^2)``."""
        r = self.y - self.replicates.spread(f)
        return r, (self.df + 1) / (self.spread + r.square())

    def log_density(self, f: Tensor) -> Tensor:
        r = self.y - self.replicates.spread(f)
        half = (self.df + 1) / 2
        constant = half.lgamma() - (self.df / 2).lgamma() - 0.5 * (math.pi * self.spread).log()
        return (constant - half * (r.square() / self.spread).log1p()).sum(-1)

    def derivatives(self, f: Tensor) -> tuple[Tensor, Tensor]:
        r, weight = self._residuals(f)
        curvature = weight * (self.spread - r.square()) / (self.spread + r.square())
        return self.replicates.sum(weight * r), self.replicates.sum(curvature)

    def safe_precision(self, f: Tensor) -> Tensor:
        return self.replicates.sum(self._residuals(f)[1])

    def relaxations(self) -> list[Self]:
        # From a scale at which few rows are outliers, down by factors of ten or less.
        ratio = (self.y.var(-1, correction=0, keepdim=True) / self.spread).clamp_min(1)
        steps = math.ceil(ratio.max().log10().clamp_max(8))
        return [
            replace(self, spread=self.spread * ratio ** (i / steps)) for i in range(steps, 0, -1)
        ]


@dataclass(frozen=True)
class _StudentTFamily:
    """Its parameters are ``log nu``, and the coefficients of ``log tau^2`` on the ``features``."""

    y: Tensor
    replicates: Replicates
    features: Tensor  # N x k
    sizes: Tensor | float  # how many runs each row is the average of

    def at(self, parameters: Tensor) -> _StudentTRows:
        df = parameters[:, :1].exp()
        squared_scale = (parameters[:, 1:] @ self.features.T).exp()
        return _StudentTRows(self.y, self.replicates, df, df * squared_scale / self.sizes)

    def curvature(self, parameters: Tensor, variance: Tensor) -> Tensor:
        """Fisher's information (Lange, Little and Taylor), for the share of each row that the fit
        of ``f`` leaves."""
        rows = self.at(parameters)
        df = rows.df.unsqueeze(-1)
        doubt = self.replicates.spread(variance)
        leverage = doubt * rows.df * (rows.df + 1) / ((rows.df + 3) * rows.spread)
        weighted = self.features.T * (1 - leverage).clamp(0.03, 1).square().unsqueeze(1)
        sums = weighted @ self.features
        tails = ((df / 2).polygamma(1) - ((df + 1) / 2).polygamma(1)) * df.square() / 4
        tails = (tails - df * (df + 5) / (2 * (df + 1) * (df + 3))).clamp_min(0)
        mixed = -df / ((df + 1) * (df + 3)) * sums[:, :1]
        first = torch.cat([tails * sums[:, :1, :1], mixed], dim=-1)
        return torch.cat([first, torch.cat([mixed.mT, df / (2 * (df + 3)) * sums], dim=-1)], dim=1)


def _noise(likelihood: StudentTLikelihood) -> Tensor:
    return likelihood.noise


def _df(likelihood: StudentTLikelihood) -> Tensor:
    return likelihood.deg_free


def _slopes(model: "StudentTGP") -> Tensor:
    return model.noise_slopes


def _set_slopes(model: "StudentTGP", slopes: Tensor) -> None:
    model.initialize(noise_slopes=slopes)


def _tilt(slopes: Tensor, u: Tensor) -> Tensor:
    """Return ``exp(w . (u - 1/2))``. It is held outside the unit cube, where it would run away."""
    return (slopes.double() * (u.clamp(0, 1) - 0.5)).sum(-1).exp()


def _tilted(noise: Tensor, slopes: Tensor, points: Points) -> Tensor:
    return noise * _tilt(slopes, points.cache.u)


def _default_likelihood(X: Tensor) -> StudentTLikelihood:
    likelihood = StudentTLikelihood(
        batch_shape=X.shape[:-2],
        deg_free_constraint=defaults.above(2.1),  # The variance is infinite at 2.
        noise_constraint=defaults.above(1e-8),
    )
    # Registered here because the constructor's own closures are lambdas, which cannot be pickled.
    likelihood.register_prior(
        "noise_prior", defaults.noise_prior(X), _noise, StudentTLikelihood._set_noise
    )
    likelihood.register_prior(
        "deg_free_prior", defaults.df_prior(X), _df, StudentTLikelihood._set_deg_free
    )
    likelihood.to(X)
    likelihood.noise = X.new_tensor(defaults.NOISE)
    likelihood.deg_free = X.new_tensor(5.0)
    return likelihood


class StudentTGP(LaplaceGP):
    """A GP with heavy-tailed noise, ``y = f(x) + tau T_nu``, that outliers barely move.

    The posterior is the Laplace approximation of Lyu, Binois and Ludkovski, section 2.2. An
    outlier's site has negative precision and widens it. In a look-ahead, a run counts as a Gaussian
    observation of variance ``tau^2 (nu + 1) / (nu - 1)``, their equation (4.6).

    The model follows the bulk of the noise. If the noise is skewed, that is not its mean, but the
    bulk of the averages of ``replicates`` comes nearer to it.

    Args:
        train_X: ``batch x n x d`` inputs.
        train_Y: ``batch x n x 1`` outputs.
        likelihood: A ``StudentTLikelihood``, whose ``noise`` is ``tau^2`` and ``deg_free`` is
            ``nu``. Both are learned.
        covar_module: The kernel. The default is Matérn-5/2 with weak priors.
        mean_module: The prior mean. The default is a learned constant.
        input_transform: The default maps the range of ``train_X`` to the unit cube.
        outcome_transform: The default standardises, by constants that outliers do not sway.
        scale: With ``"log-linear"``, the noise has ``tau^2 exp(w . (u - 1/2))`` at the transformed
            input ``u``, and the slopes ``w`` are learned too.
            The transform must lead to the unit cube, as the default does.
        replicates: The rows at each input are averaged in groups of this many, their (6.3). The
            noise of an average of ``r`` has the squared scale ``tau^2 / r``.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import StudentTGP
        >>> X = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]
        >>> model = fit_model(StudentTGP(X, 2 * X + 9 * (X == X[10])))  # One run is far off.
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        1.0
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        likelihood: StudentTLikelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        input_transform: InputTransform | None = DEFAULT,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        scale: str = "constant",
        replicates: int = 1,
    ) -> None:
        check_choice("scale", scale, ("constant", "log-linear"))
        data = Data.of(train_X, train_Y)
        if likelihood is None:
            likelihood = _default_likelihood(train_X)
        if not isinstance(likelihood, StudentTLikelihood):
            raise TypeError(
                f"likelihood must be a StudentTLikelihood, but is a {type(likelihood).__name__}. "
                "Use KrigingGP for Gaussian or known noise."
            )
        super().__init__(data, covar_module, input_transform, outcome_transform)
        self.likelihood = likelihood.to(train_X)
        self.replicates = as_count("replicates", replicates)
        if mean_module is None:
            mean_module = ConstantMean(batch_shape=data.batch_shape)
        self.mean_module = mean_module.to(train_X)
        self.register_parameter("noise_slopes", None)
        if scale == "log-linear":
            slopes = train_X.new_zeros(*data.batch_shape, 1, self.kernel_inputs().shape[-1])
            self.noise_slopes = torch.nn.Parameter(slopes)
            prior = NormalPrior(
                slopes.new_tensor(0.0), slopes.new_tensor(SLOPE_SPREAD), validate_args=False
            )
            self.register_prior("noise_slopes_prior", prior, _slopes, _set_slopes)

    def _typical_outcomes(self) -> Tensor:
        # One wild output would set the scale, and shrink all the others below what the priors
        # allow. Clip to the central 80%, widened by three times its width on either side.
        Y = self.data.Y
        low = Y.quantile(0.1, dim=-2, keepdim=True, interpolation="higher")
        high = Y.quantile(0.9, dim=-2, keepdim=True, interpolation="lower")
        margin = (3 * (high - low)).where(high > low, torch.inf)
        return Y.clamp(low - margin, high + margin)

    def _rows(self, prior: Prior) -> tuple[Tensor, Tensor, Replicates, Tensor | float]:
        """Return what the likelihood sees: inputs, outputs, their sites and their runs' number."""
        data = self.data
        u = prior.inputs.of_runs(data.X.double())
        y = prior.outcomes(data.Y[..., 0])
        if self.replicates == 1:
            return u, y, data.replicates, 1.0
        blocks = data.replicates.in_blocks(self.replicates)
        sites = Replicates.find(data.replicates.site[blocks.first_row, None])
        return u[..., blocks.first_row, :], blocks.mean(y), sites, blocks.counts

    def _site_likelihood(self, prior: Prior) -> _StudentTRows:
        u, y, sites, sizes = self._rows(prior)
        df = self.likelihood.deg_free.double()
        spread = df * self.likelihood.noise.double() / sizes
        if self.noise_slopes is not None:
            spread = spread * _tilt(self.noise_slopes, u)
        return _StudentTRows(y, sites, df, spread)

    def readout(self) -> Readout:
        return StudentTReadout(self)

    @torch.no_grad()
    def log_factor_of_skew(self) -> float:
        """Return the evidence that what the likelihood sees is skewed about the fit."""
        prior = self.site_prior(frozen=True)
        rows = self._site_likelihood(prior)
        X = self.data.sites
        f = rows.replicates.spread(prior.outcomes(self.belief().at(X).mean))
        scaled = (rows.y - f) * (rows.df / rows.spread).sqrt()
        U = prior.inputs.of_runs(X.double())
        leans = student_t_leans(scaled[None], float(rows.df))
        return float(log_factor_of_a_lean(U, rows.replicates, leans))

    def newton_problem(self, prior: Prior) -> Problem | None:
        if (mean := of_mean(self.mean_module)) is None:
            return None
        u, y, sites, sizes = self._rows(prior)
        parts = [mean, *(Positive.of(self.likelihood, name) for name in ("deg_free", "noise"))]
        features = torch.ones_like(u[:, :1])
        if self.noise_slopes is not None:
            parts.append(RealParameter(self.noise_slopes, self.noise_slopes_prior))
            features = torch.cat([features, u.clamp(0, 1) - 0.5], dim=-1)
        family = _StudentTFamily(y, sites, features, sizes)
        return Problem(
            parts, lambda regressions: laplace.LaplaceSlopes(regressions.matrices, family)
        )

    def _belief_options(self, prior: Prior) -> dict[str, Any]:
        df = self.likelihood.deg_free.double()
        squared_scale = self.likelihood.noise.double()
        noise = prior.outcomes.scale.square() * squared_scale * (df + 1) / (df - 1)
        if self.noise_slopes is None:
            return {"noise": ConstantNoise(noise.detach())}
        return {"noise": partial(_tilted, noise.detach(), self.noise_slopes.detach().clone())}

    @property
    def df(self) -> Tensor:
        """The noise's degrees of freedom, as ``batch x 1``."""
        return self.likelihood.deg_free.detach().double()

    def _squared_scale(self, belief: Belief, points: Points) -> Tensor:
        """Return ``tau^2``, from the look-ahead's ``tau^2 (nu + 1) / (nu - 1)``."""
        return belief.noise(points) * (self.df - 1) / (self.df + 1)

    def observation_noise(self, belief: Belief, points: Points) -> Tensor:
        return self._squared_scale(belief, points) * self.df / (self.df - 2).clamp_min(0)

    def _posterior_at(self, X: Tensor, observation_noise: bool | Tensor) -> GPyTorchPosterior:
        posterior = super()._posterior_at(X, observation_noise)
        if observation_noise is not True:
            return posterior
        belief = self.belief()
        points = belief.at(X)
        squared_scale = self._squared_scale(belief, points)
        runs = HeavyRuns(points.mean, points.variance, squared_scale, self.df)
        return HeavyNoisePosterior(posterior.distribution, super()._posterior_at(X, False), runs)
