"""Space-filling designs, for the runs that no model can guide."""

import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_levelset._tensors import sobol
from botorch_levelset.study.space import Space


def latin_hypercube(count: int, like: Tensor, seed: int) -> Tensor:
    """Draw points in the unit cube, one in each of ``count`` equal slices of every input."""
    design = qmc.LatinHypercube(like.shape[-1], optimization="random-cd", rng=seed).random(count)
    return torch.as_tensor(design, dtype=torch.float64, device=like.device)


def fill_gaps(space: Space, taken: Tensor, q: int, seed: int) -> Tensor:
    """Choose ``q`` points, each as far as possible from those taken and those before it."""
    candidates = space.from_unit(sobol(1024 + q, space.bounds, seed)).to(taken)
    room, chosen = space.distances(candidates, taken).amin(-1), taken[:0]
    for _ in range(q):
        chosen = torch.cat([chosen, candidates[room.argmax(0, keepdim=True)]])
        room = room.minimum(space.distances(candidates, chosen[-1:])[:, 0])
    return chosen
