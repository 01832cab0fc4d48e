"""The factor 1 + 2 eta (cos a - rho) / (1 - 2 rho cos a + rho^2) of the lag a.

Its Fourier coefficients are eta * rho^(|h| - 1). Inputs are x = -cos(angle), and predictions are
of the part that is even in each angle.
"""

from math import comb

import numpy as np
from scipy.special import expit, logit

from ...common import Array
from ...designs.lattice import Lattice
from ...graph import Node
from ..linalg.threads import compiled, inner
from .lattice import LatticeFactor
from .product_loops import Poisson

# [r, k]: the Leibniz coefficient, with the sign of the k-th derivative of cos as a multiple of cos or sin.
_LEIBNIZ = np.array([[comb(r, k) * (1, -1, -1, 1)[k % 4] for k in range(5)] for r in range(5)], dtype=float)


@inner
def _divide(rho: float, cos: Array, sin: Array, rows: Array) -> None:
    """Turn the derivatives of g into those of g / (1 - 2 rho cos + rho^2), in place."""
    for r in range(len(rows)):
        row = rows[r]
        for k in range(1, r + 1):
            weight, wave, lower = 2 * rho * _LEIBNIZ[r, k], sin if k % 2 else cos, rows[r - k]
            for i in range(len(row)):
                row[i] += weight * wave[i] * lower[i]
        for i in range(len(row)):
            row[i] /= 1 + rho * rho - 2 * rho * cos[i]


@compiled
def _table(numbers: Array, circle: Array, first: int, table: Array) -> None:
    for j in range(len(table)):
        eta, rho, cos, sin = numbers[j, 0], numbers[j, 1], circle[j, 0, first:], circle[j, 1, first:]
        for r in range(table.shape[1]):
            row, wave, shift = table[j, r], sin if r % 2 else cos, 0.0 if r else rho
            for i in range(len(row)):
                row[i] = 2 * eta * _LEIBNIZ[r, r] * (wave[i] - shift)
        _divide(rho, cos, sin, table[j])
        for i in range(table.shape[2]):
            table[j, 0, i] += 1


@compiled
def _pullback(numbers: Array, circle: Array, first: int, table: Array, adjoint: Array, out: Array) -> None:
    """With w = factor - 1 and Q its denominator, dw/drho = (w (1 - rho^2) / Q - w - 2 eta rho / Q) / rho."""
    inputs, orders, count = table.shape
    divided = np.empty((orders, count))
    for j in range(inputs):
        eta, rho, by_eta, by_divided = numbers[j, 0], numbers[j, 1], 0.0, 0.0
        for r in range(orders):
            row, seed, target, one = table[j, r], adjoint[j, r], divided[r], 0.0 if r else 1.0
            for i in range(count):
                by_eta += seed[i] * (row[i] - one)
                target[i] = (row[i] - one) * (1 - rho * rho) - one * 2 * eta * rho
        _divide(rho, circle[j, 0, first:], circle[j, 1, first:], divided)
        for r in range(orders):
            row, seed = divided[r], adjoint[j, r]
            for i in range(count):
                by_divided += seed[i] * row[i]
        out[j], out[inputs + j] = by_eta, (by_divided - by_eta) * (1 - rho)


class PoissonFactor(LatticeFactor):
    """theta is log eta, then logit rho."""

    family = Poisson

    def __init__(self, design: Lattice, highest_order: int) -> None:
        inputs, self._rows = len(design.vector), 2 * highest_order + 1
        self._circle = self._cos_and_sin(design.lags(design.size // 2 + 1))
        self.nodes = self._cos_and_sin(design.turns()[:, 0])
        self.slopes = self.nodes[:, 1].T, self.nodes[:, 0].T
        self.starts = [np.repeat([np.log(0.5 / inputs), logit(rho)], inputs) for rho in (0.18, 0.5)]
        self.bounds = [(-30.0, 6.0)] * inputs + [(-9.0, 3.0)] * inputs

    @staticmethod
    def _cos_and_sin(turns: Array) -> Array:
        angles = 2 * np.pi * np.ascontiguousarray(turns.T)
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)

    def numbers(self, theta: Array) -> Array:
        (log_eta, logit_rho), numbers = theta.reshape(2, -1), np.empty((len(theta) // 2, 2))
        numbers[:, 0], numbers[:, 1] = np.exp(log_eta), expit(logit_rho)
        return numbers

    def table(self, theta: Array, lags: slice) -> Array:
        table = np.empty((len(self._circle), self._rows, lags.stop - lags.start))
        _table(self.numbers(theta), self._circle, lags.start, table)
        return table

    def pullback(self, theta: Array, lags: slice, table: Array, adjoint: Array) -> Array:
        gradient = np.empty(len(theta))
        _pullback(self.numbers(theta), self._circle, lags.start, table, adjoint, gradient)
        return gradient

    def between(self, theta: Array, t: Array, other: Array) -> Array:
        eta, rho = self.numbers(theta).T
        mixed, squares, r2 = t * other, t * t + other * other, rho * rho
        numerator = 2 * rho * (1 - r2) + (2 + 6 * r2) * mixed - 4 * rho * squares
        return 1 + eta * numerator / ((1 - r2) ** 2 - 4 * rho * (1 + r2) * mixed + 4 * r2 * squares)

    def lowered(self, numbers: Array, nodes: Array, t: Node, rows: int) -> list[Node]:
        """The factor is 1 + N / Q, where both are quadratic in the node's cosine. See `product_loops`."""
        (eta, rho), (cos, sin), square = numbers, nodes, t * t
        n1, n2, q1, q2 = -eta * (2 + 6 * rho**2) * t, -4 * eta * rho, 4 * rho * (1 + rho**2) * t, 4 * rho**2
        numerator = (n2 * cos + n1) * cos + (2 * eta * rho * (1 - rho**2) + n2 * square)
        inverse = 1 / ((q2 * cos + q1) * cos + ((1 - rho**2) ** 2 + q2 * square))
        ratio, q_slope = numerator * inverse, q1 + 2 * q2 * cos
        slope = (n1 + 2 * n2 * cos - ratio * q_slope) * inverse
        curvature = 2 * (n2 - ratio * q2 - slope * q_slope) * inverse
        return [1 + ratio, -sin * slope, sin**2 * curvature - cos * slope][:rows]

    def as_nodes(self, t: Array) -> tuple[Array, Array]:
        sin = np.sqrt(np.maximum(1 - t * t, 0))
        return np.ascontiguousarray(np.stack([-t.T, sin.T], axis=1)), sin

    def averages(self, theta: Array, nodes: Array, orders: int) -> tuple[Array, Array]:
        """The Chebyshev polynomial T_h has average 1 / (1 - h^2) for even h, and 0 for odd h."""
        table, both = super().averages(theta, nodes, orders)
        for j, (eta, rho) in enumerate(self.numbers(theta)):
            wave = nodes[j, 0] + 1j * nodes[j, 1]
            for h in range(2, 3 + int(-40 / np.log(rho)), 2):
                coefficient = 2 * eta * rho ** (h - 1) / (1 - h * h)
                table[j] += coefficient * np.outer((1j * h) ** np.arange(orders), wave**h).real
                both[j] += coefficient / (1 - h * h)
        return table, both
