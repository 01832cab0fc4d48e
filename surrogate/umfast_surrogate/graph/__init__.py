"""A surrogate's mean at one point, as a graph of operations on vectors.

Each emulator and transform lowers itself to such a graph. The exports print it, and Python runs it for single points.
"""

from .functions import (
    absolute,
    clip,
    columns,
    exp,
    expm1,
    floor,
    interval_of,
    log,
    log1p,
    maximum,
    minimum,
    polynomial,
    product_rule,
    replaced,
    sin,
    sqrt,
    step,
    tabulated,
    tanh,
    total,
)  # fmt: skip
from .nodes import Node, concatenate, constant, in_order, variable

__all__ = [
    "Node", "absolute", "clip", "columns", "concatenate", "constant", "exp", "expm1", "floor", "in_order",
    "interval_of", "log", "log1p", "maximum", "minimum", "polynomial", "product_rule", "replaced", "sin", "sqrt",
    "step", "tabulated", "tanh", "total", "variable",
]  # fmt: skip
