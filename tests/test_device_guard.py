import pytest
import torch

from tests.device_guard import DeviceGuard


@pytest.mark.parametrize(
    ("code", "faults"),
    [
        ("torch.eye(2)", 1),
        ("torch.tensor([1.0])", 1),
        ("torch.arange(3).to(x)", 1),
        ("x.numpy()", 1),
        ("__import__('numpy').asarray(x)", 1),
        ("torch.eye(2, device=x.device) + x.new_ones(2) + torch.ones_like(x)", 0),
    ],
)
def test_guard_sees_planted_faults(code, faults):
    scope = {"__name__": "planted.module", "torch": torch, "x": torch.ones(2)}
    with DeviceGuard("planted") as guard:
        exec(code, scope)
    assert len(guard.faults) == faults
