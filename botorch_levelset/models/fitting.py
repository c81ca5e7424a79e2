"""Fitting hyperparameters: the maximum of the evidence times the priors."""

import math
import warnings
from abc import abstractmethod
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.model import Model
from botorch.optim.utils import get_parameters_and_bounds
from botorch.optim.utils.numpy_utils import get_bounds_as_ndarray
from botorch.optim.utils.timeout import minimize_with_timeout
from botorch.utils.transforms import is_ensemble
from gpytorch.kernels import Kernel
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood, VariationalELBO
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from botorch_levelset.inference.linalg import unchecked_factors
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.parts.newton_fit import NewtonFit
from botorch_levelset.models.parts.readouts import SampledReadout
from botorch_levelset.readout.base import Readout
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.copies import make_ordinary
from botorch_levelset.utils.neighbours import sampled
from botorch_levelset.utils.progress import working
from botorch_levelset.utils.tensors import seeded

ModelT = TypeVar("ModelT", bound=Model)

MANY_SITES, SAMPLE = 1000, 400
"""With more sites than the first number, the cold starts compete on the second."""

LARGE = 100.0
"""Outputs with a larger median square are out of scale with the variances' usual starts, near 1."""

VARIANCES = (
    "covar_module.raw_outputscale",
    "likelihood.noise_covar.raw_noise",
    "likelihood.raw_noise",
)


@dataclass(frozen=True)
class Effort:
    """How hard a fit tries."""

    tolerance: float = 1e-4  # A climb ends once a step gains fewer nats.
    restarts: bool = True  # whether a warm start has to compete with cold ones
    few_sites: int = 100  # Up to here peaks are many and climbs cheap, so each start gets one.


class LogEvidence(MarginalLogLikelihood):
    """The objective of any model in this package, for ``fit_gpytorch_mll``.

    Built as ``LogEvidence(model.likelihood, model)``. Its value is the log evidence plus the log
    priors, per distinct input. It reads the model's own data, whatever it is called with.

    Example:
        >>> import torch
        >>> from botorch.fit import fit_gpytorch_mll
        >>> from botorch_levelset.models import LogEvidence, StudentTGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = StudentTGP(X, X**2)
        >>> objective = fit_gpytorch_mll(LogEvidence(model.likelihood, model))
    """

    def forward(self, *_: Any) -> Tensor:
        return -self.model.compute_custom_loss(self)


class FitsInStages:
    """For a model that one climb cannot fit: ``fit_gpytorch_mll`` hands it to `fit_model`."""

    def custom_fit(self, mll: MarginalLogLikelihood, **_: Any) -> MarginalLogLikelihood:
        fit_model(mll.model)
        return mll.eval()


class FitsItself(FitsInStages):
    """A model with a way of its own to be fitted."""

    @abstractmethod
    def fit_itself(self, warm_start: Any) -> None:
        """Fit the model to its data."""


class SampledModel(FitsItself, SiteGP):
    """A model that is fitted by sampling its posterior, not by a climb."""

    has_point_estimates = False

    @abstractmethod
    def sample_posterior(self, warm_start: Any = None) -> None:
        """Bring the sample up to date with the data."""

    def fit_itself(self, warm_start: Any) -> None:
        self.sample_posterior(warm_start)

    def readout(self) -> Readout:
        return SampledReadout(self)


def fit_model(model: ModelT, *, warm_start: Model | None = None) -> ModelT:
    """Fit a model's hyperparameters in place, and return it in eval mode.

    Parameters with ``requires_grad=False`` stay as they are. No global random state is touched.

    Args:
        model: A model of this package, a BoTorch exact or variational GP, or a list of such.
        warm_start: An earlier model of the same kind, whose hyperparameters the search starts from.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import KrigingGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = fit_model(KrigingGP(X, X**2))
        >>> round(model.posterior(X.new_tensor([[0.7]])).mean.item(), 2)
        0.49
    """
    if warm_start is not None and type(warm_start) is not type(model):
        raise TypeError(
            f"warm_start must be a {type(model).__name__} like the model, but is a "
            f"{type(warm_start).__name__}. Leave it out to fit from scratch."
        )
    return fit_with(Effort(), model, warm_start)


@outside_inference_mode
@working("Fitting the model")
def fit_with(effort: Effort, model: ModelT, warm_start: Model | None) -> ModelT:
    """`fit_model` with that effort. A start of another kind lends the parameters it shares."""
    if isinstance(model, Model):
        make_ordinary(model, *filter(torch.is_tensor, getattr(model, "train_inputs", None) or ()))
    if isinstance(model, ModelList):
        for i, member in enumerate(model.models):
            fit_model(member, warm_start=None if warm_start is None else warm_start.models[i])
        return model.eval()
    if isinstance(model, FitsItself):
        model.fit_itself(warm_start)
        return model.eval()  # type: ignore[attr-defined]
    with warnings.catch_warnings():  # BoTorch's optimiser leaves a filter of its own behind.
        if isinstance(model, SiteGP):
            _fit_sites(model, warm_start, effort)
            model.was_fitted = True
        else:
            _fit_stock(model, warm_start)
    return model.eval()


def _free_parameters(model: Model) -> dict[str, Tensor]:
    return {name: p for name, p in model.named_parameters() if p.requires_grad}


def _values(model: Model) -> dict[str, Tensor]:
    return {name: p.detach().clone() for name, p in model.named_parameters()}


@torch.no_grad()
def _load(model: Model, values: dict[str, Tensor]) -> None:
    """Set the free parameters that ``values`` holds in the right shape."""
    for name, parameter in _free_parameters(model).items():
        if name in values and values[name].shape == parameter.shape:
            parameter.copy_(values[name])


def _outsize(model: SiteGP) -> float:
    """Return the median square of real outputs that are far from standardised, and otherwise 1."""
    has_noise = any(name.endswith("raw_noise") for name, _ in model.likelihood.named_parameters())
    if model.readout().has_link or not has_noise:  # Behind a link, the scale is another.
        return 1.0
    size = float(model.train_targets.double().square().median())
    return size if size > LARGE else 1.0


@torch.no_grad()
def _with_variances_of(model: SiteGP, size: float) -> dict[str, Tensor]:
    """Return the first start. From far below large outputs, the noise would outrun the process
    variance and take them all for itself, so both start at their size."""
    values = _values(model)
    for name, raw in _free_parameters(model).items():
        if size > 1 and name in VARIANCES:
            constraint = model.constraint_for_parameter_name(name)
            larger = constraint.inverse_transform(torch.full_like(raw, size / 2))
            values[name] = larger.where(larger.isfinite(), raw)
    return values


@torch.no_grad()
def _with_short_lengthscales(model: SiteGP, size: float = 1.0) -> dict[str, Tensor]:
    """Return a second start, for wiggly functions that the first would explain as noise."""
    values = _with_variances_of(model, size)
    for name, module in model.named_modules():
        if isinstance(module, Kernel) and module.has_lengthscale:
            raw = module.raw_lengthscale_constraint.inverse_transform(module.lengthscale / 5)
            values[f"{name}.raw_lengthscale"] = raw.where(raw.isfinite(), module.raw_lengthscale)
    return values


def _from_a_sample(model: SiteGP) -> dict[str, Tensor]:
    """Fit a few sites, and then half of them, which leaves few steps to take with all."""
    inputs = model.kernel_inputs()[model.data.replicates.first_row].double()
    y = model.data.Y[:, 0]
    extremes = model.data.replicates.site[torch.stack([y.argmax(), y.argmin()])]

    def fit_to(count: int, start: SiteGP | None) -> SiteGP:
        some = model.with_data(model.data.at_sites(sampled(inputs, count, extremes)))
        with suppress(ModelFittingError):
            _fit_sites(some, start, Effort(tolerance=0.3, restarts=False, few_sites=SAMPLE))
        return some

    return _values(fit_to(len(inputs) // 2, start=fit_to(SAMPLE, start=None)))


def _fit_sites(model: SiteGP, warm_start: Model | None, effort: Effort) -> None:
    if not _free_parameters(model):
        return
    given = _values(model)
    dtype = model.data.X.dtype
    size = _outsize(model)
    every_start = [_with_variances_of(model, size), _with_short_lengthscales(model, size)]
    if warm_start is not None:
        every_start = [given | _values(warm_start), *(every_start if effort.restarts else [])]
    if len(every_start) > 1 and len(model.data.replicates) > MANY_SITES and NewtonFit.of(model):
        every_start = [*every_start[:-2], _from_a_sample(model)]
    # Line searches stall on parameters that are rounded to float32.
    is_double = all(each.dtype == torch.float64 for each in (model.data.X, *given.values()))
    model.train().data_changed()
    if not is_double:
        model.double()
    _load(model, every_start[0])
    height = 0.0
    try:
        for afresh in model.fit_stages():
            if not _free_parameters(model):
                continue
            starts = every_start if afresh else [_values(model)]
            if len(starts) > 1 and len(model.data.replicates) > effort.few_sites:
                starts = [max(starts, key=lambda start: _height(model, start))]
            peaks = _peaks(model, starts, effort.tolerance, size > 1)
            height, best = max(peaks, key=itemgetter(0))
            _load(model, best if math.isfinite(height) else given)
    finally:
        (model if is_double else model.to(dtype)).zero_grad()
        model.data_changed()
    if not math.isfinite(height):
        raise ModelFittingError(
            "The evidence is not finite at any starting point. Check the kernel, and that the "
            "priors allow the hyperparameters that the model was given."
        )


def _peaks(
    model: SiteGP, starts: list[dict[str, Tensor]], tolerance: float, is_large: bool = False
) -> list[tuple[float, dict[str, Tensor]]]:
    """Climb by Newton's method where that is possible and converges, and otherwise by autograd."""
    found = None
    if (fit := NewtonFit.of(model)) is not None:
        with suppress(NotPSDError, torch.linalg.LinAlgError):
            found = fit.peaks(starts, tolerance)
    if found is None:
        climbs = [_climb(model, start, tolerance, is_large) for start in starts]
        if len(climbs) == 1:
            return climbs
        found = [peak for _, peak in climbs]
    elif len(found) == 1:
        return [(0.0, found[0])]  # There is nothing to compare it with.
    # A climb can follow a mode that a prediction would not find.
    return [(_height(model, peak), peak) for peak in found]


def _log_posterior(model: SiteGP) -> Tensor:
    """Return the objective, or NaN where it cannot be computed."""
    try:
        return model.log_posterior().sum()
    except (NotPSDError, torch.linalg.LinAlgError, ValueError):  # A prior's support, for the last.
        return model.data.X.new_full((), torch.nan)


@torch.no_grad()
def _height(model: SiteGP, start: dict[str, Tensor]) -> float:
    """Return the objective as a prediction would find it, with no help from earlier calls."""
    _load(model, start)
    model.last_mode = None
    value = float(_log_posterior(model))
    return value if math.isfinite(value) else -math.inf


def _value_and_gradient(model: SiteGP, parameters: list[Tensor]) -> list[float] | None:
    """Return both in one list, and so in one read from the device, unless they are not finite."""
    start = model.last_mode
    for checks in (unchecked_factors(), nullcontext(list[Tensor]())):
        with checks as worked, torch.enable_grad():
            value = _log_posterior(model)
            slopes: tuple[Tensor, ...] = ()
            if value.requires_grad:
                slopes = torch.autograd.grad(value, parameters, materialize_grads=True)
        numbers = torch.cat(
            [each.flatten().double() for each in (*worked, value, *slopes)]
        ).tolist()
        if all(numbers[: len(worked)]):
            break
        model.last_mode = start
    return numbers[len(worked) :] if all(map(math.isfinite, numbers)) else None


def _climb(
    model: SiteGP, start: dict[str, Tensor], tolerance: float, is_large: bool = False
) -> tuple[float, dict[str, Tensor]]:
    """Run L-BFGS-B from ``start``, and return the best objective met with its parameters.

    A softplus of a large value is linear, which leaves too small a slope to climb. So if the
    variances are large it climbs the arcsinh of each raw value, which is like its log.
    """
    _load(model, start)
    model.last_mode = None
    parameters = _free_parameters(model)
    count = len(model.data.replicates)
    tensors = list(parameters.values())
    best = (-math.inf, start)
    origin = None

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, origin
        x = np.sinh(x.clip(-100, 100)) if is_large else x
        values = tensors[0].new_tensor(x).split([each.numel() for each in tensors])
        _load(
            model,
            {name: v.view_as(parameters[name]) for name, v in zip(parameters, values, strict=True)},
        )
        if (found := _value_and_gradient(model, tensors)) is None:
            # A finite wall, from which the line search backs away. NaN would end the fit.
            return 1e3, np.zeros_like(x)
        value, *gradient = found
        if value > best[0]:
            best = value, _values(model)
        # Measured from the start, so that the relative tolerance ignores constant terms.
        origin = value if origin is None else origin
        slope = np.array(gradient) * (np.hypot(1, x) if is_large else 1)
        return (origin - value) / count, -slope / count

    options = {
        "maxiter": 200,
        "maxls": 10,
        "ftol": tolerance / count,
        "gtol": tolerance**0.5 / count,
    }
    x = np.array(parameters_to_vector(tensors).tolist())
    bounds = get_bounds_as_ndarray(parameters, get_parameters_and_bounds(model)[1])
    if is_large:
        x = np.arcsinh(x)
        bounds = None if bounds is None else np.arcsinh(bounds)
    minimize_with_timeout(loss, x, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
    return best


def _fit_stock(model: Model, warm_start: Model | None) -> None:
    if isinstance(model, ExactGP) and not is_ensemble(model):
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
    elif isinstance(model, ApproximateGPyTorchModel):
        mll = VariationalELBO(model.likelihood, model.model, len(model.model.train_targets))
    else:
        raise TypeError(
            "fit_model fits this package's models and BoTorch's exact and variational GPs, but got "
            f"a {type(model).__name__}. Fit it with its own routine."
        )
    if warm_start is not None:
        _load(model, _values(warm_start))
    # BoTorch draws from the global generator when it has to start again.
    with seeded(0, next(model.parameters()).device), torch.enable_grad():
        fit_gpytorch_mll(mll)
