"""Every test runs under the device guard, and on CUDA too wherever there is one."""

import gc

import pytest
import torch

from botorch_levelset import Study
from botorch_levelset.ax import generation_strategy
from tests.device_guard import DeviceGuard

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks through all of PyTorch and Ax again.


@pytest.fixture(autouse=True, params=DEVICES)
def device(request, monkeypatch):
    """Put tensors, studies and commands on the device, and fail package code that forgets it."""
    if request.param != "cpu":
        monkeypatch.setenv("LEVELSET_DEVICE", request.param)
        for function in (Study.__init__, Study.load, generation_strategy):
            monkeypatch.setitem(function.__kwdefaults__, "device", request.param)
    monkeypatch.setattr("tests.helpers.DEVICE", torch.device(request.param))
    torch.manual_seed(0)
    with DeviceGuard() as guard:
        yield torch.device(request.param)
    assert not guard.faults
