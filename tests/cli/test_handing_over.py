"""From a program's own output to crossings, a report and a surrogate."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from botorch_levelset import Study

SETTINGS = """target = "peak / mass <= 1"
model = "KrigingGP"
deterministic = true
seed = 0
[inputs]
a = [0, 2]
n = { lower = 1, upper = 3, integer = true }
b = [1, 2]
"""


def test_from_patterns_to_a_colleague(levelset):
    Path("s.toml").write_text(SETTINGS)
    levelset("new s.db s.toml")
    program = """awk 'BEGIN { print "Peak is", 2 * ({a} + {b}) - {n}; print "mass = 2" }'"""
    assert "one group" in levelset(f"run s.db --budget 20 --output peak=Peak -- {program}", 2)
    levelset(f"run s.db --budget 20 --output 'peak=Peak is (.+)' -- {program}")
    (found,) = json.loads(levelset("crossings s.db a --at b=1.3 --at n=2 --json").stdout)
    assert found["lower"] <= 0.7 <= found["upper"] < found["lower"] + 0.02
    assert [*found] == ["estimate", "lower", "upper", "enters"]
    assert re.match(
        r"The set ends at a = 0\.[67]", levelset("crossings s.db a --at b=1.3 --at n=2").stdout
    )
    assert "lacks ['n']" in levelset("crossings s.db a --at b=1.3", 2)

    levelset("report s.db --at b=1.37 --title Mine --unit a=mm")
    assert all(k in Path("s.html").read_text() for k in ("<h1>Mine", "a (mm)", "b = 1.37"))
    levelset("surrogate s.db")
    given = {"a": np.ones(1), "n": np.ones(1), "b": np.ones(1)}
    assert onnxruntime.InferenceSession("s.onnx").run(["mean"], given)[0] == pytest.approx(
        1.5, 0.01
    )

    levelset("ask s.db -o next.csv")
    header, row = Path("next.csv").read_text().splitlines()
    assert header.endswith(",peak,mass")
    Path("next.csv").write_text(f"{header}\n{row[:-1]}3,4\n")
    levelset("tell s.db next.csv")
    assert Study.load("s.db").Y[-1].item() == 0.75


@pytest.mark.skipif(not shutil.which("ngspice"), reason="It needs ngspice.")
def test_a_netlist_needs_no_wrapper(levelset):
    root = Path(__file__).parents[2]
    shutil.copytree(root / "tutorials" / "filter", ".", dirs_exist_ok=True)
    assert Path("filter.toml").read_text() in (root / "README.md").read_text()
    levelset("new filter.db filter.toml")
    levelset("run filter.db --budget 3 --template filter.cir -- ngspice -b filter.cir")
    runs = Study.load("filter.db").history()
    for r, c, ripple in zip(runs["r"], runs["c"], runs["ripple"], strict=True):
        # By hand: the square wave's first harmonic, through both stages.
        s = 2j * np.pi * 1e4
        gain = 1 / abs(1 + s * r * (c + 2 * 47e-9) + s**2 * r**2 * c * 47e-9)
        assert ripple == pytest.approx(4 / np.pi * 5 * gain, rel=0.1)
