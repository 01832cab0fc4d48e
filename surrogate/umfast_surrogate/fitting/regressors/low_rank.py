"""A canonical low-rank approximation by alternating least squares, for large tables. Its cost is linear in the runs.

A product of wiggly functions has far fewer unknowns than a kernel with short length scales gives it, so it is found
under much more noise. Each factor is a Gaussian process in one input, with the likeliest length scale and size.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, chunks
from ...emulators.low_rank import LowRank, angles, frequencies
from ...emulators.transformed import transformed, undone
from ...transforms import Scaled
from ..task import Candidate, Task
from .fine_detail import Detail, finest_detail

_COSINES = 64  # They resolve about 20 waves across an input's range.
_LENGTHS = np.geomspace(0.02, 3, 10)  # These length scales are tried, where the runs span [-1, 1].
_SIZES = np.geomspace(1e-4, 1e6, 31)  # These are a factor's prior variances, over its target's mean square.
_MOST_TERMS = 10
_SEARCH_RUNS = 20_000  # The terms are chosen on this many runs. All runs then give the coefficients.
_WORTH_A_FACTOR = 10.0  # An input joins a term if it raises the logarithm of the evidence by this much.
_SWEEPS = 3
_PIECE = 20_000  # So many runs' cosines are kept at a time.


@dataclass
class _Factor:
    """`prior` has the standard deviation of each cosine's coefficient, and `values` the factor at every run."""

    input: int
    values: Array
    prior: Array | None = None
    coefficients: Array | None = None
    root: Array | None = None


def _best_prior(gram: Array, right: Array, energy: float, count: int) -> tuple[Array, float]:
    """Return the prior, in units of the noise, under which the target is likeliest; and the gain over a constant."""
    best = np.inf, np.zeros(0)
    ratios = _SIZES * count / gram[0, 0]
    for length in _LENGTHS:
        shape = np.exp(-((length * frequencies(_COSINES)) ** 2) / 4)
        shape /= np.linalg.norm(shape)
        shape[0] = 1.0
        values, vectors = np.linalg.eigh(gram * np.outer(shape, shape))
        stretch = 1 + np.outer(ratios, np.maximum(values, 0))
        left = energy - (ratios[:, None] * (vectors.T @ (shape * right)) ** 2 / stretch).sum(axis=1)
        misfits = count * np.log(np.maximum(left, 1e-14 * energy)) + np.log(stretch).sum(axis=1)
        if misfits.min() < best[0]:
            best = misfits.min(), shape * np.sqrt(ratios[misfits.argmin()])
    constant = count * np.log(max(energy - right[0] ** 2 / gram[0, 0], 1e-14 * energy)) + np.log(count)
    return best[1], (constant - best[0]) / 2


class _Regression:
    """The terms, as fitted to the runs at the coordinates `u` with the values `y`."""

    def __init__(self, u: Array, y: Array) -> None:
        self._u, self.residuals, self.terms = u, y.copy(), list[list[_Factor]]()
        self._kept: dict[int, Array] = {}

    def _cosines(self, j: int, rows: slice) -> Array:
        if len(self._u) > _PIECE:
            return np.cos(angles(self._u[rows, j], _COSINES))
        if j not in self._kept:
            self._kept[j] = np.cos(angles(self._u[:, j], _COSINES))
        return self._kept[j]

    def _evaluated(self, j: int, coefficients: Array | None) -> Array:
        return np.concatenate([self._cosines(j, rows) @ coefficients for rows in chunks(len(self._u), _PIECE)])

    def _update(self, term: list[_Factor], factor: _Factor, tune: bool, least_gain: float = -np.inf) -> bool:
        """Fit one factor with the others held still. Return False, and change nothing, if it gains too little."""
        others = np.prod([np.ones(len(self._u)), *(own.values for own in term if own is not factor)], axis=0)
        target, gram, right = self.residuals + others * factor.values, np.zeros((_COSINES,) * 2), np.zeros(_COSINES)
        for rows in chunks(len(self._u), _PIECE):
            columns = self._cosines(factor.input, rows) * others[rows, None]
            gram, right = gram + columns.T @ columns, right + target[rows] @ columns
        if not gram[0, 0] > 1e-100:
            return False
        prior, gain = _best_prior(gram, right, target @ target, len(target)) if tune else (factor.prior, 0.0)
        if gain < least_gain or prior is None:
            return False
        values, vectors = np.linalg.eigh(gram * np.outer(prior, prior))
        factor.prior, factor.root = prior, prior[:, None] * vectors / np.sqrt(1 + np.maximum(values, 0))
        factor.coefficients = factor.root @ (factor.root.T @ right)
        factor.values = self._evaluated(factor.input, factor.coefficients)
        self.residuals = target - others * factor.values
        return True

    def sweep(self, tune: bool, terms: list[list[_Factor]] | None = None) -> None:
        for term in terms or self.terms:
            for factor in term:
                self._update(term, factor, tune)

    def add_term(self, detail: Detail) -> None:
        """Start a term from the leading singular vectors of the residuals' sums on the detail's grid."""
        sums = np.zeros((detail.cells,) * len(detail.inputs))
        np.add.at(sums, tuple(detail.cell), self.residuals)
        term = [_Factor(detail.inputs[0], np.zeros(len(self._u)))]
        for axis in range(1, sums.ndim):
            vector = np.linalg.svd(np.moveaxis(sums, axis, 0).reshape(detail.cells, -1), full_matrices=False)[0][:, 0]
            term.append(_Factor(detail.inputs[axis], vector[detail.cell[axis]] * np.sqrt(detail.cells)))
        for _ in range(_SWEEPS):
            self.sweep(True, [term])
        for j in (j for j in range(self._u.shape[1]) if j not in detail.inputs):
            if self._update([*term, factor := _Factor(j, np.ones(len(self._u)))], factor, True, _WORTH_A_FACTOR):
                term.append(factor)
        self.terms.append(term)

    def on(self, u: Array, y: Array) -> "_Regression":
        """Return the same terms and priors, fitted to other runs."""
        other = _Regression(u, y)
        for term in self.terms:
            other.terms.append([replace(own, values=other._evaluated(own.input, own.coefficients)) for own in term])
            other.residuals -= np.prod([own.values for own in other.terms[-1]], axis=0)
        for _ in range(_SWEEPS if len(u) <= _PIECE else 1):
            other.sweep(tune=False)
        return other

    def emulator(self, centres: Array, widths: Array) -> LowRank:
        noise, factors = float(np.mean(self.residuals**2)), [own for term in self.terms for own in term]
        terms = np.repeat(np.arange(len(self.terms)), list(map(len, self.terms)))
        inputs, coefficients, roots = (
            np.array([getattr(own, name) for own in factors]) for name in ("input", "coefficients", "root")
        )
        return LowRank(centres, widths, terms, inputs, coefficients, np.sqrt(noise) * roots, noise)


def low_rank_candidate(task: Task) -> Candidate | None:
    """Fit the values of one output. Return None if they show no structure."""
    task.progress("looking for products of functions of one input")
    scaled, holdout, t = Scaled.to_unit_size(task.runs), task.holdout, task.runs.points
    scaled = replace(scaled, offset=np.nanmean(task.runs.values, axis=0))
    y, valued = scaled.apply(task.runs).values[:, 0], np.flatnonzero(task.runs.valued)
    centres, widths = (t.max(axis=0) + t.min(axis=0)) / 2, np.maximum(np.ptp(t, axis=0) / 2, 1e-9)
    u = (t - centres) / widths
    rows = (valued if len(holdout.folds) > 1 else np.setdiff1d(valued, holdout.rows))[:_SEARCH_RUNS]
    search = _Regression(u[rows], y[rows])
    while len(search.terms) < _MOST_TERMS and (detail := finest_detail(u[rows], search.residuals)):
        search.add_term(detail)
        search.sweep(tune=True)
        search.sweep(tune=False)
    if not search.terms or any(own.coefficients is None for term in search.terms for own in term):
        return None
    others = (np.setdiff1d(valued, fold) for fold in holdout.folds)
    without = [search.on(u[own], y[own]).emulator(centres, widths) for own in others]
    predicted = np.vstack([emulator.mean(t[fold]) for emulator, fold in zip(without, holdout.folds)])
    emulator, points = search.on(u[valued], y[valued]).emulator(centres, widths), t[holdout.rows]
    return Candidate(transformed([scaled], emulator), *undone([scaled], points, predicted, emulator.variance(points)))
