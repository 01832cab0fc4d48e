"""Product kernels on one rank-1 lattice: the methods periodic, tent and chebyshev.

Dividing the spectrum of a derivative of order r by i^r makes every block real and symmetric.
First columns are even or odd in the lag, so half of each is built, and cosine and sine
transforms give the n/2 + 1 distinct blocks.
"""

import numpy as np
from scipy import fft

from ...common import Array, chunks
from ...designs.lattice import Lattice
from ...runs import change_variables
from ..linalg.small_blocks import SmallBlocks
from ..linalg.threads import compiled, fft_workers
from .base import Blocks
from .product import Factor, ProductKernel

_AT_ONCE = 2**21  # numbers of one vector in a transform, which bounds its memory
_WORTH_FOLDING = 2**15


def half_spectrum_multiplicity(length: int) -> Array:
    """How often each frequency of a real FFT occurs in the full one."""
    multiplicity = np.full(length // 2 + 1, 2.0)
    multiplicity[[0, -1]] = 1.0
    return multiplicity


def _cosine_transform(rows: Array, out: Array) -> None:
    """Of type I; `rows` are overwritten. SciPy's takes an FFT of twice the length, so long rows are folded first."""
    half, odd = divmod(rows.shape[1] - 1, 2)
    if odd or half < _WORTH_FOLDING:
        out[:] = fft.dct(rows, type=1, overwrite_x=True, workers=fft_workers(rows.size))
        return
    mirrored = rows[:, : half - 1 : -1]
    sums, differences = rows[:, : half + 1] + mirrored, rows[:, :half] - mirrored[:, :half]
    out[:, 1::2] = fft.dct(differences, type=3, overwrite_x=True, workers=fft_workers(differences.size))
    _cosine_transform(sums, out[:, ::2])


@compiled
def _split(part: Array, phases: Array, norms: Array, first: int, spectra: Array) -> None:
    """Store the real and imaginary parts of part * phases * norms, for the kinds from `first` on."""
    for k in range(len(part)):
        for a in range(len(phases)):
            row, real, imaginary = part[k, a], spectra[k, 0, first + a], spectra[k, 1, first + a]
            cos, sin = phases[a].real, phases[a].imag
            for h in range(len(row)):
                real[h] = norms[h] * (cos * row[h].real - sin * row[h].imag)
                imaginary[h] = norms[h] * (sin * row[h].real + cos * row[h].imag)


class LatticeFactor(Factor):
    slopes: tuple[Array, Array]  # t' and t'' by the factor's own coordinate, (nodes, inputs)


class LatticeKernel(ProductKernel):
    def __init__(self, design: Lattice, factor: LatticeFactor, orders: Array) -> None:
        super().__init__(factor, orders, design.size, half_spectrum_multiplicity(design.size))
        self.node_of, self._slopes = design.order[:, 0], factor.slopes
        total = self.entries.sum(axis=1)
        self._even = int((total % 2 == 0).sum())
        self._signs = np.where(total % 4 % 3, -1.0, 1.0)[:, None]  # i^-total, times -i for a sine transform
        self._phases = (-1j) ** orders.sum(axis=1)[:, None]
        self._norms = np.sqrt(self.multiplicity / design.size)
        step = max(2, _AT_ONCE // design.size)
        self._kinds_at_once = chunks(len(orders), step)

    def arrange(self, data: Array) -> Array:
        return np.ascontiguousarray(change_variables(data[self.node_of], self.orders, *self._slopes).T)

    def lag(self, node: Array, other: Array) -> Array:
        return (node - other) % self.shape[1]

    def to_eigenvalues(self, columns: Array) -> Array:
        even, odd = columns[: self._even], columns[self._even :]
        odd[:, [0, -1]] = 0.0
        step = max(8, _AT_ONCE // even.shape[1])
        if even.shape[1] > 1:
            for rows in chunks(len(even), step):
                _cosine_transform(even[rows], even[rows])
        if odd[:, 1:-1].size:
            odd[:, 1:-1] = fft.dst(odd[:, 1:-1], type=1, overwrite_x=True, workers=fft_workers(odd.size))
        columns *= self._signs
        return columns

    def transform(self, vectors: Array) -> Array:
        spectra = np.empty((len(vectors), 2, len(self.orders), len(self.multiplicity)))
        for kinds in self._kinds_at_once:
            part = fft.rfft(vectors[:, kinds], workers=fft_workers(vectors[:, kinds].size))
            _split(part, self._phases[kinds, 0], self._norms, kinds.start, spectra)
        return spectra

    def squared_norms(self, blocks: Blocks, vectors: Array) -> Array:
        if len(self._kinds_at_once) > 1:
            return super().squared_norms(blocks, vectors)
        assert isinstance(blocks, SmallBlocks)
        spectra = fft.rfft(vectors, workers=fft_workers(vectors.size))
        return blocks.squared_norms(spectra, self._phases[:, 0]) / self.shape[1]

    def untransform(self, spectra: Array) -> Array:
        vectors = np.empty((len(spectra), *self.shape))
        for kinds in self._kinds_at_once:
            part = (spectra[:, 0, kinds] + 1j * spectra[:, 1, kinds]) / self._norms
            vectors[:, kinds] = fft.irfft(part * self._phases[kinds].conj(), self.shape[1])
        return vectors
