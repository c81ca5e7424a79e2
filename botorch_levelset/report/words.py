"""The question and its answer in the reader's own names and units."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from botorch_levelset.answer.answer import Answer
from botorch_levelset.answer.summary import shares_of
from botorch_levelset.targets import OUTPUT, Threshold


@dataclass(frozen=True)
class Words:
    answer: Answer
    units: Mapping[str, str]

    def __post_init__(self) -> None:
        known = [*map(str, self.answer.settings.space.names), *self.answer.state.outputs]
        if not isinstance(self.units, Mapping):
            raise TypeError(f"units must be a dict from names to texts, but is {self.units!r}.")
        if wrong := [name for name in self.units if name not in known]:
            raise ValueError(f"There is a unit for {wrong[0]!r}, which is none of {known}.")

    def label(self, name: object) -> str:
        return f"{name} ({self.units[str(name)]})" if str(name) in self.units else str(name)

    def unit(self, name: object) -> str:
        return f" {self.units[str(name)]}" if str(name) in self.units else ""

    @cached_property
    def _is_exact(self) -> bool:
        settings, results = self.answer.settings, self.answer.state.results
        is_shown = len(results.sites) < len(results) and not results.replicates_differ
        return not settings.has_uncontrolled and bool(settings.deterministic or is_shown)

    def quantity(self, output: str) -> str:
        """Name an output, or its mean if runs scatter about that."""
        return "mean " * (not self._is_exact) + ("output" if output == OUTPUT else output)

    def the(self, output: str) -> str:
        name = self.quantity(output)
        return name if name == output else f"the {name}"

    @property
    def condition(self) -> str:
        """What holds in the set."""
        asked = self.answer.settings.asked
        if not isinstance(asked, Threshold):
            return str(asked).removeprefix("where ")
        relation = str(asked).rpartition(" is ")[2]
        return f"{self.the(asked.output)} is {relation}{self.unit(asked.output)}"

    @property
    def question(self) -> str:
        settings = self.answer.settings
        if (objective := settings.target.objective) is not None:
            return f"Find {objective}" + f" for which {self.condition}" * settings.asked.is_set
        if not settings.asked.is_set:
            return str(settings.asked).capitalize()[0] + str(settings.asked)[1:]
        return f"{'Where' if settings.distribution is None else 'The chance that'} {self.condition}"

    @property
    def headline(self) -> str:
        """The decision if there is one, and otherwise the size of the set."""
        summary, settings = self.answer.summary, self.answer.settings
        if summary.best is not None:
            return str(summary.best)
        if summary.volume is None:
            return summary.answer
        estimate, lower, upper = shares_of(summary.volume)
        interval = f"(95% interval: {lower} to {upper})"
        if settings.distribution is not None:
            return f"The chance that {self.condition} is {estimate} {interval}."
        whole = "designs" if settings.has_uncontrolled else "inputs"
        allowed = "allowed " * bool(settings.designs.constraints)
        return f"For {estimate} of the {allowed}{whole} {interval}, {self.condition}."
