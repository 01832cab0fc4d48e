"""Solves with the Gram matrix of a whole design, K = F^T L L^T F."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy

import numpy as np

from ..common import Array, chunks
from .kernels.base import Gradient, Kernel, sum_of_squares
from .linalg.large_blocks import LargeBlocks
from .linalg.small_blocks import SmallBlocks
from .linalg.threads import in_pieces

_CHUNK = 2**21  # numbers in one batch of vectors: few enough to stay near the cache
_IN_CACHE = 2**18  # numbers that one core works on at a time
_FOR_LARGE_BLOCKS = 48  # With fewer vectors, a triangular solve spends most of its time on reading the factor.


def batches(count: int, length: int, wide: bool = False) -> list[slice]:
    """Return slices of `count` vectors of this length that fit in memory. A dense solve wants `wide` ones."""
    step = min(max(_CHUNK // length, 1 if length > 2**16 else 128 if wide else 8), 1024)
    return chunks(count, step)


def unit_vectors(indices: Array, length: int) -> Array:
    units = np.zeros((len(indices), length))
    units[np.arange(len(indices)), indices] = 1.0
    return units


class Solver(ABC):
    """`whiten` is a linear map W with W^T W = K^-1. Vectors are rows of `size` entries, `count` of them observed."""

    size: int
    count: int
    logdet: float
    excess_slope = 0.0  # after `gradient`: its slope by the logarithm of any noise that is not a whole kind's

    @abstractmethod
    def whiten(self, vectors: Array) -> Array: ...

    @abstractmethod
    def weights(self, white: Array) -> Array:
        """Return K^-1 y from W y."""

    @abstractmethod
    def gradient(self, white: Array, added: Array | None = None) -> Gradient:
        """Return the gradient of logdet K + y^T K^-1 y for the rows W y of `white`, less `added`'s. It works once."""

    def each_batch(self, job: Callable[[slice], object], count: int) -> None:
        """Call `job` on slices of `count` vectors, of the size that `whiten` is quickest on."""
        for rows in batches(count, self.size):
            job(rows)

    def squared_norms(self, vectors: Array) -> Array:
        """Return v^T K^-1 v for each row."""
        return sum_of_squares(self.whiten(vectors))

    def whitened_units(self, indices: Array) -> Array:
        """Whiten unit vectors. Leading columns that are 0 in all rows may be left out."""
        return self.whiten(unit_vectors(indices, self.size))


class BlockSolver(Solver):
    def __init__(self, kernel: Kernel, theta: Array, noise: Array) -> None:
        self._kernel, self._theta = kernel, theta
        self._blocks = kernel.factorise(theta, noise)
        self.size = self.count = kernel.size
        self.logdet = self._blocks.logdet

    def whiten(self, vectors: Array) -> Array:
        return self.whiten_spectra(self._kernel.transform(vectors.reshape(-1, *self._kernel.shape)))

    def each_batch(self, job: Callable[[slice], object], count: int) -> None:
        """Small blocks are quickest on a few vectors in each core's cache, and large ones on many."""
        if isinstance(self._blocks, SmallBlocks) and self.size <= _IN_CACHE:
            in_pieces(job, count, step=_IN_CACHE // self.size, work=100 * count * self.size)
        elif isinstance(self._blocks, LargeBlocks) and self._kernel.shape[0] < self.size <= _IN_CACHE:
            in_pieces(job, count, step=_FOR_LARGE_BLOCKS, work=100 * count * self.size, blas=True)
        else:
            for rows in batches(count, self.size, wide=len(self._kernel.shape) == 1):
                job(rows)

    def squared_norms(self, vectors: Array) -> Array:
        return self._kernel.squared_norms(self._blocks, vectors.reshape(-1, *self._kernel.shape))

    def whitened_units(self, indices: Array) -> Array:
        if isinstance(self._blocks, LargeBlocks) and len(self._kernel.shape) == 1:
            return self._blocks.inverse_columns(indices)
        return super().whitened_units(indices)

    def whiten_spectra(self, spectra: Array) -> Array:
        """Whiten vectors that are transformed already. This overwrites them."""
        spectra = self._blocks.lower_solve(spectra)
        self._spectrum = spectra.dtype, spectra.shape[1:]
        return spectra.reshape(len(spectra), -1).view(float)

    def _spectral_weights(self, white: Array) -> Array:
        dtype, shape = self._spectrum
        return self._blocks.upper_solve(np.ascontiguousarray(white).view(dtype).reshape(-1, *shape))

    def weights(self, white: Array) -> Array:
        return self._kernel.untransform(self._spectral_weights(white)).reshape(len(white), -1)

    def gradient(self, white: Array, added: Array | None = None) -> Gradient:
        rows = white if added is None else np.vstack([added, white])
        sensitivity = self._blocks.sensitivity(self._spectral_weights(rows), len(rows) - len(white))
        return self._kernel.pullback(self._theta, sensitivity)


class UnevenSolver(BlockSolver):
    """Each observation has its kind's `noise` variance plus its own `excess`, which may be negative."""

    def __init__(self, kernel: Kernel, theta: Array, noise: Array, excess: Array) -> None:
        self._kinds, self._kind_count, self._excess = kernel.kinds, kernel.kind_count, excess
        apart = copy(kernel)
        apart.kinds = np.arange(kernel.size)
        super().__init__(apart, theta, noise[kernel.kinds] + excess)

    def gradient(self, white: Array, added: Array | None = None) -> Gradient:
        by_theta, by_each, by_nodes = super().gradient(white, added)
        self.excess_slope = float(by_each @ self._excess)
        return Gradient(by_theta, np.bincount(self._kinds, by_each, self._kind_count), by_nodes)
