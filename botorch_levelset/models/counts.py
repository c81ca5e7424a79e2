"""GPs for outputs whose noise follows from their mean: counts, durations and shares."""

import math

import torch
from botorch.models.transforms.input import InputTransform
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior
from torch import Tensor
from torch.nn.functional import softplus

from botorch_levelset.models.parts import defaults
from botorch_levelset.models.pointwise import PointwiseGP
from botorch_levelset.utils.checks import as_count, check_each


def _exp(f: Tensor) -> Tensor:
    return f.clamp_max(700).exp()


class _AboutTheAverage(PointwiseGP):
    """Its prior mean starts at the latent value of the average output, and stays within reach.

    Without a prior, outputs that are all zero would send it to minus infinity.
    """

    def _centre_on(self, latent: Tensor) -> None:
        self.mean_module.constant = centre = latent.mean((-2, -1))
        prior = NormalPrior(centre.clone(), centre.new_tensor(3.0), validate_args=False)
        self.mean_module.register_prior("mean_prior", prior, _constant, _set_constant)


def _constant(mean: torch.nn.Module) -> Tensor:
    return mean.constant  # type: ignore[return-value]


def _set_constant(mean: torch.nn.Module, value: Tensor) -> None:
    mean.constant = value


class PoissonGP(_AboutTheAverage):
    """Counts of mean ``exp(f(x))``, and of that variance.

    Thresholds are mean counts, but `posterior` is that of ``f``. The arguments are those of
    `PointwiseGP`. If counts scatter more than that, use `AutoGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import PoissonGP
        >>> X = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]
        >>> model = fit_model(PoissonGP(X, (20 * X).round()))
        >>> round(model.mean_output(model.posterior(X.new_tensor([[0.5]])).mean).item())
        10
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        covar_module: Kernel | None = None,
        input_transform: InputTransform | None = DEFAULT,
    ) -> None:
        super().__init__(train_X, train_Y, covar_module, input_transform)
        self._centre_on((train_Y + 0.5).log())

    @classmethod
    def check_outputs(cls, name: str, Y: Tensor) -> None:
        rule = "counts: whole numbers from 0 up", "For other outputs, use GammaGP or AutoGP."
        check_each(name, Y, (Y >= 0) & (Y.round() == Y), *rule)

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        return y * f - _exp(f) - (y + 1).lgamma()

    def information(self, f: Tensor) -> Tensor:
        return _exp(f)

    mean_output = output_variance = information


class GammaGP(_AboutTheAverage):
    """Positive outputs of mean ``exp(f(x))``, whose noise is in proportion to it.

    They have a gamma law, of variance ``mean^2 / shape``. Its ``shape`` is learned. Thresholds are
    mean outputs, but `posterior` is that of ``f``. The arguments are those of `PointwiseGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import GammaGP
        >>> X = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]
        >>> model = fit_model(GammaGP(X, 100**X))
        >>> round(model.mean_output(model.posterior(X.new_tensor([[0.5]])).mean).item())
        10
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        covar_module: Kernel | None = None,
        input_transform: InputTransform | None = DEFAULT,
    ) -> None:
        super().__init__(train_X, train_Y, covar_module, input_transform)
        self._centre_on(train_Y.log())
        self.log_shape = torch.nn.Parameter(train_Y.new_full((*self.batch_shape, 1), math.log(10)))
        prior = NormalPrior(
            train_Y.new_tensor(math.log(10)), train_Y.new_tensor(2.0), validate_args=False
        )
        self.register_prior("shape_prior", prior, _log_shape, _set_log_shape)

    @property
    def shape(self) -> Tensor:
        return self.log_shape.double().exp()

    @classmethod
    def check_outputs(cls, name: str, Y: Tensor) -> None:
        check_each(name, Y, Y > 0, "positive numbers", "For zeros, use HurdleGammaGP or AutoGP.")

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        k = self.shape
        log_ratio = y.log() - f
        return k * (k.log() + log_ratio - _exp(log_ratio)) - y.log() - k.lgamma()

    def information(self, f: Tensor) -> Tensor:
        return self.shape * torch.ones_like(f)

    def mean_output(self, f: Tensor) -> Tensor:
        return _exp(f)

    def output_variance(self, f: Tensor) -> Tensor:
        return _exp(2 * f) / self.shape


def _log_shape(model: GammaGP) -> Tensor:
    return model.log_shape


def _set_log_shape(model: GammaGP, value: Tensor) -> None:
    model.initialize(log_shape=value)


class BinomialGP(_AboutTheAverage):
    """The successes in ``trials`` tries, each with the chance ``1 / (1 + exp(-f(x)))``.

    Thresholds are mean numbers of successes, but `posterior` is that of ``f``. The other arguments
    are those of `PointwiseGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import BinomialGP
        >>> X = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]
        >>> model = fit_model(BinomialGP(X, (20 * X).round(), trials=20))
        >>> round(model.mean_output(model.posterior(X.new_tensor([[0.5]])).mean).item())
        10
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        trials: int,
        covar_module: Kernel | None = None,
        input_transform: InputTransform | None = DEFAULT,
    ) -> None:
        self.trials = trials = as_count("trials", trials)
        super().__init__(train_X, train_Y, covar_module, input_transform)
        self._centre_on(((train_Y + 0.5) / (trials + 1)).logit())

    def _default_kernel(self, inputs: Tensor) -> Kernel:
        return defaults.kernel(inputs, variance=4.0, variance_spread=1.5)

    @classmethod
    def check_outputs(cls, name: str, Y: Tensor, trials: float = math.inf) -> None:
        rule = f"numbers of successes, from 0 to {'trials' if trials == math.inf else trials}"
        is_count = (Y >= 0) & (trials >= Y) & (Y.round() == Y)
        check_each(name, Y, is_count, rule, "Multiply a share by trials.")

    def _check_rows(self, name: str, Y: Tensor) -> None:
        self.check_outputs(name, Y, self.trials)

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        failures = self.trials - y
        ways = math.lgamma(self.trials + 1) - (y + 1).lgamma() - (failures + 1).lgamma()
        return ways + y * f - self.trials * softplus(f)

    def information(self, f: Tensor) -> Tensor:
        return self.trials * f.sigmoid() * (-f).sigmoid()

    def mean_output(self, f: Tensor) -> Tensor:
        return self.trials * f.sigmoid()

    output_variance = information
