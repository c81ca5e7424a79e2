"""A Student-t process: a GP, noise included, times one uncertain scale."""

import math
from dataclasses import replace

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_levelset.belief.law import StudentT
from botorch_levelset.belief.noise import ScaledNoise
from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.inference import exact
from botorch_levelset.inference.linalg import times
from botorch_levelset.models.kriging import KrigingGP
from botorch_levelset.models.parts import defaults
from botorch_levelset.models.parts.posteriors import StudentTPosterior
from botorch_levelset.models.parts.trend import Trend
from botorch_levelset.utils.checks import as_number, check_choice


class StudentTProcess(KrigingGP):
    """Outputs that are jointly Student-t, with the covariance that `KrigingGP` gives them.

    The mean is that of kriging, so outliers move it just as much. The variance is kriging's times
    ``(nu + beta - 2) / (nu + n - 2)``, where ``beta`` is the data's squared Mahalanobis norm and
    ``n`` the number of rows less the trend's coefficients. Predictions have ``nu + n`` degrees of
    freedom (Lyu, Binois and Ludkovski, section 2.4).

    Args:
        df: ``nu``, above 2. By default it is learned, under a prior that keeps it small.
        look_ahead: ``"exact"`` keeps the factor on the variance, which is its expected value after
            a run. ``"printed"`` follows the paper's (4.12), where a run can raise the variance.

    The other arguments are those of `KrigingGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import StudentTProcess
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = fit_model(StudentTProcess(X, 4 * X**2, df=5))
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        1.0
    """

    _supports_cache_root = False  # BoTorch's cached sampling would drop the shared scale.

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        df: float | None = None,
        train_Yvar: Tensor | None = None,
        likelihood: GaussianLikelihood | None = None,
        covar_module: Kernel | None = None,
        trend: Trend = "constant",
        look_ahead: str = "exact",
        input_transform: InputTransform | None = DEFAULT,
        outcome_transform: OutcomeTransform | None = DEFAULT,
    ) -> None:
        start = 5.0 if df is None else as_number("df", df)
        if start <= 2:
            raise ValueError(f"df must be above 2, for the variance to exist, but is {start:g}.")
        check_choice("look_ahead", look_ahead, ("exact", "printed"))
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            likelihood,
            covar_module,
            trend,
            input_transform,
            outcome_transform,
        )
        self.look_ahead = look_ahead
        raw = train_X.new_full(self.batch_shape, math.log(start - 2))
        self.raw_df = torch.nn.Parameter(raw, requires_grad=df is None)
        if df is None:
            cls = StudentTProcess
            self.register_prior("df_prior", defaults.df_prior(train_X), cls._get_df, cls._set_df)

    def _get_df(self) -> Tensor:
        return 2 + self.raw_df.exp()

    def _set_df(self, df: Tensor | float) -> None:
        self.initialize(raw_df=(df - 2 + torch.zeros_like(self.raw_df)).clamp_min(1e-3).log())

    df = property(_get_df, _set_df, doc="The degrees of freedom ``nu``.")

    def _over_all_rows(self, misfit: Tensor, basis: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return ``beta`` and ``n``, given the part of ``beta`` that the sites' averages have."""
        averages = self._averages()
        trend_size = 0 if basis is None else basis.shape[-1]
        n = averages.freedom + averages.mean.shape[-1] - trend_size
        return misfit + averages.scatter / self._noise()[..., 0], n

    def log_evidence(self) -> Tensor:
        K, noise, y, basis = self._system(self.site_prior(frozen=False))
        misfit, log_det = exact.evidence_terms(K, noise, y, basis)
        beta, n = self._over_all_rows(misfit, basis)
        nu = self.df.double()
        averages = self._averages()
        log_det = log_det + averages.freedom * self._noise()[..., 0].log() + averages.log_volume
        return (
            ((nu + n) / 2).lgamma()
            - (nu / 2).lgamma()
            - (n * (math.pi * (nu - 2)).log() + log_det + (nu + n) * (beta / (nu - 2)).log1p()) / 2
        )

    def _infer(self, prior: Prior) -> SiteBelief:
        belief = super()._infer(prior)
        solution = belief.solution
        residual = self._averages().mean
        basis = None if prior.basis is None else prior.basis(self.data.sites)
        if basis is not None and solution.trend is not None:
            residual = residual - times(basis, solution.trend)
        beta, n = self._over_all_rows((solution.weights * residual).sum(-1), basis)
        nu = self.df.detach().double()
        factor = (nu + beta - 2) / (nu + n - 2)
        self._memo["df"] = nu + n
        belief = replace(
            belief,
            variance_scale=belief.variance_scale * factor.unsqueeze(-1),
            resolution=belief.resolution * factor.detach().min(),
            noise_model=ScaledNoise(belief.noise_model, factor.unsqueeze(-1)),
        )
        if self.batch_shape:  # Criteria and level sets, which read the rest, take no batches.
            return belief
        printed = (nu + beta + nu / (nu - 2) - 2) / (nu + n - 1)
        inflation = (printed / factor).item() if self.look_ahead == "printed" else 1.0
        return replace(belief, law=StudentT.of((nu + n).item()), inflation=inflation)

    def _posterior_from(self, normal: MultivariateNormal) -> GPyTorchPosterior:
        return StudentTPosterior(normal, self._memo["df"])
