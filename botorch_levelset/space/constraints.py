"""What a study's points must keep: conditions in text or as triples, and the user's functions."""

import inspect
import math
import reprlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.space.expressions import read_condition
from botorch_levelset.space.formulas import Comparison, Condition, Name, Number, Sum, names_in
from botorch_levelset.space.parameters import Parameter
from botorch_levelset.utils.checks import as_number
from botorch_levelset.utils.tensors import sobol

Given = str | tuple[Mapping[str, float], str, float] | Callable[..., Any]
"""Such as ``"a + 2 * b <= 5"``, ``({"a": 1, "b": 2}, "<=", 5)`` or ``lambda a, b: a < b``."""

Inputs = Mapping[str, Parameter]
MAX_CONSTRAINTS = 1000


class Linear(NamedTuple):
    """``coefficients . x <= limit``, or ``==``."""

    coefficients: list[float]
    limit: float
    is_equality: bool


@dataclass(frozen=True)
class Written:
    """A condition on the inputs.

    Attributes:
        linear: What follows from it that is linear, which points can be made to keep.
        is_linear: Whether that is all of it.
    """

    given: Any
    text: str
    condition: Condition
    names: tuple[str, ...]
    precision: float
    linear: list[Linear]
    is_linear: bool

    @classmethod
    def of(cls, given: Any, text: str, condition: Condition, inputs: Inputs, like: Tensor) -> Self:
        constants = {name: each.limits[0] for name, each in inputs.items() if each.count == 1}
        necessary = condition.comparisons(necessary=True)
        linear = []
        involved = [names_in(each.difference) for each in condition.comparisons()]
        if not any(involved):
            raise ValueError(f"A constraint must involve some of the inputs, but is {text!r}.")
        for each, names in zip(condition.comparisons(), involved, strict=True):
            terms = each.difference.linear(constants)
            is_finite = terms is not None and all(map(math.isfinite, terms.values()))
            if terms and is_finite and each in necessary and each.sense != "!=":
                sign = -1 if ">" in each.sense else 1
                row = [sign * terms.get(name, 0.0) for name in inputs]
                limit = -sign * terms.get(None, 0.0)
                is_whole = all(_is_whole(inputs[name], terms.get(name, 0)) for name in names)
                limit = math.ceil(limit) - 1 if is_whole and each.sense in ("<", ">") else limit
                linear.append(Linear(row, limit, each.sense == "=="))
            elif each.sense == "==" and any(inputs[name].count is None for name in names):
                raise ValueError(
                    f"An equality of real numbers must be linear and hold everywhere, but {text!r} "
                    "has another. Leave one input out and compute it in the simulator, or write "
                    "two inequalities with room between them."
                )
        has_real = any(inputs[name].count is None for names in involved for name in names)
        precision = max(1e-9 * has_real, 16 * torch.finfo(like.dtype).eps)
        is_linear = len(linear) == len(involved)
        return cls(given, text, condition, tuple(inputs), precision, linear, is_linear)

    def margin(self, X: Tensor) -> Tensor:
        """Return, for ``N x d`` points, a number that is at least zero where they keep it."""
        columns = dict(zip(self.names, X.unbind(-1), strict=True))
        return self.condition.margin(columns, self.precision)


@dataclass(frozen=True)
class Function:
    """The user's function of one point: True, or at least zero, where the point may be run."""

    given: Any
    text: str
    evaluate: Callable[[Tensor], Tensor]
    linear: Sequence[Linear] = ()
    is_linear: bool = False

    @classmethod
    def of(cls, function: Callable[..., Any], inputs: Inputs, like: Tensor) -> Self:
        """Find out how to call it, and a way to call it on many points that gives the same."""
        name = f"the function {getattr(function, '__name__', type(function).__name__)}"
        U = sobol(32, like, seed=0).T
        X = torch.stack([each.quantile(u) for each, u in zip(inputs.values(), U, strict=True)], -1)
        quick: list[Callable[[Tensor], Any]]
        if (names := _keywords(function, inputs)) is not None:
            plain = partial(_by_keywords, function, inputs, names)
            quick = [partial(_by_columns, function, inputs, names)]
        else:
            plain = partial(_by_rows, function)
            quick = [partial(_mapped, function), function]
        try:
            expected = _margins(plain, X)
        except Exception as error:
            with suppress(Exception):  # It may take a whole batch, and only that.
                if names is None and len(_margins(function, X)) == len(X):
                    return cls(function, name, function)
            raise ValueError(
                "A constraint must take inputs by name, or one point as a tensor, and return a "
                f"bool or one number, but {name} raised {type(error).__name__}: {error}"
            ) from error
        for way in quick:
            with suppress(Exception), warnings.catch_warnings(action="error"):
                if _margins(way, X).allclose(expected, rtol=1e-9, atol=0):
                    return cls(function, name, way)
        return cls(function, name, plain)

    def margin(self, X: Tensor) -> Tensor:
        return _margins(self.evaluate, X) if len(X) else X[:, 0]


Constraint = Written | Function


def constraints_of(given: Any, inputs: Inputs, like: Tensor) -> tuple[Constraint, ...]:
    given = [given] if isinstance(given, str) or callable(given) else given or []
    if not isinstance(given, Sequence) or len(given) > MAX_CONSTRAINTS:
        raise ValueError(
            f"constraints must be a list of at most {MAX_CONSTRAINTS:,}, but is "
            f"{reprlib.repr(given)}."
        )
    return tuple(_constraint(each, inputs, like) for each in given)


def _constraint(given: Any, inputs: Inputs, like: Tensor) -> Constraint:
    if callable(given):
        return Function.of(given, inputs, like)
    if isinstance(given, str):
        condition = read_condition(given, {name: each.labels for name, each in inputs.items()})
        return Written.of(given, given, condition, inputs, like)
    is_triple = isinstance(given, Sequence) and len(given) == 3 and isinstance(given[0], Mapping)
    if not is_triple or given[1] not in ("<=", ">=", "=="):
        raise ValueError(
            'constraints must be a list of texts such as "a + 2 * b <= 5" or of functions, or a '
            f'list of triples such as ({{"a": 1, "b": 2}}, "<=", 5), but holds {given!r}.'
        )
    terms, sense, limit = given
    terms = {k: as_number(f"The coefficient of {k!r}", terms[k]) for k in sorted(terms, key=str)}
    numbers = [name for name, each in inputs.items() if not each.labels]
    if terms.keys() - set(numbers) or not any(terms.values()):
        raise ValueError(
            f"A constraint must involve some of the inputs {numbers}, but has {terms}."
        )
    limit = as_number("A constraint's limit", limit)
    total = Sum((*((factor, Name(name)) for name, factor in terms.items()), (-1, Number(limit))))
    text = " + ".join(f"{factor:g} {name}" for name, factor in terms.items()).replace("+ -", "- ")
    text = f"{text} {sense} {limit:g}"
    return Written.of((terms, sense, limit), text, Comparison(total, sense), inputs, like)


def _is_whole(parameter: Parameter, factor: float) -> bool:
    return getattr(parameter, "integer", False) and factor % 1 == 0


def _keywords(function: Callable[..., Any], inputs: Inputs) -> list[str] | None:
    """Return the inputs that the function takes by name, unless it needs anything else."""
    try:
        wanted = inspect.signature(function).parameters.values()
    except ValueError:  # It is built in.
        return None
    is_open = any(each.kind is each.VAR_KEYWORD for each in wanted)
    names = [name for name in inputs if is_open or any(name == each.name for each in wanted)]
    try:
        inspect.signature(function).bind(**dict.fromkeys(names))
    except TypeError:
        return None
    return names or None


def _by_keywords(function: Callable[..., Any], inputs: Inputs, names: list[str], X: Tensor) -> Any:
    rows = (dict(zip(inputs, row, strict=True)) for row in X.tolist())
    return [function(**{name: inputs[name].decode(row[name]) for name in names}) for row in rows]


def _by_columns(function: Callable[..., Any], inputs: Inputs, names: list[str], X: Tensor) -> Any:
    if any(inputs[name].labels for name in names):
        raise TypeError("A tensor cannot hold labels.")
    columns = dict(zip(inputs, X.unbind(-1), strict=True))
    return function(**{name: columns[name] for name in names})


def _by_rows(function: Callable[..., Any], X: Tensor) -> Any:
    return [function(x) for x in X]


def _mapped(function: Callable[..., Any], X: Tensor) -> Any:
    return torch.vmap(function)(X)


def _margins(evaluate: Callable[[Tensor], Any], X: Tensor) -> Tensor:
    results = evaluate(X.clone())
    if isinstance(results, list):
        results = [each.item() if hasattr(each, "item") else each for each in results]
        results = X.new_tensor([each - 1 if isinstance(each, bool) else each for each in results])
    results = torch.as_tensor(results, device=X.device)
    if results.shape not in ((len(X),), (len(X), 1)):
        raise TypeError(f"it gives {results.numel()} values for {len(X)} points.")
    margins = results.double() - float(results.dtype == torch.bool)
    return margins.flatten().nan_to_num(-torch.finfo(torch.float64).max)
