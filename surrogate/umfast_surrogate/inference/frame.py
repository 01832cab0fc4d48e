"""Coordinates in which a cloud of points is white."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common import Array


@dataclass(frozen=True)
class Frame:
    """t = centre + u @ axes. The rows of `axes` are the cloud's principal axes, each one standard deviation long."""

    centre: Array
    axes: Array

    @classmethod
    def of(cls, t: Array) -> "Frame":
        centre = t.mean(axis=0)
        _, singular, directions = np.linalg.svd(t - centre, full_matrices=False)
        lengths = np.maximum(singular / np.sqrt(len(t)), 1e-12)
        return cls(centre, lengths[:, None] * directions)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.axes)

    @property
    def widths(self) -> Array:
        """The standard deviation along each of t's own axes."""
        return np.linalg.norm(self.axes, axis=0)

    def white(self, t: Array) -> Array:
        return (t - self.centre) @ self._inverse

    def plain(self, u: Array) -> Array:
        return self.centre + u @ self.axes
