"""Functions of nodes, for writing a formula as one would in NumPy."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ..common import Array
from .nodes import Node, concatenate, constant, elementwise

absolute, exp, floor, log, sin, sqrt, tanh = (
    partial(elementwise, name) for name in ("absolute", "exp", "floor", "log", "sin", "sqrt", "tanh")
)
step = partial(elementwise, "step")  # It is 1 above 0, and else 0.
maximum, minimum = partial(elementwise, "maximum"), partial(elementwise, "minimum")  # A tie has the first one's slope.

_DEGREE, _FIRST_PIECES, _MOST_HALVINGS = 12, 8, 6  # These shape a piecewise polynomial,
_TOLERANCE = 1e-12  # which follows its function to this share of its size, or of 1.


def clip(x: Node, low: Any, high: Any) -> Node:
    return minimum(maximum(x, low), high)


def total(terms: Any) -> Node:
    """Return the sum of several nodes."""
    return reduce(Node.__add__, terms, constant(0.0))


def columns(x: Node) -> list[Node]:
    return [x[j] for j in range(len(x))]


def log1p(x: Node) -> Node:
    """Return log(1 + x). No target has that function, so the digits that the sum loses are added back."""
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


def expm1(x: Node) -> Node:
    """Return exp(x) - 1, in the same way."""
    rounded = exp(x)
    return rounded - 1 + rounded * (x - log(rounded))


def polynomial(coefficients: Any, x: Node) -> Node:
    """Evaluate by Horner's rule. The highest power's coefficient comes first."""
    return reduce(lambda value, coefficient: value * x + coefficient, coefficients[1:], constant(coefficients[0]))


def replaced(x: Node, places: Any, values: Node) -> Node:
    """Return x with the values at these places."""
    index = np.arange(len(x))
    index[places] = len(x) + np.arange(len(values))
    return values if np.array_equal(index, len(x) + np.arange(len(x))) else concatenate([x, values])[index]


def product_rule(factors: Sequence[Node], slopes: dict[int, Node]) -> list[Node]:
    """Return the factors' product, and then the same with each factor that has a slope replaced by that."""
    before = list(accumulate(factors, Node.__mul__, initial=constant(1.0)))
    after = list(accumulate(factors[::-1], Node.__mul__, initial=constant(1.0)))[::-1]
    return [before[-1], *(before[j] * slope * after[j + 1] for j, slope in slopes.items())]


def _pieces(
    function: Callable[[Array], Array], place: Callable[[Array], Array], low: float, high: float, halvings: int
) -> list[Array]:
    """Return a row for each piece: its lower end, its centre, its half width and its coefficients."""
    start, end = place(np.array([low, high]))
    centre, half = (start + end) / 2, (end - start) / 2
    if not half > 0:
        return []
    u = chebyshev.chebpts1(_DEGREE + 1)
    series = chebyshev.chebfit(u, np.nan_to_num(function(centre + half * u)), _DEGREE)
    if halvings and not abs(series[-2:]).sum() <= _TOLERANCE * max(abs(series[0]), 1.0):
        middle = (low + high) / 2
        return [
            *_pieces(function, place, low, middle, halvings - 1),
            *_pieces(function, place, middle, high, halvings - 1),
        ]
    powers = np.zeros(_DEGREE + 1)
    powers[: len(chebyshev.cheb2poly(series))] = chebyshev.cheb2poly(series)
    return [np.array([start, centre, half, *powers[::-1]])] if np.isfinite(powers).all() else []


def tabulated(
    function: Callable[[Array], Array], x: Node, reach: float, place: Callable[[Array], Array] = np.asarray
) -> Node:
    """Return a piecewise polynomial of a smooth function, at each entry of x.

    The pieces are halved in a coordinate from -reach to reach, which `place` maps to x. Beyond those, it is constant.
    """
    edges = np.linspace(-reach, reach, _FIRST_PIECES + 1)
    with np.errstate(all="ignore"):
        rows = [row for ends in zip(edges, edges[1:]) for row in _pieces(function, place, *ends, _MOST_HALVINGS)]
    starts, centres, halves, *coefficients = map(constant, np.transpose(rows))
    piece = interval_of(starts, x)
    return polynomial([own[piece] for own in coefficients], clip((x - centres[piece]) / halves[piece], -1, 1))


def interval_of(starts: Node, x: Node) -> Node:
    """Return the index of the last of the rising `starts` that lies below each x, or else 0, by bisection."""
    index = constant(np.zeros(len(x)))
    for power in reversed(range((len(starts) - 1).bit_length())):
        trial = minimum(index + 2**power, len(starts) - 1)
        index = index + (trial - index) * step(x - starts[trial])
    return index
