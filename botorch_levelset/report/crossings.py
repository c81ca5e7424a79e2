"""Where the set begins and ends along the inputs of a picture, in words."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from botorch_levelset.level_set import boundary
from botorch_levelset.level_set.boundary import Crossing
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.report.chart import even_ticks, shown
from botorch_levelset.report.slices import Slider
from botorch_levelset.space.cut import Cut, digits_for
from botorch_levelset.space.picture import Picture
from botorch_levelset.utils.numbers import digits_to_part


@dataclass(frozen=True)
class Crossings:
    along: str
    across: str | None
    held: str
    rows: list[tuple[str, list[str]]]  # each value of the input across, and what is found there


def crossings_in(excursion: Excursion, picture: Picture) -> Iterator[Crossings]:
    space = picture.space
    for along in (j for j in picture.columns if space.parameters[j].is_ordered):
        line = Cut(space, (along,), picture.centre, 200, picture.followers)
        rows = []
        name = None
        for across in (j for j in picture.columns if j != along):
            name = str(space.names[across])
            for code, label in _rows(picture, across):
                (centre := picture.centre.clone())[across] = code
                rows.append((label, _in_words(excursion, replace(line, centre=centre))))
        rows = rows or [("", _in_words(excursion, line))]
        yield Crossings(str(space.names[along]), name, picture.caption, rows)


def _rows(picture: Picture, column: int) -> list[tuple[float, str]]:
    """Return round values of an input, as its axis has them, with their labels."""
    parameter = picture.space.parameters[column]
    if parameter.is_linear and not parameter.count:
        return [(each, shown(each, 9)) for each in even_ticks(*parameter.limits)]
    slider = Slider.of(picture, column, 7)
    return [*zip(slider.codes, slider.labels, strict=True)]


def _in_words(excursion: Excursion, line: Cut) -> list[str]:
    parameter = line.space.parameters[line.columns[0]]
    X = line.at(parameter.rounded(line.ticks.T))
    if not len(X := X[line.allows(X)]):
        return ["Ruled out by the constraints."]
    found, unsure = boundary.crossings(excursion, line, 0.95)
    ends = X[[0, -1], line.columns[0]].tolist()

    needed = (digits_to_part(c.lower, c.upper, 1) + 1 for c in found if isinstance(c.lower, float))
    digits = max([digits_for(parameter) + 1, *needed])

    def text(value: Any) -> str:
        return shown(value, digits)

    def interval(crossing: Crossing) -> str:
        """At an end of the range, the crossing may lie beyond it."""
        lower = crossing.lower
        upper = crossing.upper
        slack = 1e-9 * (ends[1] - ends[0])
        at_ends = excursion.log_odds(line.at(X.new_tensor([[lower], [upper]]))).sigmoid().tolist()
        if lower == upper:
            return "sure" if at_ends[0] > 0.975 else "in doubt"
        is_open = [0.025 < each < 0.975 for each in at_ends]
        less = " or less" * (is_open[0] and lower <= ends[0] + slack)
        more = " or more" * (is_open[1] and upper >= ends[1] - slack)
        return f"{text(lower)}{less} to {text(upper)}{more}"

    words = [
        f"{'From' if c.enters else 'Up to'} {text(c.estimate)} ({interval(c)})." for c in found
    ]
    is_unknown = excursion.unknown(X) > 0.5
    if is_unknown.all():
        return ["Unknown: no run gives a result."]
    extent = "Everywhere" if excursion.log_odds(X[:1]) >= 0 else "Nowhere"
    words = words or [f"{extent}{' that runs give a result' * bool(is_unknown.any())}."]
    spans = (f"from {text(a)} to {text(b)}" if a != b else f"at {text(a)}" for a, b in unsure[:3])
    return words + [f"In doubt {each}." for each in spans]
