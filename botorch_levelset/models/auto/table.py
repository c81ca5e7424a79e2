"""The candidates: a kernel, an input scale, a link and a noise, set up for the outputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.inference.links import LARGEST, Links
from botorch_levelset.inference.newton import Priors
from botorch_levelset.inference.quasi_likelihood import Noises
from botorch_levelset.kernels.matrices import Hyperparameters
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.kernels.profiles import matern32, matern52, rbf
from botorch_levelset.models.auto.links import LINKS, LOG
from botorch_levelset.models.auto.noises import NOISES
from botorch_levelset.models.auto.outputs import Outputs

KERNELS = {
    "Matérn 5/2": Shape(matern52),
    "squared exponential": Shape(rbf),
    "Matérn 3/2": Shape(matern32),
    "product Matérn 3/2": Shape(matern32, is_product=True),
    "plane and Matérn 5/2": Shape(matern52, trend=1),
    "parabolas and Matérn 5/2": Shape(matern52, trend=2),
    "plane, Matérn 5/2 and a pocket": Shape(matern52, trend=1, has_pocket=True),
}


class InputScale(NamedTuple):
    """The priors of each input's bend, and of its log lengthscale about the usual one."""

    bend: float = 0.0
    shift: float = 0.0
    spread: float = 1.0
    least_inputs: int = 1


INPUT_SCALES = {
    "as given": InputScale(),
    "bent": InputScale(bend=1.5),
    "few matter": InputScale(shift=3.0, spread=2.0, least_inputs=6),
}


class Candidate(NamedTuple):
    """The names of a model's parts. Sorting puts equal kernels together."""

    kernel: str
    input_scale: str
    link: str
    noise: str

    @property
    def numbers(self) -> list[int]:
        return [[*table].index(name) for table, name in zip(_TABLES, self, strict=True)]

    @classmethod
    def numbered(cls, numbers: Sequence[int]) -> "Candidate":
        return cls(*([*table][int(i)] for table, i in zip(_TABLES, numbers, strict=True)))


_TABLES: tuple[Mapping[str, object], ...] = KERNELS, INPUT_SCALES, LINKS, NOISES
TABLE_SIZE = sum(map(len, _TABLES))
"""Rows are only ever added, so this tells a fit that was chosen from fewer."""


def pairs_for(y: Outputs) -> list[tuple[str, str]]:
    """Return the links and noises that can hold these outputs."""
    if y.is_flat:
        return [("identity", "none" if y.variance is None else "known")]
    return [
        (link, name)
        for name, noise in NOISES.items()
        if (noise.holds_zeros(y) and name in y.noises if y.noises else noise.suits(y))
        for link in noise.links
        if LINKS[link](y) is not None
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
        link = LINKS[candidate.link](y)
        assert link is not None
        if NOISES[candidate.noise].saturates:
            floor, ceiling = y.plateaus
            link = link._replace(floor=max(link.floor, floor), ceiling=min(link.ceiling, ceiling))
        elif link.power not in (0, 1):  # Doubt about a logarithm must not explode the mean.
            factor = 3 if link.centre == y.centre else 30
            reach = min(factor * max(y.most - link.centre, link.centre - y.least), LARGEST)
            reach = max(reach, 2 * abs(y.centre - link.centre))
            link = link._replace(
                floor=max(link.floor, link.centre - reach),
                ceiling=min(link.ceiling, link.centre + reach),
            )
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
        is_zero, sizes = y.typical == 0, raw[:, y.typical > 0]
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
    rows, d = [], y.U.shape[-1]
    sources = y.sources or range(d)
    usual = math.log(0.5 * math.sqrt(len(set(sources))))
    for candidate in candidates:
        noise, is_straight = NOISES[candidate.noise], candidate.link == "identity"
        variance = (0.0, 2.0)
        scale = INPUT_SCALES[candidate.input_scale]
        if KERNELS[candidate.kernel].trend:  # The kernel has only what the trend leaves.
            # Labels say too little to show that it leaves nothing.
            variance = (0.0, 1.0) if noise.is_binary else (math.log(0.1), 3.0)
        elif noise.is_binary:
            variance = (math.log(4), 1.5)
        elif y.threshold is not None and not noise.is_exact:
            # Runs crowd around the contour, and understate the function's variance. In strong noise
            # a fit would shrink it further, to a flat surface that never meets the threshold.
            variance = (math.log(2), 1.0)
        rows.append(
            [(usual + scale.shift, scale.spread)] * d
            + [(0.0, scale.bend)] * d
            + [variance, *noise.priors(y, is_straight)]
        )
    centre, spread = y.y.new_tensor(rows).unbind(-1)
    lower = centre - 6 * spread
    least = [NOISES[each.noise].least_log_scale for each in candidates]
    Hyperparameters.of(lower, d).noise[:, 0].clamp_(min=lower.new_tensor(least))
    if y.min_lengthscale:
        lower[:, :d].clamp_(min=math.log(y.min_lengthscale))
    priors = Priors(centre, spread.clamp_min(1e-6) ** -2, lower, centre + 6 * spread)
    return priors if len(set(sources)) == d else _with_categories(priors, y.y.new_tensor(sources))


def _with_categories(priors: Priors, sources: Tensor) -> Priors:
    """Give the ``k`` indicators of a category one lengthscale, from which each may stray a little.

    All its values then teach how alike any two are, and one that is unlike the rest can still say
    so. The mean of the ``k`` logs has the prior of one input's. Two values are ``sqrt(2)`` apart.
    """
    same, d = (sources == sources.unsqueeze(-1)).double(), len(sources)
    k, m = same.sum(-1), priors.centre.shape[-1]
    coupling = pad((torch.ones_like(k).diag() - same / k) / STRAY**2, (0, m - d, 0, m - d))
    shift = pad((k > 1) * math.log(2) / 2, (0, m - d))
    # An indicator has nothing between its ends to bend, or for the noise to curve over.
    is_held = torch.cat([0 * k, k - 1, k.new_zeros(3), 0 * k, k - 1]) > 0
    precision = (priors.precision / pad(k, (0, m - d), value=1)).masked_fill(is_held, 1e12)
    lower, upper = ((end + shift).masked_fill(is_held, 0) for end in (priors.lower, priors.upper))
    return Priors(priors.centre + shift, precision, lower, upper, coupling)
