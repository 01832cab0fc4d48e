"""Printing a graph as an ONNX model in double precision. Each vector becomes a matrix, with a row for each point."""

from functools import cached_property
from typing import Any

import numpy as np

from ..common import Array, UmfastError
from ..fitting.result import Fit
from ..graph import Node, in_order
from .description import SIGNATURE, description

_OPSET, _IR_VERSION = 17, 8
_OPERATORS = {
    "add": "Add", "multiply": "Mul", "divide": "Div", "maximum": "Max", "minimum": "Min", "absolute": "Abs",
    "exp": "Exp", "log": "Log", "sqrt": "Sqrt", "tanh": "Tanh", "sin": "Sin",
}  # fmt: skip


class _Printer:
    def __init__(self, onnx: Any, x: Node) -> None:
        self._onnx = onnx
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._names = {x: "x"}
        self._size = x.size

    def _constant(self, values: Array) -> str:
        self.constants.append(self._onnx.numpy_helper.from_array(values, f"c{len(self.constants)}"))
        return str(self.constants[-1].name)

    def _apply(self, operator: str, *arguments: str, **attributes: Any) -> str:
        self.nodes.append(self._onnx.helper.make_node(operator, arguments, [f"v{len(self.nodes)}"], **attributes))
        return f"v{len(self.nodes) - 1}"

    def _name(self, node: Node) -> str:
        if node not in self._names:
            self._names[node] = self._constant(node.data)
        return self._names[node]

    @cached_property
    def _zeros(self) -> str:
        """A column with a 0 for each point."""
        return self._apply("MatMul", "x", self._constant(np.zeros((self._size, 1))))

    def _for_each_point(self, node: Node) -> str:
        return self._apply("Add", self._zeros, self._name(node)) if node.is_constant else self._name(node)

    def _as(self, kind: str, name: str) -> str:
        return self._apply("Cast", name, to=getattr(self._onnx.TensorProto, kind))

    def _gathered(self, source: Node, index: Node) -> str:
        if index.is_constant:
            return self._apply("Gather", self._name(source), self._constant(index.data.astype(np.int64)), axis=1)
        places = self._as("INT64", self._name(index))
        if source.is_constant:
            return self._apply("Gather", self._name(source), places)
        return self._apply("GatherElements", self._name(source), places, axis=1)

    def _printed(self, node: Node) -> str:
        first = node.arguments[0]
        match node.operation:
            case "matvec":
                return self._apply("MatMul", self._name(first), self._constant(node.data.T))
            case "gather":
                return self._gathered(*node.arguments)
            case "concatenate":
                return self._apply("Concat", *map(self._for_each_point, node.arguments), axis=1)
            case "step":
                return self._as("DOUBLE", self._apply("Greater", self._name(first), self._constant(np.zeros(1))))
            case "floor":  # Older runtimes have Floor in single precision only.
                truncated = self._as("DOUBLE", self._as("INT64", self._name(first)))
                return self._apply(
                    "Sub", truncated, self._as("DOUBLE", self._apply("Greater", truncated, self._name(first)))
                )
        return self._apply(_OPERATORS[node.operation], *map(self._name, node.arguments))

    def add(self, y: Node) -> None:
        for node in in_order(y):
            if node.arguments:
                self._names[node] = self._printed(node)
        self.nodes.append(self._onnx.helper.make_node("Identity", [self._for_each_point(y)], ["y"]))


def onnx_model(fit: Fit) -> bytes:
    try:
        import onnx
    except ImportError:
        raise UmfastError("Writing ONNX needs the package onnx. Install umfast with its extra: umfast[onnx].") from None
    y, x = fit.predictor.lowered
    printer, helper = _Printer(onnx, x), onnx.helper
    printer.add(y)
    points, results = (
        helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["points", node.size])
        for name, node in (("x", x), ("y", y))
    )
    model = helper.make_model(
        helper.make_graph(printer.nodes, "surrogate", [points], [results], printer.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name=SIGNATURE,
        doc_string="\n".join(description(fit)),
    )
    return bytes(model.SerializeToString())


def run_by_onnxruntime(model: bytes, x: Array) -> Array | None:
    """Return the model's results, or None if that package is not installed."""
    try:
        import onnxruntime
    except ImportError:
        return None
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    return np.asarray(session.run(None, {"x": x})[0])
