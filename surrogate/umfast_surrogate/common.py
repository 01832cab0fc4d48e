"""The array type, the two exceptions and the small helpers that every package shares."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class UmfastError(ValueError):
    """A mistake that the user can put right. It is a ValueError, whose message names the cause and the fix."""


class UmfastWarning(UserWarning):
    """A result that is usable but deserves a second look."""


def chunks(stop: int, size: int, start: int = 0) -> list[slice]:
    """Return slices of at most `size` items that cover the range from `start` to `stop`."""
    return [slice(low, min(low + size, stop)) for low in range(start, stop, size)]


def by_chunks(function: Callable[..., Array], size: int, *arrays: Array) -> Array:
    """Apply the function to at most `size` rows of the arrays at a time, and join its results."""
    if len(arrays[0]) <= size:
        return function(*arrays)
    return np.concatenate([function(*(array[rows] for array in arrays)) for rows in chunks(len(arrays[0]), size)])


def log_sum_exp(terms: Array, axis: int) -> Array:
    """Return log(sum(exp(terms))) along an axis. SciPy's takes several times as long, which the samplers feel."""
    largest = np.nan_to_num(terms.max(axis=axis, keepdims=True))
    with np.errstate(divide="ignore"):
        return np.log(np.exp(terms - largest).sum(axis=axis)) + largest.squeeze(axis)


def shown(point: Array) -> str:
    """Format a point for a message, cut short where it has many inputs."""
    return np.array2string(point, separator=", ", threshold=12, max_line_width=500)


def listed(names: Iterable[Any], most: int = 12) -> str:
    """Join names for a message, cut short where there are many."""
    shown = [str(name) for name in names]
    return ", ".join(shown[:most]) + (f", ... ({len(shown)} in all)" if len(shown) > most else "")
