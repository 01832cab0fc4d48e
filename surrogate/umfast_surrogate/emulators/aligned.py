"""An emulator of curves whose front or peak moves: it predicts a path, and reads the outputs off it."""

from typing import NamedTuple

import numpy as np

from .. import graph
from ..common import Array, by_chunks
from ..graph import Node
from ..inputs.joint import Inputs
from ..stored import Tree, shaped
from .base import Emulator, Reader, Summary, Work, Wrapper

_REACH = 2.0  # A coefficient's doubt is followed this many standard deviations, since a tangent misses a moving front.
_CHUNK = 2**17  # So many numbers of each temporary array are formed at once, and stay in the cache.
_SHORTEST = 1e-12  # A path's segment counts as at least this long.


class Paths(NamedTuple):
    """Paths (position, height) at equal steps, which are `centre` + coefficients @ `basis`. Each is (..., 2, steps).

    The `outputs` stand evenly at the positions from 0 to 1.
    """

    centre: Array
    basis: Array
    outputs: int

    def _paths(self, coefficients: Array) -> Array:
        return self.centre + np.tensordot(coefficients, self.basis, 1)

    def _segments(self, paths: Array) -> tuple[Array, Array, Array, Array]:
        """Return for each output the segment on which its path first passes it, the share of that, and its slope.

        The fourth array has the outputs themselves.
        """
        positions, heights = np.moveaxis(paths, 1, 0)
        (count, steps), axis = positions.shape, np.linspace(0, 1, self.outputs)
        rows = np.arange(count)[:, None]
        reached = np.maximum.accumulate(np.clip(positions.real, -1, 2), axis=1) + 4 * rows  # The rows follow in order.
        first = np.clip(np.searchsorted(reached.ravel(), axis + 4 * rows) - steps * rows - 1, 0, steps - 2)
        run = positions[rows, first + 1] - positions[rows, first]
        run = np.where(run.real > _SHORTEST, run, np.inf)
        share, rise = (axis - positions[rows, first]) / run, heights[rows, first + 1] - heights[rows, first]
        return first, share, rise / run, heights[rows, first] + share * rise

    def curves(self, coefficients: Array) -> Array:
        return self._segments(self._paths(coefficients))[3]

    def lowered(self, coefficients: Node) -> Node:
        """Return `curves` for one point, as a graph."""
        positions, heights = (self.centre[k] + self.basis[:, k].T @ coefficients for k in range(2))
        steps, axis = np.arange(len(positions)), np.linspace(0, 1, self.outputs)
        reached = positions
        for power in range(len(steps).bit_length()):  # This is a running maximum.
            reached = graph.maximum(reached, reached[np.maximum(steps - 2**power, 0)])
        first = graph.interval_of(reached[:-1], graph.constant(axis))
        run = positions[first + 1] - positions[first]
        share = graph.step(run - _SHORTEST) * (axis - positions[first]) / graph.maximum(run, _SHORTEST)
        return heights[first] + share * (heights[first + 1] - heights[first])

    def tangents(self, coefficients: Array) -> Array:
        """Return the curves' derivatives by the coefficients, (points, outputs, coefficients)."""
        first, share, slope, _ = self._segments(self._paths(coefficients))
        by_step, share = self.basis.T, share[:, :, None, None]
        along = (1 - share) * by_step[first] + share * by_step[first + 1]
        return along[:, :, 1] - slope[:, :, None] * along[:, :, 0]

    def secants(self, coefficients: Array, variance: Array) -> Array:
        """Return `tangents`, but as the root mean square of the secants to either side within each one's doubt."""
        paths, steps = self._paths(coefficients), _REACH * np.sqrt(variance) + 1e-9 * abs(coefficients) + 1e-300
        curves, secants = self._segments(paths)[3], np.empty((len(paths), self.outputs, len(self.basis)))
        for k, component in enumerate(self.basis):
            change = steps[:, k, None, None] * component
            ahead, behind = (self._segments(moved)[3] - curves for moved in (paths + change, paths - change))
            secants[:, :, k] = np.copysign(np.hypot(ahead, behind), ahead - behind) / (np.sqrt(2) * steps[:, [k]])
        return secants

    def variance(self, coefficients: Array, variance: Array) -> Array:
        return np.einsum("pok,pk->po", self.secants(coefficients, variance) ** 2, variance)


class Aligned(Wrapper):
    """`inner` predicts the coefficients of the `paths`. `truncation` is each output's variance outside those."""

    kind = "aligned"

    def __init__(self, inner: Emulator, paths: Paths, truncation: Array) -> None:
        super().__init__(inner)
        self.paths, self.truncation = paths, truncation

    @property
    def _chunk_size(self) -> int:
        return max(1, _CHUNK // max(self.paths.centre.size, 2 * self.paths.outputs * len(self.paths.basis)))

    def mean(self, t: Array) -> Array:
        return by_chunks(self.paths.curves, self._chunk_size, self.inner.mean(t))

    def lowered(self, t: Node) -> Node:
        return self.paths.lowered(self.inner.lowered(t))

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        variance = by_chunks(
            self.paths.variance, self._chunk_size, self.inner.mean(t), self.inner.variance(t, noise_only)
        )
        return variance if noise_only else variance + self.truncation

    def covariance(self, t: Array, mix: Array) -> Array:
        def of_coefficients(own: Array, mean: Array, variance: Array) -> Array:
            return np.einsum("po,pok->pk", own, self.paths.secants(mean, variance))

        inner_mix = by_chunks(of_coefficients, self._chunk_size, mix, self.inner.mean(t), self.inner.variance(t))
        return self.inner.covariance(t, inner_mix) + np.diag(mix**2 @ self.truncation)

    def slopes(self, t: Array) -> Array:
        slopes, coefficients = self.inner.slopes(t), self.inner.mean(t.real)
        if np.iscomplexobj(t):
            coefficients = coefficients + 1j * np.einsum("pkj,pj->pk", slopes.real, t.imag)
        return by_chunks(lambda mean, inner: self.paths.tangents(mean) @ inner, self._chunk_size, coefficients, slopes)

    def keeps_sign(self, outputs: int) -> Array:
        return np.zeros(outputs, bool)

    @property
    def work(self) -> Work:
        size = self.paths.centre.size
        return Work(self.inner.work.mean + size, self.inner.work.variance + 20 * size * len(self.paths.basis))

    def describe(self, inputs: Inputs) -> list[Summary]:
        kind = f"fit of {len(self.paths.basis)} principal components of the aligned curves"
        return [Summary(list(range(self.paths.outputs)), 1.0, kind)]

    def fields(self) -> Tree:
        paths = {"centre": self.paths.centre, "basis": self.paths.basis}
        return {**paths, "truncation": self.truncation, "inner": self.inner.tree()}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Aligned":
        centre = shaped(tree["centre"], 2, None)
        if centre.shape[1] < 2:
            raise ValueError("a path has no segment")
        paths = Paths(centre, shaped(tree["basis"], None, *centre.shape), outputs)
        return cls(read(tree["inner"], inputs, len(paths.basis)), paths, shaped(tree["truncation"], outputs))
