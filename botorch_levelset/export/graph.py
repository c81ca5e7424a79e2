"""An ONNX graph as it is being written."""

import hashlib
from typing import Any

import numpy as np
import torch
from onnx import NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor

TYPES = {
    torch.float64: TensorProto.DOUBLE,
    torch.float32: TensorProto.FLOAT,
    torch.int64: TensorProto.INT64,
    torch.bool: TensorProto.BOOL,
}


class Graph:
    """Nodes and constants, each kept once. All their names start with ``prefix``."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self._nodes: dict[Any, NodeProto] = {}
        self._constants: dict[Any, TensorProto] = {}

    def node(self, kind: str, *inputs: Any, results: int = 1, **attributes: Any) -> str:
        """Add an operation, and return its result's name. Each further result has one more ``+``.

        An input that is no name is a constant.
        """
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        key = kind, *names, repr({k: each for k, each in attributes.items() if k != "body"})
        if key not in self._nodes:
            result = f"{self.prefix}{len(self._nodes):x}"
            outputs = [result + "+" * k for k in range(results)]
            self._nodes[key] = helper.make_node(kind, names, outputs, **attributes)
        return self._nodes[key].output[0]

    def constant(self, value: Any) -> str:
        """Add a tensor, or whole numbers such as a shape."""
        array = value.numpy(force=True) if isinstance(value, Tensor) else np.array(value, np.int64)
        key = array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
        if key not in self._constants:
            name = f"{self.prefix}k{len(self._constants):x}"
            self._constants[key] = numpy_helper.from_array(array.copy(), name)
        return self._constants[key].name

    def needed_for(self, *results: str) -> tuple[list[NodeProto], list[TensorProto]]:
        """Return the nodes that they depend on, in order, and their constants."""
        needed = {*results}
        nodes = []
        for node in reversed(self._nodes.values()):
            if needed.intersection(node.output):
                needed.update(node.input)
                nodes.append(node)
        return nodes[::-1], [each for each in self._constants.values() if each.name in needed]
