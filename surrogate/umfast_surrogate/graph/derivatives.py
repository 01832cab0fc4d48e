"""Derivatives of a graph, by reverse-mode differentiation. They are graphs too."""

from collections.abc import Iterator

import numpy as np

from .functions import sin, step
from .nodes import Node, concatenate, constant, in_order, matvec, scatter

MOST_UNROLLED = 16  # With more outputs, a graph with a row for each would be too large.


def _by_elementwise(node: Node, seed: Node) -> tuple[Node, ...]:
    x, y = node.arguments[0], node.arguments[-1]
    match node.operation:
        case "add":
            return seed, seed
        case "multiply":
            return tuple(own if own.is_constant else seed * other for own, other in ((x, y), (y, x)))
        case "divide":
            return seed / y, -(seed / y * node)
        case "maximum" | "minimum":
            takes_second = step(y - x if node.operation == "maximum" else x - y)
            return seed * (1 - takes_second), seed * takes_second
        case "absolute":
            return (seed * (2 * step(x) - 1),)
        case "exp":
            return (seed * node,)
        case "log":
            return (seed / x,)
        case "sqrt":
            return (0.5 * seed / node,)
        case "tanh":
            return (seed * (1 - node * node),)
        case "sin":
            return (seed * sin(x + np.pi / 2),)
    return ()  # Steps and floors are flat.


def _pulled_back(node: Node, seed: Node) -> Iterator[tuple[Node, Node]]:
    """Yield each argument with its share of the derivative, given that by the node."""
    first = node.arguments[0]
    if node.operation == "matvec":
        yield first, matvec(node.data.T, seed)
    elif node.operation == "gather":
        yield first, scatter(seed, node.arguments[1], first.size)
    elif node.operation == "concatenate":
        ends = np.cumsum([0, *map(len, node.arguments)])
        yield from ((part, seed[start:end]) for part, start, end in zip(node.arguments, ends, ends[1:]))
    else:
        for argument, share in zip(node.arguments, _by_elementwise(node, seed)):
            if not argument.is_constant:
                yield argument, share if argument.size == node.size else np.ones(node.size) @ share


def gradient(y: Node, x: Node, weights: Node, order: list[Node] | None = None) -> Node:
    """Return the derivatives of weights . y by x. `order` is that of y's nodes, if it is at hand."""
    seeds = {y: weights}
    for node in reversed(order or in_order(y)):
        if node.arguments and node in seeds and not (seed := seeds.pop(node)).is_all(0):
            for argument, share in _pulled_back(node, seed):
                seeds[argument] = seeds[argument] + share if argument in seeds else share
    return seeds.get(x, constant(np.zeros(x.size)))


def jacobian(y: Node, x: Node) -> Node:
    """Return the derivatives, row by row. Each row has only the parts on which its output depends."""
    order = in_order(y)
    return concatenate(gradient(y, x, constant(row), order) for row in np.eye(y.size))
