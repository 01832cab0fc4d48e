"""A digitally-shift-invariant kernel on a digital net, diagonalised by the Walsh-Hadamard transform."""

import numpy as np

from ... import graph
from ...common import Array
from ...designs.sobol import BITS, Net
from ...graph import Node
from ...runs import first_orders
from ..linalg.threads import compiled, in_parallel
from .product import Factor, ProductKernel
from .product_loops import Walsh, walsh_terms


@compiled
def _butterflies(rows: Array) -> None:
    for k in range(len(rows)):
        row, half = rows[k], 1
        while half < min(len(row), 16):  # too short for SIMD, and for slices to pay
            for start in range(0, len(row), 2 * half):
                for i in range(start, start + half):
                    row[i], row[i + half] = row[i] + row[i + half], row[i] - row[i + half]
            half *= 2
        while half < len(row):
            for start in range(0, len(row), 2 * half):
                left, right = row[start : start + half], row[start + half : start + 2 * half]
                for i in range(half):
                    left[i], right[i] = left[i] + right[i], left[i] - right[i]
            half *= 2


def walsh_hadamard(array: Array) -> Array:
    """The unnormalised transform along the last axis of a C-ordered array, in place."""
    rows = array.reshape(-1, array.shape[-1])
    in_parallel(lambda start, stop: _butterflies(rows[start:stop]), len(rows), 10 * rows.size)
    return array


@compiled
def _terms_of_each(digits: Array) -> Array:
    terms = np.empty((2, len(digits)))
    for i in range(len(digits)):
        terms[0, i], terms[1, i] = walsh_terms(digits[i])
    return terms


def _terms(digits: Array) -> Array:
    return _terms_of_each(digits.ravel()).reshape(2, *digits.shape)


def _digits(t: Array) -> Array:
    return np.clip((t + 1) * 2 ** (BITS - 1), 0, 2**BITS - 1).astype(np.int64)


class WalshFactor(Factor):
    """1 + a w1(lag) + b w2(lag), with the Walsh kernels of order 1 and 2. theta is log a, then log b."""

    family = Walsh

    def __init__(self, design: Net) -> None:
        digits, inputs = design.unshifted().T, len(design.shift)
        self._terms = _terms(digits)
        self.nodes = np.ascontiguousarray((digits ^ design.shift[:, None])[:, None], dtype=float)
        self.starts = [np.repeat(np.log([0.01 / inputs, 1 / inputs]), inputs)]
        self.bounds = [(-25.0, 8.0)] * (2 * inputs)

    def numbers(self, theta: Array) -> Array:
        return np.exp(theta).reshape(2, -1).T.copy()

    def table(self, theta: Array, lags: slice) -> Array:
        return 1 + np.einsum("jk,kji->ji", self.numbers(theta), self._terms[:, :, lags], order="C")[:, None]

    def pullback(self, theta: Array, lags: slice, table: Array, adjoint: Array) -> Array:
        return np.exp(theta) * np.einsum("ji,kji->kj", adjoint[:, 0], self._terms[:, :, lags]).ravel()

    def between(self, theta: Array, t: Array, other: Array) -> Array:
        return 1 + np.einsum("jk,k...j->...j", self.numbers(theta), _terms(_digits(t) ^ _digits(other)))

    def lowered(self, numbers: Array, nodes: Array, t: Node, rows: int) -> list[Node]:
        """The exclusive or of two digits a and b is b + a (1 - 2 b), and so the lag is linear in the point's digits."""
        places = 0.5 ** np.arange(1, BITS + 1)
        leading_digits = graph.floor(graph.clip((t + 1) / 2, 0, 1 - places[-1]) / places)
        digits = leading_digits - 2 * graph.floor(leading_digits / 2)
        nodes_digits = np.floor(nodes[0, :, None] / 2**BITS / places) % 2
        lag = ((1 - 2 * nodes_digits) * places) @ digits + nodes[0] / 2**BITS
        exponent = graph.floor(graph.log(lag + 1e-50) / np.log(2) + places[-1] / 4)
        leading = graph.exp(np.log(2) * exponent)
        return [1 + numbers[0] * (1 - 3 * leading) + numbers[1] * (1.5 - 2.5 * leading + exponent * lag)]

    def as_nodes(self, t: Array) -> tuple[Array, Array]:
        return np.ascontiguousarray(_digits(t).T[:, None], dtype=float), np.ones(t.shape)


class DigitalKernel(ProductKernel):
    def __init__(self, design: Net) -> None:
        orders = first_orders(len(design.shift), False)
        super().__init__(WalshFactor(design), orders, design.size, np.ones(design.size))
        self.node_of = np.arange(design.size)

    def arrange(self, data: Array) -> Array:
        return data.T.copy()

    def lag(self, node: Array, other: Array) -> Array:
        return node ^ other

    def to_eigenvalues(self, columns: Array) -> Array:
        return walsh_hadamard(columns)

    def transform(self, vectors: Array) -> Array:
        return walsh_hadamard(vectors / np.sqrt(self.shape[1]))[:, None]

    def untransform(self, spectra: Array) -> Array:
        return self.transform(spectra[:, 0])[:, 0]
