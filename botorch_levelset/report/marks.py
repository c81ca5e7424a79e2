"""What is marked on a map: the runs, the best design, its window and the design point."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.answer.answer import Answer
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.readout.base import readout_of
from botorch_levelset.report.chart import Chart, Dot, shown
from botorch_levelset.space.picture import Picture
from botorch_levelset.storage.results import coded
from botorch_levelset.storage.run import FAILED, FINISHED
from botorch_levelset.targets import Target

MOST_DOTS = 1500
KEYS = {
    "run": "run",
    "met": "run inside the set",
    "missed": "run outside it",
    "failed": "run with no result",
    "best": "the best design",
    "likeliest": "the design point",
}


@dataclass(frozen=True)
class Marks:
    """Places in the space of runs, each with its style, its outputs and its words."""

    X: Tensor
    Y: Tensor
    dots: list[Dot]  # not yet placed
    which: str  # of the runs

    @classmethod
    def of(cls, answer: Answer, named: Mapping[str, Tensor]) -> Self:
        """``named`` has a point for any of the styles "best" and "likeliest"."""
        state = answer.state
        target, space = answer.settings.target, answer.settings.space
        X, Y = state.results.X, state.results.Y.double()
        rows = Replicates.find(X)
        sums = torch.stack([rows.sum(each) for each in Y.masked_fill(Y.isnan(), 0).T], dim=-1)
        Y = sums / torch.stack([rows.sum(each) for each in (~Y.isnan()).double().T], dim=-1)
        X, Y, counts = (each[-MOST_DOTS:] for each in (X[rows.first_row], Y, rows.counts))
        failed = state.failures.failed.unique(dim=0)[: MOST_DOTS // 3]
        outcomes = [
            [f"{name} = {shown(y)}" for name, y in zip(target.outputs, row, strict=True)]
            + [f"(the average of {int(count)} runs)"] * (count > 1)
            for row, count in zip(Y.tolist(), counts.tolist(), strict=True)
        ] + [["no result"]] * len(failed)
        styles = _styles(answer, Y) + ["failed"] * len(failed)
        sizes = [round(min(each, 16) ** 0.25, 2) for each in counts.tolist()] + [1.0] * len(failed)
        is_cut = len(X) < len(rows)
        which = f"latest {len(X):,} of {len(rows):,} places run" if is_cut else "runs"
        X = torch.cat([X, failed])

        def inputs(x: list[float], dim: int) -> list[str]:
            pairs = zip(space.names[:dim], space.decoded(x), strict=False)
            return [f"{name} = {shown(value)}" for name, value in pairs][:12]

        ids = defaultdict(list)
        places, runs = coded(space, state.ledger.having(FINISHED, FAILED))
        for x, run in zip(places.tolist(), runs, strict=True):
            ids[tuple(x)].append(str(run.id))
        dots = []
        for x, outcome, style, size in zip(X.tolist(), outcomes, styles, sizes, strict=True):
            own = ids[tuple(x)]
            title = f"Run {', '.join(own[:5])}: {', '.join(inputs(x, space.dim) + outcome)}"
            dots.append(Dot(style, 0, 0, title, size, " ".join(own)))
        X = X.double()
        for style, point in named.items():
            X = torch.cat([X, torch.cat([point.double(), X[0, len(point) :]])[None]])
            words = ", ".join(inputs(X[-1].tolist(), len(point)))
            dots.append(Dot(style, 0, 0, f"{KEYS[style].capitalize()}: {words}"))
        return cls(X, Y, dots, which)

    def draw(self, chart: Chart, picture: Picture, heights: Sequence[float]) -> None:
        """Add the dots. On a line, those without one of the ``heights`` lie on the floor."""
        parameters = picture.space.parameters
        places = [
            self.X[:, j] if parameters[j].is_ordered else parameters[j].warped(self.X[:, j])
            for j in picture.columns
        ]
        floor = [chart.y.ends[0]] * (len(self.X) - len(heights))
        down = chart.down([*heights, *floor] if picture.is_line else places[1].tolist())
        rows = zip(self.dots, chart.across(places[0].tolist()), down, strict=True)
        chart.dots += [replace(dot, x=x, y=y) for dot, x, y in rows]
        styles = {dot.style for dot in self.dots}
        chart.keys |= {style: words for style, words in KEYS.items() if style in styles}

    def near(self, picture: Picture) -> list[int]:
        return picture.shows(self.X[:, : picture.space.dim]).nonzero()[:, 0].tolist()


def window_in(chart: Chart, picture: Picture, box: Mapping[str, Any]) -> list[Any]:
    """Return the outline of a box of designs, if the picture cuts through it."""
    space = picture.space
    held = dict(zip(space.names, space.decoded(picture.centre.tolist()), strict=True))
    sides = [box.get(str(space.names[j])) for j in picture.columns]
    for name in box.keys() - {space.names[j] for j in picture.columns}:
        own = box[name]
        if not (held[name] in own if isinstance(own, list) else own[0] <= held[name] <= own[1]):
            return []
    if not all(isinstance(each, tuple) and not isinstance(each[0], str) for each in sides):
        return []
    (left, right), (low, high) = [*filter(None, sides), chart.y.ends][:2]
    chart.keys["window"] = "the window"
    return [chart.line("window", [left, right, right, left, left], [low, low, high, high, low])]


def _styles(answer: Answer, Y: Tensor) -> list[str]:
    target = answer.settings.target
    is_direct = not answer.settings.has_uncontrolled
    if not (target.is_set and is_direct and all(part.is_about_the_mean for part in target.parts)):
        return ["run"] * len(Y)
    gaps = [*map(partial(_gaps, Y, target.outputs), target.parts, answer.models)]
    met = zip(target.contains(gaps).tolist(), (~Y.isnan()).all(-1).tolist(), strict=True)
    return ["run" if not known else "met" if has else "missed" for has, known in met]


def _gaps(Y: Tensor, outputs: Sequence[str], part: Target, model: Model) -> list[Tensor]:
    """For labels, a threshold of zero asks for even odds."""
    y = Y[:, outputs.index(part.output)]
    are_shares = readout_of(model).is_classifier and not ((y < 0) | (y > 1)).any()
    return part.gaps(y - 0.5 if are_shares and part.thresholds == (0,) else y)
