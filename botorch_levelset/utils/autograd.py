"""Working with autograd: in any of its modes, and where a derivative is written by hand."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")


def outside_inference_mode(function: Callable[P, T]) -> Callable[P, T]:
    """Make inference mode a plain ``no_grad``, for a function that climbs, or keeps its tensors."""

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        if not torch.is_inference_mode_enabled():
            return function(*arguments, **options)
        with torch.inference_mode(False), torch.no_grad():
            return function(*arguments, **options)

    return wrapped


def kept(method: Callable[[Any], T]) -> "cached_property[T]":
    """A cached property whose tensors autograd may use, whichever mode first asks for them."""
    return cached_property(outside_inference_mode(method))


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *_: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise NotImplementedError(
            "This gradient is written by hand, and has no second derivative. Take finite "
            "differences of the gradient."
        )


def final(gradient: Tensor, *inputs: Tensor) -> Tensor:
    """Mark a hand-written gradient, so that its derivative in the inputs raises an error.

    PyTorch's ``once_differentiable`` would let that pass as zero.
    """
    return _Final.apply(gradient, *inputs) if torch.is_grad_enabled() else gradient


class _KnownGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: tuple[Tensor, ...], *inputs: Tensor) -> Tensor:
        ctx.gradients = gradients
        ctx.inputs = inputs
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        scaled = [g * grad.view(*grad.shape, *[1] * (g.dim() - grad.dim())) for g in ctx.gradients]
        return None, None, *(final(each, *ctx.inputs) for each in scaled)


def with_gradients(value: Tensor, *pairs: tuple[Tensor, Tensor]) -> Tensor:
    """Attach closed-form derivatives to a value, as pairs ``(x, d value / d x)``.

    The derivative of a log determinant is one inverse. Autograd through the Cholesky factor
    reaches the same matrix with about five times the work.
    """
    wanted = [pair for pair in pairs if pair[0].requires_grad]
    return _KnownGradients.apply(value, tuple(g for _, g in wanted), *(x for x, _ in wanted))
