"""The weighted least-squares equations of a series: the lattice's through its spectra, and other runs' one by one.

Derivatives are taken along the angles, which gives every observation of one kind about the same error.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..common import Array, chunks
from ..designs.lattice import Lattice
from ..gp.linalg.threads import side_by_side
from ..runs import Runs
from .terms import POINTS_AT_ONCE, Terms, chebyshev_tables
from .waves import Waves, to_nodes, to_spectra

# Fewer terms take less time than waking a thread. With more, the memory that each thread keeps matters more than time.
_ON_TWO_CORES = range(3000, 150_000)


def on_two_cores(jobs: Sequence[Callable[[], Array]], terms: Terms) -> list[Array]:
    """Return the results of two jobs on these terms, which run side by side where that pays."""
    return side_by_side(jobs) if len(terms) in _ON_TWO_CORES else [job() for job in jobs]


class DataVector(NamedTuple):
    """Numbers for every observation: the lattice's as spectra (bins, kinds), and the others' as (kinds, points)."""

    spectra: Array
    others: Array

    def add(self, other: "DataVector", factor: float) -> None:
        """Add a multiple of another vector in place, which overwrites that one too."""
        for own, theirs in zip(self, other):
            own += np.multiply(theirs, factor, out=theirs)

    def weighted(self, weights: Array) -> "DataVector":
        return DataVector(self.spectra * weights, self.others * weights[:, None])

    def squares(self) -> Array:
        """Return the sum of squares of each kind of observation."""
        parts = self.spectra.view(float)
        return np.einsum("bk,bk->k", parts, parts).reshape(-1, 2).sum(axis=1) + (self.others**2).sum(axis=1)


@dataclass(frozen=True)
class SeriesData:
    """One output's values and derivatives along the angles, with NaN where there is none.

    `at_nodes` is (nodes, kinds) in the lattice's own order. `at_points` is (kinds, points), for the `points` off it.
    """

    lattice: Lattice
    at_nodes: Array
    points: Array
    at_points: Array

    @classmethod
    def of(cls, lattice: Lattice, pieces: Iterable[tuple[Runs, Array]]) -> "SeriesData":
        """Gather runs in the lattice's coordinates. With each piece comes each run's place in the sequence, or -1."""
        places, at_nodes, points, at_points = np.argsort(lattice.order[:, 0]), np.empty((0, 0)), [], []
        for runs, node in pieces:
            data, on_lattice = runs.data[:, :, 0].copy(), node >= 0
            if not at_nodes.size:
                at_nodes = np.full((lattice.size, data.shape[1]), np.nan)
            if data.shape[1] > 1:
                turns = places[node[on_lattice], None] * lattice.vector % lattice.size / lattice.size + lattice.shifts
                data[on_lattice, 1:] *= np.sin(2 * np.pi * turns)
                data[~on_lattice, 1:] *= _sines(runs.points[~on_lattice]).T
            at_nodes[places[node[on_lattice]]] = data[on_lattice]
            points.append(runs.points[~on_lattice])
            at_points.append(data[~on_lattice].T)
        return cls(lattice, at_nodes, np.vstack(points), np.hstack(at_points))

    @cached_property
    def holes(self) -> Array | None:
        holes = np.isnan(self.at_nodes)
        return holes if holes.any() else None

    @cached_property
    def counts(self) -> Array:
        """The number of observations of each kind."""
        return np.isfinite(self.at_nodes).sum(axis=0) + np.isfinite(self.at_points).sum(axis=1)

    @cached_property
    def data(self) -> DataVector:
        return DataVector(to_spectra(np.nan_to_num(self.at_nodes)), np.nan_to_num(self.at_points))

    def mean_squares(self, degrees: Array) -> Array:
        """Return each term's mean square in each kind of observation, (terms, kinds), under the Chebyshev measure."""
        squares = np.ones((len(degrees), len(self.at_points)))
        squares[:, 1:] = degrees[:, : len(self.at_points) - 1]
        return np.square(squares, out=squares)


def _sines(points: Array) -> Array:
    """Return the sine of the angle whose cosine is each coordinate, (inputs, points)."""
    return np.sqrt(np.maximum(1 - points.T**2, 0.0))


class Equations:
    """The linear map from the coefficients of these terms to the observations that were made."""

    def __init__(self, observations: SeriesData, terms: Terms) -> None:
        self.observations, self.terms, points = observations, terms, observations.points
        self._gradients = len(observations.at_points) > 1
        self._waves = Waves(terms, observations.lattice, self._gradients)
        self._scales = np.isfinite(observations.at_points).astype(float)
        self._scales[1:] *= _sines(points)[: len(self._scales) - 1]
        self._pieces = chunks(len(points), POINTS_AT_ONCE)
        self._tables = [chebyshev_tables(points[piece], terms.top, self._gradients) for piece in self._pieces]

    @cached_property
    def mean_squares(self) -> Array:
        return self.observations.mean_squares(self.terms.degrees)

    def predict(self, coefficients: Array) -> DataVector:
        """Return what the series gives for each observation, and 0 for those that were not made."""
        jobs = [partial(self._on_lattice, coefficients), partial(self._off_lattice, coefficients)]
        return DataVector(*on_two_cores(jobs, self.terms))

    def _on_lattice(self, coefficients: Array) -> Array:
        spectra, holes = self._waves.spectra(coefficients), self.observations.holes
        return spectra if holes is None else to_spectra(np.where(holes, 0.0, to_nodes(spectra)))

    def _off_lattice(self, coefficients: Array) -> Array:
        others = np.empty(self._scales.shape)
        for piece, tables in zip(self._pieces, self._tables):
            if self._gradients:
                others[:, piece] = self.terms.values_and_gradients(coefficients, tables)
            else:
                others[0, piece] = self.terms.values(coefficients, tables[0])
        return others * self._scales

    def correlations(self, data: DataVector) -> Array:
        """Apply the transpose of `predict` to numbers that are 0 for the observations that were not made."""

        def off_lattice() -> Array:
            others, total = data.others * self._scales, np.zeros(len(self.terms))
            for piece, tables in zip(self._pieces, self._tables):
                total += self.terms.correlations(others[:, piece], tables)
            return total

        return np.add(*on_two_cores([partial(self._waves.correlations, data.spectra), off_lattice], self.terms))

    def solve(self, noise: Array, prior: Array, start: Array, tolerance: float, steps: int) -> tuple[Array, DataVector]:
        """Return the posterior mean of the coefficients and its residuals, by preconditioned conjugate gradients.

        `noise` is the variance of each kind of observation, and `prior` that of each coefficient. The iteration
        ends once a step lowers the objective by less than the share `tolerance`.
        """
        weights, coefficients = 1 / noise, start.copy()
        diagonal = self.mean_squares @ (weights * self.observations.counts) + 1 / prior
        residuals = self.predict(-coefficients)
        for own, observed in zip(residuals, self.observations.data):
            own += observed
        direction, previous = np.zeros(len(start)), 1.0
        for _ in range(steps):
            descent = self.correlations(residuals.weighted(weights)) - coefficients / prior
            slope = float(descent @ (descent / diagonal))
            if not slope > 0:
                break
            direction, previous = descent / diagonal + slope / previous * direction, slope
            change = self.predict(direction)
            length = float(descent @ direction / (change.squares() @ weights + direction @ (direction / prior)))
            coefficients += length * direction
            residuals.add(change, -length)
            del change
            objective = residuals.squares() @ weights + coefficients @ (coefficients / prior)
            if length * slope < tolerance * objective:
                break
        return coefficients, residuals
