"""Finding runs by their points."""

import hashlib

import numpy as np

from ..common import Array

_SAME = 1e-12  # another processor may round a design's nodes differently
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


def digest(array: Array) -> str:
    """Return a short name for these numbers that does not depend on their last digits."""
    return hashlib.sha256(np.asarray(array, "<f4").tobytes()).hexdigest()[:16]


def _nearest(keys: Array, known: Array) -> tuple[Array, Array]:
    """Return the rows of `known` on either side of each key."""
    order = np.argsort(known, kind="stable")
    place = np.searchsorted(known[order], keys)
    return order[np.minimum(place, len(order) - 1)], order[np.maximum(place - 1, 0)]


def _hashes(points: Array) -> Array:
    hashes = np.zeros(len(points), np.uint64)
    for column in points.T:
        hashes = (hashes ^ (column + 0.0).view(np.uint64)) * _MIXER  # adding 0 turns -0 into 0
        hashes ^= hashes >> 32
    return hashes


def distinct_rows(points: Array) -> Array:
    """Return each row's rank among the distinct ones: np.unique's inverse, in a fraction of its time."""
    order, ranks = np.lexsort(points.T[::-1]), np.zeros(len(points), np.int64)
    ranks[order[1:]] = np.cumsum((points[order[1:]] != points[order[:-1]]).any(axis=1))
    return ranks


def without_repeats(points: Array) -> Array:
    """Return the distinct points, in the order in which they first appear."""
    return points[np.sort(np.unique(distinct_rows(points), return_index=True)[1])]


def find_points(points: Array, known: Array) -> Array:
    """Return each point's row in `known`, or -1.

    Points are the same if each coordinate agrees to 1e-12 of both its size and its column's range.
    """
    rows = np.full(len(points), -1)
    if not len(points) or not len(known):
        return rows
    if np.array_equal(points, known[: len(points)]):
        return np.arange(len(points))
    if len(points) > len(known) and np.array_equal(points[: len(known)], known):
        return np.concatenate([np.arange(len(known)), find_points(points[len(known) :], known)])
    exact = _nearest(_hashes(points), _hashes(known))[0]
    rows = np.where((known[exact] == points).all(axis=1), exact, rows)
    if rows.min() >= 0:
        return rows
    ranges = np.maximum(points.max(axis=0), known.max(axis=0)) - np.minimum(points.min(axis=0), known.min(axis=0))
    direction = np.sqrt(np.arange(2.0, len(ranges) + 2)) / np.where(ranges > 0, ranges, np.inf)
    for near in _nearest(points @ direction, known @ direction):
        close = (abs(known[near] - points) <= _SAME * np.minimum(abs(points), ranges)).all(axis=1)
        rows = np.where((rows < 0) & close, near, rows)
    return rows


def new_points(points: Array, known: Array) -> Array:
    """Return the distinct points that are not among the `known` ones, in the order in which they first appear."""
    return without_repeats(points[find_points(points, known) < 0])
