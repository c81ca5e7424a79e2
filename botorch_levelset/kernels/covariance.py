"""A GPyTorch kernel as a plain function that returns dense matrices.

The radial kernels that most models use are evaluated in one fused step with a hand-written
gradient: autograd would keep, and walk back through, a dozen matrices the size of the result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from botorch_levelset.kernels.profiles import (
    MATERN,
    RATES,
    Profile,
    matern32,
    matern52,
    product_and_rates,
    rbf,
)
from botorch_levelset.utils.autograd import final
from botorch_levelset.utils.copies import frozen_copy
from botorch_levelset.utils.tensors import exact_distances


class Covariance(Protocol):
    """A covariance function."""

    @property
    def stationary(self) -> "ProfileCovariance | None":
        """Itself, if it is one profile of the distance or a product of one for each input."""

    @property
    def batch_dims(self) -> int:
        """How many batch dimensions its hyperparameters have."""

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        """Map ``... x m x d`` and ``... x n x d`` to ``... x m x n``."""

    def towards(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        """Fix the second argument, and do now whatever work depends on it alone."""

    def diagonal(self, A: Tensor) -> Tensor:
        """Map ``... x m x d`` to variances that broadcast to ``... x m``."""


def squared_distances(A: Tensor, B: Tensor, norms: Tensor, profile: Profile) -> Tensor:
    """Return ``|a - b|^2`` as exactly as the profile needs, given the ``1 x n`` of ``|b|^2``."""
    if profile in (rbf, matern32, matern52):
        return (norms + (A * A).sum(-1, keepdim=True)).sub_(A @ B.mT, alpha=2).clamp_min_(0)
    # A rounding error of 1e-16 in r^2 is one of 1e-8 in r, which a kink passes on.
    return exact_distances(A, B).square_()


class _RadialMatrix(torch.autograd.Function):
    """``variance * g(|a - b|)`` for all pairs of rows, given the ``1 x n`` values of ``|b|^2``."""

    @staticmethod
    def forward(
        ctx: Any, A: Tensor, B: Tensor, variance: Tensor, norms: Tensor, profile: Profile
    ) -> Tensor:
        correlation, slope = profile(squared_distances(A, B, norms, profile))
        ctx.save_for_backward(A, B, variance, correlation, slope)
        ctx.norms = norms
        ctx.profile = profile
        return variance * correlation

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        A, B, variance, correlation, slope = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative is wanted, so autograd must see these.
            correlation = _RadialMatrix.apply(A, B, variance.new_ones(1, 1), ctx.norms, ctx.profile)
            if ctx.profile in RATES:
                squared = (A.unsqueeze(-2) - B.unsqueeze(-3)).square().sum(-1)
                slope = correlation * RATES[ctx.profile](squared.clamp_min(1e-30).sqrt())
            else:
                slope = final(slope, A, B)
        pull = grad * slope
        needs_A, needs_B, needs_variance, *_ = ctx.needs_input_grad
        return (
            variance * (pull @ B - pull.sum(-1, keepdim=True) * A) if needs_A else None,
            variance * (pull.mT @ A - pull.sum(-2).unsqueeze(-1) * B) if needs_B else None,
            (grad * correlation).sum((-2, -1), keepdim=True) if needs_variance else None,
            None,
            None,
        )


@dataclass(frozen=True)
class _RadialColumns:
    covariance: "RadialCovariance"
    shift: Tensor
    B: Tensor
    norms: Tensor

    def __call__(self, A: Tensor) -> Tensor:
        k = self.covariance
        A = torch.addcdiv(self.shift, A, k.lengthscale)
        return _RadialMatrix.apply(A, self.B, k.variance, self.norms, k.profile)


@dataclass(frozen=True)
class ProfileCovariance:
    """A stationary covariance that is built from one profile ``g``."""

    profile: Profile
    lengthscale: Tensor  # batch x 1 x d
    variance: Tensor  # batch x 1 x 1
    is_product = False

    @property
    def stationary(self) -> "ProfileCovariance":
        return self

    @property
    def batch_dims(self) -> int:
        return max(self.lengthscale.dim(), self.variance.dim()) - 2

    def diagonal(self, A: Tensor) -> Tensor:
        return self.variance[..., 0]


class RadialCovariance(ProfileCovariance):
    """``k(a, b) = variance * g(|(a - b) / lengthscale|)``."""

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        return self.towards(B)(A)

    def towards(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        B = B / self.lengthscale
        # |a|^2 - 2 a.b + |b|^2 loses its digits far from the origin.
        shift = -B.detach()[..., :1, :].sum(-2, keepdim=True)
        B = B + shift
        return _RadialColumns(self, shift, B, B.detach().square().sum(-1).unsqueeze(-2))


class ProductCovariance(ProfileCovariance):
    """``k(a, b) = variance * prod_i g(|a_i - b_i| / lengthscale_i)``."""

    is_product = True

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        a, b = ((X / self.lengthscale).mT.contiguous() for X in (A, B))
        return self.variance * _ProductMatrix.apply(a.unsqueeze(-1), b.unsqueeze(-2), self.profile)

    def towards(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        return partial(self, B=B)


class _ProductMatrix(torch.autograd.Function):
    """``prod_i g(|a_i - b_i|)`` for ``... x d x m x 1`` and ``... x d x 1 x n`` coordinates."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, profile: Profile) -> Tensor:
        product, rates = product_and_rates(profile, a - b)
        if any(ctx.needs_input_grad):
            ctx.save_for_backward(a, b, product, rates().mul_(a - b))
            ctx.profile = profile
        return product

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, product, log_slopes = ctx.saved_tensors
        if torch.is_grad_enabled() and ctx.profile in RATES:  # `product` is already in the graph.
            log_slopes = RATES[ctx.profile]((a - b).abs()) * (a - b)
        else:
            log_slopes = final(log_slopes, a, b)
        pull = (grad * product).unsqueeze(-3) * log_slopes
        in_b = pull.sum(-2, keepdim=True) if ctx.needs_input_grad[1] else None
        return -pull.sum(-1, keepdim=True), in_b, None


@dataclass(frozen=True)
class ModuleCovariance:
    """Any kernel, evaluated by GPyTorch."""

    kernel: Kernel
    stationary = None

    @property
    def batch_dims(self) -> int:
        return len(self.kernel.batch_shape)

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        return self.kernel(A, B).to_dense()

    def towards(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        return partial(self, B=B)

    def diagonal(self, A: Tensor) -> Tensor:
        return self.kernel(A, diag=True)


def unscaled(kernel: Kernel) -> tuple[Kernel, Tensor | float]:
    """Split a kernel into the one inside its ``ScaleKernel`` layers and their product."""
    variance: Tensor | float = 1.0
    while type(kernel) is ScaleKernel:
        kernel, variance = kernel.base_kernel, variance * kernel.outputscale
    return kernel, variance


def covariance_of(kernel: Kernel, *, frozen: bool) -> Covariance:
    """Return the covariance function of ``kernel``, for float64 inputs.

    A ``frozen`` one keeps today's hyperparameters; otherwise it is differentiable in them.
    """
    base, variance = unscaled(kernel)
    # A subclass may change the formula, so only the classes themselves take the fused path.
    make: Callable[[Tensor, Tensor], Covariance] | None = None
    if type(base) is RBFKernel:
        make = partial(RadialCovariance, rbf)
    elif type(base) is MaternKernel:
        make = partial(RadialCovariance, MATERN[base.nu])
    elif type(base).__module__.startswith(__package__):
        make = base.as_covariance
    if make is None or kernel.active_dims is not None:
        return ModuleCovariance(frozen_copy(kernel) if frozen else kernel)
    lengthscale = base.lengthscale.double()
    variance = torch.as_tensor(variance, dtype=torch.float64, device=lengthscale.device)
    if frozen:
        lengthscale = lengthscale.detach().clone()
        variance = variance.detach().clone()
    return make(lengthscale, variance[..., None, None])


def radial_covariance(covariance: Covariance) -> RadialCovariance | None:
    """Return the covariance if it is one profile of the distance, and otherwise None."""
    return covariance if isinstance(covariance, RadialCovariance) else None
