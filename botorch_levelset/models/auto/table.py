"""The candidates: every kernel, link, input scale and noise that a mixture may hold."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.inference import noise_laws
from botorch_levelset.inference.links import LARGEST, Links
from botorch_levelset.inference.newton import Priors
from botorch_levelset.inference.quasi_likelihood import Noises
from botorch_levelset.kernels.matrices import Hyperparameters
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.kernels.profiles import matern32, matern52, rbf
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


class Link(NamedTuple):
    """See `Links`."""

    centre: float
    width: float
    power: float
    floor: float = -math.inf
    ceiling: float = math.inf


LOG = 1e-9
"""The power that makes a link an asinh, and far from its centre a logarithm."""


def _asinh(share: float, factor: float = 1.0) -> Callable[[Outputs], Link]:
    return lambda y: Link(y.centre, factor * y.distance(y.centre, share), LOG)


def _of_positive(power: float) -> Callable[[Outputs], Link | None]:
    def link(y: Outputs) -> Link | None:
        if y.least < 0 or y.centre < 0 or y.threshold == 0:
            return None
        # An exact zero has no logarithm, so the link straightens below the least other output.
        straightens = y.least == 0 and y.deterministic is not False and power == LOG
        return Link(0.0, y.distance(0.0, 0.0) * (1 if straightens else 1e-3), power, floor=0.0)

    return link


def _of_labels(y: Outputs, guess: float, lapse: float) -> Link:
    low = -1.0 if y.least < 0 else 0.0
    return Link(low + (1 - low) * guess, (1 - low) * (1 - guess - lapse), 0.0, low, 1.0)


def _with_rates(guess: float, lapse: float) -> Callable[[Outputs], Link | None]:
    def link(y: Outputs) -> Link | None:
        # No run can show that the chance never passes an asymptote, so none may hide the threshold.
        shows = y.threshold is not None and guess + 0.05 < (y.threshold or 0.5) < 1 - 2 * lapse
        return _of_labels(y, guess, lapse) if y.is_binary and shows and not y.rates else None

    return link


def _probit(y: Outputs) -> Link | None:
    if y.is_binary:
        return _of_labels(y, *y.rates or (0, 0))
    if y.is_a_step:  # Both values would be far out, and make the edge between them look sharp.
        return None
    if y.deterministic is not True and y.least >= 0 and y.most <= 1:
        return Link(0.0, 1.0, 0.0, 0.0, 1.0) if 0 < y.centre < 1 else None
    if y.deterministic is False or not y.least < y.centre < y.most:
        return None
    margin = 1e-3 * min(y.centre - y.least, y.most - y.centre)
    return Link(y.least - margin, y.most - y.least + 2 * margin, 0.0)


def _between_outcomes(y: Outputs) -> Link | None:
    if (levels := y.two_outcomes) is None:
        return None
    low, high = levels
    return Link(low, high - low, 0.0) if y.threshold is None or low < y.centre < high else None


def _from_beyond(y: Outputs) -> Link | None:
    """Return a log from the bound of skewed outputs, which lies beyond their short side.

    It is placed so that the least, the median and the greatest output have evenly spaced logs.
    """
    short, long = sorted([y.median - y.least, y.most - y.median])
    if y.least == 0 or not 0 < 2 * short < long < LARGEST:
        return None
    gap = short * (short / (long - short))
    if y.most - y.median == long:
        link = Link(y.least - gap, 1e-3 * gap, LOG, floor=y.least - gap)
    else:
        link = Link(y.most + gap, 1e-3 * gap, LOG, ceiling=y.most + gap)
    is_apart = link.centre not in (y.least, y.most)
    return link if is_apart and link.floor < y.centre < link.ceiling else None


LINKS: dict[str, Callable[[Outputs], Link | None]] = {
    "identity": lambda y: Link(y.median, y.distance(y.centre, 0.5), 1.0),
    "wide asinh": _asinh(0.5),
    "asinh": _asinh(0.1),
    "narrow asinh": _asinh(0.1, 1 / 8),
    "double asinh": lambda y: Link(y.centre, y.distance(y.centre, 0.25), -1.0),
    "log": _of_positive(LOG),
    "square root": _of_positive(0.5),
    "log from the least": lambda y: Link(y.least, y.distance(y.least, 0.1), LOG),
    "log from the greatest": lambda y: Link(y.most, y.distance(y.most, 0.1), LOG),
    "probit": _probit,
    "probit from a half": _with_rates(1 / 2, 0),
    "probit from a quarter": _with_rates(1 / 4, 0),
    "probit to nine tenths": _with_rates(0, 1 / 10),
    "between two outcomes": _between_outcomes,
    "log from beyond": _from_beyond,
}
"""Each gives its constants for the outputs, or None if it cannot hold them."""


MOST_LAW_RUNS = 2000
"""A stated law costs time for every run, not for every site. With more runs than this, plain
averages have met the tail."""

FINEST = math.log(0.01)
"""The least log scale of a stated law. So little noise has no tail that matters, and its sites
would be too sharp to match."""

Prior = tuple[float, float]
"""The mean and the standard deviation of a normal prior."""


@dataclass(frozen=True)
class Noise:
    """A kind of noise. The numbers are the priors of the coefficients of `noise_features`.

    With a ``law``, ``size``, ``steepness`` and ``shapes`` are the priors of its `Parameters`.
    """

    kind: str
    links: Sequence[str]
    is_exact: bool = False
    is_smooth: bool = False
    is_heavy: bool = False
    saturates: bool = False
    is_binary: bool = False
    is_known: bool = False
    size: Prior = (math.log(0.05), 3.0)
    steepness: Prior = (-2.0, 0.0)
    tilt: float = 0.0
    bowl: float = 0.0
    law: noise_laws.NoiseLaw | None = None
    shapes: tuple[Prior, ...] = ()
    has_hurdle: bool = False  # Of the laws, only those with one can hold a floor of exact zeros.
    least_log_scale: float = -math.inf  # a limit on the first coefficient
    charge: float = 0.0  # in nats, for a kind that is unlikely, or whose link the runs have placed

    def priors(self, y: Outputs, is_straight: bool) -> list[Prior]:
        """Return those of all its ``2 + 2 d`` coefficients."""
        d = y.U.shape[-1]
        if self.law is not None:
            own = [self.size, self.steepness, *self.shapes]
            if "log" in self.links:  # Noise that multiplies has no units to be scaled by.
                own[0] = self.size[0] + math.log(min(y.log_spread, 1.6)), self.size[1]
            if self.has_hurdle:
                own[2] = math.log(-math.log(y.share_of_zeros)), own[2][1]
            own[0] = max(own[0][0], self.least_log_scale), own[0][1]
            return own + [_FIXED] * (2 + 2 * d - len(own))
        by_input = [(0.0, self.tilt)] * d + [(0.0, self.bowl)] * d
        return [self.size, _FIXED if is_straight else self.steepness, *by_input]

    def holds_zeros(self, y: Outputs) -> bool:
        """Whether its law suits outputs with a floor of exact zeros, or without one.

        Noise that is added would take the zeros for its bulk, and is used only by request.
        """
        if "log" in self.links:
            return self.has_hurdle == (y.least == 0)
        return y.least != 0 or bool(y.noises) or "identity" not in self.links

    def suits(self, y: Outputs) -> bool:
        if y.is_binary or self.is_binary:
            return y.is_binary and self.is_binary
        if y.variance is not None or self.is_known:
            return y.variance is not None and self.is_known
        if y.threshold in y.plateaus and not self.saturates:
            return False
        if self.law is not None and not (y.allows_laws and len(y.y) <= MOST_LAW_RUNS):
            return False
        if self.law is not None and not self.holds_zeros(y):
            return False
        if self.saturates and not any(map(math.isfinite, y.plateaus)):
            return False
        if self.saturates and not self.is_exact:  # It finds the plateau's edge, but not the mean.
            return y.threshold in y.plateaus and y.deterministic is not True
        if self.is_exact and not self.is_smooth:  # Only a repeat tells roughness from noise.
            return y.deterministic is True
        return y.deterministic in (None, self.is_exact)


_FIXED = (0.0, 0.0)
_EXACT = Noise(
    "no noise",
    [name for name in LINKS if name not in ("between two outcomes", "log from beyond")],
    is_exact=True,
    is_smooth=True,
    size=_FIXED,
    steepness=_FIXED,
)
_CURVED = ("wide asinh", "log", "square root", "log from the least", "log from the greatest")
_VARYING = Noise("input-dependent noise", ["identity"], tilt=1.5, bowl=0.7)
_KNOWN = Noise("known noise", ["identity", *_CURVED], is_known=True, size=_FIXED, steepness=_FIXED)


def _multiplied(kind: str, law: noise_laws.NoiseLaw) -> Noise:
    return Noise(
        kind,
        ["log"],
        size=(math.log(0.7), 1.0),
        steepness=(0.0, 0.1),
        law=law,
        least_log_scale=FINEST,
    )


def _with_zeros(kind: str, law: noise_laws.NoiseLaw) -> Noise:
    hurdle = _multiplied(f"{kind} with zeros", noise_laws.Hurdle(law))
    # The law ties the size of the other runs to the mean. Sizes that are all alike would pin the
    # mean down, however the zeros vary, so they count as spread by at least a half.
    least = math.log(0.5)
    return replace(hurdle, shapes=((0.0, 2.0), (0.0, 2.0)), has_hurdle=True, least_log_scale=least)


def _shocks(link: str, law: noise_laws.NoiseLaw) -> Noise:
    shapes = (1.0, 1.0), (-2.7, 0.7)
    size = math.log(0.3), 1.5
    return Noise(
        "noise with rare shocks",
        [link],
        size=size,
        steepness=_FIXED,
        law=law,
        shapes=shapes,
        least_log_scale=FINEST,
    )


NOISES = {
    "none": _EXACT,
    "none, saturating": replace(
        _EXACT, saturates=True, links=["identity", "wide asinh", "asinh", "square root", "probit"]
    ),
    "none, rough": replace(
        _EXACT, is_smooth=False, size=(math.log(1e-2), 3.0), links=["identity", "wide asinh", "log"]
    ),
    "constant": Noise("constant noise", ["identity", "wide asinh", "asinh", "log from the least"]),
    "a power of the slope": Noise(
        "noise that varies with the mean", [*_CURVED, "asinh", "probit"], steepness=(-0.5, 0.7)
    ),
    "input-dependent": _VARYING,
    "Student-t": Noise("heavy-tailed noise", ["identity"], is_heavy=True),
    "Student-t, input-dependent": replace(
        _VARYING, kind="heavy-tailed, input-dependent noise", is_heavy=True, bowl=0.0
    ),
    "constant, saturating": Noise("constant noise", ["identity"], saturates=True),
    "known": _KNOWN,
    "binary": Noise(
        "binary outputs",
        [name for name in LINKS if "probit" in name],
        is_binary=True,
        size=_FIXED,
        steepness=_FIXED,
    ),
    "understated": replace(
        _KNOWN,
        kind="more noise than the runs report",
        size=(math.log(4), 3.0),
        least_log_scale=math.log(2),
        charge=4.0,
    ),
    "lognormal": _multiplied("lognormal noise", noise_laws.Lognormal()),
    "lognormal or zero": _with_zeros("lognormal noise", noise_laws.Lognormal()),
    "gamma": _multiplied("gamma noise", noise_laws.Gamma()),
    "gamma or zero": _with_zeros("gamma noise", noise_laws.Gamma()),
    "skewed": Noise(
        "skewed noise",
        ["identity"],
        size=(math.log(0.3), 1.5),
        steepness=(0.0, 0.7),
        law=noise_laws.Skewed(),
        least_log_scale=FINEST,
        shapes=((math.log(0.9), 0.3), (0.0, 1.5)),
    ),
    "shocks upwards": _shocks("identity", noise_laws.Shocks(1)),
    "shocks downwards": _shocks("identity", noise_laws.Shocks(-1)),
    "shocks in proportion": _shocks("log", noise_laws.Proportional(noise_laws.Shocks(1))),
    "two outcomes": Noise(
        "two outcomes",
        ["between two outcomes"],
        size=(math.log(0.05), 1.5),
        steepness=_FIXED,
        law=noise_laws.TwoOutcomes(),
        least_log_scale=FINEST,
        shapes=((math.log(0.1), 1.5),),
    ),
    "shifted lognormal": replace(
        _multiplied("shifted lognormal noise", noise_laws.Lognormal()),
        links=["log from beyond"],
        charge=2.0,
    ),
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
