"""Two-point flux finite volumes on a rectangle of unknowns, by one banded Cholesky factorisation."""

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.linalg.lapack import lapack


def drops(head: Array) -> tuple[Array, Array]:
    """The fall in head across each x face and each y face, with 0 outside. Leading axes are kept."""
    *leading, nx, ny = head.shape
    ringed = np.zeros((*leading, nx + 2, ny + 2))
    ringed[..., 1:-1, 1:-1] = head
    return ringed[..., :-1, 1:-1] - ringed[..., 1:, 1:-1], ringed[..., 1:-1, :-1] - ringed[..., 1:-1, 1:]


def outflow(flux_x: Array, flux_y: Array) -> Array:
    """The net flux out of each volume."""
    return np.diff(flux_x, axis=-2) + np.diff(flux_y, axis=-1)


class Flow:
    """Solves outflow(T * drops(head)) = source. The system is symmetric, so it is its own adjoint.

    The transmissibilities are `tx` (nx + 1, ny) and `ty` (nx, ny + 1); a closed edge has 0.
    Where they are too extreme to factorise, the heads are NaN.
    """

    def __init__(self, tx: Array, ty: Array) -> None:
        nx, ny = len(ty), tx.shape[1]
        self._band = band = np.zeros((nx, ny, ny + 1))
        band[:, :, 0] = tx[:-1] + tx[1:] + ty[:, :-1] + ty[:, 1:]
        band[:, :-1, 1] = -ty[:, 1:-1]
        band[:-1, :, ny] = -tx[1:-1]
        try:
            lapack("dpbtrf", b"L", nx * ny, ny, band, ny + 1)
        except np.linalg.LinAlgError:
            band[:] = np.nan

    def solve(self, sources: Array) -> Array:
        """(sources, nx, ny) to heads of the same shape."""
        heads = np.array(sources, dtype=float, order="C")
        count, nx, ny = heads.shape
        lapack("dpbtrs", b"L", nx * ny, ny, count, self._band, ny + 1, heads, nx * ny)
        return heads
