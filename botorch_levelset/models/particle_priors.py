"""The priors of the fully Bayesian model."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, constraints

from botorch_levelset._tensors import unchecked


def particle_priors(
    given: Mapping[str, Distribution] | None, X: Tensor, latent: bool
) -> dict[str, Distribution]:
    """Check the user's priors, fill in the others, and give each one entry per value.

    The defaults are for inputs in the unit cube and standardised outputs.
    """
    d, one = X.shape[-1], X.new_ones((), dtype=torch.float64)
    lengthscale = LogNormal(one * math.log(0.4 * math.sqrt(d)), one)
    priors = {
        "noise_mean": Normal(one * math.log(0.2), 2 * one),
        "outputscale": LogNormal(0 * one, 1.5 * one),
        "lengthscale": lengthscale,
        "noise_outputscale": LogNormal(-0.5 * one, one),
        "noise_lengthscale": lengthscale,
    }
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"priors must be a dict of distributions, but is {given!r}.")
    for name, prior in (given or {}).items():
        if name not in priors:
            raise ValueError(f"priors has the unknown key {name!r}. Use {', '.join(priors)}.")
        _check(name, prior, d)
        priors[name] = prior
    used = list(priors)[: 5 if latent else 3]
    return {name: unchecked(priors[name].expand(_shape(name, d))) for name in used}


def described(value: object) -> object:
    """Return a prior's class and exact parameters, to tell whether two are the same."""
    if isinstance(value, Distribution):
        parts = {name: getattr(value, name, None) for name in ("base_dist", *value.arg_constraints)}
        return type(value).__name__, {name: described(part) for name, part in parts.items()}
    return value.tolist() if isinstance(value, Tensor) else None


def _shape(name: str, d: int) -> torch.Size:
    return torch.Size([d if name.endswith("lengthscale") else 1])


def _check(name: str, prior: Distribution, d: int) -> None:
    if not isinstance(prior, Distribution):
        raise TypeError(f"The prior of {name} must be a torch distribution, but is {prior!r}.")
    if prior.event_shape or prior.batch_shape not in ((), (1,), _shape(name, d)):
        raise ValueError(
            f"The prior of {name} must be over one number, or for a lengthscale a batch of {d}, "
            f"but has shape {tuple(prior.batch_shape + prior.event_shape)}."
        )
    support = prior.support
    if name == "noise_mean":
        wanted, example = "negative numbers too, as it is a log variance", "Normal"
        suits = support is constraints.real or isinstance(support, constraints.interval)
    else:
        wanted, example = "positive numbers only", "Gamma"
        suits = bool(
            (torch.as_tensor(getattr(support, "lower_bound", -1), device="cpu") >= 0).all()
        )
    if not suits or support is None or support.is_discrete:
        raise ValueError(
            f"The prior of {name} must be continuous and cover {wanted}, but "
            f"{type(prior).__name__} has the support {support}. Try a {example}."
        )
