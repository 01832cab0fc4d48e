"""Cholesky factors of a few large Hermitian blocks, by LAPACK.

Blocks are (frequencies, b, b) with the lower triangles filled; vectors are
(vectors, frequencies, b). Fortran sees a C-ordered lower triangle as the conjugate's upper one.
"""

import math
from collections.abc import Callable

import numpy as np

from ...common import Array, chunks
from .lapack import blas, lapack
from .threads import in_parallel

_COLUMNS_AT_ONCE = 192  # Enough for a triangular solve to run at full speed.
# The probes that estimate an inverse have at least so many entries in all. Fewer would serve a tuning's first stages
# too, whose line searches then fail in narrow valleys.
_PROBED_NUMBERS = 160_000
_ROWS_A_PROBE = 8  # With fewer rows for each probe, the inverse itself is about as quick.


class LargeBlocks:
    def __init__(self, blocks: Array, multiplicity: Array) -> None:
        """Factorise in place. Block h stands for `multiplicity[h]` blocks of the whole spectrum."""
        self._factors, self._multiplicity = blocks, multiplicity
        self._size = size = blocks.shape[1]
        self._type = "z" if np.iscomplexobj(blocks) else "d"
        self._each(lambda h: lapack(self._type + "potrf", b"U", size, blocks[h], size), size)
        self.logdet = 2 * float(multiplicity @ np.log(np.einsum("hii->hi", blocks).real).sum(axis=1))

    def _each(self, call: Callable[[int], object], columns: int) -> None:
        count = len(self._factors)
        work = count * self._size**2 * columns / 4
        in_parallel(lambda start, stop: [call(h) for h in range(start, stop)], count, work, blas=True)

    def _solve(self, vectors: Array, transpose: bytes) -> Array:
        size, count, stride = self._size, len(vectors), vectors[0].size
        if count == 1:  # trsm would first copy the factor, which takes longer than one solve.
            single = (self._type + "trsv", b"U", transpose, b"N", size)
            self._each(lambda h: blas(*single, self._factors[h], size, vectors[0, h], 1), 1)
            return vectors
        form = (self._type + "trsm", b"L", b"U", transpose, b"N", size, count, 1.0)
        self._each(lambda h: blas(*form, self._factors[h], size, vectors[0, h], stride), count)
        return vectors

    def lower_solve(self, vectors: Array) -> Array:
        """Return L^-1 v. This overwrites `vectors`."""
        return self._solve(np.ascontiguousarray(vectors), b"T")

    def inverse_columns(self, indices: Array) -> Array:
        """Return these columns of L^-1 as rows, for a single real block. Each solve skips its leading zeros."""
        size, order = self._size, np.argsort(indices)
        columns = np.zeros((len(indices), size))
        for chunk in chunks(len(indices), _COLUMNS_AT_ONCE):
            chosen = order[chunk]
            first = int(indices[chosen[0]])
            factor, length, tails = self._factors[0, first, first:], size - first, np.zeros((len(chosen), size - first))
            tails[np.arange(len(chosen)), indices[chosen] - first] = 1.0
            blas("dtrsm", b"L", b"U", b"T", b"N", length, len(chosen), 1.0, factor, size, tails, length)
            columns[chosen, first:] = tails
        return columns

    def upper_solve(self, vectors: Array) -> Array:
        """Return L^-H v."""
        return self._solve(np.conjugate(vectors, order="C"), b"N").conj()

    def _probes(self, count: int) -> Array:
        """Return vectors v = L^-H z, for random signs z, whose sum of v v^H estimates multiplicity * block^-1.

        The data's own term in a likelihood's gradient is like one probe. So with p parameters, a tuning falls short by
        p / (2 `_PROBED_NUMBERS`) nats for each observation. The signs are fixed, which keeps the gradient smooth.
        """
        signs = np.random.default_rng(0).integers(2, size=(count, *self._factors.shape[:2]), dtype=np.int8)
        scales = np.sqrt(self._multiplicity / count).astype(self._factors.dtype)[:, None]
        return self.upper_solve((2 * signs - 1) * scales)

    def sensitivity(self, vectors: Array, added: int) -> Array:
        """Return multiplicity * block^-1, plus v v^H for the first `added` vectors and minus it for the rest.

        With many observations, the inverse is only estimated. The factors are overwritten.
        """
        size, blocks = self._size, self._factors
        probes = math.ceil(_PROBED_NUMBERS / (size * len(blocks)))
        if not (is_exact := size < _ROWS_A_PROBE * probes):
            vectors, added = np.concatenate([self._probes(probes), vectors]), added + probes
        rows = np.conjugate(vectors, order="C")
        update, stride = ("zherk" if self._type == "z" else "dsyrk", b"U", b"N", size), rows[0].size

        def fill(h: int) -> None:
            if is_exact:
                lapack(self._type + "potri", b"U", size, blocks[h], size)
            kept = float(self._multiplicity[h]) * is_exact
            blas(*update, len(rows) - added, -1.0, rows[added, h], stride, kept, blocks[h], size)
            if added:
                blas(*update, added, 1.0, rows[0, h], stride, 1.0, blocks[h], size)

        self._each(fill, size)
        return blocks
