"""From any model to its belief, which is whatever the model's own posterior says."""

from contextlib import suppress
from dataclasses import replace

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from gpytorch.kernels import GridKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator.settings import max_cholesky_size
from torch import Tensor

from botorch_levelset.belief.base import Belief
from botorch_levelset.belief.noise import ConstantNoise
from botorch_levelset.belief.outputs import Scalarised, members, single_output
from botorch_levelset.belief.posterior import PosteriorBelief, batch_shape_of, clear_caches, moments
from botorch_levelset.belief.sites import Prior, SiteBelief, frozen_mean
from botorch_levelset.belief.training import training_inputs
from botorch_levelset.belief.transforms import check_input_transform, input_map, outcome_map
from botorch_levelset.belief.whole import DiscreteColumns
from botorch_levelset.inference import exact
from botorch_levelset.inference.replicates import Averages, Replicates
from botorch_levelset.kernels.covariance import covariance_of
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.checks import check_site_count, is_overridden
from botorch_levelset.utils.copies import make_ordinary

PROBES = 4
"""The fast path is checked at this many runs, and at as many points between them."""


@outside_inference_mode
def belief_of(model: Model, posterior_transform: PosteriorTransform | None = None) -> Belief:
    """Return what a model believes now about one output. Later changes to it have no effect.

    A model with a ``belief()`` method makes its own. A ``SingleTaskGP`` is factored once, if that
    agrees with its ``posterior`` at a few points. Any other model is read through ``posterior``.

    Args:
        model: An unbatched model with a Gaussian posterior, or an ensemble of such.
        posterior_transform: Picks or combines the outputs of a model that has several.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_levelset import belief_of
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> mean, std = belief_of(SingleTaskGP(X, X**2)).marginals(X)
        >>> mean.shape  # a column for each particle
        torch.Size([9, 1])
    """
    model = single_output(model, posterior_transform)
    if batch_shape_of(model) and not is_ensemble(model):
        raise UnsupportedError(
            f"The model must not be batched, but this {type(model).__name__} has batch shape "
            f"{tuple(model.batch_shape)}. Build one model for each set of data."
        )
    if (belief := _own_belief(model)) is not None:
        return belief
    if isinstance(model, Scalarised):
        _check_combinable(model)
    for member in members(model):
        check_input_transform(getattr(member, "input_transform", None))
        make_ordinary(member)
        member.eval()
    return _checked_fast_path(model) or PosteriorBelief.of(model)


def _own_belief(model: Model) -> Belief | None:
    """Return the model's own belief, unless a subclass has overridden only ``posterior``."""
    belief = model.belief() if hasattr(type(model), "belief") else None
    if not isinstance(belief, Belief):
        return None
    if belief.train_X is None or not is_overridden(model, "posterior", since="belief"):
        return belief
    parent: type[Model] = next(kind for kind in type(model).__mro__ if "belief" in vars(kind))
    X = _probes(belief)
    changed = model.posterior(X)
    plain = parent.posterior(model, X)
    is_same = changed.mean.equal(plain.mean) and changed.variance.equal(plain.variance)
    return belief if is_same else None


def _check_combinable(model: Scalarised) -> None:
    """Refuse members whose posteriors are not normal in the outputs' units."""
    parts = members(model)
    weights = getattr(model.transform, "weights", None)
    if weights is not None and len(parts) == len(weights):
        parts = [part for part, weight in zip(parts, weights.tolist(), strict=True) if weight]
    for part in parts:
        belief = _own_belief(part)
        name = type(part).__name__
        if belief is not None and belief.to_level is not float:
            raise UnsupportedError(
                f"The posterior of a {name} is that of a latent function, so a posterior_transform "
                "may pick its output, but not scale or combine it. Use AutoGP for a combination."
            )
        if belief is not None and len(belief.weights) > 1 and len(parts) == 1:
            raise UnsupportedError(
                f"This posterior_transform would reduce the {name} to a normal, only to shift or "
                "scale it. Convert the threshold instead, with above=False for a change of sign."
            )


def _probes(belief: Belief) -> Tensor:
    assert belief.train_X is not None
    runs = belief.train_X[:: -(-len(belief.train_X) // PROBES)]
    return belief.whole.rounded(torch.cat([runs, runs.lerp(runs.roll(1, 0), 0.3)]))


@torch.no_grad()
def _checked_fast_path(model: Model) -> SiteBelief | None:
    plain = model.subset() if isinstance(model, Scalarised) else model
    if plain is None or not _is_plain_exact_gp(plain):
        return None
    # With this many rows its own posterior is slow, and only approximate.
    is_large = len(plain.train_targets) > max_cholesky_size.value()
    for _ in range(2):
        # What fails here fails again on the general path, which explains it.
        with suppress(RuntimeError, IndexError):
            belief = _exact_belief(plain)
            if belief is None or is_large or _agrees(belief, model):
                return belief
        clear_caches(model)  # GPyTorch keeps them when a hyperparameter is set, and after ``to``.
    return None


def _is_plain_exact_gp(model: Model) -> bool:
    """Whether the mean, kernel and likelihood are all there is to the model's posterior."""
    return (
        isinstance(model, SingleTaskGP)
        and type(model).forward is SingleTaskGP.forward
        and type(model).posterior is SingleTaskGP.posterior
        and not is_ensemble(model)
        and type(model.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        and not any(isinstance(each, GridKernel) for each in model.modules())  # Its grid can move.
    )


def _exact_belief(model: SingleTaskGP) -> SiteBelief | None:
    X, y = training_inputs(model), model.train_targets.double()
    if X is None or model.likelihood.noise.numel() not in (1, len(y)):
        return None
    try:
        outcomes = outcome_map(getattr(model, "outcome_transform", None), X)
    except UnsupportedError:
        return None
    replicates = Replicates.find(X)
    check_site_count(len(replicates))
    mean = frozen_mean(model.mean_module)
    prior = Prior(
        inputs=input_map(getattr(model, "input_transform", None), X, frozen=True),
        outcomes=outcomes,
        covariance=covariance_of(model.covar_module, frozen=True),
        mean=mean,
    )
    noise = model.likelihood.noise.double().flatten().expand_as(y)
    averages = Averages.of(replicates, y, noise)
    X = X[replicates.first_row]
    sites = prior.inputs.of_runs(X)
    solution = exact.solve(
        prior.between(sites, sites), averages.variance, averages.mean - mean(sites)
    )
    belief = SiteBelief.of(prior, X, solution, ConstantNoise(outcomes.scale**2 * noise.mean()))
    return replace(belief, whole=DiscreteColumns.of([model], X.to(model.train_targets)))


def _agrees(belief: SiteBelief, model: Model) -> bool:
    """Whether the belief matches the model's posterior, to half of its digits.

    Differences are in units of the prior standard deviation.
    """
    like: Tensor = members(model)[0].train_targets
    X = _probes(belief).to(like)
    points = belief.at(X)
    eps = torch.finfo(like.dtype).eps
    mean, variance = moments(model.posterior(X, observation_noise=True)).unbind(-1)
    if mean.shape != points.mean.shape:
        return False
    size = belief.variance_scale * belief.prior.covariance.diagonal(points.cache.u)
    noise = belief.noise(points)
    tolerance = 32 * eps**0.5
    is_close = (mean - points.mean).abs() <= tolerance * size.sqrt() + 8 * eps * mean.abs()
    is_close &= (variance - points.variance - noise).abs() <= tolerance * (size + noise)
    return bool(is_close.all())
