"""Finds, without a GPU, the code that would fail or stall on one."""

import sys
from contextlib import ExitStack
from functools import wraps
from unittest.mock import patch

import torch
import torch._decomp.decompositions_for_jvp  # Compiled on first use, which wrappers would upset.
from torch.utils._device import _device_constructors

FACTORIES = [each.__name__ for each in _device_constructors() if hasattr(torch, each.__name__)]


class DeviceGuard(ExitStack):
    """Records where the package makes a tensor without a device, or hands one to NumPy.

    It wraps those few functions. A ``TorchFunctionMode`` would slow every operation down.
    """

    def __init__(self, package="botorch_levelset"):
        super().__init__()
        self.package, self.faults = package, set()

    def __enter__(self):
        for owner, names in ((torch, FACTORIES), (torch.Tensor, ["numpy", "__array__"])):
            for name in names:
                self.enter_context(patch.object(owner, name, self._watched(getattr(owner, name))))
        return self

    def _watched(self, function):
        @wraps(function)
        def watched(*args, **kwargs):
            frame = sys._getframe(1)
            is_ours = frame.f_globals.get("__name__", "").startswith(self.package)
            if is_ours and kwargs.get("device") is None and not kwargs.get("force"):
                self.faults.add(f"{frame.f_code.co_filename}:{frame.f_lineno} {function.__name__}")
            return function(*args, **kwargs)

        return watched
