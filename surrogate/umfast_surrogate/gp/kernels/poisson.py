"""The factor 1 + 2 eta (cos a - rho) / (1 - 2 rho cos a + rho^2) of the lag a.

Its Fourier coefficients are eta * rho^(|h| - 1). Inputs are x = -cos(angle), and predictions are
of the part that is even in each angle.
"""

from math import comb

import numpy as np
from scipy.special import expit, logit

from ...common import Array
from ...designs.lattice import Lattice
from ..linalg.threads import compiled
from .lattice import LatticeFactor
from .product_loops import POISSON

# [r, k]: the Leibniz coefficient, with the sign of the k-th derivative of cos as a multiple of cos or sin.
_LEIBNIZ = np.array([[comb(r, k) * (1, -1, -1, 1)[k % 4] for k in range(5)] for r in range(5)], dtype=float)


@compiled
def _divide(rho: Array, circle: Array, table: Array) -> None:
    """Turn the derivatives of g into those of g / (1 - 2 rho cos + rho^2), in place."""
    for j in range(len(table)):
        cos, constant, twice = circle[j, 0], 1 + rho[j] ** 2, 2 * rho[j]
        for r in range(table.shape[1]):
            row = table[j, r]
            for k in range(1, r + 1):
                weight, wave, lower = twice * _LEIBNIZ[r, k], circle[j, k % 2], table[j, r - k]
                for i in range(len(row)):
                    row[i] += weight * wave[i] * lower[i]
            for i in range(len(row)):
                row[i] /= constant - twice * cos[i]


class PoissonFactor(LatticeFactor):
    """theta is log eta, then logit rho."""

    family = POISSON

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
        log_eta, logit_rho = theta.reshape(2, -1)
        return np.column_stack([np.exp(log_eta), expit(logit_rho)])

    def table(self, theta: Array, lags: slice) -> Array:
        eta, rho = self.numbers(theta).T.copy()
        circle, orders = np.ascontiguousarray(self._circle[:, :, lags]), np.arange(self._rows)
        table = circle.take(orders % 2, axis=1)
        table[:, 0] -= rho[:, None]
        table *= 2 * eta[:, None, None] * _LEIBNIZ[orders, orders, None]
        _divide(rho, circle, table)
        table[:, 0] += 1
        return table

    def pullback(self, theta: Array, lags: slice, table: Array, adjoint: Array) -> Array:
        eta, rho = self.numbers(theta).T.copy()
        circle = np.ascontiguousarray(self._circle[:, :, lags])
        varying = table.copy()
        varying[:, 0] -= 1
        # With w = factor - 1 and Q its denominator, dw/drho = (w (1 - rho^2) / Q - w - 2 eta rho / Q) / rho.
        divided = varying * (1 - rho**2)[:, None, None]
        divided[:, 0] -= 2 * (eta * rho)[:, None]
        _divide(rho, circle, divided)
        by_eta = np.einsum("jri,jri->j", adjoint, varying)
        return np.concatenate([by_eta, (np.einsum("jri,jri->j", adjoint, divided) - by_eta) * (1 - rho)])

    def between(self, theta: Array, t: Array, other: Array) -> Array:
        eta, rho = self.numbers(theta).T
        mixed, squares, r2 = t * other, t * t + other * other, rho * rho
        numerator = 2 * rho * (1 - r2) + (2 + 6 * r2) * mixed - 4 * rho * squares
        return 1 + eta * numerator / ((1 - r2) ** 2 - 4 * rho * (1 + r2) * mixed + 4 * r2 * squares)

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
