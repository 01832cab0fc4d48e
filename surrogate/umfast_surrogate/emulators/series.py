"""A Chebyshev series as an emulator."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from .. import graph
from ..common import Array, chunks
from ..gp.tuning import History
from ..graph import Node
from ..inputs.joint import Inputs
from ..methods import CHEBYSHEV
from ..methods.record import Method
from ..series.neighbours import TOP_DEGREE
from ..series.terms import Terms, chebyshev_tables
from ..stored import Tree, indices, shaped
from .base import OfAMethod, Reader, Summary, Work, read_history

_NUMBERS_AT_ONCE = 2**22  # The size of one block of terms by points, in a covariance.


@dataclass(frozen=True)
class Series(OfAMethod):
    """A Gaussian process for one output on [-1, 1]^d: a sum of orthonormal Chebyshev terms, and white noise.

    The `coefficients` are independent and normal, with the `variances` given. `noise` is the variance of the model's
    own noise, and `truncation` that of the terms that were left out.
    """

    degrees: Array
    coefficients: Array
    variances: Array
    noise: float
    truncation: float
    history: History

    kind = "series"

    @property
    def method(self) -> Method:
        return CHEBYSHEV

    @cached_property
    def _terms(self) -> Terms:
        return Terms(self.degrees)

    def _by_pieces(self, t: Array, out: Array, evaluate: Callable[[Array], Array], derivatives: bool = False) -> Array:
        def fill(rows: slice) -> None:
            out[rows, 0] = evaluate(chebyshev_tables(t[rows], self._terms.top, derivatives))

        self._terms.for_pieces(fill, len(t))
        return out

    def mean(self, t: Array) -> Array:
        return self._by_pieces(
            t, np.empty((len(t), 1)), lambda tables: self._terms.values(self.coefficients, tables[0])
        )

    def lowered(self, t: Node) -> Node:
        degrees = [graph.constant(np.full(len(t), 2**0.5)), 2**0.5 * t]
        while len(degrees) <= self._terms.top:
            degrees.append(2 * t * degrees[-1] - degrees[-2])
        return self.coefficients @ self._terms.lowered(degrees[1:])

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        if noise_only:
            return np.full((len(t), 1), self.noise)
        latent = self._by_pieces(
            t, np.empty((len(t), 1)), lambda tables: self._terms.values(self.variances, tables[0] ** 2)
        )
        return latent + self.noise + self.truncation

    def covariance(self, t: Array, mix: Array) -> Array:
        table = chebyshev_tables(t, self._terms.top)[0]
        table[: t.shape[1]] = 1.0
        covariance = (self.noise + self.truncation) * np.eye(len(t))
        numbers_per_term = max(1, self._terms.factors[0].shape[1] * len(t))
        for block in chunks(len(self._terms), max(1, _NUMBERS_AT_ONCE // numbers_per_term)):
            columns = self._terms[block].columns(table)
            covariance += (columns.T * self.variances[block]) @ columns
        return covariance * (mix @ mix.T)

    def slopes(self, t: Array) -> Array:
        def gradients(tables: Array) -> Array:
            return self._terms.values_and_gradients(self.coefficients, tables)[1:].T

        return self._by_pieces(t, np.empty((len(t), 1, t.shape[1]), t.dtype), gradients, derivatives=True)

    def average(self) -> tuple[Array, Array]:
        """The average of T_k is 1 / (1 - k^2) for even k, and 0 for odd k."""
        even = np.arange(0.0, self._terms.top + 1, 2)
        by_degree = np.zeros(self._terms.top + 1)
        by_degree[::2] = np.where(even, 2**0.5, 1.0) / (1 - even**2)
        averages = by_degree[self._terms.factors[1]].prod(axis=1)
        return np.array([averages @ self.coefficients]), np.array([averages**2 @ self.variances])

    @property
    def work(self) -> Work:
        return Work(len(self.degrees) / 2, 10 * len(self.degrees))

    def describe(self, inputs: Inputs) -> list[Summary]:
        kind = f"Chebyshev series of {len(self.degrees)} terms, up to degree {self.degrees.sum(axis=1).max()}"
        return [Summary([0], 1.0, kind)]

    def fields(self) -> Tree:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Series":
        degrees = shaped(tree["degrees"], None, len(inputs), dtype=np.int16)
        indices(degrees.ravel(), TOP_DEGREE + 1)
        coefficients, variances = (shaped(tree[name], len(degrees)) for name in ("coefficients", "variances"))
        noise, truncation = float(tree["noise"]), float(tree["truncation"])
        if outputs != 1 or not min(variances.min(), noise, truncation) >= 0:
            raise ValueError("a series has several outputs or a negative variance")
        return cls(degrees, coefficients, variances, noise, truncation, read_history(tree))
