"""Tensor plumbing that keeps evaluation fast and memory bounded."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from botorch_levelset.utils.progress import advanced

CHUNK_ELEMENTS = 2**18
"""Size of a chunk's intermediates: 2 MB in float64, which stays in a CPU's cache."""

CHUNKS_IN_A_GPU = 512
"""There an intermediate takes this part of the memory. Some dozens may be alive at once."""

TINY = 1e-300
"""Added before a logarithm, so that it and its gradient stay finite in float64."""


def folded(function: Callable[[Tensor], Tensor], rows: Tensor, batch_dims: int) -> Tensor:
    """Apply a row-wise ``function`` whose own tensors have ``batch_dims`` batch dimensions.

    Any further leading dimensions of ``rows`` are folded into its row dimension for the call.
    Left to broadcasting, they would turn one large matrix product into many thin ones, and copy
    the function's tensors for each.
    """
    if rows.dim() <= 2 + batch_dims:
        return function(rows)
    extra = rows.shape[: rows.dim() - 2 - batch_dims]
    if batch_dims == 0:
        result = function(rows.flatten(end_dim=-2))
        return result.unflatten(0, rows.shape[:-1])
    result = function(rows.flatten(end_dim=len(extra) - 1).movedim(0, -3).flatten(-3, -2))
    return result.unflatten(-2, (extra.numel(), rows.shape[-2])).movedim(-3, 0).unflatten(0, extra)


def chunk_elements(device: torch.device) -> int:
    """Return the size of a chunk's intermediates. A GPU needs large ones to be busy."""
    if device.type != "cuda":
        return CHUNK_ELEMENTS
    return torch.cuda.get_device_properties(device).total_memory // (8 * CHUNKS_IN_A_GPU)


def chunk_size(width: int, device: torch.device) -> int:
    """Return how many rows to work on at once, where each needs ``width`` elements."""
    budget = chunk_elements(device)
    # A matrix product needs some rows to be efficient.
    return max(budget // width, min(128, 16 * budget // width), 1)


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor, width: int) -> Tensor:
    """Map ``function`` over the first dimension, where one row needs ``width`` elements of work.

    If a GPU runs out of memory, the chunks are halved.
    """
    size = min(chunk_size(width, rows.device), len(rows))
    result = None
    start = 0
    while result is None or start < len(rows):
        try:
            part = function(rows[start : start + size])
        except torch.cuda.OutOfMemoryError:
            if size <= 1:
                raise
            size //= 2
            continue
        if size == len(rows):
            return part
        # Small results kept between large temporaries would fragment the heap: allocate at once.
        result = part.new_empty(len(rows), *part.shape[1:]) if result is None else result
        result[start : start + size] = part
        start += size
        advanced(min(start, len(rows)), len(rows), "points")
    return result


def joined(matrices: list[Tensor], dim: int) -> Tensor:
    """Concatenate matrices along one of their two dimensions, and broadcast their batches."""
    batch = torch.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    return torch.cat([matrix.expand(*batch, -1, -1) for matrix in matrices], dim=dim)


def stacked(blocks: Sequence[Tensor], dim: int = 0) -> Tensor:
    """Concatenate, without the copy that ``torch.cat`` makes of a single tensor."""
    return blocks[0] if len(blocks) == 1 else torch.cat([*blocks], dim)


def added_(totals: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """Add values to those rows of ``totals``, in place, with the same rounding on every call."""
    if totals.is_cuda:  # There `index_add_` adds in whichever order its threads arrive.
        return totals.index_put_((rows,), values, accumulate=True)
    return totals.index_add_(0, rows, values)


def sums_by(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """Add up ``batch x N`` values by the ``N`` numbers of their groups: ``batch x count``."""
    totals = values.new_zeros(count, *values.shape[:-1])
    return added_(totals, groups, values.movedim(-1, 0)).movedim(0, -1).contiguous()


def exact_distances(A: Tensor, B: Tensor) -> Tensor:
    """Return the distances between rows by differences. A matrix product loses the small ones."""
    # On a GPU `cdist` spends a whole block of threads on a pair.
    if A.is_cuda and A.shape[-1] <= 16 and _differences_fit(A, B):
        return torch.linalg.vector_norm(A.unsqueeze(-2) - B.unsqueeze(-3), dim=-1)
    return torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist")


def _differences_fit(A: Tensor, B: Tensor) -> bool:
    batch = torch.broadcast_shapes(A.shape[:-2], B.shape[:-2]).numel()
    return batch * A.shape[-2] * B.shape[-2] * A.shape[-1] <= 16 * chunk_elements(A.device)


def first_of_batch(X: Tensor) -> Tensor:
    """Return the first matrix of a batch of them."""
    return X.reshape(-1, *X.shape[-2:])[0]


def unchecked(distribution: Distribution, device: torch.device | None = None) -> Distribution:
    """Return a float64 copy whose ``log_prob`` does not raise outside the support."""
    copies: dict[int, Any] = {}  # A transform and its inverse refer to one another.

    def copied(part: Any) -> Any:
        if isinstance(part, Tensor):
            dtype = torch.float64 if part.is_floating_point() else None
            return part.detach().to(device, dtype, copy=True)
        if type(part) is list:
            return [*map(copied, part)]
        if isinstance(part, Distribution | Transform) and id(part) not in copies:
            new = copies[id(part)] = copy(part)
            new.__dict__ = {k: copied(v) for k, v in vars(part).items()} | {"_validate_args": False}
        return copies.get(id(part), part)

    return copied(distribution)


def sobol(count: int, like: Tensor, seed: int, dim: int | None = None) -> Tensor:
    """Draw scrambled Sobol points inside the unit cube, in float64 on the device of ``like``."""
    engine = torch.quasirandom.SobolEngine(dim or like.shape[-1], scramble=True, seed=seed)
    # The engine's points are multiples of 2^-30, zero included, where quantiles are infinite.
    return engine.draw(count, dtype=torch.float64).to(like.device).clamp(2**-31, 1 - 2**-31)


def sobol_to_the_faces(count: int, like: Tensor, seed: int) -> Tensor:
    """Spread points over the unit cube for a search, with some on its faces and in its corners."""
    return (1.2 * sobol(count, like, seed) - 0.1).clamp(0, 1)


def weighted_sample(log_weights: Tensor, count: int, seed: int) -> Tensor:
    """Return the indices of a sample without replacement: the largest after Gumbel noise."""
    gumbel = -(-sobol(len(log_weights), log_weights, seed, dim=1)[:, 0].log()).log()
    return (log_weights + gumbel).topk(min(count, len(log_weights))).indices


def particles_for(normal: Tensor, weights: Tensor) -> Tensor:
    """Turn standard normal draws into indices of particles with those weights."""
    marks = torch.special.ndtr(normal).contiguous()
    return torch.searchsorted(weights.cumsum(0)[:-1], marks, right=True)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators for code that accepts no other, and restore them afterwards."""
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield
