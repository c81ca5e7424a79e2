"""Parts of the set, or holes in it, that may hide in the gaps between the runs.

A GP that has only met a smooth function is sure of it everywhere. The prior here is that the
simulator also has one round *pocket* on the other side of the threshold, anywhere and of any size.
The runs rule out the pockets that one of them would have met.
"""

import math

import torch
from torch import Tensor

from botorch_levelset.belief import Belief
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.utils.tensors import exact_distances, in_chunks, sobol

RADII = 0.005, 0.25
"""A pocket's radius is log-uniform between these shares of the inputs' ranges."""
FLANKS = 1.25
"""A run notices a pocket from this many radii away, as the function already departs there."""


def unseen_volumes(belief: Belief, X: Tensor, seed: int) -> Tensor:
    """Return the volumes of random pockets centred on ``N x d`` evenly spread inputs.

    A pocket that the runs rule out has a volume of zero.
    """
    if not belief.doubts_its_prior:
        return X.new_zeros(len(X), dtype=torch.float64)
    U, runs = belief.in_unit_cube(X)
    runs = runs if len(runs) else U[:1] + 9
    # An input that was run at two values only is a switch, and adds no dimension to a ball.
    low, high = runs.aminmax(dim=0)
    is_continuous = ((low < runs) & (runs < high)).any(0)
    d = max(int(is_continuous.sum()), 1)
    room = in_chunks(lambda rows: exact_distances(rows, runs).amin(-1), U, len(runs))
    generator = torch.Generator(X.device).manual_seed(seed)
    order = torch.randperm(len(X), generator=generator, device=X.device)
    radius = RADII[0] * (RADII[1] / RADII[0]) ** sobol(len(X), U, seed, dim=1)[order, 0]
    volume = (d * (math.sqrt(math.pi) * radius).log() - math.lgamma(d / 2 + 1)).exp()
    reach = U.clamp(0, 1).minimum(radius[:, None]) + (1 - U).clamp(0, 1).minimum(radius[:, None])
    within = (reach / (2 * radius[:, None]))[:, is_continuous].prod(-1)  # The faces cut it off.
    return volume * within * (room > FLANKS * radius)


def unseen_changes(excursion: Excursion, X: Tensor, seed: int) -> Tensor:
    """Return what each of those pockets would add to the set's volume, or take from it."""
    own = len(excursion.target.parts)
    each = [unseen_volumes(part.belief, X, seed) for part in excursion.parts[:own]]
    volumes = torch.stack(each).amax(0)
    for region in excursion.parts[own:]:  # Where runs give no result, there is no output to hide.
        volumes = volumes * torch.gt(*region.log_sides(X)[0])
    if not volumes.any():
        return volumes
    rows = volumes.nonzero()[:, 0]
    return volumes.index_put((rows,), -volumes[rows] * excursion.log_odds(X[rows]).sign())
