"""Cholesky factors of many small real symmetric blocks, with SIMD across the blocks.

Blocks are (entries, frequencies), and `row[a, b]` says which entry is (a, b). Vectors are
(vectors, parts, m, frequencies), the parts being real and imaginary.
"""

import numpy as np

from ...common import Array
from .threads import compiled, in_parallel, inner

_LANES = 256  # blocks worked on together; small enough to stay in the cache


@inner
def _subtract_product(target: Array, left: Array, right: Array) -> None:
    for h in range(len(target)):
        target[h] -= left[h] * right[h]


@inner
def _multiply(target: Array, factor: Array) -> None:
    for h in range(len(target)):
        target[h] *= factor[h]


@compiled
def _factorise(blocks: Array, row: Array, start: int, stop: int) -> None:
    """The diagonal is left holding 1 / L[b, b], which is not finite if a pivot is not positive."""
    for low in range(start, stop, _LANES):
        high = min(low + _LANES, stop)
        for b in range(len(row)):
            pivot = blocks[row[b, b], low:high]
            for a in range(b, len(row)):
                entry = blocks[row[a, b], low:high]
                for c in range(b):
                    _subtract_product(entry, blocks[row[a, c], low:high], blocks[row[b, c], low:high])
                if a == b:
                    for h in range(high - low):
                        pivot[h] = 1.0 / np.sqrt(pivot[h])
                else:
                    _multiply(entry, pivot)


@compiled
def _substitute(factors: Array, row: Array, vectors: Array, upper: bool, start: int, stop: int) -> None:
    size = len(row)
    for low in range(start, stop, _LANES):
        high = min(low + _LANES, stop)
        for k in range(len(vectors)):
            for step in range(size):
                a = size - 1 - step if upper else step
                entry = vectors[k, a, low:high]
                for c in range(a + 1 if upper else 0, size if upper else a):
                    _subtract_product(entry, factors[row[a, c], low:high], vectors[k, c, low:high])
                _multiply(entry, factors[row[a, a], low:high])


@compiled
def _sensitivity(
    factors: Array, row: Array, multiplicity: Array, vectors: Array, added: int, start: int, stop: int
) -> None:
    size = len(row)
    inverse = np.empty((size, size, _LANES))  # of L
    for low in range(start, stop, _LANES):
        high = min(low + _LANES, stop)
        weight = multiplicity[low:high]
        for b in range(size):
            for a in range(b, size):
                entry = inverse[a, b, : high - low]
                entry[:] = 1.0 if a == b else 0.0
                for c in range(b, a):
                    _subtract_product(entry, factors[row[a, c], low:high], inverse[c, b])
                _multiply(entry, factors[row[a, a], low:high])
        for a in range(size):
            for b in range(a + 1):
                entry = factors[row[a, b], low:high]
                entry[:] = 0.0
                for c in range(a, size):
                    _subtract_product(entry, inverse[c, a], inverse[c, b])
                _multiply(entry, weight)
                for k in range(added):
                    _subtract_product(entry, vectors[k, a, low:high], vectors[k, b, low:high])
                for h in range(high - low):
                    entry[h] = -entry[h]
                for k in range(added, len(vectors)):
                    _subtract_product(entry, vectors[k, a, low:high], vectors[k, b, low:high])


@compiled
def _squared_norms(factors: Array, row: Array, spectra: Array, phases: Array, weights: Array, sums: Array) -> None:
    """Substitution, with the solution kept in the cache and only its squares added up, for each lane."""
    real, imaginary = np.empty((len(row), _LANES)), np.empty((len(row), _LANES))
    for low in range(0, spectra.shape[2], _LANES):
        high = min(low + _LANES, spectra.shape[2])
        for k in range(len(spectra)):
            total, weight = sums[k], weights[low:high]
            for a in range(len(row)):
                x, y, given, cos, sin = real[a], imaginary[a], spectra[k, a, low:high], phases[a].real, phases[a].imag
                for h in range(high - low):
                    x[h], y[h] = cos * given[h].real - sin * given[h].imag, sin * given[h].real + cos * given[h].imag
                for c in range(a):
                    factor, known_x, known_y = factors[row[a, c], low:high], real[c], imaginary[c]
                    for h in range(high - low):
                        x[h], y[h] = x[h] - factor[h] * known_x[h], y[h] - factor[h] * known_y[h]
                pivot = factors[row[a, a], low:high]
                for h in range(high - low):
                    x[h], y[h] = x[h] * pivot[h], y[h] * pivot[h]
                    total[h] += weight[h] * (x[h] * x[h] + y[h] * y[h])


class SmallBlocks:
    def __init__(self, blocks: Array, row: Array, multiplicity: Array) -> None:
        """Factorise in place. Block h stands for `multiplicity[h]` blocks of the whole spectrum."""
        self._factors, self._row, self._multiplicity = blocks, row, multiplicity
        in_parallel(lambda *span: _factorise(blocks, row, *span), len(multiplicity), blocks.size * len(row))
        with np.errstate(divide="ignore"):
            self.logdet = -2 * sum(float((np.log(blocks[e]) * multiplicity).sum()) for e in row.diagonal())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("a block is not positive definite")

    def _solve(self, vectors: Array, upper: bool) -> Array:
        flat = vectors.reshape(-1, *vectors.shape[2:])
        factors, row = self._factors, self._row
        in_parallel(lambda *span: _substitute(factors, row, flat, upper, *span), flat.shape[2], flat.size * len(row))
        return vectors

    def lower_solve(self, vectors: Array) -> Array:
        """L^-1 v; `vectors` is overwritten."""
        return self._solve(np.ascontiguousarray(vectors), False)

    def upper_solve(self, vectors: Array) -> Array:
        """L^-T v."""
        return self._solve(vectors.copy(), True)

    def squared_norms(self, spectra: Array, phases: Array) -> Array:
        """The whole spectrum's sum of |L^-1 (phases * v)|^2, for complex v of shape (vectors, m, frequencies)."""
        sums = np.zeros((len(spectra), _LANES))
        _squared_norms(self._factors, self._row, spectra, phases, self._multiplicity, sums)
        return sums.sum(axis=1)

    def sensitivity(self, vectors: Array, added: int) -> Array:
        """multiplicity * block^-1, plus v v^T for the first `added` vectors and minus it for the rest.

        The factors are overwritten.
        """
        flat, plus = vectors.reshape(-1, *vectors.shape[2:]), added * vectors.shape[1]
        factors, row, weight = self._factors, self._row, self._multiplicity
        work = factors.size * (len(row) + len(flat))
        in_parallel(lambda *span: _sensitivity(factors, row, weight, flat, plus, *span), len(weight), work)
        return factors
