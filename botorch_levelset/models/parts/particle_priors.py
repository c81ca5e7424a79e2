"""The priors of the fully Bayesian model."""

import math
from collections.abc import Mapping, Sequence

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.distributions import Distribution, Gamma, LogNormal, Normal, constraints

from botorch_levelset.belief.transforms import InputMap
from botorch_levelset.utils.checks import as_number
from botorch_levelset.utils.tensors import unchecked


def particle_priors(
    given: Mapping[str, Distribution] | None, X: Tensor, latent: bool
) -> dict[str, Distribution]:
    """Check the user's priors, fill in the others, and give each one entry per value.

    The defaults are for inputs in the unit cube and standardised outputs.
    """
    d = X.shape[-1]
    one = X.new_ones((), dtype=torch.float64)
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
    return {name: unchecked(priors[name].expand(_shape(name, d)), X.device) for name in used}


def with_spacing(
    given: Mapping[str, Distribution] | None, spacing: float | Sequence[float], inputs: InputMap
) -> dict[str, Distribution]:
    """Add Huang and Wong's rule of thumb: ``lengthscale ~ Gamma(2, rate = 0.2 / spacing)``."""
    if not inputs.is_affine:
        raise UnsupportedError(
            "spacing needs inputs that are only shifted and scaled. Give the lengthscales' priors."
        )
    d = inputs.scale.shape[-1]
    cells = spacing.tolist() if hasattr(spacing, "tolist") else spacing
    steps = [
        as_number("spacing", each) for each in (cells if isinstance(cells, Sequence) else [cells])
    ]
    if len(steps) not in (1, d) or min(steps) <= 0:
        raise ValueError(f"spacing must be one positive number or {d} of them, but is {steps}.")
    rate = 0.2 * inputs.scale[0] / inputs.scale.new_tensor(steps)
    rule = Gamma(torch.full_like(rate, 2), rate)
    return {"lengthscale": rule, "noise_lengthscale": rule, **(given or {})}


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
        wanted = "negative numbers too, as it is a log variance"
        example = "Normal"
        suits = support is constraints.real or isinstance(support, constraints.interval)
    else:
        wanted = "positive numbers only"
        example = "Gamma"
        suits = bool(
            (torch.as_tensor(getattr(support, "lower_bound", -1), device="cpu") >= 0).all()
        )
    if not suits or support is None or support.is_discrete:
        raise ValueError(
            f"The prior of {name} must be continuous and cover {wanted}, but "
            f"{type(prior).__name__} has the support {support}. Try a {example}."
        )
