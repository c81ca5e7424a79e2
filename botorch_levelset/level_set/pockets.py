"""Parts of the set, or holes in it, that may hide in the gaps between the runs.

A GP that has only met a smooth function is sure of it everywhere. The prior here is that the
simulator also has one round *pocket* on the other side of the threshold, anywhere and of any size.
The runs rule out the pockets that one of them would have met.
"""

import math

import torch
from torch import Tensor

from botorch_levelset._tensors import exact_distances, in_chunks, sobol
from botorch_levelset.belief import Belief

RADII = 0.005, 0.25
"""A pocket's radius is log-uniform between these shares of the inputs' ranges."""
FLANKS = 1.5
"""A run notices a pocket from this many radii away, as the function already departs there."""


def unseen_volumes(belief: Belief, X: Tensor, seed: int) -> Tensor:
    """Draw a pocket about each of ``N x d`` evenly spread inputs, and return the volumes, with
    zero for each pocket that the runs rule out."""
    if (found := belief.in_unit_cube(X)) is None:
        return X.new_zeros(len(X))
    U, runs = found
    # An input that was run at two values only is a switch, and adds no dimension to a ball.
    low, high = runs.aminmax(dim=0)
    d = max(int(((low < runs) & (runs < high)).any(0).sum()), 1)
    room = in_chunks(lambda rows: exact_distances(rows, runs).amin(-1), U, len(runs))
    generator = torch.Generator(X.device).manual_seed(seed)
    order = torch.randperm(len(X), generator=generator, device=X.device)
    radius = RADII[0] * (RADII[1] / RADII[0]) ** sobol(len(X), U, seed, dim=1)[order, 0]
    volume = (d * (math.sqrt(math.pi) * radius).log() - math.lgamma(d / 2 + 1)).exp()
    return volume * (room > FLANKS * radius)
