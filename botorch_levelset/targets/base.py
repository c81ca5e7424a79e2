"""The interface of a question."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.targets.limits import Limit
from botorch_levelset.targets.rules import Rule, Side, holds, joined
from botorch_levelset.views.summarised import Summarised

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
    objective: Any = None  # A `Question` may have one.

    def __init_subclass__(cls) -> None:
        Target.kinds[cls.__name__] = cls

    @property
    @abstractmethod
    def thresholds(self) -> tuple[float, ...]:
        """The outputs at which the answer changes, in rising order."""

    @property
    def limits_on_output(self) -> tuple[float, ...]:
        """The levels that an infinite result must lie beyond, whether or not they are its own."""
        return self.thresholds

    @property
    def threshold(self) -> float | None:
        """The level at which models are judged, if there is just one."""
        return self.thresholds[0] if len(self.thresholds) == 1 else None

    @property
    def is_set(self) -> bool:
        """Progress is then the width of the volume's interval, and otherwise the mean variance."""
        return bool(self.edges)

    @property
    def criterion(self) -> str:
        """The name of the default criterion. Each threshold gets its turn with it."""
        return "SUR" if self.is_set else "IMSE"

    @property
    def starts(self) -> list[bool]:
        """Whether a stretch of the set starts at each threshold, or ends there."""
        count = len(self.thresholds)
        return [self.above == bool((count - k) % 2) for k in range(count)]

    @property
    def ties(self) -> list[bool]:
        """Whether an output that equals each threshold counts as above it."""
        return self.starts

    @property
    def is_about_the_mean(self) -> bool:
        return True

    def view(self, model: Model) -> Model:
        """Return a model of the output as criteria and level sets are to see it."""
        return model

    @property
    def summary(self) -> Summarised:
        """What is asked of the output where some inputs are uncontrolled."""
        return Summarised.mean()

    def gaps(self, values: Tensor) -> list[Tensor]:
        """Return how far true values of what is asked about are above each threshold."""
        return [values - each for each in self.thresholds]

    # How it is put together.

    @property
    def parts(self) -> tuple["Target", ...]:
        """The targets that get a belief each."""
        return (self,)

    @property
    def modelled(self) -> tuple["Target", ...]:
        """The targets that get a model each. The beliefs of the `parts` are `views` of those."""
        return self.parts

    @property
    def is_joint(self) -> bool:
        """Whether it was given as a text of several comparisons, or of a quantile."""
        return False

    @property
    def is_composite(self) -> bool:
        """Whether it takes more than the mean of one output to answer it."""
        return len(self.parts) > 1 or not self.parts[0].is_about_the_mean

    def views(self, models: Sequence[Model]) -> list[Model]:
        return [part.view(model) for part, model in zip(self.parts, models, strict=True)]

    @property
    def outputs(self) -> tuple[str, ...]:
        if self.modelled == (self,):
            return (self.output,)
        return tuple(dict.fromkeys(name for each in self.modelled for name in each.outputs))

    def in_words(self, side: Side) -> str:
        """Write one side of a threshold as a comparison."""
        part = self.parts[side.part]
        is_strict = part.ties[side.edge] != side.above
        return str(Limit(part.output, part.thresholds[side.edge], side.above, is_strict))

    def thresholds_of(self, output: str) -> list[float]:
        return [each for part in self.parts if part.output == output for each in part.thresholds]

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The number of each part, with the number of each of its thresholds."""
        return [(k, j) for k, part in enumerate(self.parts) for j in range(len(part.thresholds))]

    @property
    def rule(self) -> Rule:
        """The sides of the thresholds that make up the set."""
        count = len(self.thresholds)
        stretches = (
            joined((Side(0, j, j < cell) for j in (cell - 1, cell) if 0 <= j < count), True)
            for cell in range(count + 1)
            if self.above != bool((count - cell) % 2)
        )
        return joined(stretches, needs_all=False)

    def contains(self, gaps: Sequence[Sequence[Tensor]]) -> Tensor:
        """Return which values are in the set, given each part's gaps from its thresholds."""
        return holds(self.rule, gaps, [part.ties for part in self.parts])
