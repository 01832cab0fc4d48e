"""Arrays from a file, checked. Compiled loops do not check bounds, so every array passes through here."""

from typing import Any

import numpy as np

from .common import Array
from .runs import Runs

Tree = dict[str, Any]


def shaped(array: Array, *shape: int | None, finite: bool = True, dtype: type = np.float64) -> Array:
    """Return the array if it has this shape, in which None stands for any length."""
    fits = array.ndim == len(shape) and all(want in (None, have) for want, have in zip(shape, array.shape))
    if not fits or array.dtype != dtype or (finite and not np.isfinite(array).all()):
        raise ValueError(f"an array of shape {array.shape} is not the finite one of shape {shape} that is needed")
    return array


def indices(array: Array, size: int) -> Array:
    if array.ndim != 1 or array.dtype.kind != "i" or not ((array >= 0) & (array < size)).all():
        raise ValueError("an index is out of range")
    return array


def read_runs(tree: Tree, inputs: int, outputs: int) -> Runs:
    orders, points = shaped(tree["orders"], None, inputs, dtype=np.int64), shaped(tree["points"], None, inputs)
    noise = None if tree.get("noise") is None else shaped(tree["noise"], len(points), outputs, finite=False)
    return Runs(points, shaped(tree["data"], len(points), len(orders), outputs, finite=False), orders, noise)
