"""Two-point flux finite volumes on a rectangle of unknowns, by one banded Cholesky factorisation."""

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.gp.linalg.threads import compiled

from . import banded


def drops(head: Array) -> tuple[Array, Array]:
    """The fall in head across each x face and each y face, with 0 outside. Leading axes are kept."""
    *leading, nx, ny = head.shape
    ringed = np.zeros((*leading, nx + 2, ny + 2))
    ringed[..., 1:-1, 1:-1] = head
    return ringed[..., :-1, 1:-1] - ringed[..., 1:, 1:-1], ringed[..., 1:-1, :-1] - ringed[..., 1:-1, 1:]


def outflow(flux_x: Array, flux_y: Array) -> Array:
    """The net flux out of each volume."""
    return np.diff(flux_x, axis=-2) + np.diff(flux_y, axis=-1)


@compiled
def _neighbours(tx: Array, ty: Array, i: int, j: int) -> tuple[tuple[int, ...], tuple[float, ...], float]:
    """A volume's neighbours by flat index, its links to them (0 past the edge), and its diagonal entry."""
    nx, ny = len(ty), tx.shape[1]
    k = i * ny + j
    links = tx[i, j] * (i > 0), ty[i, j] * (j > 0), ty[i, j + 1] * (j < ny - 1), tx[i + 1, j] * (i < nx - 1)
    return (k - ny, k - 1, k + 1, k + ny), links, tx[i, j] + ty[i, j] + ty[i, j + 1] + tx[i + 1, j]


@compiled
def _assemble(tx: Array, ty: Array, band: Array) -> None:
    """The Schur complement on the black volumes. Flat index k becomes row k // 2."""
    for i in range(len(ty)):
        for j in range(tx.shape[1]):
            places, links, diagonal = _neighbours(tx, ty, i, j)
            if (i + j) % 2 == 0:
                band[(i * tx.shape[1] + j) // 2, 0] += diagonal
                continue
            for a in range(4):
                for b in range(a, 4):
                    if links[a] != 0 and links[b] != 0:
                        band[places[a] // 2, places[b] // 2 - places[a] // 2] -= links[a] * links[b] / diagonal


@compiled
def _solve(tx: Array, ty: Array, band: Array, head: Array) -> None:
    """Overwrite a source (nx, ny) with its head."""
    nx, ny = head.shape
    black = np.zeros(len(band) + band.shape[1])
    for solved in (False, True):
        for i in range(nx):
            for j in range(ny):
                row = (i * ny + j) // 2
                if (i + j) % 2 == 0:
                    if solved:
                        head[i, j] = black[row]
                    else:
                        black[row] += head[i, j]
                    continue
                places, links, diagonal = _neighbours(tx, ty, i, j)
                if not solved:
                    head[i, j] /= diagonal
                for a in range(4):
                    if links[a] != 0 and solved:
                        head[i, j] += links[a] * black[places[a] // 2] / diagonal
                    elif links[a] != 0:
                        black[places[a] // 2] += links[a] * head[i, j]
        if not solved:
            banded.solve(band, black)


class Flow:
    """Solves outflow(T * drops(head)) = source. The system is symmetric, so it is its own adjoint.

    The transmissibilities are `tx` (nx + 1, ny) and `ty` (nx, ny + 1); a closed edge has 0. Coloured
    like a chessboard, the white volumes touch only black ones and are eliminated first, which halves
    the band's length. Where the transmissibilities are too extreme to factorise, the heads are NaN.
    """

    def __init__(self, tx: Array, ty: Array) -> None:
        self._tx, self._ty = tx, ty
        self._band = np.zeros(((len(ty) * tx.shape[1] + 1) // 2, tx.shape[1] + 1 + banded.PADDING))
        _assemble(tx, ty, self._band)
        banded.factorise(self._band)

    def solve(self, sources: Array) -> Array:
        """(sources, nx, ny) to heads of the same shape."""
        heads = np.array(sources, dtype=float, order="C")
        for head in heads:
            _solve(self._tx, self._ty, self._band, head)
        return heads
