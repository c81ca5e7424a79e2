"""Which slices through the inputs a page holds. It has no model, so all are computed beforehand."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.report.chart import shown
from botorch_levelset.space import Space
from botorch_levelset.space.cut import digits_for
from botorch_levelset.space.picture import Picture, round_values

SIZE, SIZE_FOR_DESIGNS = 33, 17
MOST_STOPS, MOST_SLIDERS, MOST_SLICES = 9, 24, 30

Setting = tuple[int, ...]
"""The stop that each slider is at."""


class Centred(Picture):
    """A picture whose grid has a point at the centre, so that the reading there is exact."""

    @cached_property
    def ticks(self) -> Tensor:
        even = Picture(self.space, self.columns, self.centre, self.size).ticks
        centre = self.centre.double()[list(self.columns), None]
        nearest = (even - centre).abs()[:, 1:-1].argmin(-1, keepdim=True) + 1
        is_inner = (even[:, :1] < centre) & (centre < even[:, -1:])
        return even.scatter(-1, nearest, centre).where(is_inner, even)


@dataclass(frozen=True)
class Slider:
    name: str
    column: int
    codes: list[float]
    labels: list[str]
    home: int  # the stop at the picture's centre
    is_a_choice: bool

    @classmethod
    def of(cls, picture: Picture, column: int, most: int, is_exact: bool = False) -> Self:
        """If it ``is_exact``, one stop is the very centre, and not a round value near it."""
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
        if is_exact:
            codes[home] = centre[column]
        elif gaps[home].abs() > 0.1 * (gaps.max() - gaps.min()) / len(codes):
            near = codes[max(home - 1, 0) : home + 2].diff().min()
            value = round(float(centre[column]), math.ceil(1.5 - math.log10(near)))
            codes[home] = parameter.rounded(centre.new_tensor(value)).clamp(*parameter.limits)
        labels = [
            shown(parameter.decode(code), 3 + digits_for(parameter)) for code in codes.tolist()
        ]
        is_a_choice = not parameter.is_ordered or len(codes) < 3
        return cls(str(space.names[column]), column, codes.tolist(), labels, home, is_a_choice)


@dataclass(frozen=True)
class Slices:
    """The first ``joint`` sliders have a slice for every combination. The others move alone."""

    base: Picture
    sliders: list[Slider]
    joint: int

    @classmethod
    def of(
        cls, base: Picture, ranked: Sequence[int], exact: Collection[int], points: float, most: int
    ) -> Self:
        """Give the ``most`` first of the ``ranked`` inputs a slider, for about so many points."""
        held = [j for j in ranked if j not in (*base.columns, *base.followers)][:most]
        room = min(max(points / len(base.points), 3), MOST_SLICES)
        for stops in range(MOST_STOPS, 2, -2):
            sliders = [Slider.of(base, column, stops, column in exact) for column in held]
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


def planes(space: Space, ranked: Sequence[int], size: int, among: int) -> list[Picture]:
    """Return a picture of the inputs that are ``ranked`` first, and then of other pairs."""
    if not (ordered := [j for j in ranked if space.parameters[j].is_ordered]):
        return [Picture(space, tuple(ranked[:2]), space.bounds[0], size=400)]
    usual = Picture.of(space, None, None, size)
    groups = combinations(ordered[:among], min(len(usual.columns), len(ordered)))
    found = [Picture.of(space, [space.names[j] for j in sorted(k)], None, size) for k in groups]
    # Two inputs that an equality ties to each other span no plane.
    least = usual.allowed.double().mean() / 2 if usual.followers else 0
    return [each for each in found if each.allowed.double().mean() >= least] or [usual]
