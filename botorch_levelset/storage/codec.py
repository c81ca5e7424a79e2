"""A study's settings and state as JSON. Reading them back runs no code that the text names.

A value that is not plain JSON is an object with one key, its kind. Classes come from fixed tables.
"""

import inspect
import json
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from numbers import Integral, Real
from typing import Any, cast

import torch
from torch import Tensor, distributions

from botorch_levelset.integration.laws import Law
from botorch_levelset.space import Fidelity, Parameter
from botorch_levelset.storage.base import Plan, Revision
from botorch_levelset.storage.run import Estimate, Run
from botorch_levelset.targets import Target

ERRORS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    MemoryError,
    RuntimeError,
    TypeError,
    ValueError,
)
"""What making objects of an edited text can raise."""

CLASSES: dict[str, type] = {}
"""The classes that a file may name. The registry of models and criteria enters its own."""
RECORDS = ChainMap[str, Any](
    {kind.__name__: kind for kind in (Estimate, Fidelity, Law, Plan, Revision, Run)},
    Parameter.kinds,
    Target.kinds,
)
"""The dataclasses that a file may hold."""
DTYPES = {str(dtype): dtype for dtype in (torch.float64, torch.float32, torch.int64, torch.bool)}
DISTRIBUTIONS = {
    name: getattr(distributions, name)
    for name in (
        *("Beta", "Cauchy", "Exponential", "Gamma", "Gumbel", "HalfCauchy", "HalfNormal"),
        *("Independent", "InverseGamma", "Laplace", "LogNormal", "MultivariateNormal", "Normal"),
        *("Pareto", "StudentT", "Uniform", "Weibull"),
    )
}


@dataclass(frozen=True)
class Foreign:
    """Stands for the user's own function or object, of which only the name is stored."""

    name: str


def dumps(value: Any) -> str:
    return json.dumps(_encoded(value))


def loads(text: str, device: torch.device | str = "cpu") -> Any:
    return _decoded(json.loads(text), device)


def foreign_parts(value: Any) -> bool:
    """Whether a loaded value lacks something that could not be stored."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, partial):
        value = [value.func, value.args, value.keywords]
    if isinstance(value, list | tuple):
        return any(map(foreign_parts, value))
    return isinstance(value, Foreign)


def _encoded(value: Any) -> Any:
    kind = type(value).__name__
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list | tuple):
        return [_encoded(each) for each in value]
    if isinstance(value, Mapping):
        return {"dict": _encoded(list(value.items()))}
    if isinstance(value, Tensor) and str(value.dtype) in DTYPES:
        return {"tensor": [str(value.dtype), list(value.shape), value.flatten().tolist()]}
    if kind in RECORDS and isinstance(value, (RECORDS[kind], Parameter, Target)):
        value = cast(Any, value)
        entries = {field.name: getattr(value, field.name) for field in fields(value)}
        return {"record": [kind, _encoded(entries)]}
    if inspect.isclass(value) and value in CLASSES.values():
        return {"class": value.__name__}
    if isinstance(value, partial):
        keywords = dict(sorted(value.keywords.items()))
        return {"partial": _encoded([value.func, value.args, keywords])}
    if DISTRIBUTIONS.get(kind) is type(value):
        arguments = {name: _encoded(getattr(value, name)) for name in _parameters(type(value))}
        if "foreign" not in json.dumps(arguments):
            return {"distribution": [kind, list(map(list, arguments.items()))]}
    return {"foreign": value.name if type(value) is Foreign else getattr(value, "__name__", kind)}


def _parameters(kind: type) -> list[str]:
    if kind is distributions.MultivariateNormal:
        return ["loc", "scale_tril"]
    if kind is distributions.Independent:
        return ["base_dist", "reinterpreted_batch_ndims"]
    return [name for name in inspect.signature(kind).parameters if name != "validate_args"]


def _decoded(value: Any, device: torch.device | str) -> Any:
    if isinstance(value, list):
        return [_decoded(each, device) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, body),) = value.items()
    if kind == "tensor":
        dtype, shape, entries = body
        return torch.tensor(entries, dtype=DTYPES[dtype], device=device).view(shape)
    body = _decoded(body, device)
    match kind:
        case "dict":
            return dict(body)
        case "record" if body[0] not in RECORDS:
            raise ValueError(f"It uses the class {body[0]!r}. If that is yours, import it first.")
        case "record":
            return RECORDS[body[0]](**body[1])
        case "class":
            return CLASSES.get(body, Foreign(body))
        case "partial" if isinstance(body[0], Foreign):
            return body[0]
        case "partial" if body[0] in CLASSES.values():
            return partial(body[0], *body[1], **body[2])
        case "distribution" if body[0] == "Independent":
            return distributions.Independent(*dict(body[1]).values())
        case "distribution":
            return DISTRIBUTIONS[body[0]](**dict(body[1]))
        case "foreign":
            return Foreign(body)
    raise ValueError(f"Unknown kind of value {kind!r}.")
