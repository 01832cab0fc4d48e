"""The graph's nodes. Each is a vector, and is made by one of these operations.

    variable, constant
    an elementwise function    of one or two vectors, of which one may have a single entry
    matvec                     a constant matrix times a vector
    gather                     the entries of a vector at the indices in another
    concatenate                several vectors in a row
    scatter                    the transpose of a gather, which only derivatives need

Constants are folded as the graph is built, and entries that must be 0 are tracked, so that no target computes them.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from ..common import Array

ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "absolute": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "sin": np.sin,
    "floor": np.floor,
    "step": lambda x: 1.0 * (x > 0),
}
_NEUTRAL = {"add": 0.0, "multiply": 1.0, "maximum": -np.inf, "minimum": np.inf}
_SHORT = 64  # A long result of a short vector is built by columns, so that a target need not store it.


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    """`data` is a constant's value or a matvec's matrix. `support` says which entries can differ from 0, if not all."""

    operation: str
    size: int
    arguments: tuple["Node", ...] = field(default=(), repr=False)
    data: Any = field(default=None, repr=False)
    support: Array | None = field(default=None, repr=False)

    __array_ufunc__ = None  # NumPy then leaves `array * node` to the node.

    def __len__(self) -> int:
        return self.size

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    def is_all(self, value: float) -> bool:
        return self.is_constant and bool((self.data == value).all())

    def __add__(self, other: Any) -> "Node":
        return elementwise("add", self, other)

    def __mul__(self, other: Any) -> "Node":
        return elementwise("multiply", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Node":
        return self * -1.0

    def __sub__(self, other: Any) -> "Node":
        return self + -constant(other)

    def __rsub__(self, other: Any) -> "Node":
        return -self + other

    def __truediv__(self, other: Any) -> "Node":
        return elementwise("divide", self, other)

    def __rtruediv__(self, other: Any) -> "Node":
        return elementwise("divide", other, self)

    def __rmatmul__(self, matrix: Array) -> "Node":
        return matvec(np.atleast_2d(matrix), self)

    def __getitem__(self, index: Any) -> "Node":
        if not isinstance(index, Node):
            index = np.atleast_1d(np.arange(self.size)[index])
            if len(index) == self.size and (index == np.arange(self.size)).all():
                return self
        return gather(self, constant(index))


def variable(size: int) -> Node:
    return Node("variable", size)


def constant(value: Any) -> Node:
    """Return a number or an array as a node, and a node as it is."""
    if isinstance(value, Node):
        return value
    data = np.array(value, dtype=float).ravel()
    return Node("constant", len(data), data=data, support=None if data.all() else data != 0)


def _support(node: Node, size: int | None = None) -> Array:
    return np.broadcast_to(True if node.support is None else node.support, size or node.size)


def _made(operation: str, size: int, arguments: Sequence[Node], support: Array | None, data: Any = None) -> Node:
    if support is not None and not support.any():
        return constant(np.zeros(size))
    return Node(operation, size, tuple(arguments), data, None if support is None or support.all() else support)


def elementwise(operation: str, *operands: Any) -> Node:
    nodes = [constant(operand) for operand in operands]
    size = max(node.size for node in nodes)
    if all(node.is_constant for node in nodes):
        return constant(ELEMENTWISE[operation](*(node.data for node in nodes)))
    assert all(node.size in (1, size) for node in nodes)
    for node, other in (nodes, nodes[::-1]) if operation in _NEUTRAL else ():
        if other.is_all(_NEUTRAL[operation]) and node.size == size:
            return node
    support = None
    if operation == "add" and all(node.support is not None for node in nodes):
        support = _support(nodes[0], size) | _support(nodes[1], size)
    elif operation == "multiply" and any(node.support is not None for node in nodes):
        support = _support(nodes[0], size) & _support(nodes[1], size)
    elif operation == "divide" and nodes[0].support is not None:
        support = _support(nodes[0], size)
    if any(node.size == size and not node.is_constant for node in nodes):  # A uniform constant can then be one number.
        nodes = [
            constant(node.data[0]) if node.size > 1 and node.is_constant and node.is_all(node.data[0]) else node
            for node in nodes
        ]
    return _made(operation, size, nodes, support)


def matvec(matrix: Array, vector: Node) -> Node:
    rows, count = matrix.shape
    if vector.is_constant or not matrix.size:
        return constant(matrix @ vector.data if matrix.size else np.zeros(rows))
    if count == 1 or count <= _SHORT < rows:
        return reduce(Node.__add__, (vector[k] * matrix[:, k] for k in range(count)))
    return _made(
        "matvec", rows, [vector], (matrix[:, _support(vector)] != 0).any(axis=1), np.array(matrix, float, order="C")
    )


def gather(source: Node, index: Node) -> Node:
    if not index.is_constant:
        return _made("gather", index.size, [source, index], None)
    rows = index.data.astype(int)
    if source.is_constant or not len(rows):
        return constant(source.data[rows] if len(rows) else [])
    return _made("gather", index.size, [source, index], _support(source)[rows])


def scatter(values: Node, index: Node, size: int) -> Node:
    """Return a vector of this size, to which each of the values has been added at its index."""
    if not index.is_constant:
        return _made("scatter", size, [values, index], None)
    rows = index.data.astype(int)
    if values.is_constant:
        return constant(np.bincount(rows, values.data, size))
    return _made("scatter", size, [values, index], np.bincount(rows, _support(values), size) > 0)


def concatenate(parts: Iterable[Any]) -> Node:
    nodes = [node for node in map(constant, parts) if node.size]
    if all(node.is_constant for node in nodes):
        return constant(np.concatenate([[], *(node.data for node in nodes)]))
    if len(nodes) == 1:
        return nodes[0]
    return _made("concatenate", sum(map(len, nodes)), nodes, np.concatenate([_support(node) for node in nodes]))


def in_order(result: Node) -> list[Node]:
    """Return the nodes that the result needs, each after its arguments. One part is finished before the next begins."""
    order: dict[Node, None] = {}
    pending = [(result, False)]
    while pending:
        node, has_arguments = pending.pop()
        if has_arguments:
            order[node] = None
        elif node not in order:
            pending += [(node, True), *((argument, False) for argument in reversed(node.arguments))]
    return list(order)
