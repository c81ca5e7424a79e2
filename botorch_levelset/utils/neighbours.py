"""Nearest neighbours, by SciPy's k-d tree. It runs on the CPU, and only indices come back."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

SLACK = 1.0
"""In many inputs an exact search visits most of the tree. With this slack, it may miss a point for
one up to twice as far, but seldom does, and is several times as fast."""
CLUSTER = 20
SPREAD = 20_000
"""Beyond this many points an order stays random, as each then has neighbours all around it."""


def _on_the_host(X: Tensor) -> np.ndarray:
    return np.from_dlpack(X.detach().cpu().contiguous())


class Tree:
    def __init__(self, X: Tensor) -> None:
        self._tree = KDTree(_on_the_host(X), leafsize=32, copy_data=True)

    def nearest(self, X: Tensor, count: int, slack: float = 0.0) -> Tensor:
        """Return the ``m x count`` rows that are nearest to ``m x d`` points, in that order."""
        rows = self._tree.query(_on_the_host(X.nan_to_num(0, 1e100, -1e100)), count, eps=slack)[1]
        return torch.as_tensor(rows, device=X.device).view(len(X), count)


def earlier(X: Tensor, count: int) -> Tensor:
    """Return the nearest rows before each row, as ``n x count``. A missing one is -1."""
    found = torch.full((len(X), count), -1, device=X.device)
    start = 0
    while start < len(X):
        # Four fifths of this tree are before any row that asks it.
        end = min(max(math.ceil(1.25 * start), 4 * count + 8), len(X))
        asked = math.ceil(1.25 * count) + 8 if start else end
        near = Tree(X[:end]).nearest(X[start:end], asked, SLACK)
        is_before = near < torch.arange(start, end, device=X.device).unsqueeze(-1)
        first = is_before.byte().argsort(descending=True, stable=True)[:, :count]
        found[start:end, : first.shape[-1]] = near.where(is_before, -1).gather(-1, first)
        start = end
    return found


def nested_cells(X: Tensor) -> Tensor:
    """Return each row's cell, as ``levels x n``: all in one, in two halves, in four, and so on."""
    order = torch.tensor(KDTree(_on_the_host(X), leafsize=1).indices, device=X.device)
    counts = 2 ** torch.arange((len(X) - 1).bit_length() + 1, device=X.device).unsqueeze(-1)
    return order.argsort() * counts // len(X)


def _shuffled(count: int, device: torch.device) -> Tensor:
    """Return a fixed random order. Equal strides through a grid can keep to one line of it."""
    return torch.as_tensor(np.random.default_rng(0).permutation(count), device=device)


def sampled(X: Tensor, count: int, notable: Tensor | None = None) -> Tensor:
    """Return up to ``count`` rows, in rising order.

    Given some ``notable`` rows, a third come in clusters: about those first, and then anywhere. A
    thin sample alone takes for noise the detail that all the points resolve, or misses it.
    """
    order = _shuffled(len(X), X.device)
    if notable is None or len(X) <= count:
        return order[:count].sort().values
    size = count // (3 * CLUSTER)
    centres = torch.cat([notable[: max(size // 4, 2)], order])[:size]
    clusters = Tree(X).nearest(X[centres], CLUSTER).flatten()
    return torch.cat([clusters, order[: count - len(clusters)]]).unique()


def coarse_to_fine(X: Tensor) -> Tensor:
    """Return an order in which each point is about as far as can be from all before it.

    Sorting a random order by that distance, twice over, comes near to the exact maximin order.
    """
    head, tail = _shuffled(len(X), X.device).tensor_split([SPREAD])
    for _ in range(2):
        before = earlier(X[head], 1)[:, 0]
        gaps = (X[head] - X[head[before]]).norm(dim=-1).masked_fill(before < 0, torch.inf)
        head = head[gaps.argsort(descending=True, stable=True)]
    return torch.cat([head, tail])
