"""Telling a bound that was rounded from a number that lies beyond it."""

import numpy as np

from ..common import Array

_FARTHEST = 2e-3  # of an input's range
_LAST_BITS = 4


def _is_rounded(value: float, bound: float) -> bool:
    """As a single-precision number, or to the digits that it shows; or within a few last bits of it."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    kind = np.float32 if float(single) == value or float(str(single)) == value else np.float64
    digits = len(np.format_float_scientific(value, trim="-").split("e")[0].lstrip("-").replace(".", ""))
    close = abs(value - bound) <= _LAST_BITS * abs(np.spacing(kind(value)))
    return bool(close or float(f"{bound:.{digits}g}") == value)


def onto_bounds(x: Array, outside: Array, low: Array, high: Array) -> Array:
    """With those of the entries `outside` moved in that are a bound, at the precision in which they came."""
    nearest = np.clip(x, low, high)
    with np.errstate(invalid="ignore"):
        reach = _FARTHEST * np.where(np.isfinite(high - low) & (high > low), high - low, abs(nearest))
        near = outside & (abs(x - nearest) <= reach) & np.isfinite(x)
    if not near.any():
        return x
    pairs, which = np.unique(np.column_stack([x[near], nearest[near]]), axis=0, return_inverse=True)
    near[near] = np.array([_is_rounded(*pair) for pair in pairs.tolist()])[which.ravel()]
    return np.where(near, nearest, x)
