"""What a view summarises: one output, or how well a condition on several holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.belief import Level
from botorch_levelset.views.source import Source


class Gap(NamedTuple):
    """A source's value less a threshold, times a sign. Without a threshold, the value itself.

    ``above`` says whether an output that equals the threshold counts as above it.
    """

    source: int
    sign: int = 1
    threshold: float | None = None
    above: bool | None = None


def _first(parts: Tensor) -> Tensor:
    return parts[0]


@dataclass(frozen=True)
class Quantity:
    """A function of a run's outputs, which is made of gaps by minima and maxima.

    Attributes:
        join: Takes the stacked gaps.
        is_output: Whether it is the mean output in the user's units, and not a latent value.
    """

    gaps: Sequence[Gap]
    join: Callable[[Tensor], Tensor] = _first
    is_output: bool = False

    @property
    def is_latent(self) -> bool:
        """Whether it is in its source's latent units, as for a quantile and for an extreme."""
        return not self.is_output and self.gaps[0].threshold is None

    def levels(self, sources: Sequence[Source]) -> list[Level]:
        """Return each gap's threshold as a value of its source."""
        return [
            0.0 if gap.threshold is None else sources[gap.source].level(gap.threshold, gap.above)
            for gap in self.gaps
        ]

    def parts(
        self, sources: Sequence[Source], values: Sequence[Tensor], levels: Sequence[Level]
    ) -> Tensor:
        """Stack the gaps, given each source's values. Several are put on one scale."""
        rows = zip(self.gaps, levels, strict=True)
        return self.scaled(sources, [gap.sign * (values[gap.source] - at) for gap, at in rows])

    def scaled(self, sources: Sequence[Source], by_gap: Sequence[Tensor]) -> Tensor:
        if len(self.gaps) == 1:
            return by_gap[0].unsqueeze(0)
        rows = zip(self.gaps, by_gap, strict=True)
        return torch.stack([each / sources[gap.source].unit for gap, each in rows])

    def negated(self) -> Self:
        gaps = [gap._replace(sign=-gap.sign) for gap in self.gaps]
        return replace(self, gaps=gaps, join=_Negated(self.join))

    def overruled(self, gap: Gap, is_low: bool) -> Self:
        """Return the same, but negative (or else positive) wherever one more gap is."""
        pick = torch.minimum if is_low else torch.maximum
        join = _Overruled(self.join, pick)
        return replace(self, gaps=(*self.gaps, gap), join=join)


@dataclass(frozen=True)
class _Negated:
    join: Callable[[Tensor], Tensor]

    def __call__(self, parts: Tensor) -> Tensor:
        return -self.join(-parts)


@dataclass(frozen=True)
class _Overruled:
    join: Callable[[Tensor], Tensor]
    pick: Callable[[Tensor, Tensor], Tensor]

    def __call__(self, parts: Tensor) -> Tensor:
        return self.pick(self.join(parts[:-1]), parts[-1])
