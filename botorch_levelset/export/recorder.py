"""Writes PyTorch's operations down as ONNX, as they are carried out.

``torch.onnx.export`` cannot follow this library's cached factors and frozen records, and ONNX
Runtime lacks most special functions in double precision. So a dispatch mode watches the real call.
Whatever does not depend on the points, such as a factor of the kernel matrix, becomes a constant.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from botorch_levelset.export.graph import TYPES, Graph
from botorch_levelset.export.operations import ELEMENTWISE, MOVES, NATIVE, Call
from botorch_levelset.export.rewrites import REWRITES

BY_SHAPE = "empty_like zeros_like ones_like full_like new_empty new_zeros new_ones new_full"
"""Their results depend on no value of their arguments."""


class NotRecordableError(RuntimeError):
    """An operation has no counterpart, or the code has branched on the points."""


class _Window(NamedTuple):
    """A tensor that shares the memory of its ``base``, and how it is cut from that."""

    base: Tensor
    cut: Callable[[Tensor], Tensor]


class Recorder(TorchDispatchMode):
    def __init__(self, graph: Graph, points: Tensor, name: str) -> None:
        super().__init__()
        self.graph = graph
        self._names = {id(points): name}
        self._windows: dict[int, _Window] = {}
        self._alive = [points]  # An id must not be used twice.

    def varies(self, tensor: Tensor) -> bool:
        return id(self._whole(tensor)) in self._names

    def name_of(self, value: Any, dtype: torch.dtype | None = None) -> str:
        """Return the name of a tensor's or a number's present value, in that type."""
        if not isinstance(value, Tensor):
            return self.graph.constant(torch.tensor(value, dtype=dtype, device="cpu"))
        if not self.varies(value):
            own = value[tuple(slice(None if step else 1) for step in value.stride())].to(dtype)
            name = self.graph.constant(own)
            return (
                name if own.shape == value.shape else self.graph.node("Expand", name, value.shape)
            )
        if (window := self._windows.get(id(value))) is None:
            name = self._names[id(value)]
        else:
            name = self._moved(*window)
        return (
            name if dtype in (None, value.dtype) else self.graph.node("Cast", name, to=TYPES[dtype])
        )

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        kind = func.overloadpacket.__name__
        with self:
            if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        if func.is_view or kind == "_unsafe_view":
            return self._viewed(func, args, kwargs)
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        if kind in BY_SHAPE.split() or not any(map(self.varies, tensors)):
            return func(*args, **kwargs)
        target = kwargs.get("out", args[0] if kind.endswith("_") else None)
        options = {key: each for key, each in kwargs.items() if key != "out"}
        result = self._computed(kind.removesuffix("_"), args, options)
        if target is None:
            return result
        if kind in ("squeeze_", "unsqueeze_"):
            self._names[id(target)] = self.name_of(result)
        else:
            self._write(target, self.name_of(result, target.dtype))
        return func(*args, **kwargs)

    def _computed(self, kind: str, args: Any, options: dict[str, Any]) -> Any:
        """Carry an operation out without changing its arguments, and name its result."""
        if kind in REWRITES:
            with self:
                if (result := REWRITES[kind](*args, **options)) is not NotImplemented:
                    return result
        operation = getattr(torch.ops.aten, kind)
        others = [each for each in tree_leaves((args[1:], options)) if isinstance(each, Tensor)]
        if kind in MOVES and not any(map(self.varies, others)):
            result = operation(*args, **options).clone()
            name = self._moved(args[0], lambda places: operation(places, *args[1:], **options))
        elif kind in ELEMENTWISE or kind in NATIVE:
            result = operation(*args, **options)
            call = Call(self.graph.node, self.name_of, kind, tree_leaves(result)[0])
            name = NATIVE.get(kind, Call.elementwise)(call, *args, **options)
        else:
            raise NotRecordableError(f"it needs the operation {kind!r} on the points")
        return self._named(result, name)

    def _named(self, result: Any, names: Any) -> Any:
        for tensor, name in zip(tree_leaves(result), tree_leaves(names), strict=True):
            self._names[id(tensor)] = name
            self._alive.append(tensor)
        return result

    # Tensors that share memory.

    def _viewed(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        is_reshape = func.overloadpacket.__name__ in ("view", "_unsafe_view")
        for k, tensor in enumerate(tree_leaves(result)):

            def cut(base: Tensor, k: int = k) -> Tensor:
                own = base.contiguous() if is_reshape else base
                return tree_leaves(func(own, *args[1:], **kwargs))[k]

            if tensor is not args[0]:
                self._windows[id(tensor)] = _Window(args[0], cut)
                self._alive.append(tensor)
        return result

    def _whole(self, tensor: Tensor) -> Tensor:
        while (window := self._windows.get(id(tensor))) is not None:
            tensor = window.base
        return tensor

    def _moved(self, base: Tensor, move: Callable[[Tensor], Tensor]) -> str:
        """Name a rearrangement, found by applying it to the numbers of the places."""
        node, name = self.graph.node, self.name_of(base)
        numbers = _places(base)
        places = move(numbers)
        if places.numel() == base.numel() and places.flatten().equal(numbers.flatten()):
            return node("Reshape", name, places.shape, allowzero=1)
        is_view = places.untyped_storage().data_ptr() == numbers.data_ptr() and places.numel()
        if is_view and (strided := _strided(node, name, numbers, places)) is not None:
            return strided
        return node("Gather", node("Reshape", name, [-1]), places.contiguous())

    def _write(self, target: Tensor, name: str) -> None:
        node = self.graph.node
        while (window := self._windows.get(id(target))) is not None:
            target, numbers = window.base, _places(window.base)
            places = window.cut(numbers).flatten()
            name = node("Reshape", name, [-1])
            if not places.equal(numbers.flatten()):
                before = node("Reshape", self.name_of(target), [-1])
                name = node("ScatterElements", before, places.contiguous(), name)
            name = node("Reshape", name, target.shape)
        self._named(target, name)


def _places(like: Tensor) -> Tensor:
    return torch.arange(like.numel(), device=like.device).view(like.shape).clone()


def _strided(node: Callable[..., str], name: str, base: Tensor, view: Tensor) -> str | None:
    """Name a view as a slice, a transposition and a broadcast, which need no table of places."""
    own = {base.stride(j): j for j in range(base.ndim) if base.shape[j] > 1}
    moving = [j for j in range(view.ndim) if view.shape[j] > 1 and view.stride(j)]
    axes = [own.get(view.stride(j), -1) for j in moving]
    if -1 in axes or len({*axes}) < len(axes):
        return None
    starts = [view.storage_offset() // base.stride(j) % base.shape[j] for j in range(base.ndim)]
    sizes = dict(zip(axes, (view.shape[j] for j in moving), strict=True))
    ends = [start + sizes.get(j, 1) for j, start in enumerate(starts)]
    if any(starts) or ends != [*base.shape]:
        name = node("Slice", name, starts, ends)
    if axes != sorted(axes):
        name = node(
            "Transpose", name, perm=[*axes, *(j for j in range(base.ndim) if j not in axes)]
        )
    shape = [size if j in moving else 1 for j, size in enumerate(view.shape)]
    name = node("Reshape", name, shape)
    return name if shape == [*view.shape] else node("Expand", name, view.shape)
