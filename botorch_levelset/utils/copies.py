"""Copies of anything that holds tensors: free of autograd's history, or on another device."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import Module
from torch.overrides import TorchFunctionMode

T = TypeVar("T")
ModuleT = TypeVar("ModuleT", bound=Module)


class _CopyingTo(TorchFunctionMode):
    """Steps in wherever ``deepcopy`` meets a tensor, or the data of a parameter."""

    def __init__(self, device: torch.device | None) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.__deepcopy__, Tensor.clone):
            return args[0].detach().to(self.device or args[0].device, copy=True)
        return func(*args, **kwargs or {})


def copied(value: T, device: torch.device | None = None, shared: tuple[object, ...] = ()) -> T:
    """Copy deeply, but for the ``shared`` objects. ``deepcopy`` refuses GPyTorch's caches."""
    with _CopyingTo(device):
        return deepcopy(value, {id(each): each for each in shared})


def frozen_copy(module: ModuleT) -> ModuleT:
    """Copy a module in float64, so that later changes to the original do not reach it."""
    return copied(module).double().eval().requires_grad_(False)


def copy_attributes(module: Module, device: torch.device | None = None) -> None:
    """Replace what a module holds, apart from parameters, buffers and other modules, by copies."""
    own = {name: each for name, each in vars(module).items() if name not in vars(Module())}
    vars(module).update(copied(own, device, shared=tuple(module.modules())))


def follow(module: Module, function: Callable[[Tensor], Tensor], like: Tensor) -> None:
    """Move those attributes to the device that ``function`` takes ``like`` to.

    PyTorch's ``to`` misses them. They keep their float64.
    """
    if (device := function(like.new_empty(0)).device) != like.device:
        copy_attributes(module, device)


def make_ordinary(module: Module, *data: Tensor) -> None:
    """Replace a module's contents by copies if they were made in inference mode, which bars them
    from autograd for good."""
    if any(each.is_inference() for each in (*module.parameters(), *module.buffers(), *data)):
        with torch.inference_mode(False):
            vars(module).update(copied(vars(module), shared=(module,)))
