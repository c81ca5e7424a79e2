"""Default transforms, kernels and likelihoods.

The priors are log-normal and weak, and refer to inputs in the unit cube and standardised outputs.
Each parameter is optimised as a logarithm, where the evidence is closest to a quadratic, and
starts at the mode of its prior.
"""

import math

import torch
from botorch.models.transforms import Normalize, Standardize
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

NOISE = 0.05
"""The likeliest noise variance, as a share of the outputs' variance."""


def log_normal(mode: float, spread: float, like: Tensor) -> LogNormalPrior:
    """A prior that peaks at ``mode`` and falls like a normal density of that sd in the log."""
    centre, scale = like.new_tensor([math.log(mode) + spread**2, spread])
    # The constraints keep values in range, and PyTorch's check of that would stop a GPU.
    prior = LogNormalPrior(centre.clone(), scale.clone(), validate_args=False)
    prior._validate_args = prior.base_dist._validate_args = False
    return prior


def above(floor: float) -> GreaterThan:
    """The constraint ``value = floor + exp(raw)``."""
    return GreaterThan(floor, transform=torch.exp, inv_transform=torch.log)


def normalize(X: Tensor) -> Normalize:
    """Map the range of the inputs to the unit cube.

    A column that is constant but for rounding is scaled by its size. Scaled by its range, the same
    value in another precision would be far from every run.
    """
    lower, upper = X.aminmax(dim=-2, keepdim=True)
    size = torch.maximum(lower.abs(), upper.abs())
    is_constant = upper - lower <= torch.finfo(X.dtype).eps ** 0.85 * size
    upper = (lower + size.where(size > 0, 1)).where(is_constant, upper)
    return Normalize(X.shape[-1], bounds=torch.cat([lower, upper], -2), batch_shape=X.shape[:-2])


def standardize(Y: Tensor) -> Standardize:
    # Outputs count as constant when they differ by rounding alone, whatever their units.
    rounding = 4 * torch.finfo(Y.dtype).eps * float(Y.abs().median())
    return Standardize(1, batch_shape=Y.shape[:-2], min_stdv=max(rounding, 1e-30))


def kernel(
    X: Tensor, variance: float = 1.0, variance_spread: float = 2.0, nu: float = 2.5
) -> ScaleKernel:
    """A scaled Matérn kernel with one lengthscale per input.

    Distances in the unit cube grow like ``sqrt(d)``, and so does the likeliest lengthscale.
    """
    batch_shape = X.shape[:-2]
    d = X.shape[-1]
    lengthscale = 0.5 * math.sqrt(d)
    module = ScaleKernel(
        MaternKernel(
            nu=nu,
            ard_num_dims=d,
            batch_shape=batch_shape,
            lengthscale_prior=log_normal(lengthscale, 1.0, X),
            lengthscale_constraint=above(1e-4),
        ),
        batch_shape=batch_shape,
        outputscale_prior=log_normal(variance, variance_spread, X),
        outputscale_constraint=above(1e-6 * min(variance, 1)),
    ).to(X)
    module.base_kernel.lengthscale = X.new_tensor(lengthscale)
    module.outputscale = X.new_tensor(variance)
    return module


def noise_prior(like: Tensor, size: float = 1.0) -> LogNormalPrior:
    return log_normal(NOISE * size, 3.0, like)


def df_prior(like: Tensor) -> LogNormalPrior:
    return log_normal(5.0, 1.0, like)


def gaussian_likelihood(X: Tensor) -> GaussianLikelihood:
    likelihood = GaussianLikelihood(
        noise_prior=noise_prior(X), noise_constraint=above(1e-8), batch_shape=X.shape[:-2]
    ).to(X)
    likelihood.noise = X.new_tensor(NOISE)
    return likelihood
