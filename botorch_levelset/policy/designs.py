"""Space-filling designs, for the runs that no model can guide."""

from functools import reduce

import numpy as np
import torch
from scipy.spatial.distance import pdist, squareform
from scipy.stats import qmc
from torch import Tensor

from botorch_levelset.utils.checks import as_count, check_bounds


def latin_hypercube(bounds: Tensor, count: int, seed: int) -> Tensor:
    """Return a Latin hypercube of low discrepancy, in which a small set is hard to miss.

    With ``z = u - 1/2``, Hickernell's centred discrepancy is a constant plus
    ``mean_ik prod_j c(z_ij, z_kj) - 2 mean_i prod_j h(z_ij)``. Coordinates are swapped between
    points to lower it, as SciPy's ``random-cd`` does, but with many partners tried at once.
    """
    d = bounds.shape[-1]
    rng = np.random.default_rng(seed)
    Z = qmc.LatinHypercube(d, rng=rng).random(count).T - 0.5

    def c(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return 1 + (abs(a)[..., None] + abs(b) - abs(a[..., None] - b)) / 2

    def h(z: np.ndarray) -> np.ndarray:
        return 1 + (abs(z) - z**2) / 2

    pairs = reduce(np.multiply, (c(z, z) for z in Z))
    singles = h(Z).prod(0)
    for step in range(min(2 * count * d, 3000) if d > 1 and count > 2 else 0):
        z, rows = Z[step % d], rng.permutation(count)[:32]  # The first swaps with one of the rest.
        own = c(z[rows], z)
        own_single = h(z[rows])
        at = np.arange(len(rows))
        rest = pairs[rows] / own
        rest_single = singles[rows] / own_single
        terms = (rest[0] - rest) * (own - own[0])
        terms[:, rows[0]] = terms[at, rows] = 0
        size = abs(z[rows])
        with_self = rest[at, rows]
        change = 2 * terms.sum(1) + (with_self[0] - with_self) * (size - size[0])
        change -= 2 * count * (rest_single[0] - rest_single) * (own_single - own_single[0])
        if change[best := change.argmin()] < 0:
            pair = rows[[0, best]]
            z[pair] = z[pair[::-1]]
            pairs[pair], singles[pair] = rest[[0, best]] * c(z[pair], z), h(Z[:, pair]).prod(0)
            pairs[:, pair] = pairs[pair].T
    return _in_box(Z.T + 0.5, bounds)


def _in_box(U: np.ndarray, bounds: Tensor) -> Tensor:
    lower, upper = bounds.double()
    return torch.lerp(lower, upper, lower.new_tensor(np.ascontiguousarray(U))).to(bounds)


def maximin_latin_hypercube(bounds: Tensor, count: int, seed: int = 0) -> Tensor:
    """Return a ``count x d`` Latin hypercube in the box whose closest points are far apart.

    It swaps coordinates between points to lower ``sum(distance^-16)`` (Morris and Mitchell).

    Example:
        >>> import torch
        >>> from botorch_levelset import maximin_latin_hypercube
        >>> X = maximin_latin_hypercube(torch.tensor([[0.0, 0.0], [4.0, 4.0]]), 4, seed=0)
        >>> X.floor().sort(0).values.T.tolist()  # one point in each quarter of each input
        [[0.0, 1.0, 2.0, 3.0], [0.0, 1.0, 2.0, 3.0]]
    """
    check_bounds(bounds)
    count = as_count("count", count)
    d = bounds.shape[-1]
    rng = np.random.default_rng(as_count("seed", seed, 0))
    U = qmc.LatinHypercube(d, rng=rng).random(count)
    squared = squareform(pdist(U, "sqeuclidean")) + np.diag(np.full(count, np.inf))
    crowding = (squared**-8).sum(1)
    for _ in range(20 * count if d > 1 and count > 2 else 0):
        i = rng.choice(count, p=crowding / crowding.sum())
        axis = rng.integers(d)
        partners = rng.choice(np.delete(np.arange(count), i), min(count - 1, 16), replace=False)
        # What a swap adds to i's squared distances, it takes from its partner's.
        change = (U[partners, axis, None] - U[:, axis]) ** 2 - (U[i, axis] - U[:, axis]) ** 2
        change[:, i] = change[np.arange(len(partners)), partners] = 0
        own = (squared[i] + change) ** -8
        theirs = (squared[partners] - change) ** -8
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
