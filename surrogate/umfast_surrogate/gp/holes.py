"""Solves on a design with missing observations, which are filled with what the others predict for them.

With E the missing unit vectors, that takes S = E^T K^-1 E. K^-1 looks the same from every node, so S is
gathered from one solve for each place in a block, and the memory is that of S alone.
"""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from ..common import Array, UmfastError
from .kernels.base import Gradient, Kernel
from .linalg.resources import memory_limit
from .solver import BlockSolver, Solver, batches, unit_vectors

_PASSES = 2  # the second removes the rounding error of the first


class HoleSolver(Solver):
    def __init__(self, whole: BlockSolver, kernel: Kernel, missing: Array) -> None:
        if 8 * len(missing) ** 2 > memory_limit():
            raise UmfastError(
                f"{len(missing)} missing observations are too many to condition on in memory. "
                "Run the failed nodes again, or use fewer nodes."
            )
        self._whole, self._missing = whole, missing
        self.size, self.count = whole.size, whole.size - len(missing)
        precision, origins = np.empty((len(missing),) * 2, order="F"), kernel.shifted_back(missing, missing)
        distinct = np.unique(origins)
        for batch in batches(len(distinct), self.size):
            columns = whole.weights(whole.whiten(unit_vectors(distinct[batch], self.size)))
            for origin, column in zip(distinct[batch], columns):
                alike = origins == origin
                precision[:, alike] = column[kernel.shifted_back(missing[:, None], missing[alike])]
        self._factor = cholesky(precision, lower=True, overwrite_a=True, check_finite=False)
        self.logdet = whole.logdet + 2 * float(np.log(self._factor.diagonal()).sum())

    def whiten(self, vectors: Array) -> Array:
        filled = vectors.reshape(len(vectors), -1).copy()
        for _ in range(_PASSES):
            pull = self._whole.weights(self._whole.whiten(filled))[:, self._missing]
            filled[:, self._missing] -= cho_solve((self._factor, True), pull.T, check_finite=False).T
        return self._whole.whiten(filled)

    def weights(self, white: Array) -> Array:
        return self._whole.weights(white)

    def gradient(self, white: Array, added: Array | None = None) -> Gradient:
        units = self._whole.whiten(unit_vectors(self._missing, self.size))
        basis = solve_triangular(self._factor, units, lower=True, check_finite=False)
        return self._whole.gradient(np.vstack([white, basis]), added)
