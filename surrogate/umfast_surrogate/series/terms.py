"""Sums of many products of one-dimensional functions, at any points: series, polynomials and low-rank sums.

The terms are stored as a prefix tree, so a term costs one multiplication for each point, whatever its number of
factors. Least squares and covariances need each term apart, and get that from `columns`.

A *table* holds the factors: its row `degree * inputs + input` has that function at every point.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .. import graph
from ..common import Array
from ..gp.linalg.threads import compiled, in_pieces
from ..graph import Node

POINTS_AT_ONCE = 128  # The table and the partial products of this many points stay in the cache.


@compiled
def _build_tree(rows: Array, depths: Array, tree_rows: Array, term_at: Array) -> int:
    """Fill the tree's arrays in depth-first order from sorted terms, and return the number of its vertices."""
    count = 0
    for term in range(len(rows)):
        depth = 0
        while term and depth < rows.shape[1] and rows[term, depth] == rows[term - 1, depth]:
            depth += 1
        while depth < rows.shape[1] and rows[term, depth] >= 0:
            depths[count], tree_rows[count] = depth + 1, rows[term, depth]
            count, depth = count + 1, depth + 1
        term_at[term] = count
    return count


@compiled
def _sum_values(depths: Array, rows: Array, weights: Array, table: Array, products: Array, out: Array) -> None:
    for vertex in range(len(depths)):
        parent, own, factor = products[depths[vertex] - 1], products[depths[vertex]], table[rows[vertex]]
        weight = weights[vertex]
        for i in range(len(out)):
            own[i] = parent[i] * factor[i]
            out[i] += weight * own[i]


@compiled
def _sum_gradients(depths: Array, rows: Array, weights: Array, tables: Array, work: Array, out: Array) -> None:
    """Add each subtree's sum to its parent's on leaving it, which is reverse-mode differentiation of the tree."""
    products, sums, inputs = work[0], work[1], len(out)
    path, depth = np.empty(len(products), np.int64), 0
    for vertex in range(len(depths) + 1):
        following = depths[vertex] if vertex < len(depths) else 1
        while depth >= following:
            row = path[depth]
            factor, slope, target = tables[0, row], tables[1, row], out[row % inputs]
            below, above, parent = sums[depth], sums[depth - 1], products[depth - 1]
            for i in range(len(target)):
                above[i] += factor[i] * below[i]
            for i in range(len(target)):
                target[i] += parent[i] * slope[i] * below[i]
            depth -= 1
        if vertex < len(depths):
            depth, path[following] = following, rows[vertex]
            parent, own, factor, below = products[depth - 1], products[depth], tables[0, rows[vertex]], sums[depth]
            weight = weights[vertex]
            for i in range(len(own)):
                own[i], below[i] = parent[i] * factor[i], weight


@compiled
def _correlate(depths: Array, rows: Array, tables: Array, work: Array, out: Array) -> None:
    """Carry each product along with its weighted derivative, as a dual number, and sum the latter."""
    for vertex in range(len(depths)):
        depth, factor, slope = depths[vertex], tables[0, rows[vertex]], tables[1, rows[vertex]]
        parent, parent_dual, own, dual = work[0, depth - 1], work[1, depth - 1], work[0, depth], work[1, depth]
        total = 0.0
        for i in range(len(own)):
            dual[i] = parent_dual[i] * factor[i] + parent[i] * slope[i]
            total += dual[i]
        if vertex + 1 < len(depths) and depths[vertex + 1] > depth:
            for i in range(len(own)):
                own[i] = parent[i] * factor[i]
        out[vertex] = total


@compiled
def _recur(x: Array, tables: Array) -> None:
    """Fill the degrees from 2 on by the three-term recurrence, which in NumPy would take most of one point's time."""
    for k in range(1, tables.shape[1] - 1):
        for order in range(len(tables)):
            below, own, above, values = tables[order, k - 1], tables[order, k], tables[order, k + 1], tables[0, k]
            for i in range(len(x)):
                above[i] = 2 * x[i] * own[i] - below[i] + 2 * order * values[i]


def chebyshev_tables(x: Array, top: int, derivatives: bool = False) -> Array:
    """Return the table of sqrt(2) T_k up to degree `top` and, if `derivatives`, that of its derivative.

    The points `x` are (points, inputs), and may be complex. The result is (1 or 2, rows, points).
    """
    x = np.ascontiguousarray(x.T)
    tables = np.zeros((1 + derivatives, max(top, 1) + 1, *x.shape), x.dtype)
    tables[0, 0], tables[0, 1], tables[1:, 1] = 2**0.5, 2**0.5 * x, 2**0.5
    _recur(x.ravel(), tables.reshape(*tables.shape[:2], x.size))
    return tables.reshape(len(tables), -1, x.shape[1])


class Terms:
    """A set of distinct products. `degrees` is (terms, inputs), and mostly 0."""

    def __init__(self, degrees: Array) -> None:
        self.degrees, self.top = degrees, int(degrees.max())
        self.factor_counts = np.count_nonzero(degrees, axis=1)

    def __len__(self) -> int:
        return len(self.degrees)

    def __getitem__(self, rows: slice) -> "Terms":
        """Return some of the terms, whose `factors` keep the width that all have."""
        part = Terms(self.degrees[rows])
        part.factors = self.factors[0][rows], self.factors[1][rows]
        return part

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """The inputs that each term depends on and its degrees in them, both (terms, factors), padded with degree 0."""
        most, count = max(1, int(self.factor_counts.max())), np.int32(self.degrees.shape[1])
        inputs = np.sort(np.arange(count, dtype=np.int32) + count * (self.degrees == 0), axis=1)[:, :most] % count
        return inputs, np.take_along_axis(self.degrees, inputs, 1).astype(np.int32)

    @cached_property
    def _rows(self) -> Array:
        """The table's row for each of the `factors`."""
        inputs, degrees = self.factors
        return degrees * self.degrees.shape[1] + inputs

    def columns(self, table: Array) -> Array:
        """Return each term's values, (terms, points). The table's rows of degree 0 must hold ones."""
        first, *others = self._rows.T
        columns = table[first]
        for rows in others:
            columns *= table[rows]
        return columns

    def lowered(self, degrees: list[Node]) -> Node:
        """Return `columns` at one point, from the inputs' functions of each degree from 1."""
        table = graph.concatenate([np.ones(self.degrees.shape[1]), *degrees])
        return graph.product_rule([table[rows] for rows in self._rows.T], {})[0]

    def cofactors(self, table: Array) -> Array:
        """Return, for each of the `factors`, the product of the others in its term: (terms, factors, points)."""
        values = table[self._rows]
        cofactors = np.ones_like(values)
        for k in range(1, values.shape[1]):
            cofactors[:, k] = cofactors[:, k - 1] * values[:, k - 1]
        following = values[:, -1]
        for k in reversed(range(values.shape[1] - 1)):
            cofactors[:, k] *= following
            following = following * values[:, k]
        return cofactors

    def column_gradients(self, tables: Array) -> Array:
        """Return the derivatives of the `columns`, (terms, inputs, points)."""
        gradients = np.zeros((*self.degrees.shape, tables.shape[2]), tables.dtype)
        terms = np.arange(len(self))[:, None]
        gradients[terms, self.factors[0]] = tables[1][self._rows] * self.cofactors(tables[0])
        return gradients

    @cached_property
    def _tree(self) -> tuple[Array, Array, Array]:
        """Return each vertex's depth and table row, and each term's vertex. Vertex 0, the constant, is not listed."""
        rows = np.where(self.factors[1] > 0, self._rows, -1)
        order = np.lexsort((rows.T[::-1] + 1).astype(np.min_scalar_type(rows.max() + 1)))  # Short keys sort by radix.
        depths, tree_rows = np.empty((2, int(self.factor_counts.sum())), np.int64)
        in_order, vertices = np.empty((2, len(self)), np.int64)
        count = _build_tree(rows[order], depths, tree_rows, in_order)
        vertices[order] = in_order
        return depths[:count], tree_rows[:count], vertices

    def _weights(self, coefficients: Array) -> Array:
        depths, _, vertices = self._tree
        return np.bincount(vertices, coefficients, len(depths) + 1)

    def _work_space(self, tables: Array) -> Array:
        work = np.zeros((2, self.factors[0].shape[1] + 1, tables.shape[-1]), tables.dtype)
        work[0, 0] = 1.0
        return work

    def values(self, coefficients: Array, table: Array) -> Array:
        """Return the sum of the terms at the table's points."""
        (depths, rows, _), weights = self._tree, self._weights(coefficients)
        out = np.full(table.shape[1], weights[0])
        _sum_values(depths, rows, weights[1:], table, self._work_space(table)[0], out)
        return out

    def values_and_gradients(self, coefficients: Array, tables: Array) -> Array:
        """Return the sum of the terms and then its derivative by each input, as (1 + inputs, points)."""
        (depths, rows, _), weights, work = self._tree, self._weights(coefficients), self._work_space(tables)
        out = np.zeros((1 + self.degrees.shape[1], tables.shape[2]), tables.dtype)
        _sum_gradients(depths, rows, weights[1:], tables, work, out[1:])
        out[0] = weights[0] + work[1, 0]
        return out

    def correlations(self, data: Array, tables: Array) -> Array:
        """Apply the transpose of `values_and_gradients` to `data`, which may hold the values alone."""
        (depths, rows, vertices), work = self._tree, self._work_space(tables)
        weighted = np.zeros((2, *tables.shape[1:]))
        weighted[0], work[1, 0] = tables[0], data[0]
        if len(data) > 1:
            weighted[1] = (tables[1].reshape(-1, *data[1:].shape) * data[1:]).reshape(tables.shape[1:])
        out = np.empty(len(depths) + 1)
        out[0] = data[0].sum()
        _correlate(depths, rows, weighted, work, out[1:])
        return out[vertices]

    def for_pieces(self, job: Callable[[slice], object], points: int) -> None:
        """Call `job` on slices of the points that suit the cache, in parallel where that pays."""
        self._tree  # noqa: B018  (built once here, and not by every thread)
        in_pieces(job, points, POINTS_AT_ONCE, work=points * len(self))
