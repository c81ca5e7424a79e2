"""PyTorch's operations that ONNX has too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

ELEMENTWISE = {
    **{name: name.title() for name in ("abs", "add", "ceil", "cos", "div", "exp", "floor", "log")},
    **{name: name.title() for name in ("mul", "neg", "pow", "round", "sin", "sqrt", "sub", "tanh")},
    **{"maximum": "Max", "minimum": "Min", "eq": "Equal", "gt": "Greater", "lt": "Less"},
    **{"ge": "GreaterOrEqual", "le": "LessOrEqual", "mm": "MatMul", "bmm": "MatMul"},
    **{"mv": "MatMul", "dot": "MatMul", "logical_and": "And", "logical_or": "Or"},
    **{"logical_not": "Not", "logical_xor": "Xor", "reciprocal": "Reciprocal"},
}
COMPARISONS = "eq", "gt", "lt", "ge", "le"
REDUCTIONS = {"sum": "ReduceSum", "prod": "ReduceProd", "amax": "ReduceMax", "amin": "ReduceMin"}
MOVES = "index", "index_select", "gather", "flip", "repeat", "roll", "squeeze", "unsqueeze"
"""They only rearrange their first argument."""


@dataclass(frozen=True)
class Call:
    """One operation, which has given that ``result``. Each method returns the name of that."""

    node: Callable[..., str]
    name_of: Callable[..., str]
    kind: str
    result: Tensor

    def typed(self, value: Any) -> str:
        return self.name_of(value, self.result.dtype)

    def elementwise(self, *values: Any) -> str:
        dtype = torch.result_type(*values) if self.kind in COMPARISONS else self.result.dtype
        return self.node(ELEMENTWISE[self.kind], *(self.name_of(each, dtype) for each in values))

    def same(self, value: Tensor, **options: Any) -> str:
        return self.typed(value)

    def copy(self, target: Tensor, source: Any, non_blocking: bool = False) -> str:
        return self.node("Expand", self.typed(source), target.shape)

    def where(self, condition: Tensor, a: Tensor, b: Tensor) -> str:
        return self.node("Where", self.name_of(condition), self.typed(a), self.typed(b))

    def cat(self, tensors: Sequence[Tensor], dim: int = 0) -> str:
        return self.node("Concat", *(self.typed(k) for k in tensors if k.numel()), axis=dim)

    def reduced(self, x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> str:
        axes = [dim] if isinstance(dim, int) else dim or range(x.ndim)
        axes = [each % x.ndim for each in axes]
        return self.node(REDUCTIONS[self.kind], self.typed(x), axes, keepdims=int(keepdim))

    def cumsum(self, x: Tensor, dim: int, dtype: Any = None) -> str:
        return self.node("CumSum", self.typed(x), dim)

    def extreme(self, x: Tensor, dim: int, keepdim: bool = False) -> str:
        kind = {"argmax": "ArgMax", "argmin": "ArgMin"}[self.kind]
        return self.node(kind, self.name_of(x), axis=dim, keepdims=int(keepdim))

    def gather(self, x: Tensor, dim: int, index: Tensor) -> str:
        return self.node("GatherElements", self.typed(x), self.name_of(index), axis=dim)

    def scatter(self, x: Tensor, dim: int, index: Tensor, source: Tensor) -> str:
        names = self.typed(x), self.name_of(index), self.typed(source)
        how = "none" if self.kind == "scatter" else "add"
        return self.node("ScatterElements", *names, axis=dim, reduction=how)

    def index_select(self, x: Tensor, dim: int, index: Tensor) -> str:
        return self.node("Gather", self.typed(x), self.name_of(index), axis=dim)

    def topk(self, x: Tensor, k: int, dim: int = -1, largest: bool = True, *_: Any) -> list[str]:
        values = self.node("TopK", self.typed(x), [k], axis=dim, largest=int(largest), results=2)
        return [values, f"{values}+"]


NATIVE: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(REDUCTIONS, Call.reduced),
    **dict.fromkeys(("clone", "_to_copy"), Call.same),
    **dict.fromkeys(("copy", "fill"), Call.copy),
    **dict.fromkeys(("scatter", "scatter_add"), Call.scatter),
    **dict.fromkeys(("argmax", "argmin"), Call.extreme),
    **{k: getattr(Call, k) for k in ("where", "cat", "cumsum", "gather", "index_select", "topk")},
}
