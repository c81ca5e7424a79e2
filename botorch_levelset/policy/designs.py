"""Space-filling designs, for the runs that no model can guide."""

import numpy as np
import torch
from scipy.spatial.distance import pdist, squareform
from scipy.stats import qmc
from torch import Tensor

from botorch_levelset._checks import as_count, check_bounds


def latin_hypercube(bounds: Tensor, count: int, seed: int) -> Tensor:
    """Return a Latin hypercube of low discrepancy, in which a small set is hard to miss."""
    U = qmc.LatinHypercube(bounds.shape[-1], optimization="random-cd", rng=seed).random(count)
    return _in_box(U, bounds)


def _in_box(U: np.ndarray, bounds: Tensor) -> Tensor:
    lower, upper = bounds.double()
    return torch.lerp(lower, upper, lower.new_tensor(U)).to(bounds)


def maximin_latin_hypercube(bounds: Tensor, count: int, seed: int = 0) -> Tensor:
    """Return a ``count x d`` Latin hypercube in the box whose closest points are far apart.

    It swaps coordinates between points to lower ``sum(distance^-16)`` (Morris and Mitchell).
    """
    check_bounds(bounds)
    count, d = as_count("count", count), bounds.shape[-1]
    rng = np.random.default_rng(as_count("seed", seed, 0))
    U = qmc.LatinHypercube(d, rng=rng).random(count)
    squared = squareform(pdist(U, "sqeuclidean")) + np.diag(np.full(count, np.inf))
    crowding = (squared**-8).sum(1)
    for _ in range(20 * count if d > 1 and count > 2 else 0):
        i, axis = rng.choice(count, p=crowding / crowding.sum()), rng.integers(d)
        partners = rng.choice(np.delete(np.arange(count), i), min(count - 1, 16), replace=False)
        # What a swap adds to i's squared distances, it takes from its partner's.
        change = (U[partners, axis, None] - U[:, axis]) ** 2 - (U[i, axis] - U[:, axis]) ** 2
        change[:, i] = change[np.arange(len(partners)), partners] = 0
        own, theirs = (squared[i] + change) ** -8, (squared[partners] - change) ** -8
        gain = crowding[i] + crowding[partners] - own.sum(1) - theirs.sum(1)
        best = gain.argmax()
        if gain[best] > 0:
            pair = [i, partners[best]]
            U[pair, axis] = U[pair[::-1], axis]
            before = (squared[pair] ** -8).sum(0)
            squared[pair] += np.stack([change[best], -change[best]])
            squared[:, pair] = squared[pair].T
            crowding += own[best] + theirs[best] - before
            # Rows that have lost a close neighbour have lost their digits too.
            stale = [*pair, *np.flatnonzero(before > 1e3 * crowding)]
            crowding[stale] = (squared[stale] ** -8).sum(1)
    return _in_box(U, bounds)
