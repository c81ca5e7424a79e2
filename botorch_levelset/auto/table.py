"""The candidates: a kernel, an input scale, a link and a noise, set up for the outputs."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.auto.kernels import INPUT_SCALES, KERNELS, Pair
from botorch_levelset.auto.links import LINKS, LOG
from botorch_levelset.auto.noises import NOISES
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.inference.links import LARGEST, Links
from botorch_levelset.inference.newton import Priors
from botorch_levelset.inference.quasi_likelihood import Noises
from botorch_levelset.kernels.matrices import Hyperparameters
from botorch_levelset.kernels.structures import Structure

BLOCKS: Mapping[str, Mapping[str, object]] = {
    "kernel": KERNELS,
    "input_scale": INPUT_SCALES,
    "link": LINKS,
    "noise": NOISES,
}


class Candidate(NamedTuple):
    """The names of a model's blocks. Sorting puts equal kernels together."""

    kernel: str
    input_scale: str
    link: str
    noise: str

    @property
    def shape(self) -> tuple[str, str]:
        """The blocks that describe the latent function."""
        return self.kernel, self.input_scale

    @property
    def pair(self) -> Pair:
        """The blocks that lead from it to a run's output."""
        return self.link, self.noise


def table_digest() -> int:
    """Return a number that changes when a block is added or removed."""
    return zlib.crc32(repr([sorted(each) for each in BLOCKS.values()]).encode())


def most_hyperparameters(d: int, biases: Structure | None) -> int:
    """Return how many the largest candidate has."""
    structures = filter(None, (biases, *(each.shape.structure for each in KERNELS.values())))
    return Hyperparameters.size(d) + max((each.size(d) for each in structures), default=0)


def widened(theta: Tensor, width: int) -> Tensor:
    """Add or drop leading columns, which only a wider structure than these members' would read."""
    return pad(theta, (width - theta.shape[-1], 0))


def pairs_for(y: Outputs) -> list[tuple[str, str]]:
    """Return the links and noises that can hold these outputs."""
    if y.is_flat:
        return [("identity", "none" if y.variance is None else "known")]
    return [
        (link, name)
        for name, noise in NOISES.items()
        if (noise.holds_zeros(y) and name in y.noises if y.noises else noise.suits(y))
        for link in (*noise.links, *(key for key in LINKS if name in LINKS[key].noises))
        if LINKS[link].constants(y) is not None
    ]


def noises_of(candidates: Sequence[Candidate], like: Tensor) -> Noises:
    names = "is_exact", "is_smooth", "is_heavy", "saturates", "is_binary"
    flags = [[getattr(NOISES[each.noise], name) for name in names] for each in candidates]
    laws = tuple(NOISES[each.noise].law for each in candidates)
    columns = like.new_tensor(flags).bool().split(1, dim=-1)
    return Noises(**dict(zip(names, columns, strict=True)), laws=laws)


def links_of(candidates: Sequence[Candidate], y: Outputs) -> Links:
    """Make the candidates' links, scaled so that the latent values have a size of about one."""
    rows = []
    for candidate in candidates:
        link = LINKS[candidate.link].constants(y)
        assert link is not None
        if NOISES[candidate.noise].saturates:
            floor, ceiling = y.plateaus
            link = link.within(floor, ceiling)
        elif link.power not in (0, 1):  # Doubt about a logarithm must not explode the mean.
            factor = 3 if link.centre == y.centre else 30
            reach = min(factor * max(y.most - link.centre, link.centre - y.least), LARGEST)
            reach = max(reach, 2 * abs(y.centre - link.centre))
            link = link.within(link.centre - reach, link.centre + reach)
        rows.append([*link[:3], 0.0, 1.0, *link[3:]])
    links = Links.of(y.y.new_tensor(rows))
    if y.is_binary or y.is_flat:
        return replace(links, offset=links.latent(y.y[:1]) * y.is_flat)
    # The cut-off of latent values is for standardised ones, so scale by the largest first.
    rough = replace(links, scale=torch.full_like(links.scale, 1e150))
    raw = 1e150 * rough.latent(links.off_the_ends(y.typical))
    low, high = raw.quantile(raw.new_tensor([0.1, 0.9]), dim=-1, keepdim=True)
    margin = (3 * (high - low)).where(high > low, torch.inf)
    kinds = noises_of(candidates, raw)
    has_law = raw.new_tensor([[law is not None] for law in kinds.laws]).bool()
    raw = raw.clamp(low - margin, high + margin).where(kinds.is_heavy | has_law, raw)
    if y.least == 0 and has_law.any():  # Under a hurdle, a zero says nothing of the sizes.
        is_zero = y.typical == 0
        sizes = raw[:, y.typical > 0]
        in_turn = sizes[:, is_zero.cumsum(0) % sizes.shape[-1]]
        raw = in_turn.where(is_zero & has_law & (links.power == LOG), raw)
    size = raw.abs().amax(-1, keepdim=True)
    scale = (size * (raw / size).std(-1, correction=0, keepdim=True)).clamp_min(1e-14 * size)
    is_a_chance = has_law & (links.power == 0)  # A probit has its own units.
    # Under a law the latent function is that of the mean, and lies above the typical output.
    of_average = 1e150 * rough.latent((y.typical / len(y.typical)).sum(0, keepdim=True))
    is_multiplied = has_law & (links.power == LOG)
    offset = of_average.where(is_multiplied, raw.mean(-1, keepdim=True)).masked_fill(is_a_chance, 0)
    # The chance of a zero moves the log of the mean too, though the sizes do not show it.
    scale = scale.hypot(scale.new_tensor([[NOISES[each.noise].has_hurdle] for each in candidates]))
    return replace(links, offset=offset, scale=scale.masked_fill(is_a_chance, 1))


STRAY = 0.5
"""The spread of the log lengthscales of a category's values about their mean."""


def priors_of(candidates: Sequence[Candidate], y: Outputs) -> Priors:
    """Return the priors of the hyperparameters, for inputs in the unit cube."""
    d = y.U.shape[-1]
    sources = y.sources or range(d)
    structures = [KERNELS[each.kernel].shape_for(y).structure for each in candidates]
    firsts = [[] if each is None else each.priors(d) for each in structures]
    rows = []
    for candidate, first in zip(candidates, firsts, strict=True):
        noise = NOISES[candidate.noise]
        rows.append(
            [
                *[(0.0, 0.0)] * (max(map(len, firsts)) - len(first)),
                *first,
                *INPUT_SCALES[candidate.input_scale].priors(y),
                KERNELS[candidate.kernel].variance_prior(noise, y),
                *noise.priors(y, is_straight=candidate.link == "identity"),
            ]
        )
    centre, spread = y.y.new_tensor(rows).unbind(-1)
    lower = centre - 6 * spread
    least = [NOISES[each.noise].least_log_scale for each in candidates]
    Hyperparameters.of(lower, d).noise[:, 0].clamp_(min=lower.new_tensor(least))
    if y.min_lengthscale:
        Hyperparameters.of(lower, d).log_lengthscale.clamp_(min=math.log(y.min_lengthscale))
    priors = Priors(centre, spread.clamp_min(1e-6) ** -2, lower, centre + 6 * spread)
    return priors if len(set(sources)) == d else _with_categories(priors, y.y.new_tensor(sources))


def _with_categories(priors: Priors, sources: Tensor) -> Priors:
    """Give the ``k`` indicators of a category one lengthscale, from which each may stray a little.

    All its values then teach how alike any two are, and one that is unlike the rest can still say
    so. The mean of the ``k`` logs has the prior of one input's. Two values are ``sqrt(2)`` apart.
    """
    same = (sources == sources.unsqueeze(-1)).double()
    d = len(sources)
    k = same.sum(-1)
    m = priors.centre.shape[-1]
    before = m - Hyperparameters.size(d)
    around = before, m - d - before
    coupling = pad((torch.ones_like(k).diag() - same / k) / STRAY**2, 2 * around)
    shift = pad((k > 1) * math.log(2) / 2, around)
    # An indicator has nothing between its ends to bend, or for the noise to curve over.
    is_held = k.new_zeros(m, dtype=torch.bool)
    held = Hyperparameters.of(is_held, d)
    held.bend[:] = held.noise[-d:] = k > 1
    precision = (priors.precision / pad(k, around, value=1)).masked_fill(is_held, 1e12)
    lower, upper = ((end + shift).masked_fill(is_held, 0) for end in (priors.lower, priors.upper))
    return Priors(priors.centre + shift, precision, lower, upper, coupling)
