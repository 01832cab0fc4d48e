"""Solves with a Gram matrix K = F^T L L^T F, where some observations may be missing."""

import numpy as np
from scipy.linalg import qr

from ..common import Array, UmfastError
from .kernels import memory_limit
from .kernels.base import Kernel

_NUGGET_STEPS = 8


def smallest_nugget(kernel: Kernel) -> float:
    """The rounding floor of the blocks, relative to each observation's prior variance."""
    return float(np.finfo(float).eps * max(16, np.prod(kernel.shape) / kernel.kinds.size))


class Solver:
    """`whiten` is a linear map W with W^T W = the inverse of K on the observations that are present.

    Missing observations are the low-rank correction: their whitened unit vectors are projected out.
    The noise variance of each kind is (nugget + relative) * its prior variance + absolute. Where the
    factorisation fails the nugget is raised tenfold, at most 8 times; `self.nugget` is the one used.
    """

    def __init__(
        self, kernel: Kernel, theta: Array, relative: Array, absolute: Array, missing: Array, nugget: float
    ) -> None:
        self.kernel, self._theta = kernel, theta
        self.variances, self.variance_rates = kernel.variances(theta)
        for step in range(_NUGGET_STEPS + 1):
            self.nugget = nugget * 10**step
            try:
                self._blocks = kernel.factorise(theta, (self.nugget + relative) * self.variances + absolute)
                break
            except np.linalg.LinAlgError:
                continue
        else:
            raise UmfastError(f"The kernel matrix is singular even with a nugget of {self.nugget:.1e}.")
        self.logdet = self._blocks.logdet
        self.count = int(np.prod(kernel.shape)) - len(missing)
        self._holes: Array | None = None
        if len(missing):
            self._holes, extra = self._span_of(missing)
            self.logdet += extra

    def _span_of(self, missing: Array) -> tuple[Array, float]:
        size = self.count + len(missing)
        if 16 * size * len(missing) > memory_limit():
            raise UmfastError(
                f"{len(missing)} missing observations among {size} are too many to condition on in memory. "
                "Run the failed nodes again, or use fewer nodes."
            )
        units = np.zeros((len(missing), size))
        units[np.arange(len(missing)), missing] = 1.0
        units = self.whiten(units.reshape(-1, *self.kernel.shape))
        basis, triangle = qr(units.T, mode="economic", overwrite_a=True, check_finite=False)
        return basis.T, 2 * float(np.log(abs(triangle.diagonal())).sum())

    def whiten(self, vectors: Array) -> Array:
        """(vectors, *kernel.shape) to real rows."""
        return self.whiten_spectra(self.kernel.transform(vectors))

    def whiten_spectra(self, spectra: Array) -> Array:
        """`whiten` for vectors that are transformed already. They are overwritten."""
        spectra = self._blocks.lower_solve(spectra)
        self._spectrum = spectra.dtype, spectra.shape[1:]
        white = spectra.reshape(len(spectra), -1).view(float)
        if self._holes is not None:
            for _ in range(2):  # the second pass removes the rounding error of the first
                white -= (white @ self._holes.T) @ self._holes
        return white

    def _spectral_weights(self, white: Array) -> Array:
        dtype, shape = self._spectrum
        return self._blocks.upper_solve(np.ascontiguousarray(white).view(dtype).reshape(-1, *shape))

    def weights(self, white: Array) -> Array:
        """K^-1 y from W y."""
        return self.kernel.untransform(self._spectral_weights(white))

    def gradient(self, white: Array) -> tuple[Array, Array]:
        """The gradients of logdet K + y^T K^-1 y by theta and by each kind's noise. Uses up the solver."""
        rows = white if self._holes is None else np.vstack([white, self._holes])
        return self.kernel.pullback(self._theta, self._blocks.sensitivity(self._spectral_weights(rows)))
