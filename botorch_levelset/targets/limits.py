"""One comparison in a target: of an output's mean, quantile or worst case, or of a chance."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from botorch_levelset.space.derived import formula_named
from botorch_levelset.space.expressions import Chance, Quantile, Worst, name_of
from botorch_levelset.space.formulas import (
    Comparison,
    Condition,
    Name,
    Sum,
    Terms,
    names_in,
    text_of,
)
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
        terms = _terms(comparison)
        constant = terms.pop(None, 0.0)
        if comparison.sense in ("==", "!=") or len(terms) != 1 or not all(terms.values()):
            raise ValueError(
                "Each part of a target must compare one output with a number by <, <=, > or >=, as "
                f'"wait <= 30" does, but the target is {text!r}. A formula of outputs will do for '
                "the output, also within a quantile, a probability or a worst case."
            )
        ((name, factor),) = terms.items()
        level = as_number("The target's threshold", 0 - constant / factor)
        above = (">" in comparison.sense) == (factor > 0)
        if isinstance(name, Worst):
            name = Extreme(name.output, is_least=above != comparison.is_negated)
        if isinstance(name, Chance):
            _check_chance(name, level, text)
        return cls(
            str(name) if isinstance(name, str) else name, level, above, "=" not in comparison.sense
        )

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


def _terms(comparison: Comparison) -> Terms:
    """Return its difference as linear in one name. A formula of outputs counts as one."""
    difference = comparison.difference
    terms = difference.linear({})
    names = names_in(difference)
    is_plain = all(isinstance(each, str) for each in names)
    if not is_plain or not names or (terms is not None and len(names) == 1):
        return terms or {}
    assert isinstance(difference, Sum)
    for (sign, side), (_, other) in (difference.terms, difference.terms[::-1]):
        if not names_in(other):
            constant = other.linear({})
            return {} if constant is None else {name_of(side): sign, None: -sign * constant[None]}
    return {name_of(difference): 1.0}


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
            return f"quantile({as_formula(output)}, {share!r})"
        case Extreme(output):
            return f"worst({as_formula(output)})"
        case Chance(condition):
            return f"probability({in_words(condition, '')})"
    formula = formula_named(subject) or Name(subject)
    is_scaled = len(names_in(formula)) == 1 and formula.linear({}) is not None
    return text_of(Name(subject)) if is_scaled else subject  # "2 * a <= 1" is about a itself.


def as_formula(output: str) -> str:
    return text_of(formula_named(output) or Name(output))


def in_words(condition: Condition, text: str, outer: bool | None = None) -> str:
    """Write a condition in a standard way. ``outer`` is whether that around it needs all parts."""
    if isinstance(condition, Comparison):
        return str(Limit.read(condition, text))
    word = " and " if condition.needs_all else " or "
    words = word.join(in_words(part, text, condition.needs_all) for part in condition.parts)
    return words if outer in (None, condition.needs_all) else f"({words})"
