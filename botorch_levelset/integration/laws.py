"""The law of one input, from any library, as a table of its quantiles against normal scores.

A table is data that a file can hold, works on any device, and has gradients. Between its knots it
is Gregory and Delbourgo's rational quadratic spline, which rises and has an inverse in closed form.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor, distributions

from botorch_levelset.utils.checks import is_overridden
from botorch_levelset.utils.tensors import unchecked

# Multiples of 2^-53, so that one minus a tail is exact too. They go down to 6e-16.
TAILS = np.round(special.ndtr(np.linspace(-8, 0, 129)) * 2**53) / 2**53
SCORES = np.concatenate([special.ndtri(TAILS), -special.ndtri(TAILS[-2::-1])])

IN_SCIPY: dict[type, Callable[..., Any]] = {
    distributions.Beta: lambda get: stats.beta(get("concentration1"), get("concentration0")),
    distributions.Chi2: lambda get: stats.chi2(get("df")),
    distributions.Gamma: lambda get: stats.gamma(get("concentration"), scale=1 / get("rate")),
    distributions.Gumbel: lambda get: stats.gumbel_r(get("loc"), get("scale")),
    distributions.InverseGamma: lambda get: stats.invgamma(get("concentration"), scale=get("rate")),
    distributions.StudentT: lambda get: stats.t(get("df"), get("loc"), get("scale")),
}
"""PyTorch has no quantiles for these, or none in the far tails."""


@dataclass(frozen=True, repr=False)
class Law:
    """The ``values`` below which an input lies with the probabilities ``Phi(scores)``."""

    name: str
    scores: Sequence[float]
    values: Sequence[float]

    def __post_init__(self) -> None:
        table = np.array([self.scores, self.values], dtype=float)
        if table.ndim != 2 or table.shape[1] < 2 or not np.isfinite(table).all():
            raise ValueError("A law needs two lists of finite numbers.")
        if not (np.diff(table) > 0).all():
            raise ValueError("A law's quantiles must rise.")

    def __repr__(self) -> str:
        return str(self.name)

    @property
    def is_normal(self) -> bool:
        return len(self.values) == 2

    @cached_property
    def is_bounded(self) -> bool:
        """Whether both far tails are a negligible part of its range."""
        values = np.interp([-8, -6, -1, 1, 6, 8], self.scores, self.values)
        return bool(np.diff(values)[::4].max() < 1e-3 * (values[3] - values[2]))

    @cached_property
    def _table(self) -> list[list[float]]:
        """For each piece: its corner, its size, and its ends' slopes over its chord's. A geometric
        mean of two chords is the right slope for an exponential tail."""
        knots = np.array([self.scores, self.values])
        sizes = np.diff(knots)
        chords = sizes[1] / sizes[0]
        ratios = np.sqrt(chords[1:] / chords[:-1])
        return np.vstack([knots[:, :-1], sizes, np.r_[1, 1 / ratios], np.r_[ratios, 1]]).tolist()

    def _pieces(self, t: Tensor, row: int) -> tuple[Tensor, ...]:
        """Return each entry's share of the way along its piece, and that piece's constants."""
        tables = vars(self).setdefault("_tables", {})
        if t.device not in tables:
            with torch.inference_mode(False):
                tables[t.device] = t.detach().double().new_tensor(self._table)
        table = tables[t.device]
        piece = torch.bucketize(t.detach().double().contiguous(), table[row, 1:])
        constants = [each.take(piece) for each in table]
        return ((t - constants[row]) / constants[2 + row]).clamp(0, 1), *constants

    def at(self, z: Tensor) -> Tensor:
        """Return the values with these normal scores."""
        s, _, low, _, height, a, b = self._pieces(z, 0)
        return (low + height * s * (s + a * (1 - s)) / (1 + (a + b - 2) * s * (1 - s))).to(z)

    def score(self, x: Tensor) -> Tensor:
        """Return ``Phi^-1(F(x))``, which stops at the table's ends."""
        h, low, _, width, _, a, b = self._pieces(x, 1)
        linear = a - h * (a + b - 2)
        root = (linear.square() + 4 * h * (1 - linear)).clamp_min(1e-30).sqrt()
        return (low + width * 2 * h / (linear + root)).to(x)

    def is_close_to(self, other: "Law") -> bool:
        mine, theirs = (np.interp(SCORES[48:-48], k.scores, k.values) for k in (self, other))
        return bool(np.abs(mine - theirs).max() <= 1e-8 * (mine[-1] - mine[0]))

    def mass_outside(self, lower: float, upper: float) -> float:
        low, high = np.interp([lower, upper], self.values, self.scores, -np.inf, np.inf)
        is_cut = lower > self.values[0], upper < self.values[-1]
        return float(special.ndtr([low, -high]) @ is_cut)


def is_law(given: Any) -> bool:
    ways = "ppf", "icdf", "computeQuantile", "rvs", "sample"
    return isinstance(given, Law) or (
        any(hasattr(given, way) for way in ways) and not hasattr(given, "__array__")
    )


def law_of(name: str, given: Any) -> Law:
    if isinstance(given, Law):
        return given
    laws = laws_of(name, given)
    if len(laws) != 1:
        raise ValueError(f"The law of {name!r} must be that of one number, but has {len(laws)}.")
    return laws[0]


def laws_of(name: str, given: Any) -> list[Law]:
    """Tabulate a SciPy, PyTorch or OpenTURNS law, or a batch of them."""
    if _is_discrete(given):
        raise ValueError(
            f"The law of {name!r} is discrete. Give a continuous one and round in the simulator, "
            "or use a Categorical, whose values are equally likely, or a table of samples."
        )
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            values = _quantiles(given)
    except NotImplementedError:
        raise TypeError(
            f"The law of {name!r} must be a SciPy, PyTorch or OpenTURNS distribution of one number "
            f"with a quantile function, but is a {type(given).__name__}. Of a joint law, pass the "
            "marginals and a correlation, or a frame of samples."
        ) from None
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"The law of {name!r} has no quantiles: {error}") from error
    return [_tabulated(name, _described(given), column) for column in values.T]


def _is_discrete(law: Any) -> bool:
    if isinstance(law, distributions.Distribution):
        return type(law).support is not None and _support_is_discrete(law)
    if hasattr(law, "isContinuous"):
        return not law.isContinuous()
    kinds = [each.__name__ for each in type(getattr(law, "dist", law)).__mro__]
    return "rv_discrete" in kinds or "DiscreteDistribution" in kinds


def _support_is_discrete(law: distributions.Distribution) -> bool:
    try:
        return bool(law.support and law.support.is_discrete)
    except NotImplementedError:
        return False


def _quantiles(law: Any) -> np.ndarray:
    """Return a column of quantiles at `SCORES` for each law of a batch."""
    low, high = TAILS[:, None], TAILS[-2::-1, None]
    if type(law) in IN_SCIPY:
        law = IN_SCIPY[type(law)](lambda name, law=law: np.array(getattr(law, name).tolist()))
    if isinstance(law, distributions.Distribution):
        # A subclass with a density of its own would inherit the wrong quantiles.
        if law.event_shape or is_overridden(law, "log_prob", since="icdf"):
            raise NotImplementedError
        law = unchecked(law)
        with torch.random.fork_rng([]):
            like = law.sample().double()
        return np.array(law.icdf(like.new_tensor(np.r_[low, 1 - high].tolist())).tolist())
    if hasattr(law, "computeQuantile"):
        ends = [(p, False) for p in low[:, 0]] + [(p, True) for p in high[:, 0]]
        if law.getDimension() != 1:
            raise NotImplementedError
        return np.array([list(law.computeQuantile(float(p), tail)) for p, tail in ends])
    if isinstance(law, stats.rv_continuous) and not isinstance(law, stats.rv_histogram):
        raise ValueError(f"give it its parameters, as in {law.name}(...).")
    for below, above in (("ppf", "isf"), ("icdf", "iccdf")):
        if hasattr(law, below) and hasattr(law, above):
            return np.r_[getattr(law, below)(low), getattr(law, above)(high)]
    raise NotImplementedError


def _tabulated(name: str, description: str, values: np.ndarray) -> Law:
    # Go out from the median for as long as the values stand apart by more than their rounding.
    middle = len(values) // 2
    with np.errstate(all="ignore"):
        rises = np.diff(values) > 1e-14 * np.abs(values[1:]) + 1e-300
        rises &= np.maximum(np.abs(values[1:]), np.abs(values[:-1])) < 1e150
    below, above = (int(side.cumprod().sum()) for side in (rises[:middle][::-1], rises[middle:]))
    if min(below, above) < 16:  # one standard deviation
        raise ValueError(
            f"The law of {name!r}, {description}, has no spread, or parameters that are not valid."
        )
    scores, values = (each[middle - below : middle + above + 1] for each in (SCORES, values))
    line = np.interp(scores, scores[[0, -1]], values[[0, -1]])
    if np.abs(values - line).max() < 1e-9 * (values[-1] - values[0]):
        scores = scores[[0, -1]]
        values = values[[0, -1]]
    return Law(description, scores.tolist(), values.tolist())


def _described(law: Any) -> str:
    if hasattr(law, "dist") and hasattr(law, "kwds"):
        arguments = [*map(str, law.args), *(f"{key}={each}" for key, each in law.kwds.items())]
        return f"{law.dist.name}({', '.join(arguments)})"
    text = " ".join(str(law).split())
    return type(law).__name__ if " at 0x" in text or len(text) > 200 else text
