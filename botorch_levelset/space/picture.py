"""A cut as it is drawn."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.space.cut import Cut
from botorch_levelset.space.parameters import Parameter

NEAR = 0.6
"""A run is drawn from this `nearness` on. With one input held, that is a quarter of its range."""


class Picture(Cut):
    """An input with separate values is read at those alone, and each fills a cell."""

    @cached_property
    def _axes(self) -> list[tuple[Tensor, Tensor]]:
        return [*map(self._axis, self.columns, self.ticks)]

    def _axis(self, column: int, ticks: Tensor) -> tuple[Tensor, Tensor]:
        """Return the places along an axis, and the code that each shows."""
        parameter = self.space.parameters[column]
        if not 1 < (parameter.count or 0) <= len(ticks):
            return ticks, parameter.rounded(ticks)
        codes = parameter.codes(ticks)
        codes = codes[
            (codes >= parameter.rounded(ticks[0])) & (codes <= parameter.rounded(ticks[-1]))
        ]
        if len(codes) < 2:
            return ticks, parameter.rounded(ticks)
        t = parameter.warped(codes)
        edges = torch.cat([2 * t[:1] - t[1:2], t, 2 * t[-1:] - t[-2:-1]]).unfold(0, 2, 1).mean(-1)
        # Contours need places that rise, so the cells stand a hair apart.
        ends = edges[:-1, None].lerp(edges[1:, None], t.new_tensor([1e-9, 1 - 1e-9])).flatten()
        return parameter.unwarped(ends) if parameter.is_ordered else ends, codes.repeat_interleave(
            2
        )

    @property
    def places(self) -> list[list[float]]:
        """Where the grid's lines are drawn. An unordered input's values stand at 0, 1, ..."""
        return [places.tolist() for places, _ in self._axes]

    @property
    def codes(self) -> list[list[float]]:
        """What each of those lines shows."""
        return [codes.tolist() for _, codes in self._axes]

    @cached_property
    def points(self) -> Tensor:
        codes = [codes for _, codes in reversed(self._axes)]
        return self.at(torch.cartesian_prod(*codes).view(-1, len(codes)).flip(-1))

    def shaped(self, values: Tensor) -> Tensor:
        return values.view(*(len(places) for places, _ in reversed(self._axes)))

    def image(self, values: Tensor) -> list[Any]:
        return self.shaped(values.double().where(self.allowed, torch.nan)).tolist()

    @property
    def excess(self) -> Tensor:
        """How far each point breaks a constraint. That places the edge between the grid's points,
        where yes or no would give steps."""
        if self.followers or not self.space.constraints:
            return 0.5 - self.allowed.double()
        margins = torch.stack([each.margin(self.points) for each in self.space.constraints]).amin(0)
        return -margins.nan_to_num(-1.0).clamp(-1e30, 1e30).where(margins != 0, 1e-30)

    def nearness(self, X: Tensor) -> Tensor:
        """Return 1 for points on the cut, falling to 0 for those far from it."""
        gaps = self.space.to_unit(X.double()) - self.space.to_unit(self.centre.double())
        categories = self.space.where(lambda each: not each.is_ordered)
        gaps[:, categories] = gaps[:, categories].sign()
        gaps[:, [*self.columns, *self.followers]] = 0
        held = max(self.space.dim - len(self.columns), 1)  # Distances grow with their number.
        return (-8 / held**0.5 * gaps.square().sum(-1)).exp()

    def shows(self, X: Tensor) -> Tensor:
        """Return which points are in view, and near enough to the cut to bear on it."""
        offsets = (self.space.to_unit(X.double()) - 0.5).abs()[:, list(self.columns)]
        return offsets.le(0.501).all(-1) & (self.nearness(X) >= NEAR)


def round_values(parameter: Parameter, ends: Tensor, count: int) -> Tensor:
    """Return up to that many values between the ends that are short to write, and about evenly
    spread on the input's own scale."""
    shares = torch.linspace(0, 1, count, dtype=ends.dtype, device=ends.device)
    low, high = parameter.warped(ends)
    x = parameter.unwarped(low.lerp(high, shares)).clamp(*ends)
    if parameter.count:
        return parameter.rounded(x).unique()
    gaps = pad(x.diff(), (1, 1), value=torch.inf).unfold(0, 2, 1).amin(-1).clamp_min(1e-300)
    places = (0.5 - gaps.log10()).ceil().tolist()  # A value moves by under a sixth of its gap.
    rounded = ends.new_tensor([round(v, int(k)) for v, k in zip(x.tolist(), places, strict=True)])
    units = ends.new_tensor([10.0**-k for k in places])
    rounded = rounded + units * ((rounded < ends[0]).double() - (rounded > ends[1]).double())
    return ends.new_tensor([float(f"{each:.12g}") for each in rounded.tolist()]).unique()


def evened(log_odds: Tensor) -> Tensor:
    """Log odds grow like the square of the distance, and contours interpolate linearly."""
    return log_odds.sign() * ((1 + log_odds.abs().clamp_max(1e30)).sqrt() - 1)


def band_edge(confidence: float) -> float:
    """Return the `evened` log odds at which the credible band ends."""
    return math.sqrt(1 + math.log((1 + confidence) / (1 - confidence))) - 1


def spans_decades(values: Tensor) -> bool:
    """Whether a log scale would show the values better. A few that are near zero do not count."""
    if not len(values) or not values.min() > 0:
        return False
    return bool(50 * values.kthvalue(len(values) // 10 + 1).values < values.max())
