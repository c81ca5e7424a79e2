"""Conditions as users write them. Python's parser reads the text, and nothing ever executes it."""

import ast
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from botorch_levelset.space.formulas import (
    SUMMARIES,
    Comparison,
    Condition,
    Formula,
    Function,
    Junction,
    Name,
    Number,
    Operation,
    Sum,
    names_in,
    text_of,
)

MAX_LENGTH, MAX_DEPTH = 4000, 40

SENSES = {ast.LtE: "<=", ast.Lt: "<", ast.GtE: ">=", ast.Gt: ">", ast.Eq: "==", ast.NotEq: "!="}
SYMBOLS = {ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
SIGNS = {ast.Add: 1.0, ast.Sub: -1.0, ast.UAdd: 1.0, ast.USub: -1.0}
QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]+`|#""")


class Derived(str):
    """The name of a function of outputs, which is its text."""

    __slots__ = ()


class Quantile(NamedTuple):
    """The name of an output's quantile."""

    output: str
    share: float


class Worst(NamedTuple):
    """The name of an output's extreme. Its comparison says which."""

    output: str


class Chance(NamedTuple):
    """The name of a condition's probability."""

    condition: Condition


def read_condition(text: str, names: Mapping[Any, Sequence[Any]] | None) -> Condition:
    """Read comparisons of arithmetic, joined by ``and``, ``or`` and ``not``.

    Args:
        text: Such as ``"a / b <= 3 or `wall type` == 'brick'"``.
        names: Those that may appear, each with the labels of its codes if its values are not
            numbers. None allows any name, and ``quantile``, ``worst`` and ``probability``.
    """
    reader = _Reader(text, names)
    return reader.condition(reader.parsed(), 0)


def read_formula(text: str) -> Formula:
    """Read arithmetic of any names, and of the summaries that `read_condition` allows."""
    reader = _Reader(text, None)
    return reader.formula(reader.parsed(), 0)


def read_output(text: str) -> Formula:
    """Read a formula of one run's outputs, with its functions as they are, and not as names."""
    reader = _Reader(text, None)
    return reader.of_a_run(reader.parsed(), 0)


def read_names(text: str) -> list[str] | None:
    """Read outputs with commas between them. Return None if the text is no such list."""
    reader = _Reader(text, None)
    if not isinstance(tree := reader.parsed(), ast.Tuple) or not tree.elts:
        return None
    return [reader.output(each, 0) for each in tree.elts]


def name_of(formula: Formula) -> str:
    """Return the name of the output that a formula of others gives."""
    if isinstance(formula, Name):
        return formula.name
    return text_of(_expanded(formula))


def _expanded(formula: Formula) -> Formula:
    match formula:
        case Name(Derived() as name):
            return read_output(name)
        case Sum(terms):
            return Sum(tuple((sign, _expanded(term)) for sign, term in terms))
        case Operation(left, symbol, right):
            return Operation(_expanded(left), symbol, _expanded(right))
    return formula


class _Reader:
    def __init__(self, text: str, names: Mapping[Any, Sequence[Any]] | None) -> None:
        self.is_within_a_run = False
        self.text = text
        self.names = names
        self.indent = len(text) - len(text.lstrip())

    def parsed(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self.refusal(
                MAX_LENGTH, f"it is too long: the limit is {MAX_LENGTH:,} characters"
            )
        for position, character in enumerate(self.text):
            if not (character.isprintable() or character.isspace()):
                raise self.refusal(position, f"the character {character!a} is not allowed")
        # Positions must stay as they are, and the parser counts bytes: so hand it ASCII.
        source = QUOTED.sub(self.masked, self.text)
        source = re.sub(r"[^\W\x00-\x7f]", "_", re.sub(r"\s", " ", source))
        if (other := re.search(r"[^\x00-\x7f]", source)) is not None:
            raise self.refusal(other.start(), f"{other[0]!r} is not allowed outside of backticks")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source[self.indent :], mode="eval")
        except SyntaxError as error:
            advice = "Write == for equality, and put a name with spaces between backticks"
            advice += ". Join with and, or and not" * bool(
                re.search(r"\b(AND|OR|NOT)\b|&&", source)
            )
            advice = "Write a share as 0.01, and not as 1%" if "%" in source else advice
            position = self.indent + max((error.offset or 0) - 1, 0)
            raise self.refusal(position, f"{error.msg.partition('. ')[0]}. {advice}") from None
        except (RecursionError, MemoryError):
            raise self.refusal(0, "it is too deep") from None
        return tree.body

    def masked(self, match: re.Match[str]) -> str:
        """Blank out a quoted text or name. It is read from the original, just as it stands."""
        if match[0] == "#":
            raise self.refusal(match.start(), "a comment is not allowed")
        quote = "_" if match[0][0] == "`" else "'"
        return quote + "_" * (len(match[0]) - 2) + quote

    def refusal(self, at: int | ast.expr, reason: str) -> ValueError:
        position = at if isinstance(at, int) else self.indent + at.col_offset
        start = max(position - 40, 0)
        excerpt = "..." * bool(start) + self.text[start : position + 60]
        return ValueError(f"Cannot read {excerpt!r} at position {position + 1}: {reason}.")

    def written(self, node: ast.expr) -> str:
        return self.text[self.indent :][node.col_offset : node.end_col_offset]

    def condition(self, node: ast.expr, depth: int) -> Condition:
        self.check_depth(node, depth)
        match node:
            case ast.BoolOp(op, values):
                parts = tuple(self.condition(each, depth + 1) for each in values)
                return Junction(parts, needs_all=isinstance(op, ast.And))
            case ast.UnaryOp(ast.Not(), operand):
                return self.condition(operand, depth + 1).negated()
            case ast.Compare(left, ops, rest):
                links = zip([left, *rest], ops, rest, strict=False)
                parts = tuple(self.comparison(*link, depth + 1) for link in links)
                return parts[0] if len(parts) == 1 else Junction(parts, needs_all=True)
        self.formula(node, depth)  # Anything that is not allowed has a better message there.
        raise self.refusal(node, "a comparison is needed, such as a + b <= 1")

    def comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr, depth: int) -> Comparison:
        if (sense := SENSES.get(type(op))) is None:
            raise self.refusal(left, f"compare with one of {', '.join(SENSES.values())}")
        for one, other in ((left, right), (right, left)) if sense in ("==", "!=") else ():
            if isinstance(one, ast.Name) and (labels := self.labels(one)):
                code = Number(self.code(other, self.name(one), labels))
                return Comparison(Sum(((1, Name(self.name(one))), (-1, code))), sense)
        sides = (1, self.formula(left, depth)), (-1, self.formula(right, depth))
        return Comparison(Sum(sides), sense)

    def code(self, node: ast.expr, name: str, labels: Sequence[Any]) -> int:
        if isinstance(node, ast.Constant):
            value = self.written(node)[1:-1] if isinstance(node.value, str) else node.value
            if value in labels:
                return labels.index(value)
        raise self.refusal(node, f"{name!r} can only be compared with one of {list(labels)}")

    def formula(self, node: ast.expr, depth: int) -> Formula:
        self.check_depth(node, depth)
        match node:
            case ast.Constant(int() | float() as number):
                if abs(number) > 1e308 or not math.isfinite(number):
                    raise self.refusal(node, "the number is too large")
                return Number(float(number))
            case ast.Name():
                if self.labels(node):
                    raise self.refusal(
                        node, f"{self.name(node)!r} is no number, so use only == and !="
                    )
                return Name(self.name(node))
            case ast.Call(ast.Name("abs" | "max" | "min" | "mean")) | ast.Subscript() if (
                self.names is None
            ):
                if self.is_within_a_run:
                    return self.function(node, depth)
                return Name(Derived(self.output(node, depth)))
            case ast.Call(ast.Name("quantile")) if self.names is None:
                return Name(self.quantile(node, depth))
            case ast.Call(ast.Name("worst"), [output], []) if self.names is None:
                return Name(Worst(self.output(output, depth + 1)))
            case ast.Call(ast.Name("probability"), [condition], []) if self.names is None:
                return Name(Chance(self.condition(condition, depth + 1)))
            case ast.UnaryOp(op, operand) if type(op) in SIGNS:
                return Sum(((SIGNS[type(op)], self.formula(operand, depth + 1)),))
            case ast.BinOp(left, op, right) if type(op) in SYMBOLS:
                first, second = (self.formula(each, depth + 1) for each in (left, right))
                return Operation(first, SYMBOLS[type(op)], second)
            case ast.BinOp(op=op) if type(op) in SIGNS:
                terms = []  # The parser nests a long sum as deep as it is long.
                while isinstance(node, ast.BinOp) and type(node.op) in SIGNS:
                    terms.append((SIGNS[type(node.op)], node.right))
                    node = node.left
                terms = [(1.0, node), *reversed(terms)]
                return Sum(tuple((sign, self.formula(term, depth + 1)) for sign, term in terms))
        kind = {ast.Call: "a call", ast.Attribute: "an attribute"}.get(type(node), "this")
        advice = "names, numbers and + - * / **"
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            advice = "the words and, or and not"
        elif self.names is None and not isinstance(node, ast.BinOp):
            advice = (
                "an output's name for its mean, quantile(name, 0.5) for its median, worst(name), "
                "or probability(name < 0). Formulas may have abs, max, min and mean"
            )
        raise self.refusal(node, f"{kind} is not allowed: use {advice}")

    def of_a_run(self, node: ast.expr, depth: int) -> Formula:
        before, self.is_within_a_run = self.is_within_a_run, True
        formula = self.formula(node, depth)
        self.is_within_a_run = before
        if not (names := names_in(formula)) or not all(isinstance(each, str) for each in names):
            raise self.refusal(node, "this must be an output, or a formula of one run's outputs")
        return formula

    def output(self, node: ast.expr, depth: int) -> str:
        return name_of(self.of_a_run(node, depth))

    def function(self, node: ast.expr, depth: int) -> Function:
        match node:
            case ast.Subscript(of, index):
                terms = self.formula(index, depth + 1).linear({}) or {}
                if terms.keys() == {None} and terms[None].is_integer():
                    return Function(int(terms[None]), (self.formula(of, depth + 1),))
                raise self.refusal(index, "an index is a whole number: 0 is the first, -1 the last")
            case ast.Call(ast.Name(name), [first, *rest], []) if name in SUMMARIES or not rest:
                return Function(name, tuple(self.formula(k, depth + 1) for k in (first, *rest)))
        raise self.refusal(node, "write it as abs(a), max(curve) or max(a, b)")

    def quantile(self, node: ast.Call, depth: int) -> Quantile:
        match node:
            case ast.Call(args=[of, share], keywords=[]):
                output = self.output(of, depth + 1)
                terms = self.formula(share, depth + 1).linear({}) or {}
                if terms.keys() == {None} and 0 < terms[None] < 1:
                    return Quantile(output, terms[None])
                raise self.refusal(
                    share,
                    f"the quantile of {output!r} needs a share strictly between 0 and "
                    f"1, such as 0.95 for the 95th percentile, but has {self.written(share)}",
                )
        raise self.refusal(node, "write a quantile as quantile(wait, 0.95)")

    def name(self, node: ast.Name) -> str:
        name = self.written(node)
        name = name[1:-1] if name[0] == name[-1] == "`" else name
        if self.names is not None and name not in self.names:
            raise self.refusal(
                node, f"the name {name!r} is unknown. The inputs are {list(self.names)}"
            )
        return name

    def labels(self, node: ast.Name) -> Sequence[Any]:
        return () if self.names is None else self.names[self.name(node)]

    def check_depth(self, node: ast.expr, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self.refusal(node, f"it is too deep: the limit is {MAX_DEPTH} levels")
