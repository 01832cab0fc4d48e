"""Finding runs by their points."""

import numpy as np

from ..common import Array

_SAME = 1e-12  # another processor may round a design's nodes differently


def _nearest(keys: Array, known: Array) -> tuple[Array, Array]:
    """The rows of `known` on either side of each key."""
    order = np.argsort(known, kind="stable")
    place = np.searchsorted(known[order], keys)
    return order[np.minimum(place, len(order) - 1)], order[np.maximum(place - 1, 0)]


def _as_bytes(points: Array) -> Array:
    return np.ascontiguousarray(points + 0.0).view(f"V{8 * points.shape[1]}").ravel()  # adding 0 turns -0 into 0


def find_points(points: Array, known: Array) -> Array:
    """For each point its row in `known`, or -1.

    Points are the same if each coordinate agrees to 1e-12 of both its size and its column's range.
    """
    rows = np.full(len(points), -1)
    if not len(points) or not len(known):
        return rows
    if np.array_equal(points, known[: len(points)]):
        return np.arange(len(points))
    exact = _nearest(_as_bytes(points), _as_bytes(known))[0]
    rows = np.where((known[exact] == points).all(axis=1), exact, rows)
    ranges = np.maximum(points.max(axis=0), known.max(axis=0)) - np.minimum(points.min(axis=0), known.min(axis=0))
    direction = np.sqrt(np.arange(2.0, len(ranges) + 2)) / np.where(ranges > 0, ranges, np.inf)
    for near in _nearest(points @ direction, known @ direction):
        close = (abs(known[near] - points) <= _SAME * np.minimum(abs(points), ranges)).all(axis=1)
        rows = np.where((rows < 0) & close, near, rows)
    return rows
