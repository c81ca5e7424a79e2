"""Correlations as functions of a distance ``r`` in lengthscales, with their slopes."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_levelset.utils.tensors import TINY

Profile = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps ``r^2``, which it may overwrite, to the correlation ``g`` and to ``-g'(r) / r``."""


def rbf(squared: Tensor) -> tuple[Tensor, Tensor]:
    """``g = exp(-r^2 / 2)``."""
    correlation = squared.mul_(-0.5).exp_()
    return correlation, correlation


def matern12(squared: Tensor) -> tuple[Tensor, Tensor]:
    """``g = exp(-r)``. At its kink it is given no slope."""
    r = squared.sqrt_()
    decay = r.neg().exp_()
    return decay, (decay / r).masked_fill_(r < 1e-9, 0)


def matern32(squared: Tensor) -> tuple[Tensor, Tensor]:
    """``g = (1 + t) exp(-t)`` with ``t = sqrt(3) r``."""
    t = squared.mul_(3).sqrt_()
    decay = t.neg().exp_()
    return t.add_(1).mul_(decay), decay.mul_(3)


def matern52(squared: Tensor) -> tuple[Tensor, Tensor]:
    """``g = (1 + t + t^2 / 3) exp(-t)`` with ``t = sqrt(5) r``."""
    t = squared.mul(5).sqrt_()
    decay = t.neg().exp_()
    linear = t.add_(1).mul_(decay)
    return torch.addcmul(linear, squared, decay, value=5 / 3, out=squared), linear.mul_(5 / 3)


MATERN: dict[float, Profile] = {0.5: matern12, 1.5: matern32, 2.5: matern52}

RATES: dict[Profile, Callable[[Tensor], Tensor]] = {
    rbf: torch.ones_like,
    matern12: lambda r: (r > 1e-9) / r.clamp_min(1e-9),
    matern32: lambda r: 3 / (1 + 3**0.5 * r),
    matern52: lambda r: 5 / (3 + 5 * r.square() / (1 + 5**0.5 * r)),
}
"""``-g'(r) / (r g)``, in a form that autograd can follow to a second derivative."""


def product_and_rates(profile: Profile, gaps: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
    """Return the product of ``g`` over ``... x d x m x n`` gaps, and a way to ``-g' / (r g)``.

    It may overwrite the gaps.
    """
    if profile not in (matern32, matern52):
        factors, slopes = profile(gaps.square_())
        return factors.prod(-3), lambda: slopes / factors.clamp_min(TINY)
    # The inputs share one exponential, which is most of the work.
    t = gaps.abs_().mul_(3**0.5 if profile is matern32 else 5**0.5)
    decay = t.sum(-3).neg_().exp_()
    linear = t + 1 if profile is matern52 else t.add_(1)
    polynomial = linear.addcmul(t, t, value=1 / 3) if profile is matern52 else linear
    # Where the polynomials overflow, the decay is zero.
    product = polynomial.prod(-3).mul_(decay).nan_to_num_(0)
    if profile is matern32:
        return product, lambda: linear.reciprocal_().mul_(3)
    return product, lambda: linear.div_(polynomial).mul_(5 / 3)
