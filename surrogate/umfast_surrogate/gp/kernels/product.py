"""Kernels that are a product of one factor for each input, on a design that is a group.

Entry (a, b) of the Gram matrix depends only on the lag between two nodes, so its first column
and one fast transform give its eigenvalues.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ... import graph
from ...common import Array
from ...graph import Node
from ...runs import values_or_whole_gradient
from ..linalg.small_blocks import SmallBlocks
from ..linalg.threads import in_parallel
from . import product_loops as loops
from .base import UNUSABLE, VALUE, Expansion, Gradient, Kernel, OffDesign
from .products import multiply, multiply_reverse, product_plan


class Factor(ABC):
    """One family of factors, for all inputs at once. `theta` is (numbers an input, inputs), flattened."""

    family: type[loops.Family]
    nodes: Array  # (inputs, 1 or 2, nodes), as product_loops wants them
    starts: list[Array]
    bounds: list[tuple[float, float]]

    @abstractmethod
    def table(self, theta: Array, lags: slice) -> Array:
        """The factors and their derivatives at some of the lags, (inputs, derivatives, lags)."""

    @abstractmethod
    def pullback(self, theta: Array, lags: slice, table: Array, adjoint: Array) -> Array:
        """The gradient by theta of sum(adjoint * table)."""

    @abstractmethod
    def numbers(self, theta: Array) -> Array:
        """The constants that product_loops wants."""

    @abstractmethod
    def between(self, theta: Array, t: Array, other: Array) -> Array:
        """The factors between new points, (..., inputs)."""

    @abstractmethod
    def as_nodes(self, t: Array) -> tuple[Array, Array]:
        """Any points in the form of `nodes`, and the derivative of each coordinate of t by the factor's own."""

    @abstractmethod
    def lowered(self, numbers: Array, nodes: Array, t: Node, rows: int) -> list[Node]:
        """One input's factor between a point and the nodes, and its derivatives by those, as so many graphs."""

    def averages(self, theta: Array, nodes: Array, orders: int) -> tuple[Array, Array]:
        """The table against the nodes averaged over the new point, and the factors averaged over both."""
        table = np.zeros((len(nodes), orders, nodes.shape[2]))
        table[:, 0] = 1.0
        return table, np.ones(len(nodes))


class ProductKernel(Kernel):
    """Observations are (kinds, nodes). `multiplicity` counts how often each stored lag or frequency occurs."""

    def __init__(self, factor: Factor, orders: Array, size: int, multiplicity: Array) -> None:
        self.factor, self.orders, self.multiplicity = factor, orders, multiplicity
        self.starts, self.bounds = factor.starts, factor.bounds
        self.shape, self.kinds = (len(orders), size), np.arange(len(orders))[:, None]
        a, b = np.tril_indices(len(orders))
        by_parity = np.argsort((orders[a] + orders[b]).sum(axis=1) % 2, kind="stable")
        a, b = a[by_parity], b[by_parity]
        self.entries = orders[a] + orders[b]  # even columns first
        self._row = np.empty((len(orders),) * 2, dtype=np.int64)
        self._row[a, b] = self._row[b, a] = np.arange(len(a))
        self._repeats = np.where(a == b, 1.0, 2.0)[:, None]
        self._plan = product_plan(self.entries)
        step = max(256, 2**16 // len(self.entries))  # tables for this many lags stay in the cache
        edges = np.linspace(0, len(multiplicity), 2 + len(multiplicity) // step, dtype=int).tolist()
        self._chunks = [slice(*ends) for ends in pairwise(edges)]

    @abstractmethod
    def to_eigenvalues(self, columns: Array) -> Array:
        """Transform first columns (entries, lags), perhaps in place. Symmetric under `multiplicity`."""

    def _each_chunk(self, job: Callable[[int], object]) -> None:
        work = self.entries.size * len(self.multiplicity) * 4
        in_parallel(lambda low, high: [job(c) for c in range(low, high)], len(self._chunks), work)

    def variances(self, theta: Array) -> tuple[Array, Array]:
        origin = slice(0, 1)
        table = self.factor.table(theta, origin)
        inputs = np.arange(len(table))
        factors = table[inputs, 2 * self.orders, 0]
        variances = abs(factors.prod(axis=1))
        # Each factor has hyperparameters of its own, so one pullback for each order serves all kinds.
        rates = np.array(
            [
                self.factor.pullback(theta, origin, table, np.broadcast_to(row[:, None], table.shape).copy())
                for row in np.eye(table.shape[1])[::2]
            ]
        ).reshape(self.orders.max() + 1, -1, len(table))
        jacobian = rates[self.orders, :, inputs] * (variances[:, None] / factors)[:, :, None]
        return variances, jacobian.transpose(0, 2, 1).reshape(len(variances), -1)

    def factorise(self, theta: Array, noise: Array) -> SmallBlocks:
        columns = np.empty((len(self.entries), len(self.multiplicity)))

        def fill(chunk: int) -> None:
            table = self.factor.table(theta, self._chunks[chunk])
            multiply(table, self._plan, columns, self._chunks[chunk].start, table.shape[2])

        self._each_chunk(fill)
        blocks = self.to_eigenvalues(columns)
        for entry, variance in zip(self._row.diagonal(), noise):
            blocks[entry] += variance
        return SmallBlocks(blocks, self._row, self.multiplicity)

    def pullback(self, theta: Array, sensitivity: Array) -> Gradient:
        by_noise = np.array([sensitivity[entry].sum() for entry in self._row.diagonal()])
        sensitivity /= self.multiplicity
        weights = self.to_eigenvalues(sensitivity)
        parts = np.empty((len(self._chunks), len(theta)))

        def contract(chunk: int) -> None:
            lags = self._chunks[chunk]
            table = self.factor.table(theta, lags)
            adjoint = np.zeros_like(table)
            weight = weights[:, lags] * self._repeats
            weight *= self.multiplicity[lags]
            multiply_reverse(table, self._plan, weight, adjoint, table.shape[2])
            parts[chunk] = self.factor.pullback(theta, lags, table, adjoint)

        self._each_chunk(contract)
        return Gradient(parts.sum(axis=0), by_noise)

    def expansion(self, theta: Array, weights: Array) -> Expansion:
        return ProductExpansion(self.factor, self.factor.nodes, self.orders, theta, weights)

    @abstractmethod
    def lag(self, node: Array, other: Array) -> Array:
        """The node that `node` becomes when `other` is shifted to the origin."""

    def shifted_back(self, observations: Array, by: Array) -> Array:
        kind, node = np.divmod(observations, self.shape[1])
        return kind * self.shape[1] + self.lag(node, by % self.shape[1])

    def off_design(self, t: Array) -> OffDesign:
        nodes, stretch = self.factor.as_nodes(t)
        kind, point = np.indices((len(self.orders), len(t)))
        total = self.orders.sum(axis=1)
        along = np.select([total == 0, total == 1], [VALUE, self.orders.argmax(axis=1)], UNUSABLE)
        return OffDesign(point, kind, along, stretch, partial(ProductExpansion, self.factor, nodes, self.orders))


class ProductExpansion(Expansion):
    def __init__(self, factor: Factor, nodes: Array, orders: Array, theta: Array, weights: Array) -> None:
        self._factor, self._nodes, self._theta, self._orders = factor, nodes, theta, orders
        self._weights = np.ascontiguousarray(weights)
        self._family = factor.family(factor.numbers(theta))
        self._work = 10 * nodes.shape[0] * nodes.shape[2]  # for one point
        self._first_order = orders.sum(axis=1).max() <= 1
        self._default_case = factor.family is loops.Poisson and values_or_whole_gradient(orders) and len(weights) == 1
        self._kinds = np.full(orders.shape[1] + 1, -1)
        self._kinds[np.where(orders.any(axis=1), orders.argmax(axis=1), -1)] = np.arange(len(orders))

    @cached_property
    def _plan(self) -> tuple[Array, int]:
        """With the rows that it needs of each input's table."""
        return product_plan(self._orders), int(self._orders.max()) + 1

    @cached_property
    def _weights_by_sines(self) -> Array:
        of_values, of_partials = np.split(self._weights[0], [1])
        return np.vstack([of_values, of_partials * self._nodes[:, 1] if len(of_partials) else 0 * of_values])

    def _run(self, loop: Callable[..., None], t: Array, out: Array, *arguments: Array | int) -> Array:
        t, constants = np.ascontiguousarray(t), (self._nodes, *arguments)
        in_parallel(lambda a, b: loop(self._family, t[a:b], *constants, out[a:b]), len(t), len(t) * self._work)
        return out

    def values(self, t: Array) -> Array:
        if self._default_case:
            return self._run(loops.chebyshev_sum, t, np.zeros((len(t), 1)), self._weights_by_sines)
        if self._first_order:
            out = np.zeros((len(t), len(self._weights)))
            return self._run(loops.first_order_sum, t, out, self._kinds, int(self._orders.max()) + 1, self._weights)
        pieces = np.array_split(t, 1 + len(t) * self._weights[0].size // 2**22)
        return np.vstack([np.tensordot(self.cross(piece), self._weights, ((1, 2), (1, 2))) for piece in pieces])

    def lowered(self, t: Node) -> Node:
        rows = self._orders.max(axis=0) + 1
        tables = list(map(self._factor.lowered, self._family.numbers, self._nodes, graph.columns(t), rows))
        if self._first_order:
            slopes = {j: table[1] for j, table in enumerate(tables) if len(table) > 1}
            products = dict(zip([-1, *slopes], graph.product_rule([table[0] for table in tables], slopes)))
            crosses = [products[order.argmax() if order.any() else -1] for order in self._orders]
        else:
            crosses = [graph.product_rule(list(map(list.__getitem__, tables, order)), {})[0] for order in self._orders]
        return graph.total(self._weights[:, kind] @ cross for kind, cross in enumerate(crosses))

    def slopes(self, t: Array) -> Array:
        out = np.zeros((len(t), len(self._weights), t.shape[1]), t.dtype)
        return self._run(loops.sum_gradient, t, out, *self._plan, self._weights)

    def cross(self, t: Array) -> Array:
        return self._run(loops.cross, t, np.empty((len(t), *self._weights.shape[1:]), t.dtype), *self._plan)

    def prior(self, t: Array, other: Array) -> Array:
        return self._factor.between(self._theta, t, other).prod(axis=-1)

    def integral(self) -> tuple[Array, float]:
        plan, rows = self._plan
        table, both = self._factor.averages(self._theta, self._nodes, rows)
        cross = np.empty(self._weights.shape[1:])
        multiply(table, plan, cross, 0, table.shape[2])
        return cross, float(both.prod())
