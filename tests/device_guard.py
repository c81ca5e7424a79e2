"""Finds, without a GPU, the code that would fail or stall on one."""

import sys

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors


class DeviceGuard(TorchFunctionMode):
    """Records where the package makes a tensor without a device, or hands one to NumPy."""

    def __init__(self, package="botorch_levelset"):
        super().__init__()
        self.package, self.faults = package, set()
        self.factories = _device_constructors()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        homeless = function in self.factories and kwargs.get("device") is None
        if homeless or function in (torch.Tensor.numpy, torch.Tensor.__array__):
            frame = sys._getframe(1)
            while frame.f_code.co_name in (
                "__torch_function__",
                "handle_torch_function",
                "__array__",
            ):
                frame = frame.f_back
            if frame.f_globals.get("__name__", "").startswith(self.package):
                self.faults.add(f"{frame.f_code.co_filename}:{frame.f_lineno} {function.__name__}")
        return function(*args, **kwargs)
