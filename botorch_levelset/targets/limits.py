"""One comparison in a target: of an output's mean, quantile or worst case, or of a chance."""

from dataclasses import dataclass
from keyword import iskeyword
from typing import NamedTuple, Self

from botorch_levelset.space.expressions import Chance, Quantile, Worst
from botorch_levelset.space.formulas import Comparison, Condition
from botorch_levelset.utils.checks import as_number

SENSES = {(True, False): ">=", (True, True): ">", (False, False): "<=", (False, True): "<"}
RAREST = 1e-7
"""The least share of the uncontrolled inputs that a summary can resolve."""


@dataclass(frozen=True)
class Extreme:
    """The name of an output's least value, or of its greatest."""

    output: str
    is_least: bool


Subject = str | Quantile | Extreme | Chance


class Limit(NamedTuple):
    """One comparison with a number."""

    of: Subject
    level: float
    above: bool
    strict: bool

    @classmethod
    def read(cls, comparison: Comparison, text: str) -> Self:
        terms = comparison.difference.linear({}) or {}
        constant = terms.pop(None, 0.0)
        if comparison.sense in ("==", "!=") or len(terms) != 1 or not all(terms.values()):
            raise ValueError(
                "Each part of a target must compare one output with a number by <, <=, > or >=, as "
                f'"wait <= 30" does, but the target is {text!r}. To compare two outputs, let the '
                "simulator return their difference."
            )
        ((name, factor),) = terms.items()
        level = as_number("The target's threshold", 0 - constant / factor)
        above = (">" in comparison.sense) == (factor > 0)
        if isinstance(name, Worst):
            name = Extreme(name.output, is_least=above != comparison.is_negated)
        if isinstance(name, Chance):
            _check_chance(name, level, text)
        return cls(name, level, above, "=" not in comparison.sense)

    @property
    def edge(self) -> tuple[float, bool]:
        """The level, and whether values that equal it are below the edge. Edges sort in order."""
        return self.level, self.above == self.strict

    @property
    def is_on_a_mean(self) -> bool:
        return isinstance(self.of, str)

    @property
    def simplest(self) -> "Limit":
        """The same limit, with the chance of one comparison turned into a quantile.

        ``P(y < h) <= a`` just where the ``a``-quantile of ``y`` is at least ``h``.
        """
        if not isinstance(self.of, Chance) or not isinstance(self.of.condition, Comparison):
            return self
        output, level, above, strict = Limit.read(self.of.condition, "")
        assert isinstance(output, str)
        share = 1 - self.level if above else self.level
        if self.above:
            return Limit(Quantile(output, share), level, above, strict)
        return Limit(Quantile(output, share), level, not above, not strict)

    def __str__(self) -> str:
        if isinstance(self.of, Extreme) and self.of.is_least != self.above:
            return f"not {self._replace(above=not self.above, strict=not self.strict)}"
        level = repr(self.level).removesuffix(".0")
        return f"{written(self.of)} {SENSES[self.above, self.strict]} {level}"


def _check_chance(chance: Chance, level: float, text: str) -> None:
    if not RAREST <= level <= 1 - RAREST:
        raise ValueError(
            f"A probability must be compared with a share from {RAREST:g} to 1 - {RAREST:g}, such "
            f"as 0.01 for 1%, but the target is {text!r}. For never, use worst."
        )
    if not all(Limit.read(each, text).is_on_a_mean for each in chance.condition.comparisons()):
        raise ValueError(
            "A probability is that of a condition on single runs' outputs, such as "
            f"probability(a < 0 or b < 0), but the target is {text!r}."
        )


def written(subject: Subject) -> str:
    """Return the text of what a limit is about."""
    match subject:
        case Quantile(output, share):
            return f"quantile({written(output)}, {share!r})"
        case Extreme(output):
            return f"worst({written(output)})"
        case Chance(condition):
            return f"probability({in_words(condition, '')})"
    is_plain = subject.isidentifier() and subject.isascii() and not iskeyword(subject)
    return subject if is_plain else f"`{subject}`"


def in_words(condition: Condition, text: str, outer: bool | None = None) -> str:
    """Write a condition in a standard way. ``outer`` is whether that around it needs all parts."""
    if isinstance(condition, Comparison):
        return str(Limit.read(condition, text))
    word = " and " if condition.needs_all else " or "
    words = word.join(in_words(part, text, condition.needs_all) for part in condition.parts)
    return words if outer in (None, condition.needs_all) else f"({words})"
