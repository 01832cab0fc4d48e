"""Product kernels on one rank-1 lattice: the methods periodic, tent and chebyshev.

Dividing the spectrum of a derivative of order r by i^r makes every block real and symmetric.
First columns are even or odd in the lag, so half of each is built, and cosine and sine
transforms give the n/2 + 1 distinct blocks.
"""

import numpy as np
from scipy import fft

from ...common import Array
from ...designs.lattice import Lattice
from ...runs import change_variables
from ..linalg.threads import fft_workers
from .product import Factor, ProductKernel


def half_spectrum_multiplicity(length: int) -> Array:
    """How often each frequency of a real FFT occurs in the full one."""
    multiplicity = np.full(length // 2 + 1, 2.0)
    multiplicity[[0, -1]] = 1.0
    return multiplicity


class LatticeFactor(Factor):
    slopes: tuple[Array, Array]  # t' and t'' by the factor's own coordinate, (nodes, inputs)


class LatticeKernel(ProductKernel):
    def __init__(self, design: Lattice, factor: LatticeFactor, orders: Array) -> None:
        super().__init__(factor, orders, design.size, half_spectrum_multiplicity(design.size))
        self.node_of, self._slopes = design.order[:, 0], factor.slopes
        total = self.entries.sum(axis=1)
        self._even = int((total % 2 == 0).sum())
        self._negative = np.flatnonzero(total % 4 % 3)  # i^-total, times -i for a sine transform
        self._phases = (-1j) ** orders.sum(axis=1)[:, None] * np.sqrt(self.multiplicity / design.size)

    def arrange(self, data: Array) -> Array:
        return np.ascontiguousarray(change_variables(data[self.node_of], self.orders, *self._slopes).T)

    def lag(self, node: Array, other: Array) -> Array:
        return (node - other) % self.shape[1]

    def to_eigenvalues(self, columns: Array) -> Array:
        even, odd = columns[: self._even], columns[self._even :]
        odd[:, [0, -1]] = 0.0
        for part, transform, shortest in ((even, fft.dct, 2), (odd[:, 1:-1], fft.dst, 1)):
            if len(part) and part.shape[1] >= shortest:
                result = transform(part, type=1, overwrite_x=True, workers=fft_workers(part.size))
                if not np.may_share_memory(result, part):
                    part[:] = result
        for entry in self._negative:
            columns[entry] *= -1
        return columns

    def transform(self, vectors: Array) -> Array:
        spectra = fft.rfft(vectors, workers=fft_workers(vectors.size))
        spectra *= self._phases
        return np.stack([spectra.real, spectra.imag], axis=1)

    def untransform(self, spectra: Array) -> Array:
        return fft.irfft((spectra[:, 0] + 1j * spectra[:, 1]) / self._phases, self.shape[1])
