"""Nearest neighbours: by SciPy's k-d tree on the CPU, and by all the distances on a GPU."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from botorch_levelset.utils.tensors import in_chunks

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
        self._X = X.detach()
        self._tree = None if X.is_cuda else KDTree(_on_the_host(X), leafsize=32, copy_data=True)

    def nearest(self, X: Tensor, count: int, slack: float = 0.0) -> Tensor:
        """Return the ``m x count`` rows that are nearest to ``m x d`` points, in that order."""
        X = X.detach().nan_to_num(0, 1e100, -1e100)
        if self._tree is None:
            return by_all_distances(self._X, X, count)
        rows = self._tree.query(_on_the_host(X), count, eps=slack)[1]
        return torch.as_tensor(rows, device=X.device).view(len(X), count)


def by_all_distances(known: Tensor, X: Tensor, count: int) -> Tensor:
    """Do what `Tree.nearest` does by matrix products, with no read from the device."""
    centre = known.double().mean(0)
    known = known - centre
    halves = known.square().sum(-1) / 2

    def nearest(rows: Tensor) -> Tensor:
        return torch.addmm(halves, rows - centre, known.T, alpha=-1).topk(count, largest=False)[1]

    return in_chunks(nearest, X, len(known))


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
