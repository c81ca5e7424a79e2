"""The likelihood of the models whose noise variance is a second GP."""

from typing import Any, NoReturn

from botorch.exceptions import UnsupportedError
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_levelset.belief.noise import LatentNoise
from botorch_levelset.belief.sites import Prior
from botorch_levelset.inference.log_noise import LogNoise
from botorch_levelset.kernels.covariance import covariance_of
from botorch_levelset.models.parts import defaults


class VaryingNoise(GaussianLikelihood):
    """Gaussian noise that only the model can tell, as it depends on the inputs."""

    def marginal(self, *_: Any, **__: Any) -> NoReturn:
        # BoTorch's closed-form cross-validation would otherwise take the noise as constant.
        raise UnsupportedError(
            "The noise depends on the inputs, which a likelihood is not told. Use "
            "model.posterior(X, observation_noise=True), or leave_one_out(model)."
        )


class NoiseProcess(VaryingNoise):
    """Gaussian noise of variance ``noise * exp(g(x))``, with ``g`` a GP of kernel ``covar_module``.

    It holds hyperparameters only. The values of ``g`` follow from them and the data.
    ``size`` is the variance of the outputs, as the model sees them.
    """

    def __init__(self, X: Tensor, nu: float, size: float = 1.0) -> None:
        super().__init__(defaults.noise_prior(X, size), defaults.above(1e-8 * size), X.shape[:-2])
        self.covar_module = defaults.kernel(X, variance=1.0, variance_spread=1.5, nu=nu)
        self.to(X).noise = X.new_tensor(defaults.NOISE * size)

    def prior_at(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """Return the covariance of ``g`` at transformed inputs, and the log of ``noise``."""
        covariance = covariance_of(self.covar_module, frozen=False)
        return covariance(sites, sites), self.noise.double().log()

    def field(self, prior: Prior, sites: Tensor, fit: LogNoise, scale: Tensor) -> LatentNoise:
        """Freeze the posterior, for noise whose variances are multiplied by ``scale``."""
        covariance = covariance_of(self.covar_module, frozen=True)
        level = (self.noise.detach().double() * scale).log()
        to_sites = Prior(prior.inputs, prior.outcomes, covariance).towards(sites)
        return LatentNoise(
            prior.inputs, to_sites, covariance.diagonal(sites), level, fit.weights, fit.factor
        )
