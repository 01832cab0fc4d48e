"""A sparse polynomial as an emulator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import graph
from ..common import Array, by_chunks
from ..graph import Node
from ..inputs.joint import Inputs
from ..series.terms import Terms
from ..stored import Tree, indices, shaped
from .base import Emulator, Reader, Summary, Work

_CHUNK = 2**16  # So many terms times points stay in the cache.


@dataclass(frozen=True)
class Basis:
    """For each input, orthonormal polynomials: widths[k + 1] p[k + 1] = (u - centres[k]) p[k] - widths[k] p[k - 1].

    Both arrays are (degrees, inputs).
    """

    centres: Array
    widths: Array

    @classmethod
    def orthonormal_under(cls, u: Array, masses: Array, top: int) -> "Basis":
        """Return the basis for columns of points u with these masses, by Stieltjes's procedure."""
        centres, widths = np.zeros((2, top + 1, u.shape[1]))
        before, current = np.zeros_like(u), np.ones_like(u)
        for k in range(top):
            centres[k] = (masses * u * current**2).sum(axis=0)
            following = (u - centres[k]) * current - widths[k] * before
            widths[k + 1] = np.maximum(np.sqrt((masses * following**2).sum(axis=0)), 1e-100)
            before, current = current, following / widths[k + 1]
        return cls(centres, widths)

    def lowered(self, u: Node, top: int) -> list[Node]:
        """Return the polynomials of each degree from 1 to `top`."""
        degrees = [graph.constant(0.0), graph.constant(1.0)]
        for k in range(top):
            degrees.append(((u - self.centres[k]) * degrees[-1] - self.widths[k] * degrees[-2]) / self.widths[k + 1])
        return degrees[2:]

    def tables(self, u: Array, top: int, derivatives: bool) -> Array:
        """Return the polynomials and, if `derivatives`, their derivatives: (1 or 2, degrees * inputs, points)."""
        table = np.zeros((1 + derivatives, top + 1, *u.T.shape), u.dtype)
        table[0, 0] = 1.0
        for k in range(top):
            following = (u - self.centres[k]).T * table[:, k] - self.widths[k, :, None] * table[:, k - 1]
            following[1:] += table[0, k]
            table[:, k + 1] = following / self.widths[k + 1, :, None]
        return table.reshape(len(table), (top + 1) * u.shape[1], len(u))


@dataclass(frozen=True)
class Polynomial(Emulator):
    """Least squares with `coefficients` (terms, outputs), whose covariance is scales * root^T root.

    What the terms leave unexplained counts as noise, of variance `scales`.
    """

    basis_functions: Basis
    degrees: Array
    coefficients: Array
    root: Array
    scales: Array

    kind = "polynomial"

    @cached_property
    def _terms(self) -> Terms:
        return Terms(self.degrees)

    def _tables(self, t: Array, derivatives: bool = False) -> Array:
        return self.basis_functions.tables(t, self._terms.top, derivatives)

    def _chunk_size(self, numbers_per_term: int = 1) -> int:
        return max(64, _CHUNK // (len(self.degrees) * numbers_per_term))

    def _columns(self, t: Array) -> Array:
        return self._terms.columns(self._tables(t)[0])

    def mean(self, t: Array) -> Array:
        return by_chunks(lambda points: self._columns(points).T @ self.coefficients, self._chunk_size(), t)

    def lowered(self, t: Node) -> Node:
        return self.coefficients.T @ self._terms.lowered(self.basis_functions.lowered(t, self._terms.top))

    def _leverages(self, t: Array) -> Array:
        return ((self.root @ self._columns(t)) ** 2).sum(axis=0)

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        if noise_only:
            return np.tile(self.scales, (len(t), 1))
        return np.outer(1 + by_chunks(self._leverages, self._chunk_size(), t), self.scales)

    def covariance(self, t: Array, mix: Array) -> Array:
        white = self.root @ self._columns(t)
        return (white.T @ white + np.eye(len(t))) * (mix * self.scales @ mix.T)

    def _jacobian(self, t: Array) -> Array:
        gradients = self._terms.column_gradients(self._tables(t, derivatives=True))
        return np.tensordot(self.coefficients, gradients, (0, 0)).transpose(2, 0, 1)

    def slopes(self, t: Array) -> Array:
        return by_chunks(self._jacobian, self._chunk_size(t.shape[1]), t)

    @property
    def work(self) -> Work:
        return Work(4 * len(self.degrees), 2 * self.root.size)

    def describe(self, inputs: Inputs) -> list[Summary]:
        kind = f"polynomial of {len(self.degrees)} terms, up to degree {self.degrees.sum(axis=1).max()}"
        return [Summary(list(range(len(self.scales))), 1.0, kind)]

    def fields(self) -> Tree:
        arrays = {name: getattr(self, name) for name in ("degrees", "coefficients", "root", "scales")}
        return {"centres": self.basis_functions.centres, "widths": self.basis_functions.widths, **arrays}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Polynomial":
        centres = shaped(tree["centres"], None, len(inputs))
        degrees = shaped(tree["degrees"], None, len(inputs), dtype=np.int64)
        indices(degrees.ravel(), len(centres))
        return cls(
            Basis(centres, shaped(tree["widths"], *centres.shape)),
            degrees,
            shaped(tree["coefficients"], len(degrees), outputs),
            shaped(tree["root"], len(degrees), len(degrees)),
            shaped(tree["scales"], outputs),
        )
