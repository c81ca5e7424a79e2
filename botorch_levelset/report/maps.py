"""The picture of the set or the surface, at each setting of the sliders."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Self

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.nn.functional import max_pool2d

from botorch_levelset.answer.answer import Answer
from botorch_levelset.belief import belief_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.readout.base import readout_of
from botorch_levelset.report.chart import Axis, Chart, Dot, Path, shown
from botorch_levelset.report.crossings import Crossings, crossings_in
from botorch_levelset.report.slices import Setting, Slices
from botorch_levelset.space.picture import Picture, band_edge, evened
from botorch_levelset.space.tables import points
from botorch_levelset.targets import OUTPUT, Target
from botorch_levelset.targets.rules import Side, depth

WORK = 1.5e8
"""Points times the models' width: a few seconds of predictions."""
MOST_DOTS, MOST_TABLES = 1500, 9
EDGE = band_edge(0.95)


@dataclass(frozen=True)
class Layer:
    paths: list[Path]
    near: list[int]  # the dots to show with it
    caption: str
    crossings: list[Crossings]


@dataclass(frozen=True)
class Map:
    chart: Chart
    slices: Slices
    layers: dict[Setting, Layer]
    first: Setting
    runs: str  # which of them are marked
    is_of_designs: bool  # over uncontrolled inputs, where each point takes a thousand times as long

    @classmethod
    def of(cls, answer: Answer, ranked: list[int]) -> Self:
        models = answer.models
        settings = answer.settings
        space = settings.designs
        is_dear = settings.has_uncontrolled
        found = answer.summary.level_set
        centre = None
        excursion = None if found is None else found.estimate.excursion
        if found is not None and found.estimate.tail is not None:
            with suppress(IndexError):  # A rare set is far from any slice through the middle.
                centre = space.rounded(found.estimate.tail.design_points()[0])
        if (best := answer.summary.best) is not None:
            centre = points(space, [best.inputs])[0]
        width = sum(belief_of(each).width for each in models) * (1000 if is_dear else 1)
        slices = Slices.of(space, ranked, centre, WORK / width, is_dear)
        pictures = {setting: slices.at(setting) for setting in slices.settings}
        painter = Painter(
            answer,
            models[0] if excursion else answer.mean_of(settings.target.outputs[0]),
            excursion,
        )
        chart, paths, has_edge = painter.painted([*pictures.values()])
        first = next((key for key, has in zip(pictures, has_edge, strict=True) if has), slices.home)
        first = slices.home if best else first
        X, count = painter.mark_runs(chart, slices.base)
        layers = {}
        for (setting, picture), own in zip(pictures.items(), paths, strict=True):
            is_read = not is_dear and (setting == first or len(pictures) <= MOST_TABLES)
            tables = [*crossings_in(excursion, picture)] if excursion and is_read else []
            near = picture.shows(X).nonzero()[:, 0].tolist()
            layers[setting] = Layer(own, near, picture.caption, tables)
        runs = f"the latest {len(X):,} of {count:,} places run" if count > len(X) else "runs"
        return cls(chart, slices, layers, first, runs, is_dear)


@dataclass(frozen=True)
class Painter:
    answer: Answer
    model: Model
    excursion: Excursion | None

    @property
    def _quantity(self) -> str:
        output = self.answer.settings.target.outputs[0]
        if readout_of(self.model).is_classifier:
            return "chance of success"
        return f"mean {'output' if output == OUTPUT else output}"

    @property
    def _shows_outputs(self) -> bool:
        """Whether outputs and thresholds share an axis. A classifier's may be in other units."""
        target = self.answer.settings.target
        return not target.is_composite and not (
            target.is_set and readout_of(self.model).is_classifier
        )

    def _censored(self, y: Tensor) -> Tensor:
        """Put infinite results where the model has them."""
        output = self.answer.settings.target.outputs[0]
        return self.answer.state.censoring(output).censored(y)

    def painted(self, pictures: list[Picture]) -> tuple[Chart, list[list[Path]], list[bool]]:
        """Return the chart, each picture's paths, and whether the set has an edge in it."""
        target = self.answer.settings.target
        base = pictures[0]
        excursion = self.excursion
        odds = [excursion.log_odds(each.points) for each in pictures] if excursion else []
        title = (
            f"The set {self.answer.settings.asked}" if target.is_set else f"The {self._quantity}"
        )
        chart = Chart(title, x := Axis.along(base, 0), x if base.is_line else Axis.along(base, 1))
        if odds:
            chart.keys |= {"set": "in the set", "doubt": "could be either (95%)"}
        if base.is_line:
            paths = self._curves(chart, pictures, odds)
        elif odds:
            assert excursion is not None
            pairs = zip(pictures, odds, strict=True)
            paths = [_set_in_plane(chart, excursion, *pair) for pair in pairs]
        else:
            paths = self._bands(chart, pictures)
        for picture, own in zip(pictures, paths, strict=True):
            if excursion and ((unknown := excursion.unknown(picture.points)) > 0.5).any():
                chart.keys["unknown"] = "unknown, as no run gives a result"
                own.append(_unknown(chart, picture, unknown))
            if not picture.allowed.all():
                chart.keys["barred"] = "ruled out by the constraints"
                own.append(_barred(chart, picture))
        sides = [z[each.allowed] >= 0 for each, z in zip(pictures, odds, strict=False)]
        has_edge = [bool(each.any() and not each.all()) for each in sides]
        return chart, paths, has_edge or [bool(each.allowed.any()) for each in pictures]

    def _curves(
        self, chart: Chart, pictures: list[Picture], odds: list[Tensor]
    ) -> list[list[Path]]:
        x = pictures[0].places[0]
        levels = self.answer.settings.asked.parts[0].thresholds
        if self._shows_outputs:
            X = torch.cat([each.points for each in pictures])
            curves = readout_of(self.model).quantiles(X, (0.5, 0.025, 0.975))
            allowed = torch.cat([each.allowed for each in pictures])
            seen = [
                curves[0, allowed],
                self._censored(self.answer.state.results.Y[:, 0].double()),
                X.new_tensor(levels),
            ]
            chart.y = Axis.over(self._quantity, torch.cat(seen).tolist())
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

    def _bands(self, chart: Chart, pictures: list[Picture]) -> list[list[Path]]:
        means = [readout_of(self.model).moments(each.points)[0] for each in pictures]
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

    def mark_runs(self, chart: Chart, picture: Picture) -> tuple[Tensor, int]:
        """Add a dot for each place that was run. Return the places, and the number of all."""
        state = self.answer.state
        target = self.answer.settings.target
        space = self.answer.settings.space
        X = state.results.X
        Y = state.results.Y.double()
        failed = state.failures.failed.unique(dim=0)[: MOST_DOTS // 3]
        rows = Replicates.find(X)
        sums = torch.stack([rows.sum(each) for each in Y.masked_fill(Y.isnan(), 0).T], dim=-1)
        Y = sums / torch.stack([rows.sum(each) for each in (~Y.isnan()).double().T], dim=-1)
        X, Y, counts = (each[-MOST_DOTS:] for each in (X[rows.first_row], Y, rows.counts))
        styles = ["run"] * len(X)
        is_direct = not state.settings.has_uncontrolled
        if target.is_set and is_direct and all(part.is_about_the_mean for part in target.parts):
            gaps = [*map(partial(_gaps, Y, target.outputs), target.parts, self.answer.models)]
            met = zip(target.contains(gaps).tolist(), (~Y.isnan()).all(-1).tolist(), strict=True)
            styles = ["run" if not known else "met" if has else "missed" for has, known in met]
        names = {"run": "run", "met": "run that met the target", "missed": "run that missed it"}
        styles += ["failed"] * len(failed)
        chart.keys |= {
            k: name for k, name in (names | {"failed": "failed run"}).items() if k in styles
        }
        X = torch.cat([X, failed]).double()
        places = [
            X[:, j] if space.parameters[j].is_ordered else space.parameters[j].warped(X[:, j])
            for j in picture.columns
        ]
        floor = [chart.y.ends[0]] * len(X)
        heights = (
            (self._censored(Y[:, 0]).tolist() + floor)[: len(X)] if self._shows_outputs else floor
        )
        down = chart.down(heights if picture.is_line else places[1].tolist())
        outcomes = [
            [f"{name} = {shown(y)}" for name, y in zip(target.outputs, row, strict=True)]
            + [f"(the average of {int(count)} runs)"] * (count > 1)
            for row, count in zip(Y.tolist(), counts.tolist(), strict=True)
        ] + [["failed"]] * len(failed)
        sizes = [round(min(each, 16) ** 0.25, 2) for each in counts.tolist()] + [1.0] * len(failed)
        rest = zip(styles, chart.across(places[0].tolist()), down, sizes, strict=True)
        for x, outcome, (style, *place, size) in zip(X.tolist(), outcomes, rest, strict=True):
            pairs = zip(space.names, space.decoded(x), strict=True)
            inputs = [f"{name} = {shown(value)}" for name, value in pairs][:12]
            chart.dots.append(Dot(style, place[0], place[1], ", ".join(inputs + outcome), size))
        return X[:, : picture.space.dim], len(rows) + len(failed)


def _gaps(Y: Tensor, outputs: Sequence[str], part: Target, model: Model) -> list[Tensor]:
    """For labels, a threshold of zero asks for even odds."""
    y = Y[:, outputs.index(part.output)]
    are_shares = readout_of(model).is_classifier and not ((y < 0) | (y > 1)).any()
    return part.gaps(y - 0.5 if are_shares and part.thresholds == (0,) else y)


def _set_in_plane(
    chart: Chart, excursion: Excursion, picture: Picture, log_odds: Tensor
) -> list[Path]:
    """The constraints are painted over it."""
    doubt = picture.shaped(evened(log_odds))
    side = _sharpened(excursion, picture, log_odds)
    return [
        *chart.areas(["set"], picture, side.tolist(), [0, math.inf]),
        *chart.areas(["doubt"], picture, doubt.tolist(), [-EDGE, EDGE]),
        chart.edge("curve", picture, side.tolist(), 0),
    ]


def _sharpened(excursion: Excursion, picture: Picture, log_odds: Tensor) -> Tensor:
    """Return heights of the same signs. A sure model's log odds leap from one grid point to the
    next, and would give a staircase, so beside the edge take its distance from the thresholds."""
    heights = picture.shaped(evened(log_odds))
    inside = picture.shaped(log_odds >= 0).double()[None]
    beside = (max_pool2d(inside, 3, 1, 1) + max_pool2d(-inside, 3, 1, 1))[0] > 0
    if not beside.any():
        return heights
    gaps = [part.gaps(picture.points[beside.flatten()])[0] for part in excursion.parts]

    def gap(side: Side) -> Tensor:
        sign = 1 if side.above else -1
        return sign * gaps[side.part][side.edge] / excursion.parts[side.part].spread

    depths = depth(excursion.rule, gap)
    agrees = (depths >= 0).equal(heights[beside] >= 0)
    return heights.masked_scatter(beside, depths) if agrees else heights


def _unknown(chart: Chart, picture: Picture, chances: Tensor) -> Path:
    if picture.is_line:
        return chart.strips("unknown", picture.places[0], chances > 0.5)
    return chart.areas(["unknown"], picture, picture.shaped(chances).tolist(), [0.5, 2])[0]


def _barred(chart: Chart, picture: Picture) -> Path:
    if picture.is_line:
        return chart.strips("barred", picture.places[0], ~picture.allowed)
    image = picture.shaped(picture.excess).tolist()
    return chart.areas(["barred"], picture, image, [0, math.inf])[0]
