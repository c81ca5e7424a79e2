"""How long a user waits for an answer once the model is fitted, beside an earlier commit.

python -m benchmarks.speed.answers
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import torch

from benchmarks import harness
from benchmarks.speed.step import waves
from botorch_levelset import Study
from botorch_levelset.report import write_report

BEFORE = "11bb96c"
SIZES = (3, 60), (8, 500)


def seconds(inputs, runs):
    torch.manual_seed(0)
    X, Z = torch.rand(runs + 100_000, inputs, dtype=torch.float64).tensor_split([runs])
    Y = waves(X) + 0.1 * torch.randn(runs, dtype=torch.float64)
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "`print(study)`": str,
            "`predict` at 100,000 points": lambda study: study.predict(Z),
            "`sensitivity`": Study.sensitivity,
            "The report": lambda study: write_report(study, Path(folder, "page.html")),
        }
        for name, job in jobs.items():
            (study := Study({f"x{j}": (0, 1) for j in range(inputs)}, 0.0, seed=0)).tell(X, Y)
            study.predict(Z[:1])
            yield name, harness.timed(lambda _, job=job, study=study: job(study), 1)[0]


def rows():
    command = [sys.executable, "-m", __spec__.name]
    earlier = os.environ | {"PACKAGE_FROM": str(harness.package_at(BEFORE))}
    then = json.loads(subprocess.check_output(command, env=earlier))
    now = [dict(seconds(*size)) for size in SIZES]
    for name in now[0]:
        cells = (
            f"{new[name]:.2g} s, {old[name] / new[name]:.1f} x"
            for old, new in zip(then, now, strict=True)
        )
        titles = ("{} inputs, {} runs".format(*size) for size in SIZES)
        yield {"Job": name, **dict(zip(titles, cells, strict=True))}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    if "PACKAGE_FROM" in os.environ:
        print(json.dumps([dict(seconds(*size)) for size in SIZES]))
    else:
        harness.print_table(rows())
