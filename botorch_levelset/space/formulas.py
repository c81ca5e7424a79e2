"""Arithmetic and conditions on named columns, as trees that are evaluated on tensors."""

import math
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any, NamedTuple

import torch
from torch import Tensor

Columns = Mapping[Any, Tensor]
Terms = dict[Any, float]
"""The coefficient of each name in a linear form. The key None has the constant."""

OPPOSITE = {"<=": ">", "<": ">=", ">=": "<", ">": "<=", "==": "!=", "!=": "=="}
OPERATIONS = {"*": operator.mul, "/": operator.truediv, "**": operator.pow}
SUMMARIES: dict[str, Any] = {"max": torch.amax, "min": torch.amin, "mean": torch.mean}


class Value(NamedTuple):
    """A result, and the size of the terms that made it, which its rounding error goes with."""

    of: Tensor
    size: Tensor


@dataclass(frozen=True)
class Number:
    number: float

    def value(self, columns: Columns) -> Value:
        number = next(iter(columns.values())).new_tensor(self.number)
        return Value(number, number.abs())

    def linear(self, constants: Terms) -> Terms | None:
        return {None: self.number}


@dataclass(frozen=True)
class Name:
    name: Any

    def value(self, columns: Columns) -> Value:
        return Value(columns[self.name], columns[self.name].abs())

    def linear(self, constants: Terms) -> Terms | None:
        return {None: constants[self.name]} if self.name in constants else {self.name: 1.0}


@dataclass(frozen=True)
class Sum:
    terms: tuple[tuple[float, "Formula"], ...]  # each with its factor

    def value(self, columns: Columns) -> Value:
        total = size = Number(0).value(columns).of
        for factor, term in self.terms:
            part = term.value(columns)
            total = total + factor * part.of
            size = size + abs(factor) * part.size
        return Value(total, size)

    def linear(self, constants: Terms) -> Terms | None:
        total: Terms = {}
        for factor, term in self.terms:
            if (part := term.linear(constants)) is None:
                return None
            for name, coefficient in part.items():
                total[name] = total.get(name, 0.0) + factor * coefficient
        return total


@dataclass(frozen=True)
class Operation:
    left: "Formula"
    symbol: str
    right: "Formula"

    def value(self, columns: Columns) -> Value:
        result = OPERATIONS[self.symbol](self.left.value(columns).of, self.right.value(columns).of)
        return Value(result, result.abs())

    def linear(self, constants: Terms) -> Terms | None:
        left, right = self.left.linear(constants), self.right.linear(constants)
        if left is None or right is None:
            return None
        if self.symbol == "*" and left.keys() == {None}:
            left, right = right, left
        if right.keys() != {None} or (self.symbol == "**" and left.keys() != {None}):
            return None
        try:
            return {k: float(OPERATIONS[self.symbol](a, right[None])) for k, a in left.items()}
        except (ArithmeticError, TypeError):  # It overflows, divides by zero or is complex.
            return None


@dataclass(frozen=True)
class Function:
    """``abs``, or a summary of a list or of several arguments. An integer is an index in a list."""

    name: str | int
    arguments: tuple["Formula", ...]

    @property
    def takes_a_list(self) -> bool:
        return self.name != "abs" and len(self.arguments) == 1

    def value(self, columns: Columns) -> Value:
        values = [each.value(columns).of for each in self.arguments]
        if self.name == "abs":
            return Value(values[0].abs(), values[0].abs())
        items = values[0] if self.takes_a_list else torch.stack(torch.broadcast_tensors(*values))
        if self.takes_a_list and items.ndim != 1 and (items.ndim or self.name != "mean"):
            raise ValueError(f"{text_of(self)} needs a list of numbers.")
        if isinstance(self.name, int):
            is_there = -len(items) <= self.name < len(items)
            result = items[self.name] if is_there else items.new_tensor(math.nan)
        else:
            result = SUMMARIES[self.name](items, 0) if items.numel() else items.new_tensor(math.nan)
        return Value(result, result.abs())

    def linear(self, constants: Terms) -> Terms | None:
        return None


Formula = Number | Name | Sum | Operation | Function


@dataclass(frozen=True)
class Comparison:
    """``difference`` against zero. If it ``is_negated``, it was written with the opposite sense."""

    difference: Formula
    sense: str
    is_negated: bool = False

    def negated(self) -> "Condition":
        return Comparison(self.difference, OPPOSITE[self.sense], not self.is_negated)

    def margin(self, columns: Columns, precision: float) -> Tensor:
        """Return by how much it holds: at least zero where it does, and else below.

        Sides that differ by rounding alone are equal, so that ``0.1 + 0.2 <= 0.3``. An equality
        cannot be kept with room to spare, so it allows for the ``precision`` of the points too.
        """
        value, size = self.difference.value(columns)
        share = precision if self.sense in ("==", "!=") else 1e-14
        rounding = share * size.nan_to_num(0, 0, 0)
        excess = value.abs() if self.sense in ("==", "!=") else value
        excess = -excess if self.sense in (">=", ">", "!=") else excess
        if self.sense in ("<", ">", "!="):
            rounding = -rounding - torch.finfo(value.dtype).tiny
        return (rounding - excess).nan_to_num(-torch.finfo(value.dtype).max)

    def comparisons(self, necessary: bool = False) -> list["Comparison"]:
        return [self]


@dataclass(frozen=True)
class Junction:
    """All of some conditions, or any of them."""

    parts: tuple["Condition", ...]
    needs_all: bool

    def negated(self) -> "Condition":
        return Junction(tuple(part.negated() for part in self.parts), not self.needs_all)

    def margin(self, columns: Columns, precision: float) -> Tensor:
        margins = [part.margin(columns, precision) for part in self.parts]
        stacked = torch.stack(torch.broadcast_tensors(*margins))
        return stacked.amin(0) if self.needs_all else stacked.amax(0)

    def comparisons(self, necessary: bool = False) -> list[Comparison]:
        """Return all of its comparisons, or only those that must hold whenever it does."""
        if necessary and not self.needs_all:
            return []
        return [each for part in self.parts for each in part.comparisons(necessary)]


Condition = Comparison | Junction


def nodes_of(formula: Formula) -> Iterator[Formula]:
    """Yield a formula and all its parts, from left to right."""
    yield formula
    match formula:
        case Sum(terms):
            parts = tuple(term for _, term in terms)
        case Operation(left, _, right):
            parts = left, right
        case Function(_, arguments):
            parts = arguments
        case _:
            parts = ()
    for part in parts:
        yield from nodes_of(part)


def names_in(formula: Formula) -> set[Any]:
    return {each.name for each in nodes_of(formula) if isinstance(each, Name)}


def text_of(formula: Formula) -> str:
    """Write a formula of plain names in a standard way, which reads back as the same."""

    def within(part: Formula, *loose: type) -> str:
        return f"({text_of(part)})" if isinstance(part, loose) else text_of(part)

    match formula:
        case Number(number):
            return repr(number).removesuffix(".0")
        case Name(name):
            is_plain = name.isidentifier() and name.isascii() and not iskeyword(name)
            return name if is_plain else f"`{name}`"
        case Sum(((sign, only),)):
            return "-" * (sign < 0) + within(only, Sum, Operation)
        case Sum(((_, first), *rest)):
            later = (f"{'-' if sign < 0 else '+'} {within(term, Sum)}" for sign, term in rest)
            return " ".join([text_of(first), *later])
        case Operation(left, symbol, right):
            loose = (Sum, Operation) if symbol == "**" else (Sum,)
            is_tight = isinstance(right, Operation) and right.symbol == "**" != symbol
            second = text_of(right) if is_tight else within(right, Sum, Operation)
            return f"{within(left, *loose)} {symbol} {second}"
        case Function(int() as index, (of,)):
            return f"{within(of, Sum, Operation)}[{index}]"
    assert isinstance(formula, Function)
    return f"{formula.name}({', '.join(map(text_of, formula.arguments))})"
