"""From any model to its belief."""

from copy import deepcopy

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms.input import ReversibleInputTransform
from botorch.utils.transforms import is_ensemble
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from botorch_levelset._checks import check_site_count
from botorch_levelset.belief.base import Belief
from botorch_levelset.belief.noise import ConstantNoise
from botorch_levelset.belief.posterior import PosteriorBelief
from botorch_levelset.belief.sites import Prior, SiteBelief, frozen_mean
from botorch_levelset.belief.transforms import check_input_transform, input_map, outcome_map
from botorch_levelset.inference import exact
from botorch_levelset.inference.replicates import Averages, Replicates
from botorch_levelset.kernels.covariance import covariance_of


def belief_of(model: Model) -> Belief:
    """Return what a single-output model believes now. Later changes to it have no effect.

    A model with a ``belief()`` method makes its own. A ``SingleTaskGP`` is factored once, and any
    other model is read through its ``posterior``.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a BoTorch model, but is a {type(model).__name__}.")
    if model.num_outputs != 1:
        raise UnsupportedError(
            f"The model must have one output, but has {model.num_outputs}. Pick one with "
            "model.subset_output([i]), or with model.models[i] from a list of models."
        )
    if isinstance(model, ModelList):
        return belief_of(model.models[0])
    if _batch_shape(model) and not is_ensemble(model):
        raise UnsupportedError(
            f"The model must not be batched, but has batch shape {tuple(model.batch_shape)}. "
            "Build one model for each set of data."
        )
    if hasattr(model, "belief"):
        return model.belief()
    model.eval()
    return _exact_belief(model) if _is_plain_exact_gp(model) else _posterior_belief(model)


def _batch_shape(model: Model) -> torch.Size:
    try:
        return model.batch_shape
    except NotImplementedError:
        return torch.Size()


def _is_plain_exact_gp(model: Model) -> bool:
    """Whether the mean, kernel and likelihood are all there is to the model's posterior."""
    transform = getattr(model, "input_transform", None)
    return (
        isinstance(model, SingleTaskGP)
        and type(model).forward is SingleTaskGP.forward
        and type(model).posterior is SingleTaskGP.posterior
        and not is_ensemble(model)
        and type(model.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        and (transform is None or transform.transform_on_train == transform.transform_on_eval)
    )


def _training_inputs(model: Model) -> Tensor | None:
    """Return the training inputs in the user's units, if a model in eval mode reveals them."""
    if model._original_train_inputs is not None:
        return model._original_train_inputs
    # A variational model keeps them, transformed, in the GPyTorch model that it wraps.
    inputs = getattr(getattr(model, "model", model), "train_inputs", None)
    transform = getattr(model, "input_transform", None)
    if inputs is None or transform is None:
        return None if inputs is None else inputs[0]
    reversible = isinstance(transform, ReversibleInputTransform)
    return transform.untransform(inputs[0]) if reversible else None


@torch.no_grad()
def _exact_belief(model: SingleTaskGP) -> SiteBelief:
    X = _training_inputs(model)
    assert X is not None
    X, y = X.to(model.train_targets.device, torch.float64), model.train_targets.double()
    replicates = Replicates.find(X)
    check_site_count(len(replicates))
    mean = frozen_mean(model.mean_module)
    prior = Prior(
        inputs=input_map(getattr(model, "input_transform", None), X, frozen=True),
        outcomes=outcome_map(getattr(model, "outcome_transform", None), X),
        covariance=covariance_of(model.covar_module, frozen=True),
        mean=mean,
    )
    noise = model.likelihood.noise.double().expand_as(y)
    averages = Averages.of(replicates, y, noise)
    X = X[replicates.first_row]
    sites = prior.inputs(X)
    solution = exact.solve(
        prior.between(sites, sites), averages.variance, averages.mean - mean(sites)
    )
    next_noise = ConstantNoise(prior.outcomes.scale.square() * noise.mean())
    return SiteBelief.of(prior, X, solution, next_noise)


def _posterior_belief(model: Model) -> PosteriorBelief:
    check_input_transform(getattr(model, "input_transform", None))
    X = _training_inputs(model)
    tensors = [t for t in (*model.parameters(), *model.buffers(), X) if t is not None]
    like = next((t for t in tensors if t.is_floating_point()), None)
    if like is None:
        raise UnsupportedError(f"{type(model).__name__} holds no GP posterior. Use a GP model.")
    scale = outcome_map(getattr(model, "outcome_transform", None), like).scale
    count = _batch_shape(model).numel()
    # GPyTorch's caches hold autograd graphs, which cannot be copied. Going through train mode would
    # drop them too, but it makes a fully Bayesian model forget its fit.
    for module in model.modules():
        if hasattr(module, "_clear_cache"):
            module._clear_cache()
    copy = deepcopy(model).requires_grad_(False)
    belief = PosteriorBelief(
        weights=scale.new_full((count,), 1 / count),
        train_X=None if X is None else X.detach().double().reshape(-1, *X.shape[-2:])[0],
        resolution=torch.finfo(like.dtype).eps ** (2 / 3) * scale.square().mean(),
        model=copy,
        dtype=like.dtype,
    )
    if belief.train_X is not None:
        belief.at(belief.train_X[:1])  # Refuses a posterior that is not Gaussian now, not later.
    return belief
