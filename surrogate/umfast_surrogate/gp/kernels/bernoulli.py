"""The factor 1 + eta * w(lag), where w is the Bernoulli polynomial of degree 2 * smoothness.

It is scaled to have Fourier coefficients eta / |h|^(2 * smoothness). Lags are in turns.
"""

from math import comb, factorial

import numpy as np
from scipy.special import bernoulli

from ... import graph
from ...common import Array
from ...designs.lattice import Lattice
from ...graph import Node
from .lattice import LatticeFactor
from .product_loops import DEGREE, Bernoulli


class BernoulliFactor(LatticeFactor):
    """theta is log eta. With `folded`, t goes up in the first half of a turn and down in the second."""

    family = Bernoulli

    def __init__(self, design: Lattice, highest_order: int, smoothness: int, folded: bool) -> None:
        inputs, degree = len(design.vector), 2 * smoothness
        scale = -((-4 * np.pi**2) ** smoothness) / factorial(degree)
        self._polynomial = np.poly1d(scale * bernoulli(degree) * [comb(degree, k) for k in range(degree + 1)])
        self._stretch = 0.25 if folded else 0.5  # du/dt; a fold is read on its rising half
        self._orders = max(highest_order, 1) + 2
        lags = np.ascontiguousarray(design.lags(design.size // 2 + 1).T)
        self._shapes = np.stack([self._polynomial.deriv(r)(lags) for r in range(2 * highest_order + 1)], axis=1)
        self.nodes = np.ascontiguousarray(design.turns().transpose(2, 1, 0))
        falling = folded & (self.nodes[:, 0].T > 0.5)
        self.slopes = np.where(falling, -1.0, 1.0) / self._stretch, np.zeros(falling.shape)
        self.starts = [np.full(inputs, np.log(eta / inputs)) for eta in (0.5, 0.05)]
        self.bounds = [(-30.0, 8.0)] * inputs

    def table(self, theta: Array, lags: slice) -> Array:
        table = np.exp(theta)[:, None, None] * self._shapes[:, :, lags]
        table[:, 0] += 1
        return table

    def pullback(self, theta: Array, lags: slice, table: Array, adjoint: Array) -> Array:
        return np.exp(theta) * np.einsum("jri,jri->j", adjoint, self._shapes[:, :, lags])

    def numbers(self, theta: Array) -> Array:
        derivatives = [(-1) ** r * self._polynomial.deriv(r).coeffs for r in range(self._orders)]
        padded = np.concatenate([np.pad(c, (DEGREE + 1 - len(c), 0)) for c in derivatives])
        coefficients = np.outer(np.exp(theta), padded)
        coefficients[:, DEGREE] += 1
        return np.column_stack([np.full(len(theta), self._stretch), coefficients])

    def between(self, theta: Array, t: Array, other: Array) -> Array:
        return 1 + np.exp(theta) * self._polynomial((t - other) * self._stretch % 1.0)

    def lowered(self, numbers: Array, nodes: Array, t: Node, rows: int) -> list[Node]:
        lag = (t + 1) * numbers[0] - nodes[0]
        lag = lag - graph.floor(lag)
        return [graph.polynomial(own, lag) for own in numbers[1:].reshape(-1, DEGREE + 1)[:rows]]

    def as_nodes(self, t: Array) -> tuple[Array, Array]:
        return np.ascontiguousarray((t.T[:, None] + 1) * self._stretch), np.full(t.shape, 1 / self._stretch)
