"""Where the set's boundary meets a line, or a plane."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import torch
from contourpy import contour_generator
from torch import Tensor

from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.space.cut import Cut
from botorch_levelset.utils.roots import bisected

MOST_VALUES = 4096
"""An input with up to so many values is read at each. With more it is as good as continuous."""


@dataclass(frozen=True)
class Crossing:
    """A place along one input where the set begins or ends.

    For an input with separate values, it is the first value in the set, or the last.

    Attributes:
        estimate: Where it is as likely as not that the set has been reached.
        lower: The lower end of the credible interval. If that is the end of the input's range, the
            crossing may lie beyond it.
        upper: Its upper end, likewise.
        enters: Whether the set lies above the crossing, and not below it.
    """

    estimate: Any
    lower: Any
    upper: Any
    enters: bool


def crossings(
    excursion: Excursion, cut: Cut, confidence: float
) -> tuple[list[Crossing], list[tuple[Any, Any]]]:
    """Return the crossings, and the stretches that have none but may hide some.

    If the set lies above a crossing ``c``, then ``P(c <= t)`` is the probability that ``t`` is in
    the set. So the interval is the stretch about it in which that is between the two tails.
    """
    parameter = cut.space.parameters[cut.columns[0]]
    column = cut.columns[0]
    is_stepped = 0 < (parameter.count or 0) <= MOST_VALUES
    ticks = parameter.codes(cut.ticks) if is_stepped else cut.ticks[0]
    if not is_stepped and excursion.sites is not None:  # A narrow part has runs in it, if any.
        runs = excursion.sites[-1024:, column].double().clamp(ticks[0], ticks[-1])
        ticks = torch.cat([ticks, runs]).unique()
    if not is_stepped and len(excursion.edges) > 1:
        ticks = torch.cat([ticks, _between_edges(excursion, cut, ticks)]).unique()
    allowed = cut.allows(X := cut.at(ticks[:, None])).tolist()
    if not any(allowed):
        raise ValueError(f"No point with {cut.caption} keeps the constraints.")
    edge = math.log((1 + confidence) / (1 - confidence))
    odds = excursion.log_odds(X).tolist()
    t = ticks.tolist()

    def between(pair: list[int], level: float) -> float:
        """Return where the log odds are at that level, as they rise from one tick to the next."""
        low, high = (t[i] for i in pair)
        if is_stepped:
            return high
        for _ in range(4):
            steps = torch.linspace(low, high, 33, dtype=ticks.dtype, device=ticks.device)
            below = int((excursion.log_odds(cut.at(steps[1:-1, None])) < level).cumprod(0).sum())
            low, high = steps[below : below + 2].tolist()
        return (low + high) / 2

    def crossing(stretch: list[int], k: int) -> Crossing:
        """Locate one crossing and its interval, along ticks that lead into the set.

        Tick ``k`` of the ``stretch`` is the first one inside.
        """
        out = next((m for m in reversed(range(k)) if odds[stretch[m]] < -edge), None)
        sure = next((m for m in range(k, len(stretch)) if odds[stretch[m]] > edge), None)
        first = t[stretch[0]] if out is None else between(stretch[out : out + 2], -edge)
        last = t[stretch[-1]] if sure is None else between(stretch[sure - 1 : sure + 1], edge)
        # Where the set only just appears, its start may lie anywhere in the doubtful stretch.
        gone = next((m for m in range(k, sure or len(stretch)) if odds[stretch[m]] < -edge), None)
        last = last if gone is None else t[stretch[gone]]
        back = next((m for m in reversed(range(out or 0, k)) if odds[stretch[m]] > edge), None)
        first = first if back is None else t[stretch[back]]
        middle = between(stretch[k - 1 : k + 1], 0.0)
        enters = stretch[0] < stretch[-1]
        return Crossing(middle, min(first, last), max(first, last), enters)

    found = []
    unsure = []
    for stretch in _stretches(allowed):
        for way in (stretch, stretch[::-1]):
            found += [
                crossing(way, k) for k in range(1, len(way)) if odds[way[k - 1]] < 0 <= odds[way[k]]
            ]
    for stretch in _stretches([a and abs(z) <= edge for a, z in zip(allowed, odds, strict=True)]):
        low, high = t[stretch[0]], t[stretch[-1]]
        if not any(each.lower <= high and low <= each.upper for each in found):
            unsure.append((parameter.decode(low), parameter.decode(high)))
    decoded = (
        replace(c, **{k: parameter.decode(getattr(c, k)) for k in ("estimate", "lower", "upper")})
        for c in sorted(found, key=lambda each: (each.estimate, not each.enters))
    )
    return list(decoded), unsure


def _between_edges(excursion: Excursion, cut: Cut, ticks: Tensor) -> Tensor:
    """Return one value between each two neighbouring crossings of any threshold.

    A band, or the set near a corner, can be narrower than any grid.
    """

    def odds(t: Tensor) -> Tensor:
        X = cut.at(t[:, None])
        return torch.stack([a - b for part in excursion.parts for a, b in part.log_sides(X)])

    is_above = odds(ticks) >= 0
    edge, k = is_above.diff().nonzero().T
    if len(k) < 2:
        return ticks[:0]
    sign = 1 - 2 * is_above[edge, k].double()
    roots = bisected(
        lambda t: sign * odds(t).gather(0, edge[None])[0], 0, ticks[k], ticks[k + 1], 24
    )
    return roots.sort().values.unfold(0, 2, 1).mean(-1)


def _stretches(flags: list[bool]) -> Iterator[list[int]]:
    return (list(rows) for flag, rows in groupby(range(len(flags)), flags.__getitem__) if flag)


def contour(excursion: Excursion, cut: Cut, level: float) -> list[Tensor]:
    """Return the lines on which the log odds are at that level, each as ``n x 2`` coordinates.

    Marching squares finds which edges of the grid they cross, and bisection finds where.
    """
    inside = (excursion.log_odds(cut.points) >= level).double()
    lines = contour_generator(z=cut.image(inside), corner_mask=False, line_type="Separate").lines(
        0.5
    )
    if not lines:
        return []
    cells = torch.cat([inside.new_tensor(each) for each in lines])  # halfway along an edge
    ends = [cut.ticks.T.gather(0, each.long()) for each in (cells.floor(), cells.ceil())]
    sign = 1 - 2 * (excursion.log_odds(cut.at(ends[0])) >= level).double()

    def rising(share: Tensor) -> Tensor:
        return sign * (excursion.log_odds(cut.at(ends[0].lerp(ends[1], share[:, None]))) - level)

    share = bisected(rising, 0.0, 0 * sign, sign.abs(), steps=16)
    return list(ends[0].lerp(ends[1], share[:, None]).split([len(each) for each in lines]))
