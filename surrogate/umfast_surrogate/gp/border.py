"""Runs off the design. They border its Gram matrix, [[K, B], [B^T, C]], and cost one Schur complement."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..common import Array
from .kernels.base import UNUSABLE, VALUE, Expansion, Gradient, Kernel, OffDesign
from .solver import Solver, batches, unit_vectors

THIN_SHARE = 1 / 50  # A border with under this share of the observations is thin.
_COMPLEX_STEP = 1e-30
_THETA_STEP = 1e-4


@dataclass(frozen=True)
class Border:
    """`present[point, kind]` says which observations were made at the points t."""

    kernel: Kernel
    t: Array
    present: Array

    @classmethod
    def of(cls, kernel: Kernel, t: Array, data: Array, orders: Array) -> "Border":
        """Takes the values and first derivatives that are finite in `data` (points, kinds, outputs)."""
        finite = np.asarray(np.isfinite(data).all(axis=2))
        rows = _rows(kernel.off_design(t[:1]).along, orders)
        return cls(kernel, t, finite[:, rows] & (rows >= 0))

    @cached_property
    def _view(self) -> OffDesign:
        return self.kernel.off_design(self.t)

    @cached_property
    def _used(self) -> Array:
        return np.flatnonzero(self.present[self._view.point, self._view.kind])

    @cached_property
    def points(self) -> Array:
        """Of each observation."""
        return self._view.point.ravel()[self._used]

    @cached_property
    def kinds(self) -> Array:
        return self._view.kind.ravel()[self._used]

    @cached_property
    def _stretch(self) -> Array:
        along = self._view.along[self.kinds]
        return np.where(along == VALUE, 1.0, self._view.stretch[self.points, along])

    def __len__(self) -> int:
        return len(self._used)

    def arrange(self, data: Array, orders: Array) -> Array:
        return data[self.points, _rows(self._view.along, orders)[self.kinds]].T * self._stretch

    def expansion(self, theta: Array, weights: Array) -> Expansion:
        whole = np.zeros((len(weights), self._view.point.size))
        whole[:, self._used] = weights
        return self._view.expansion(theta, whole.reshape(-1, *self._view.point.shape))

    def observed(self, cross: Array) -> Array:
        """The columns of this border's expansion that were observed."""
        return cross.reshape(len(cross), -1)[:, self._used]

    def covariances(self, expansion: Expansion, rows: slice) -> Array:
        """Of these observations with the expansion's."""
        t, along = self.t[self.points[rows]], self._view.along[self.kinds[rows]]
        if (along == VALUE).all():
            return expansion.cross(t).reshape(len(t), -1)
        cross = expansion.cross(t + 1j * _COMPLEX_STEP * (along[:, None] == np.arange(t.shape[1]))).reshape(len(t), -1)
        covariances = cross.imag * (self._stretch[rows, None] / _COMPLEX_STEP)
        covariances[along == VALUE] = cross.real[along == VALUE]
        return covariances

    def design_expansion(self, theta: Array) -> Expansion:
        """With no weights: it serves only for `covariances`."""
        return self.kernel.expansion(theta, np.zeros((1, *self.kernel.shape)))

    def with_design(self, theta: Array) -> Array:
        """B^T."""
        return self.covariances(self.design_expansion(theta), slice(None))

    def with_itself(self, theta: Array) -> Array:
        """C, without noise."""
        expansion = self.expansion(theta, np.zeros((1, len(self))))
        pieces = batches(len(self), self._view.point.size)
        return np.vstack([self.observed(self.covariances(expansion, rows)) for rows in pieces])


def _rows(along: Array, orders: Array) -> Array:
    """For each of a kernel's kinds, the row of `orders` that it observes off the design, or -1."""
    row_of = {int(order.argmax()) if order.any() else VALUE: row for row, order in enumerate(orders) if order.sum() < 2}
    return np.array([-1 if j == UNUSABLE else row_of[j] for j in along])


class BorderSolver(Solver):
    """Where rounding spoils the Schur complement, `floor` is added to the border's noise, tenfold each time."""

    def __init__(self, inner: Solver, border: Border, theta: Array, noise: Array, floor: Array) -> None:
        self.inner, self._border, self._theta = inner, border, theta
        self.size, self.count = inner.size + len(border), inner.count + len(border)
        self._white = np.empty((len(border), inner.whiten(np.zeros((1, inner.size))).shape[1]))  # W B, by rows
        design = border.design_expansion(theta)

        def fill(rows: slice) -> None:
            self._white[rows] = inner.whiten(border.covariances(design, rows))

        inner.each_batch(fill, len(border))
        schur = border.with_itself(theta) - self._white @ self._white.T
        self.alone = schur.diagonal().copy()  # each observation's latent variance, given the design only
        self._factor = _factorise(schur, noise[border.kinds], floor[border.kinds])
        self.logdet = inner.logdet + 2 * float(np.log(self._factor.diagonal()).sum())

    def _solve(self, rows: Array, trans: str = "N") -> Array:
        return solve_triangular(self._factor, rows.T, trans, lower=True, check_finite=False).T

    def whiten(self, vectors: Array) -> Array:
        white = self.inner.whiten(vectors[:, : self.inner.size])
        return np.hstack([white, self._solve(vectors[:, self.inner.size :] - white @ self._white.T)])

    def whitened_units(self, indices: Array) -> Array:
        if indices.min() < self.inner.size:
            return super().whitened_units(indices)
        return self._solve(unit_vectors(indices - self.inner.size, len(self._border)))

    def _split(self, white: Array) -> tuple[Array, Array]:
        """K^-1 y from W y, in two parts: on the design, still whitened, and on the border."""
        outer = self._solve(white[:, -len(self._border) :], "T")
        return white[:, : -len(self._border)] - outer @ self._white, outer

    def weights(self, white: Array) -> Array:
        inner, outer = self._split(white)
        return np.hstack([self.inner.weights(inner), outer])

    def gradient(self, white: Array, added: Array | None = None) -> Gradient:
        """The whole inverse is the design's plus U U^T. B and C are differentiated by central differences."""
        assert added is None
        border, theta = self._border, self._theta
        data_inner, data_outer = self._split(white)
        u_outer = self._solve(np.eye(len(border)), "T")
        u_inner = -u_outer @ self._white
        seed_b = self.inner.weights(u_outer.T @ u_inner - data_outer.T @ data_inner)
        seed_c = u_outer.T @ u_outer - data_outer.T @ data_outer
        by_theta, by_noise, _ = self.inner.gradient(data_inner, u_inner)
        for k, step in enumerate(_THETA_STEP * np.eye(len(theta))):
            change_b = border.with_design(theta + step) - border.with_design(theta - step)
            change_c = border.with_itself(theta + step) - border.with_itself(theta - step)
            by_theta[k] += (2 * np.vdot(seed_b, change_b) + np.vdot(seed_c, change_c)) / (2 * _THETA_STEP)
        return Gradient(by_theta, by_noise + np.bincount(border.kinds, seed_c.diagonal(), len(by_noise)))


def _factorise(schur: Array, noise: Array, floor: Array) -> Array:
    for raised in (0.0, *10.0 ** np.arange(1, 8)):
        with suppress(np.linalg.LinAlgError):
            return cholesky(schur + np.diag(noise + raised * floor), lower=True, check_finite=False)
    raise np.linalg.LinAlgError("the border's Schur complement is not positive definite")
