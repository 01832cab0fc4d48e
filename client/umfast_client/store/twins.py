"""Different points with the very same result: the sign of runs that have read each other's files."""

import numpy as np

from umfast_surrogate.common import Array


class Twins:
    """It is told of results as they arrive, and keeps the first `pair` of points that share one.

    Whole numbers are passed over, since counts, zeros and marks of failure repeat by their nature.
    """

    def __init__(self) -> None:
        self._points: dict[bytes, Array] = {}
        self.pair: tuple[Array, Array] | None = None  # It has the two points as rows, and their result.

    def add(self, point: Array, value: Array) -> None:
        if self.pair is None and np.isfinite(value).all() and (value % 1).any():
            earlier = self._points.setdefault(value.tobytes(), point)
            if not np.array_equal(earlier, point):
                self.pair = np.array([earlier, point]), value.copy()
