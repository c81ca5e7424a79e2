"""Studies of a sum of waves with noise, at a usual size and at large ones, ready to be asked."""

from typing import NamedTuple

import torch

from benchmarks.speed.step import waves
from botorch_levelset import Categorical, Study


class Size(NamedTuple):
    runs: int
    inputs: int
    outputs: int = 1
    values: int = 0  # of one more input, a category

    def __str__(self):
        more = f", {self.outputs} outputs" * (self.outputs > 1)
        more += f" and a category of {self.values}" * bool(self.values)
        return f"{self.runs:,} runs, {self.inputs} inputs{more}"


USUAL, MEDIUM = Size(60, 3), Size(500, 8)
LARGE = Size(5000, 4), Size(1020, 100), Size(60, 3, outputs=30), Size(620, 2, values=200)


def points(size, count, seed):
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(count, size.inputs, generator=generator, dtype=torch.float64)
    return torch.cat([X, torch.arange(count)[:, None] % size.values], -1) if size.values else X


def runs(size):
    X = points(size, size.runs, seed=0)
    offsets = 0.3 * X[:, size.inputs :].sin().sum(-1)
    Y = [waves((X[:, : size.inputs] + k / 7) % 1.5) + offsets for k in range(size.outputs)]
    generator = torch.Generator().manual_seed(1)
    return X, torch.stack(Y, -1) + 0.1 * torch.randn(len(X), size.outputs, generator=generator)


def told(size, **settings):
    bounds = {f"x{j}": (0, 1) for j in range(size.inputs)}
    bounds |= {"kind": Categorical([f"k{k}" for k in range(size.values)])} if size.values else {}
    limit = 0 if size.outputs == 1 else -2
    target = " and ".join(f"y{k} >= {limit}" for k in range(size.outputs))
    study = Study(bounds, target=target, seed=0, **settings)
    study.tell(*runs(size))
    return study
