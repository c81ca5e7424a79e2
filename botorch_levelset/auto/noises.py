"""The kinds of noise that a candidate may have, with their links and their priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from botorch_levelset import tuning
from botorch_levelset.auto.links import LINKS
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.inference import noise_laws

FINEST = math.log(0.01)
"""The least log scale of a stated law. So little noise has no tail that matters, and its sites
would be too sharp to match."""

BY_SOURCE = 4.0
"""The prior spread of the log of the ratio of two sources' noise variances."""

MeanAndSpread = tuple[float, float]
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
    size: MeanAndSpread = (math.log(0.05), 3.0)
    steepness: MeanAndSpread = (-2.0, 0.0)
    tilt: float = 0.0
    bowl: float = 0.0
    law: noise_laws.NoiseLaw | None = None
    shapes: tuple[MeanAndSpread, ...] = ()
    has_hurdle: bool = False  # Of the laws, only those with one can hold a floor of exact zeros.
    least_log_scale: float = -math.inf  # a limit on the first coefficient
    charge: float = 0.0  # in nats, for a kind that is unlikely, or whose link the runs have placed

    def priors(self, y: Outputs, is_straight: bool) -> list[MeanAndSpread]:
        """Return the priors of all its ``2 + 2 d`` coefficients."""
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
        if y.biases is not None and self.size != _FIXED and not self.is_exact:
            for j in y.biases.columns:
                by_input[j] = 0.0, BY_SOURCE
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
        if self.law is not None and not (y.allows_laws and len(y.y) <= tuning.MOST_LAW_RUNS):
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
