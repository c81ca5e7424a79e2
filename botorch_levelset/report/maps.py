"""The picture of the set or the surface, at each setting of the sliders."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from botorch_levelset.answer.answer import Answer
from botorch_levelset.belief import belief_of
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.readout.base import readout_of
from botorch_levelset.report.chart import Axis, Chart, Path, shown
from botorch_levelset.report.crossings import Crossings, crossings_in
from botorch_levelset.report.marks import Marks, window_in
from botorch_levelset.report.readings import Readings
from botorch_levelset.report.slices import (
    MOST_SLIDERS,
    SIZE,
    SIZE_FOR_DESIGNS,
    Centred,
    Setting,
    Slices,
    planes,
)
from botorch_levelset.report.words import Words
from botorch_levelset.space.picture import Picture, band_edge, evened
from botorch_levelset.targets.rules import Side, depth

WORK = 3e7
"""Points times the models' width, for the first map: about a second of predictions."""
MOST_TABLES = 3
AXES = 4
"""The reader picks the two axes among so many inputs."""
EDGE = band_edge(0.95)


@dataclass(frozen=True)
class Layer:
    paths: list[Path]
    near: list[int]  # the dots to show with it
    caption: str
    crossings: list[Crossings]
    readings: Readings


@dataclass(frozen=True)
class Map:
    chart: Chart
    slices: Slices
    layers: dict[Setting, Layer]
    first: Setting
    name: str
    runs: str  # which of them are marked
    start: list[float]  # the point that is read first

    @property
    def axes(self) -> list[dict[str, Any]]:
        """For the page's script, the code at each line of the grid, and where that is drawn."""
        base = self.slices.base
        found = []
        for j, codes, places, to_pixels in zip(
            base.columns,
            base.codes,
            base.places,
            (self.chart.across, self.chart.down),
            strict=False,
        ):
            parameter = base.space.parameters[j]
            is_listed = len({*codes}) == parameter.count
            labels = {code: shown(parameter.decode(code)) for code in codes}
            found.append(
                {
                    "name": str(base.space.names[j]),
                    "codes": codes,
                    "pixels": to_pixels(places),
                    "separate": is_listed,
                    "whole": bool(getattr(parameter, "integer", False)),
                    "choices": [*labels.items()] if is_listed else [],
                }
            )
        return found


def maps_of(
    words: Words,
    ranked: list[int],
    named: Mapping[str, Tensor],
    at: Mapping[int, float],
    box: Mapping[str, Any],
) -> Iterator[Map]:
    """Yield a map for each pair of the inputs that matter most, and for each further surface.

    They pass through the ``named`` points of `Marks`, but for the codes that are held ``at``.
    """
    answer = words.answer
    settings = answer.settings
    is_dear = settings.has_uncontrolled  # Each point then takes a thousand times as long.
    found = answer.summary.level_set
    excursion = None if found is None else found.estimate.excursion
    marks = Marks.of(answer, named)
    width = sum(belief_of(each).width for each in answer.models) * (1000 if is_dear else 1)
    free = sorted(ranked, key=lambda j: j in at)
    bases = planes(settings.designs, free, SIZE_FOR_DESIGNS if is_dear else SIZE, AXES - is_dear)
    outputs = settings.target.outputs[: 1 if excursion else None]
    views = [(bases[0], each) for each in outputs] + [(each, outputs[0]) for each in bases[1:]]
    for k, (base, output) in enumerate(views):
        centre = next(iter(named.values()), base.centre).clone()
        centre[[*at]] = centre.new_tensor([*at.values()])
        exact = ranked if "best" in named else [*at]
        room = (0, 2 * (not is_dear)) if k else (WORK / width, MOST_SLIDERS)
        slices = Slices.of(
            Centred(base.space, base.columns, centre, base.size, base.followers),
            ranked,
            exact,
            *room,
        )
        every = {
            key: Readings.of(answer, excursion, slices.at(key), not is_dear or key == slices.home)
            for key in slices.settings
        }
        painter = Painter(words, output, excursion)
        chart, paths, has_edge = painter.painted([*every.values()])
        marks.draw(chart, slices.base, painter.heights(marks.Y))
        first = next((key for key, has in zip(every, has_edge, strict=True) if has), slices.home)
        first = slices.home if exact else first
        layers = {}
        for (key, readings), own in zip(every.items(), paths, strict=True):
            picture = readings.picture
            is_read = not (k or is_dear) and (key == first or len(every) <= MOST_TABLES)
            tables = [*crossings_in(excursion, picture)] if excursion and is_read else []
            own += window_in(chart, picture, box)
            layers[key] = Layer(own, marks.near(picture), picture.caption, tables, readings)
        name = " and ".join(str(settings.designs.names[j]) for j in base.columns)
        name = f"{output}, over {name}" if len(outputs) > 1 else name
        yield Map(chart, slices, layers, first, name, marks.which, centre[[*base.columns]].tolist())


@dataclass(frozen=True)
class Painter:
    words: Words
    output: str
    excursion: Excursion | None

    @property
    def answer(self) -> Answer:
        return self.words.answer

    @property
    def _is_classifier(self) -> bool:
        return readout_of(self.answer.model_of(self.output)).is_classifier

    @property
    def _quantity(self) -> str:
        if self._is_classifier:
            return "chance of success"
        unit = self.words.unit(self.output)
        return self.words.quantity(self.output) + f" ({unit.strip()})" * bool(unit)

    @property
    def _shows_outputs(self) -> bool:
        """Whether outputs and thresholds share an axis. A classifier's may be in other units."""
        target = self.answer.settings.target
        return not (target.is_set and (target.is_composite or self._is_classifier))

    def heights(self, Y: Tensor) -> list[float]:
        own = Y[:, self.answer.settings.target.outputs.index(self.output)]
        return self._censored(own.double()).tolist() if self._shows_outputs else []

    def _column(self, readings: Readings, name: str) -> Tensor:
        is_named = len(self.answer.settings.target.outputs) > 1
        return self._censored(readings.columns[f"{self.output}_" * is_named + name])

    def _censored(self, y: Tensor) -> Tensor:
        """Put infinite results where the model has them."""
        return self.answer.state.censoring(self.output).censored(y)

    def painted(self, every: list[Readings]) -> tuple[Chart, list[list[Path]], list[bool]]:
        """Return the chart, each picture's paths, and whether the set has an edge in it."""
        pictures = [each.picture for each in every]
        base = pictures[0]
        excursion = self.excursion
        odds = [each.log_odds for each in every if each.log_odds is not None]
        title = f"Where {self.words.condition}" if odds else f"The {self._quantity}"
        names = (self.words.label(base.space.names[j]) for j in base.columns)
        axes = [Axis.along(base, k, name) for k, name in enumerate(names)]
        chart = Chart(title, axes[0], axes[-1])
        if odds:
            chart.keys |= {"set": "in the set", "doubt": "could be either (95%)"}
        if base.is_line:
            paths = self._curves(chart, every, odds)
        elif odds:
            assert excursion is not None
            pairs = zip(pictures, odds, strict=True)
            paths = [_set_in_plane(chart, excursion, *pair) for pair in pairs]
        else:
            paths = self._bands(chart, every)
        for readings, picture, own in zip(every, pictures, paths, strict=True):
            if excursion and ((unknown := excursion.unknown(picture.points)) > 0.5).any():
                chart.keys["unknown"] = "unknown, as no run gives a result"
                own.append(_likely(chart, picture, "unknown", unknown))
            elif (success := readings.columns.get("success")) is not None and success.min() < 0.5:
                chart.keys["failing"] = "most runs give no result"
                own.append(_likely(chart, picture, "failing", 1 - success))
            if not picture.allowed.all():
                chart.keys["barred"] = "ruled out by the constraints"
                own.append(_barred(chart, picture))
        sides = [z[each.allowed] >= 0 for each, z in zip(pictures, odds, strict=False)]
        has_edge = [bool(each.any() and not each.all()) for each in sides]
        return chart, paths, has_edge or [bool(each.allowed.any()) for each in pictures]

    def _curves(self, chart: Chart, every: list[Readings], odds: list[Tensor]) -> list[list[Path]]:
        pictures = [each.picture for each in every]
        x = pictures[0].places[0]
        levels = self.answer.settings.asked.parts[0].thresholds
        if self._shows_outputs:
            names = "mean", "lower", "upper"
            curves = torch.stack([torch.cat([self._column(r, k) for r in every]) for k in names])
            allowed = torch.cat([each.allowed for each in pictures])
            seen = [*curves[0, allowed].tolist(), *self.heights(self.answer.state.results.Y)]
            chart.y = Axis.over(self._quantity, [*seen, *levels])
            chart.keys |= {"curve": "estimate", "interval": "95% interval"}
            chart.keys |= {"limit": "threshold"} if levels else {}
            chart.paths += [chart.line("limit", chart.x.ends, [each, each]) for each in levels]
        else:
            curves = torch.cat(odds).sigmoid().unsqueeze(0)
            chart.y = Axis.over("probability of being in the set", [0, 1])
        found = []
        for k, (picture, own) in enumerate(zip(pictures, curves.split(len(x), -1), strict=True)):
            middle, *ends = map(picture.image, own)
            paths = [chart.band("interval", x, *ends)] if ends else []
            if odds:
                sides = {"set": odds[k] >= 0, "doubt": evened(odds[k]).abs() <= EDGE}
                paths[:0] = [
                    chart.strips(s, x, rows & picture.allowed) for s, rows in sides.items()
                ]
            found.append([*paths, chart.line("curve", x, middle)])
        return found

    def _bands(self, chart: Chart, every: list[Readings]) -> list[list[Path]]:
        pictures = [each.picture for each in every]
        means = [self._column(each, "mean") for each in every]
        seen = torch.cat([mean[each.allowed] for each, mean in zip(pictures, means, strict=True)])
        seen = seen if len(seen) else means[0]
        ticks = [value for value, _ in Axis.over("", seen.tolist()).ticks]
        ticks = [each for each in ticks if seen.min() < each < seen.max()]
        ticks = ticks[:: math.ceil(len(ticks) / 8) or 1]
        levels = [float(seen.min()), *ticks, float(seen.max())]
        styles = [f"shade{round(8 * k / max(len(ticks), 1))}" for k in range(len(ticks) + 1)]
        for style, (low, high) in zip(styles, pairwise(levels), strict=True):
            chart.keys[style] = f"{shown(low)} to {shown(high)}"
        return [
            chart.areas(styles, each, each.shaped(mean).tolist(), [-math.inf, *ticks, math.inf])
            for each, mean in zip(pictures, means, strict=True)
        ]


def _set_in_plane(
    chart: Chart, excursion: Excursion, picture: Picture, log_odds: Tensor
) -> list[Path]:
    """The constraints are painted over it."""
    side, doubt = _sharpened(excursion, picture, log_odds)
    return [
        *chart.areas(["set"], picture, side.tolist(), [0, math.inf]),
        *chart.areas(["doubt"], picture, doubt.tolist(), [-EDGE, EDGE]),
        chart.edge("curve", picture, side.tolist(), 0),
    ]


def _sharpened(excursion: Excursion, picture: Picture, log_odds: Tensor) -> tuple[Tensor, Tensor]:
    """Return heights whose contours are the set's edge, and the edges of its band of doubt.

    A sure model's log odds leap from one grid point to the next, and would give a staircase and a
    band as wide as a cell. So beside the edge, take its distance from the thresholds.
    """
    heights = picture.shaped(evened(log_odds))
    inside = picture.shaped(log_odds >= 0).double()[None]
    beside = (max_pool2d(inside, 3, 1, 1) + max_pool2d(-inside, 3, 1, 1))[0] > 0
    if not beside.any():
        return heights, heights
    found = [part.gaps(picture.points[beside.flatten()]) for part in excursion.parts]

    def depths(units: list[Any]) -> Tensor:
        def gap(side: Side) -> Tensor:
            return (1 if side.above else -1) * found[side.part][0][side.edge] / units[side.part]

        return depth(excursion.rule, gap)

    own = heights[beside]
    distances = depths([part.spread for part in excursion.parts])
    if not (distances >= 0).equal(own >= 0):
        return heights, heights
    scores = (EDGE / 1.96 * depths([std for _, std in found])).nan_to_num().clamp(-1e9, 1e9)
    scores = scores.where((own.abs() > EDGE) & (scores.abs() > 3 * own.abs()), own)
    return heights.masked_scatter(beside, distances), heights.masked_scatter(beside, scores)


def _likely(chart: Chart, picture: Picture, style: str, chances: Tensor) -> Path:
    if picture.is_line:
        return chart.strips(style, picture.places[0], chances > 0.5)
    return chart.areas([style], picture, picture.shaped(chances).tolist(), [0.5, 2])[0]


def _barred(chart: Chart, picture: Picture) -> Path:
    if picture.is_line:
        return chart.strips("barred", picture.places[0], ~picture.allowed)
    image = picture.shaped(picture.excess).tolist()
    return chart.areas(["barred"], picture, image, [0, math.inf])[0]
