"""What the best design makes least or greatest: a formula in inputs and outputs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Self

from torch import Tensor

from botorch_levelset.space import Space
from botorch_levelset.space.derived import check_are_outputs, formula_named
from botorch_levelset.space.expressions import read_formula
from botorch_levelset.space.formulas import Formula, names_in


@dataclass(frozen=True)
class Objective:
    """An output's name stands for its mean. The *cost* is the formula times ``sign``."""

    text: str
    formula: Formula
    sign: int
    inputs: tuple[str, ...]  # of a design, in order
    outputs: tuple[str, ...]

    @classmethod
    def of(
        cls,
        minimize: str | None,
        maximize: str | None,
        space: Space,
        environment: Collection[str] = (),
        outputs: Collection[str] = (),
        are_all: bool = False,
    ) -> Self | None:
        """Read whichever is given. Unless the ``outputs`` that are known ``are_all``, another name
        is taken for one more, if it does not look like a slip."""
        if minimize is not None and maximize is not None:
            raise ValueError(
                f"Give minimize or maximize, but not both: they are {minimize!r} and {maximize!r}. "
                "Weigh the two in one formula, or make one a limit in the target."
            )
        word, text = ("maximize", maximize) if minimize is None else ("minimize", minimize)
        if text is None:
            return None
        if not isinstance(text, str):
            raise TypeError(f'{word} must be a formula such as "width * depth", but is {text!r}.')
        names = names_in(formula := read_formula(text))
        if not names or not all(isinstance(name, str) for name in names):
            raise ValueError(
                f"{word} must be arithmetic of inputs and of outputs' means, but is {text!r}. A "
                "quantile, a probability or a worst case can be a limit in the target."
            )
        for name in sorted(names):
            if name in environment:
                raise ValueError(
                    f"{word} names {name!r}, which is in the environment and so is no part of a "
                    "design. Let the simulator return the cost, and name that output."
                )
            if name in space.names and space.inputs[name].labels:
                raise ValueError(
                    f"{word} names {name!r}, whose values are no numbers. Let the simulator return "
                    "the cost, and name that output."
                )
            known = [*map(str, space.names), *outputs]
            is_meant = f"`{name}`" in text or formula_named(name)
            close = [] if is_meant else get_close_matches(name, known, 1, cutoff=0.75)
            if name not in known and (close or are_all):
                advice = f" Did you mean {close[0]!r}?" if close else ""
                advice += "" if are_all else " If it is another output, put it between backticks."
                raise ValueError(f"{word} names {name!r}, which is none of {known}.{advice}")
        others = tuple(sorted(map(str, names - {*space.names})))
        check_are_outputs(others, (*space.names, *environment), word)
        return cls(text, formula, -1 if minimize is None else 1, space.names, others)

    def cost(self, X: Tensor, outputs: Mapping[str, Tensor]) -> Tensor:
        """Evaluate it at ``... x d`` designs. Where it has no value, it is infinite."""
        columns = dict(zip(self.inputs, X.double().unbind(-1), strict=True)) | dict(outputs)
        return (self.sign * self.formula.value(columns).of).nan_to_num(float("inf"), float("inf"))

    def __str__(self) -> str:
        return f"the {'least' if self.sign > 0 else 'greatest'} {self.text}"
