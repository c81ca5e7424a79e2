"""Which slices through the inputs a page holds. It has no model, so all are computed beforehand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.report.chart import shown
from botorch_levelset.space import Space
from botorch_levelset.space.cut import digits_for
from botorch_levelset.space.picture import Picture, round_values

SIZE = 48
MOST_STOPS, MOST_SLIDERS = 9, 24

Setting = tuple[int, ...]
"""The stop that each slider is at."""


@dataclass(frozen=True)
class Slider:
    name: str
    column: int
    codes: list[float]
    labels: list[str]
    home: int  # the stop at the picture's centre

    @classmethod
    def of(cls, picture: Picture, column: int, most: int) -> Self:
        space = picture.space
        centre = picture.centre.double()
        parameter = space.parameters[column]
        if not parameter.is_ordered or 0 < (parameter.count or 0) <= most:
            codes = parameter.codes(centre)
        else:
            ends = space.from_unit(torch.stack([0 * centre, 0 * centre + 1]))[:, column]
            codes = round_values(parameter, ends, most)
        gaps = parameter.warped(codes) - parameter.warped(centre[column])
        home = int(gaps.abs().argmin())
        if gaps[home].abs() > 0.1 * (gaps.max() - gaps.min()) / len(codes):
            near = codes[max(home - 1, 0) : home + 2].diff().min()
            value = round(float(centre[column]), math.ceil(1.5 - math.log10(near)))
            codes[home] = parameter.rounded(centre.new_tensor(value)).clamp(*parameter.limits)
        labels = [
            shown(parameter.decode(code), 3 + digits_for(parameter)) for code in codes.tolist()
        ]
        return cls(str(space.names[column]), column, codes.tolist(), labels, home)


@dataclass(frozen=True)
class Slices:
    """The first ``joint`` sliders have a slice for every combination. The others move alone."""

    base: Picture
    sliders: list[Slider]
    joint: int

    @classmethod
    def of(
        cls,
        space: Space,
        ranked: Sequence[int],
        centre: Tensor | None,
        points: float,
        is_dear: bool,
    ) -> Self:
        """Draw the inputs that are ``ranked`` first, with about that many points in all."""
        base = _base(space, ranked)
        base = replace(base, size=base.size * 3 // 8) if is_dear else base
        base = base if centre is None else replace(base, centre=centre)
        held = [j for j in ranked if j not in (*base.columns, *base.followers)][:MOST_SLIDERS]
        room = min(max(points / len(base.points), 9), 250)
        for most in range(MOST_STOPS, 2, -2):
            sliders = [Slider.of(base, column, most) for column in held]
            sizes = [len(each.codes) for each in sliders]
            if math.prod(sizes) <= room:
                break
        joint = max(k for k in range(len(sizes) + 1) if math.prod(sizes[:k]) <= room)
        return cls(base, sliders, joint)

    @property
    def home(self) -> Setting:
        return tuple(each.home for each in self.sliders)

    @property
    def settings(self) -> list[Setting]:
        """All of them, the nearest to the centre first."""
        home = self.home
        stops = [range(len(each.codes)) for each in self.sliders]
        found = [(*first, *home[self.joint :]) for first in product(*stops[: self.joint])]
        for k in range(self.joint, len(stops)):
            found += [(*home[:k], stop, *home[k + 1 :]) for stop in stops[k] if stop != home[k]]
        return sorted(found, key=lambda each: math.dist(each, home))

    def at(self, setting: Setting) -> Picture:
        centre = self.base.centre.clone()
        for slider, stop in zip(self.sliders, setting, strict=True):
            centre[slider.column] = slider.codes[stop]
        return replace(self.base, centre=centre)


def _base(space: Space, ranked: Sequence[int]) -> Picture:
    if not (ordered := [j for j in ranked if space.parameters[j].is_ordered]):
        return Picture(space, tuple(ranked[:2]), space.bounds[0], size=400)
    usual = Picture.of(space, None, None, SIZE)
    names = [space.names[j] for j in sorted(ordered[: len(usual.columns)])]
    best = Picture.of(space, names, None, SIZE)
    # Two inputs that an equality ties to each other span no plane.
    return best if 2 * best.allowed.double().mean() >= usual.allowed.double().mean() else usual
