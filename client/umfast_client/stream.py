"""The results so far for one sequence of points."""

from dataclasses import replace

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.protocol.calls import Batch, Request

from .journal import Run


class Stream:
    """Rows are positions in the sequence, and NaN marks what is not known. `failures` has the reasons."""

    def __init__(self, name: str, shape: tuple[int, int], request: Request) -> None:
        self.name, self.request, self._shape = name, request, shape
        self.points = np.empty((0, shape[1]))
        self.results = Batch.empty(0, shape, request)
        self.failures: dict[int, str] = {}

    def extend(self, points: Array) -> None:
        """`points` starts with the points that are here already."""
        new = Batch.empty(max(0, len(points) - len(self.points)), self._shape, self.request)
        self.points = np.vstack([self.points, points[len(self.points) :]])
        old = self.results
        self.results = Batch(np.vstack([old.values, new.values]), np.vstack([old.jacobians, new.jacobians]))

    def restore(self, run: Run) -> None:
        """Take what fits of a stored run, if it was made at this position's point."""
        k, point, value, jacobian = run
        here = self.points[k]
        if point.shape == here.shape and (abs(point - here) <= 1e-9 * abs(here)).all():
            for array, stored in ((self.results.values, value), (self.results.jacobians, jacobian)):
                if stored.size == array[k].size and np.isfinite(stored).all():
                    array[k] = stored.reshape(array[k].shape)

    def has_value(self, rows: Array) -> Array:
        return np.asarray(np.isfinite(self.results.values[rows]).all(axis=1))

    def done(self, rows: Array) -> Array:
        return self.has_value(rows) & np.isfinite(self.results.jacobians[rows]).all(axis=(1, 2))

    def needs(self, rows: Array) -> list[tuple[Array, Request]]:
        """What to ask for these unfinished rows, so that no value is computed twice."""
        valued = self.has_value(rows)
        parts = [(rows[~valued], self.request), (rows[valued], replace(self.request, values=False))]
        return [(part, request) for part, request in parts if len(part)]

    def record(self, rows: Array, batch: Batch) -> list[Run]:
        """Take a batch's results, and give the runs that are worth storing."""
        if batch.values.size:
            self.results.values[rows] = batch.values
        self.results.jacobians[rows] = batch.jacobians
        worth = self.has_value(rows) if self.request.values else self.done(rows)
        results = self.results
        return [(k, self.points[k], results.values[k], results.jacobians[k]) for k in rows[worth].tolist()]
