"""The geometry of a chart, which the page's template turns into SVG."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import Any, ClassVar, NamedTuple, Self

import torch
from contourpy import contour_generator
from torch import Tensor

from botorch_levelset.space.picture import Picture, round_values, spans_decades


def shown(value: Any, digits: int = 4) -> str:
    """Return a value as the page writes it."""
    if isinstance(value, float):
        return f"{value + 0:.{digits}g}" if not 10**digits <= abs(value) < 1e9 else f"{value:.0f}"
    return "" if value is None else str(value)


def _tensor(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def _log(x: Tensor) -> Tensor:
    return x.clamp_min(1e-300).log()


def even_ticks(low: float, high: float, least_step: float = 0.0) -> list[float]:
    """Return the multiples of 1, 2 or 5 times a power of ten, about six of them."""
    unit = 10.0 ** math.floor(math.log10((high - low) / 7))
    step = max(next(k * unit for k in (1, 2, 5, 10) if 7 * k * unit >= high - low), least_step)
    first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    return [float(f"{k * step:.12g}") for k in range(first, last + 1)]


def log_ticks(low: float, high: float) -> list[float]:
    if high < 5 * low:
        return even_ticks(low, high)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    stride = math.ceil(len(powers) / 8)
    factors = (1, 2, 5) if len(powers) < 5 else (1,)
    values = (float(f"{k}e{power}") for power in powers if power % stride == 0 for k in factors)
    return [each for each in values if low <= each <= high]


@dataclass(frozen=True)
class Axis:
    label: str
    ends: tuple[float, float]
    ticks: Sequence[tuple[float, str]]
    scale: Callable[[Tensor], Tensor] = Tensor.double

    @classmethod
    def over(cls, label: str, values: Any, log: bool | None = None, whole: bool = False) -> Self:
        """Return one that holds the values, on a log scale if they span decades."""
        values = (values := _tensor(values).flatten())[values.isfinite()]
        low, high = float(values.min()), float(values.max())
        if spans_decades(values) if log is None else log:
            ticks = log_ticks(*(ends := (low / 1.2, high * 1.2)))
            return cls(label, ends, [(each, shown(each)) for each in ticks], _log)
        margin = 0.04 * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1.0
        ticks = even_ticks(*(ends := (low - margin, high + margin)), least_step=float(whole))
        return cls(label, ends, [(each, shown(each, 9)) for each in ticks])

    @classmethod
    def along(cls, picture: Picture, k: int, name: str) -> Self:
        """Return that of a picture's first or second input."""
        column = picture.columns[k]
        places = picture.places[k]
        parameter = picture.space.parameters[column]
        low, high = ends = places[0], places[-1]
        if not parameter.is_ordered or 0 < (parameter.count or 0) <= 10:
            codes = parameter.codes(_tensor(ends))
            at = codes if parameter.is_ordered else parameter.warped(codes)
            labels = (shown(parameter.decode(code)) for code in codes.tolist())
            ticks = [
                (x, text) for x, text in zip(at.tolist(), labels, strict=True) if low <= x <= high
            ]
        else:
            if parameter.is_linear:
                values = even_ticks(low, high, float(getattr(parameter, "integer", False)))
            elif getattr(parameter, "log", False):
                values = log_ticks(low, high)
                name += ", on a log scale"
            else:
                values = round_values(parameter, _tensor(ends), 7).tolist()
                name += ", on an uneven scale"
            ticks = [(each, shown(each, 9)) for each in values]
        return cls(
            str(name), ends, ticks, parameter.warped if parameter.is_ordered else Tensor.double
        )

    def shares(self, values: Any) -> Tensor:
        """Return how far along the axis the values are. One that is far off it is brought near."""
        low, high = self.scale(_tensor(self.ends))
        return ((self.scale(_tensor(values)) - low) / (high - low)).clamp(-1, 2)


class Path(NamedTuple):
    style: str
    data: str


@dataclass(frozen=True)
class Dot:
    style: str
    x: float
    y: float
    title: str
    size: float = 1.0
    runs: str = ""  # their ids


@dataclass
class Chart:
    """Two axes and what is drawn on them, in pixels. ``keys`` says what each style stands for."""

    LEFT: ClassVar = 76
    TOP: ClassVar = 12
    WIDTH: ClassVar = 560
    HEIGHT: ClassVar = 360

    title: str
    x: Axis
    y: Axis
    keys: dict[str, str] = field(default_factory=dict)
    paths: list[Path] = field(default_factory=list)
    dots: list[Dot] = field(default_factory=list)

    def across(self, x: Any) -> list[float]:
        return (self.LEFT + self.WIDTH * self.x.shares(x)).round(decimals=1).tolist()

    def down(self, y: Any) -> list[float]:
        return (self.TOP + self.HEIGHT * (1 - self.y.shares(y))).round(decimals=1).tolist()

    def line(self, style: str, x: Any, y: Any) -> Path:
        """Join the points, but for gaps at NaN."""
        return Path(style, "".join(map(_joined, _stretches(self.across(x), self.down(y)))))

    def band(self, style: str, x: Any, lower: Any, upper: Any) -> Path:
        stretches = _stretches(self.across(x), self.down(lower), self.down(upper))
        outlines = ([p[:2] for p in each] + [p[::2] for p in each[::-1]] for each in stretches)
        return Path(style, "".join(f"{_joined(each)}Z" for each in outlines))

    def strips(self, style: str, x: Any, holds: Tensor) -> Path:
        """Fill the whole height wherever something holds."""
        floor, ceiling = (_tensor(end).where(holds.cpu(), torch.nan) for end in self.y.ends)
        return self.band(style, x, floor, ceiling)

    def bars(self, style: str, x: Any, lower: Any, upper: Any) -> Path:
        rows = zip(self.across(x), self.down(lower), self.down(upper), strict=True)
        return Path(style, "".join(f"M{x:g} {low:g}V{high:g}" for x, low, high in rows))

    def _contours(self, picture: Picture, image: list[Any]) -> Any:
        x, y = picture.places
        kinds: dict[str, Any] = {"fill_type": "OuterOffset", "line_type": "Separate"}
        # Rounding to pixels could merge the two sides of a cell's edge.
        across = self.LEFT + self.WIDTH * self.x.shares(x)
        down = self.y.shares(y)
        return contour_generator(
            across.tolist(), (self.TOP + self.HEIGHT * (1 - down)).tolist(), image, **kinds
        )

    def areas(
        self, styles: Sequence[str], picture: Picture, image: list[Any], levels: Sequence[float]
    ) -> list[Path]:
        """Fill where an image is between each two levels."""
        contours = self._contours(picture, image)
        paths = []
        for style, ends in zip(styles, pairwise(levels), strict=True):
            pieces = zip(*contours.filled(*ends), strict=True)
            rings = (points[a:b].tolist() for points, cuts in pieces for a, b in pairwise(cuts))
            paths.append(Path(style, "".join(f"{_joined(ring)}Z" for ring in rings)))
        return paths

    def edge(self, style: str, picture: Picture, image: list[Any], level: float) -> Path:
        lines = self._contours(picture, image).lines(level)
        return Path(style, "".join(_joined(each.tolist()) for each in lines))


def _stretches(*columns: list[float]) -> list[list[tuple[float, ...]]]:
    rows = groupby(zip(*columns, strict=True), lambda row: math.isfinite(sum(row)))
    return [list(each) for is_finite, each in rows if is_finite]


def _joined(points: Iterable[Sequence[float]]) -> str:
    texts = (f"{round(x, 1):g} {round(y, 1):g}" for x, y in points)
    return "M" + " ".join(text for text, _ in groupby(texts))
