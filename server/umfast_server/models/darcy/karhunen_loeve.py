"""Karhunen-Loeve bases of isotropic fields on the unit square, the same on every machine.

The square's symmetries repeat eigenvalues, and an eigensolver rotates such eigenvectors at will.
So each symmetry class is solved by itself, and order and signs are pinned.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.special import k1

from umfast_surrogate.common import Array

from .disk_cache import cached

Covariance = Callable[[Array], Array]
QUADRATURE = 64  # midpoints a side behind every Matern basis, whatever the mesh
_USUAL_TERMS = 64  # Bases of up to so many terms share one solve.


def _matern(length: float) -> Covariance:
    def covariance(distance: Array) -> Array:
        t = np.maximum(np.sqrt(2) * distance / length, 1e-300)
        return t * k1(t)

    return covariance


def _reflection_basis(size: int, sign: int) -> Array:
    """Orthonormal columns that span the vectors which a mirror multiplies by `sign`."""
    columns = (np.eye(size) + sign * np.eye(size)[::-1])[:, : (size + (sign > 0)) // 2]
    return columns / np.linalg.norm(columns, axis=0)


def _class_modes(table: Array, sign_x: int, sign_y: int, swap: int, count: int) -> tuple[Array, Array]:
    """The largest eigenpairs with the given signs under the two mirrors and, unless `swap` is 0, under x <-> y."""
    size = len(table)
    at_lag = abs(np.subtract.outer(range(size), range(size)))[..., None] == np.arange(size)
    across, along = _reflection_basis(size, sign_x), _reflection_basis(size, sign_y)
    folded = [np.einsum("ia,ikl,kb->abl", basis, at_lag * 1.0, basis, optimize=True) for basis in (across, along)]
    shape = across.shape[1], along.shape[1]
    matrix = np.einsum("acl,lm,bdm->abcd", folded[0], table, folded[1], optimize=True).reshape(np.prod(shape), -1)
    subspace = sparse.eye_array(len(matrix), format="csc")
    if swap:
        a, b = np.triu_indices(shape[0], int(swap < 0))
        subspace = subspace[:, a * shape[0] + b] + swap * subspace[:, b * shape[0] + a]
        subspace = subspace * np.where(a == b, 0.5, np.sqrt(0.5))
    values, vectors = eigh(subspace.T @ matrix @ subspace, driver="evd")
    values, vectors = values[-count:], vectors[:, -count:]
    vectors *= np.sign(np.cos(np.arange(len(vectors)) ** 2) @ vectors)  # a probe with no symmetry of its own
    return values, across @ (subspace @ vectors).T.reshape(-1, *shape) @ along.T


def grid_modes(covariance: Covariance, size: int, count: int | None = None) -> tuple[Array, Array]:
    """The covariance matrix's first eigenvalues, falling, and unit eigenvectors (modes, x, y) on cell centres."""
    lags, count = np.arange(size) / size, count or size**2
    table = covariance(np.hypot(lags[:, None], lags))
    classes = [_class_modes(table, sign, sign, swap, count) for sign in (1, -1) for swap in (1, -1)]
    mixed_values, mixed = _class_modes(table, -1, 1, 0, count)
    classes += [(mixed_values, mixed), (mixed_values, mixed.transpose(0, 2, 1))]
    values, modes = (np.concatenate(parts) for parts in zip(*classes))
    order = np.argsort(-values, kind="stable")[:count]
    return values[order], modes[order]


@lru_cache(maxsize=2)
def _matern_weights(length: float, count: int) -> Array:
    """Nystrom weights (modes, quadrature points): a mode is their sum against the covariance."""
    values, modes = grid_modes(_matern(length), QUADRATURE, count)
    return modes.reshape(count, -1) / np.sqrt(values[:, None])


@lru_cache(maxsize=4)
def matern_basis(length: float, cells: int, terms: int) -> Array:
    """sqrt(eigenvalue) * eigenfunction at the (cells + 1)^2 vertices: (terms, vertices)."""
    weights = _matern_weights(length, max(terms, _USUAL_TERMS))[:terms]
    # Distances along an axis, in units that make them whole numbers; few of them differ.
    gaps = abs(np.subtract.outer(2 * QUADRATURE * np.arange(cells + 1), cells * (2 * np.arange(QUADRATURE) + 1)))
    distinct, index = np.unique(gaps, return_inverse=True)
    distinct, index = distinct / (2 * QUADRATURE * cells), index.reshape(gaps.shape)
    covariance = _matern(length)
    basis = np.empty((terms, cells + 1, cells + 1))
    for i, row in enumerate(index):
        table = covariance(np.hypot(distinct[row][:, None], distinct))
        basis[:, i] = weights @ table[:, index].transpose(0, 2, 1).reshape(QUADRATURE**2, -1)
    return basis.reshape(terms, -1)


@lru_cache(maxsize=1)
def exponential_basis(length: float, size: int) -> Array:
    """All scaled modes of exp(-distance / length) on size^2 cell centres: (terms, cells)."""

    def compute() -> Array:
        values, modes = grid_modes(lambda distance: np.exp(-distance / length), size)
        return np.sqrt(values)[:, None] * modes.reshape(len(values), -1)

    return cached(f"exponential-{length!r}-{size}-v1", (size**2, size**2), compute)
