"""The interface of a question."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import ClassVar

import torch
from botorch.utils.safe_math import logdiffexp
from torch import Tensor

OUTPUT = "y"
"""The name of an output that was given none."""


class Target(ABC):
    """A set of mean outputs, which begins or ends at each threshold. With none, it is the surface.

    A subclass is a frozen dataclass, which a study's file can then hold. Its ``str`` ends the
    sentence "Study of ...".

    Attributes:
        above: Whether outputs above the last threshold are in the set.
        output: The name of the output that is asked about.
    """

    kinds: ClassVar[dict[str, type["Target"]]] = {}
    above: bool = True
    output: str = OUTPUT

    def __init_subclass__(cls) -> None:
        Target.kinds[cls.__name__] = cls

    @property
    @abstractmethod
    def thresholds(self) -> tuple[float, ...]:
        """The outputs at which the answer changes, in rising order."""

    @property
    def threshold(self) -> float | None:
        """The level at which models are judged, if there is just one."""
        return self.thresholds[0] if len(self.thresholds) == 1 else None

    @property
    def is_set(self) -> bool:
        """Progress is then the width of the volume's interval, and otherwise the mean variance."""
        return bool(self.thresholds)

    @property
    def criterion(self) -> str:
        """The name of the default criterion. Each threshold gets its turn with it."""
        return "SUR" if self.is_set else "IMSE"

    @property
    def starts(self) -> list[bool]:
        """Whether a part of the set starts at each threshold, or ends there."""
        count = len(self.thresholds)
        return [self.above == bool((count - k) % 2) for k in range(count)]

    def contains(self, margins: Sequence[Tensor]) -> Tensor:
        """Return which outputs are in the set, given their differences from each threshold."""
        pairs = zip(margins, self.starts, strict=True)
        passed = torch.stack([each >= 0 if starts else each > 0 for each, starts in pairs]).sum(0)
        return (passed % 2).bool() == self.starts[0]

    def log_odds(self, sides: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
        """Return the log odds of being in the set, from the log chances of being above and below
        each threshold. The chance between two comes from the smaller tails, which have the digits.
        """
        parts = [sides[0][1]]
        for (over, under), (next_over, next_under) in pairwise(sides):
            larger, smaller = (
                torch.where(over < next_under, *pair)
                for pair in ((over, next_under), (next_over, under))
            )
            parts.append(logdiffexp(smaller.minimum(larger - 1e-12), larger))
        parts.append(sides[-1][0])
        odd, even = (torch.stack(parts[first::2]).logsumexp(0) for first in (1, 0))
        return odd - even if self.starts[0] else even - odd
