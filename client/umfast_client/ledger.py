"""What is known of a model under one config, by point."""

import hashlib
from typing import NamedTuple

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.runs.matching import find_points

WHOLE = ""  # names the Jacobian of the outputs themselves


def digest(array: Array) -> str:
    """A short name for numbers that does not depend on their last digits."""
    return hashlib.sha256(np.asarray(array, "<f4").tobytes()).hexdigest()[:16]


def jacobian_name(sens: Array | None) -> str:
    return WHOLE if sens is None else digest(sens)


class Entry(NamedTuple):
    """A run as it is stored. `value` and `jacobian` are flat, and empty where they are not known."""

    point: Array
    name: str
    value: Array
    jacobian: Array


class Page:
    """One kind of result, flat, with a row for each point. NaN marks what is not known."""

    def __init__(self, inputs: int, width: int) -> None:
        self.points, self.results = np.empty((0, inputs)), np.empty((0, width))
        self.failures: dict[int, str] = {}
        self.asked = np.zeros(0, bool)  # by this job

    def rows(self, points: Array) -> Array:
        """New points get new rows."""
        rows = find_points(points, self.points)
        new = points[rows < 0]
        rows[rows < 0] = len(self.points) + np.arange(len(new))
        self.points = np.vstack([self.points, new])
        self.results = np.vstack([self.results, np.full((len(new), self.results.shape[1]), np.nan)])
        self.asked = np.append(self.asked, np.zeros(len(new), bool))
        return rows

    def known(self, rows: Array) -> Array:
        return np.asarray(np.isfinite(self.results[rows]).all(axis=1))

    def learn(self, points: Array, results: Array) -> None:
        """Take the finite results. Of several at one point, the last counts."""
        usable = np.flatnonzero(np.isfinite(results).all(axis=1))[::-1]
        usable = np.sort(usable[np.unique(points[usable], axis=0, return_index=True)[1]])
        rows = self.rows(points[usable])
        self.results[rows] = results[usable]


class Ledger:
    def __init__(self, shape: tuple[int, int]) -> None:
        """`shape` is the model's (outputs, inputs)."""
        self._outputs, self._inputs = shape
        self.values = Page(self._inputs, self._outputs)
        self._jacobians: dict[str, Page] = {}

    def jacobians(self, name: str, width: int) -> Page:
        return self._jacobians.setdefault(name, Page(self._inputs, width))

    def restore(self, entries: list[Entry]) -> None:
        """Take what has the right sizes."""
        entries = [entry for entry in entries if entry.point.size == self._inputs]
        if valued := [entry for entry in entries if entry.value.size == self._outputs]:
            self.values.learn(np.array([e.point for e in valued]), np.array([e.value for e in valued]))
        for name, width in {(entry.name, entry.jacobian.size) for entry in entries if entry.jacobian.size}:
            alike = [entry for entry in entries if (entry.name, entry.jacobian.size) == (name, width)]
            if width == self._outputs * self._inputs or (name != WHOLE and not width % self._inputs):
                self.jacobians(name, width).learn(
                    np.array([e.point for e in alike]), np.array([e.jacobian for e in alike])
                )

    def failures(self) -> list[dict]:
        """Each failed input and its reason, in the order of asking."""
        pages = (self.values, *self._jacobians.values())
        return [
            {"input": page.points[k].tolist(), "reason": why}
            for page in pages
            for k, why in sorted(page.failures.items())
        ]
