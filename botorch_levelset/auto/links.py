"""The links that a candidate may have, each with its constants for the outputs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.inference.links import LARGEST


class Link(NamedTuple):
    """The constants of one link: the output is ``centre + width * g(f)``, within two limits.

    ``power`` picks ``g``: the identity at 1, a square at 1/2, sinh near 0, and a probit at 0.
    """

    centre: float
    width: float
    power: float
    floor: float = -math.inf
    ceiling: float = math.inf

    def within(self, floor: float, ceiling: float) -> "Link":
        return self._replace(floor=max(self.floor, floor), ceiling=min(self.ceiling, ceiling))


@dataclass(frozen=True)
class LinkBlock:
    """A link that a candidate may have.

    Attributes:
        constants: Sets it up for the outputs, or returns None if it cannot hold them.
        noises: The noises that it is tried with, besides those that name it among their links.
    """

    constants: Callable[[Outputs], Link | None]
    noises: tuple[str, ...] = ()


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


LINKS = {
    "identity": LinkBlock(lambda y: Link(y.median, y.distance(y.centre, 0.5), 1.0)),
    "wide asinh": LinkBlock(_asinh(0.5)),
    "asinh": LinkBlock(_asinh(0.1)),
    "narrow asinh": LinkBlock(_asinh(0.1, 1 / 8)),
    "double asinh": LinkBlock(lambda y: Link(y.centre, y.distance(y.centre, 0.25), -1.0)),
    "log": LinkBlock(_of_positive(LOG)),
    "square root": LinkBlock(_of_positive(0.5)),
    "log from the least": LinkBlock(lambda y: Link(y.least, y.distance(y.least, 0.1), LOG)),
    "log from the greatest": LinkBlock(lambda y: Link(y.most, y.distance(y.most, 0.1), LOG)),
    "probit": LinkBlock(_probit),
    "probit from a half": LinkBlock(_with_rates(1 / 2, 0)),
    "probit from a quarter": LinkBlock(_with_rates(1 / 4, 0)),
    "probit to nine tenths": LinkBlock(_with_rates(0, 1 / 10)),
    "between two outcomes": LinkBlock(_between_outcomes),
    "log from beyond": LinkBlock(_from_beyond),
}
