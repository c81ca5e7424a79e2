"""Space-filling designs in the unit cube, for the runs before there is a model."""

import torch
from scipy.stats import qmc
from torch import Tensor


def latin_hypercube(count: int, like: Tensor, seed: int) -> Tensor:
    """Draw ``count`` points with one in each of ``count`` equal slices of every input."""
    design = qmc.LatinHypercube(like.shape[-1], optimization="random-cd", rng=seed).random(count)
    return torch.as_tensor(design, dtype=torch.float64, device=like.device)
