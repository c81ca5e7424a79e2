import re
from pathlib import Path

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


ON_THE_CPU = {
    # Each turns its tensors into plain numbers, or moves them, before they meet a model's.
    "export/recorder.py",
    "integration/distribution.py",
    "models/parts/particle_priors.py",
    "plots/drawing.py",
    "report/chart.py",
    "space/derived.py",
    "space/fidelity.py",
    "space/uncertain.py",
    "targets/joint.py",
    "telling/outputs.py",
    "test_functions/surfaces.py",
    "views/uncontrolled.py",
}


def test_only_these_files_name_the_cpu_or_make_a_generator_with_no_device():
    root = Path(__file__).parents[1] / "botorch_levelset"
    pattern = re.compile(r'device="cpu"|torch\.Generator\(\)')
    found = (path for path in root.rglob("*.py") if pattern.search(path.read_text()))
    assert {path.relative_to(root).as_posix() for path in found} == ON_THE_CPU
