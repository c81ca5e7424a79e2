"""Two steps with a fit at about 2,000 sites, by any release. `speed.py step` runs it.

python -m benchmarks.speed.step INPUTS MODEL
"""

import json
import sys

import torch

from benchmarks import harness
from botorch_levelset import Study


def waves(X):
    return (torch.sin(6 * X) * torch.cos(3 * X.roll(1, -1))).sum(-1)


def steps(d, model):
    """Time a first step at 2,000 sites, and the next at 2,200. Ten repeats show the noise."""
    torch.manual_seed(200)
    X, Z = torch.rand(2, 2200, d, dtype=torch.float64)
    study, seconds = Study(torch.stack([0 * X[0], 0 * X[0] + 1]), 0.0, model=model, seed=0), []
    for rows in (torch.cat([X[:2000], X[:10]]), X[2000:]):
        study.tell(rows, waves(rows) + 0.1 * torch.randn(len(rows)))
        seconds.append(harness.timed(lambda _: study.ask(1), 1)[0])
    is_wrong = study.level_set().contains(Z) != (waves(Z) >= 0)
    return [*seconds, 100 * is_wrong.double().mean().item()]


if __name__ == "__main__":
    print(json.dumps(steps(int(sys.argv[1]), sys.argv[2])))
