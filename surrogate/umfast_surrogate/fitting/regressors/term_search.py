"""A greedy search for the terms of a sparse polynomial. Candidates grow from the terms chosen so far."""

import numpy as np

from ...common import Array
from ...emulators.polynomial import Basis
from ...runs import Runs
from ...series.terms import Terms

TOP_DEGREE = 24
_MOST_TERMS, _MOST_CANDIDATES = 240, 3000
_MOST_FOR_PAIRS = 24  # With more inputs, there are too many pairs to try them all.
_CAUTION = 0.05  # This keeps out terms that are nearly combinations of the chosen ones.
_PATIENCE = 25  # The search ends after this many terms with no better score, plus half as many as are chosen.


class LeastSquaresSystem:
    """Least squares for the runs' values and, after them, each derivative at the runs that have all."""

    def __init__(self, basis: Basis, runs: Runs) -> None:
        self._gradient_rows = np.flatnonzero(runs.complete if runs.has_derivatives else [])
        self._tables = basis.tables(runs.points, TOP_DEGREE, derivatives=bool(len(self._gradient_rows)))
        self._gradient_tables = self._tables[:, :, self._gradient_rows]
        # What is left to fit changes over about this much of each input that has derivatives.
        self._lengths = basis.widths[1, : len(runs.orders) - 1] / 3
        derivatives = runs.data[self._gradient_rows, 1:].transpose(1, 0, 2) * self._lengths[:, None, None]
        self.targets = np.vstack([runs.values, derivatives.reshape(-1, runs.data.shape[2])])
        self.run_of = np.concatenate([np.arange(len(runs)), np.tile(self._gradient_rows, len(runs.orders) - 1)])
        self.inputs = runs.points.shape[1]
        levels = np.array([len(np.unique(column)) for column in runs.points.T])
        levels[: len(self._lengths)] *= 2 if len(self._gradient_rows) else 1
        self.top_degrees = np.minimum(levels - 1, TOP_DEGREE)  # any higher is free to do anything between the levels

    def columns(self, degrees: Array) -> Array:
        """Return the terms' values in each equation, (terms, equations)."""
        terms = Terms(degrees)
        if not len(self._gradient_rows):
            return terms.columns(self._tables[0])
        slopes = terms.column_gradients(self._gradient_tables)[:, : len(self._lengths)] * self._lengths[:, None]
        return np.hstack([terms.columns(self._tables[0]), slopes.reshape(len(degrees), -1)])


class _Candidates:
    """Each has a column, a squared length, the part of it `outside` the chosen terms' span, and `overlaps` with the
    residuals. The last two are updated, so that a step of the search reads the columns only once."""

    def __init__(self, equations: LeastSquaresSystem) -> None:
        self._equations, self._seen = equations, {bytes(equations.inputs)}
        identity = np.eye(equations.inputs, dtype=np.int8)
        self._moves = np.vstack([identity, 2 * identity, -identity])  # by two, so that even functions are found
        room = _MOST_CANDIDATES + len(self._moves)
        first, second = np.triu_indices(equations.inputs if equations.inputs <= _MOST_FOR_PAIRS else 0, 1)
        self._pairs = identity[first] + identity[second]  # a product may matter where neither input does alone
        self.degrees = np.empty((room, equations.inputs), np.int8)
        self.columns = np.empty((room, len(equations.targets)))
        self.lengths, self.outside = np.empty((2, room))
        self.overlaps = np.empty((room, equations.targets.shape[1]))
        self.count = 0

    def add_neighbours(self, term: Array, span: Array, residuals: Array) -> None:
        near = term + self._moves if term.any() else np.vstack([self._moves, self._pairs])
        near = near[((near >= 0) & (near <= self._equations.top_degrees)).all(axis=1)]
        new = [degrees for degrees in near if degrees.tobytes() not in self._seen]
        if not new or self.count > _MOST_CANDIDATES:
            return
        self._seen.update(degrees.tobytes() for degrees in new)
        rows = slice(self.count, self.count + len(new))
        self.degrees[rows], self.count = new, rows.stop
        self.columns[rows] = columns = self._equations.columns(self.degrees[rows].astype(np.int64))
        self.lengths[rows] = np.einsum("ci,ci->c", columns, columns)
        self.outside[rows] = self.lengths[rows] - ((columns @ span.T) ** 2).sum(axis=1)
        self.overlaps[rows] = columns @ residuals

    def allow_for(self, newest: Array, explained: Array) -> None:
        """The span has gained the unit vector `newest`, and the residuals have lost `explained` times it."""
        along = self.columns[: self.count] @ newest
        self.outside[: self.count] -= along**2
        self.overlaps[: self.count] -= np.outer(along, explained)

    def best(self, squares: Array) -> int | None:
        """Return the candidate that explains most of the residuals, each output's in units of its mean square."""
        outside, lengths = self.outside[: self.count], self.lengths[: self.count]
        gains = self.overlaps[: self.count] ** 2 @ (1 / squares) / (abs(outside) + _CAUTION * lengths + 1e-300)
        gains[outside <= 1e-8 * lengths] = 0.0
        return int(gains.argmax()) if gains.max() > 0 else None


def search_terms(equations: LeastSquaresSystem) -> Array:
    """Return the degrees (terms, inputs) with the best leave-one-out error, less a charge for having had a choice."""
    candidates, count = _Candidates(equations), len(equations.targets)
    chosen = [np.zeros(equations.inputs, np.int8)]
    span = np.empty((max(1, min(count // 2, _MOST_TERMS)), count))
    residuals, leverages = equations.targets.copy(), np.zeros(count)
    column, best_score, best_count = equations.columns(np.array(chosen, np.int64))[0], np.inf, 1
    inverse = np.zeros((len(span),) * 2)  # of the triangle in the terms' QR factorisation
    for terms in range(1, len(span) + 1):
        overlaps = span[: terms - 1] @ column
        for _ in range(2):  # the second pass removes the rounding error of the first
            column = column - (span[: terms - 1] @ column) @ span[: terms - 1]
        span[terms - 1] = newest = column / np.linalg.norm(column)
        inverse[:terms, terms - 1] = np.append(-inverse[: terms - 1, : terms - 1] @ overlaps, 1) / (newest @ column)
        explained = newest @ residuals
        residuals -= np.outer(newest, explained)
        leverages += newest**2
        squares = np.mean((residuals / np.maximum(1 - leverages, 1e-12)[:, None]) ** 2, axis=0) + 1e-28
        # In an orthonormal basis this is a new point's mean leverage: large if terms are wild between runs.
        wildness = np.log1p(np.vdot(inverse[:terms], inverse[:terms]))
        score = np.log(squares).mean() + wildness + 2 * terms * np.log(candidates.count + 1) / count
        if score < best_score:
            best_score, best_count = score, terms
        candidates.allow_for(newest, explained)
        candidates.add_neighbours(chosen[-1], span[:terms], residuals)
        index = candidates.best(squares)
        if index is None or terms > 1.5 * best_count + _PATIENCE:
            break
        chosen.append(candidates.degrees[index])
        column = candidates.columns[index]
    return np.array(chosen[:best_count], np.int64)
