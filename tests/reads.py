"""Counts the calls that would make a GPU stop and hand data back."""

import sys
from collections import Counter

import torch
from torch.overrides import TorchFunctionMode

READS = {"item", "tolist", "cpu", "__bool__", "__float__", "__int__", "__index__", "equal"}
READS |= {"allclose", "nonzero", "unique", "masked_select", "linalg_cholesky", "linalg_eigh"}


class Reads(TorchFunctionMode):
    """Records where each happens. A mask as an index is one too, as the result's size is read."""

    def __init__(self):
        super().__init__()
        self.places = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        index = args[1] if name == "__getitem__" else ()
        index = index if isinstance(index, tuple) else (index,)
        if name in READS or any(getattr(each, "dtype", None) == torch.bool for each in index):
            frame = sys._getframe(1)
            self.places[f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += 1
        return func(*args, **kwargs or {})

    def __len__(self):
        return self.places.total()
