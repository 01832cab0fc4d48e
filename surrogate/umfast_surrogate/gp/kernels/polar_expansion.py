"""Prediction on a polar design: matrix products and one exponential for each point and node."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy.special import ive

from ... import graph
from ...common import Array, chunks
from ...graph import Node
from ..linalg.threads import in_parallel
from . import polar_loops as loops
from .base import Expansion
from .geometry import Geometry


def _chebyshev(x: Array, terms: int, slope: bool = False) -> Array:
    """T_h(-x) for h below `terms`, or its derivative by x, along a new last axis."""
    rows = [np.ones_like(x), -2 * x if slope else -x]  # with `slope`, polynomials of the second kind
    for _ in range(terms - 2):
        rows.append(-2 * x * rows[-1] - rows[-2])
    basis = np.stack(rows, axis=-1)
    return -np.arange(terms) * np.roll(basis, 1, axis=-1) if slope else basis


class _Circle:
    """The factor exp(w (cos(lag) - 1)) of a bounded input, averaged over +-angle: a Chebyshev series in x."""

    def __init__(self, weight: float, angles: Array) -> None:
        series = ive(np.arange(int(20 + 10 * np.sqrt(weight))), weight)
        h = np.arange(max(2, (series > 1e-17 * min(weight, 1)).sum()))
        self._series = series[h] * np.where(h, 2, 1)
        phases = np.outer(h, angles)
        self._tables = self._series[:, None] * np.array([np.cos(phases), -h[:, None] * np.sin(phases)])

    def to_nodes(self, x: Array, slope: bool = False) -> Array:
        """The factor and its derivative by the node's angle, (2, points, nodes); or their slopes by x."""
        return _chebyshev(x, len(self._series), slope) @ self._tables

    def lowered(self, x: Node) -> list[Node]:
        """`to_nodes` at one point, as graphs."""
        basis = [graph.constant(1.0), -x]
        while len(basis) < len(self._series):
            basis.append(-2 * x * basis[-1] - basis[-2])
        return [table.T @ graph.concatenate(basis) for table in self._tables]

    def between(self, x: Array, other: Array) -> Array:
        left, right = (_chebyshev(t, len(self._series)) for t in (x, other))
        return np.einsum("...h,...h,h->...", left, right, self._series)


def _times(array: Array, factors: list[Array]) -> Array:
    return reduce(np.multiply, factors, array)


class PolarExpansion(Expansion):
    """The sum over nodes of  P phi (a + w g . (z - u)) + phi * sum_j b_j P_j.

    z holds the point's flat coordinates and u the node's; a, g and b_j are the weights of the
    value, the gradient and circle j's derivative; P is the product of the circles' factors, and P_j
    the same with factor j differentiated.
    """

    def __init__(self, geometry: Geometry, theta: Array, weights: Array) -> None:
        g, self._shape = geometry, weights.shape[1:]
        self._geometry = g
        self._nodes = nodes = g.nodes.reshape(-1, g.nodes.shape[2])
        self._frames = g.frames.reshape(len(nodes), -1, 2)
        weights = weights.reshape(len(weights), len(nodes), -1)
        self._gradients = weights.shape[2] > 1
        self._w = w = np.exp(theta)[g.groups]
        planes = g.coordinate[g.circles]
        self._circles = [_Circle(w[c], np.arctan2(nodes[:, c + 1], nodes[:, c])) for c in planes]
        self._circle_kinds = [1 + int(np.argmax(g.axes[1:, 0] == c)) for c in planes if self._gradients]
        w[planes] = w[planes + 1] = 0.0
        self._exponent = np.vstack([(nodes * w).T, -0.5 * nodes**2 @ w, np.ones(len(nodes))])
        self._a, self._b = weights[:, :, 0].T.copy(), [weights[:, :, a].T.copy() for a in self._circle_kinds]
        # [node, output]: the coefficients of w g . (z - u) as an affine function of z
        self._affine = np.zeros((len(nodes), len(weights), (len(w) + 1) * self._gradients))
        for kind, axes in enumerate(g.axes[1:], 1):
            for side, c in enumerate(axes):
                term = weights[:, :, kind].T * (w[c] * self._frames[:, kind, side])[:, None]
                self._affine[:, :, c] += term
                self._affine[:, :, -1] -= term * nodes[:, c, None]

    def _embed(self, t: Array) -> Array:
        """(z, 1, -|z|_w^2 / 2), whose product with `_exponent` is -s/2."""
        z = np.zeros((*t.shape[:-1], len(self._w) + 2), t.dtype)
        z[..., self._geometry.coordinate] = t
        z[..., -2], z[..., -1] = 1.0, -0.5 * z[..., :-2] ** 2 @ self._w
        return z

    def _factors(self, t: Array) -> list[Array]:
        return [circle.to_nodes(t[:, j]) for circle, j in zip(self._circles, self._geometry.circles)]

    def _circle_terms(self, phi: Array, factors: list[Array]) -> list[Array]:
        """phi * P_j for each circle whose derivative is observed."""
        return [_times(phi, [f[int(k == j)] for k, f in enumerate(factors)]) for j in range(len(self._b))]

    def _profile(self, z: Array) -> Array:
        exponent = z @ self._exponent
        return np.exp(exponent, out=exponent)

    def _sum(self, z: Array, phi: Array, factors: list[Array]) -> Array:
        weighted = _times(phi, [f[0] for f in factors])
        total = weighted @ self._a
        if self._gradients:
            total += np.einsum("pkc,pc->pk", np.tensordot(weighted, self._affine, 1), z[:, :-1])
        for term, b in zip(self._circle_terms(phi, factors), self._b):
            total += term @ b
        return total

    def _in_chunks(self, job: Callable[[Array, Array], None], t: Array, out: Array) -> Array:
        step = max(8, 2**17 // (len(self._nodes) * (1 + len(self._circles))))
        pieces = chunks(len(t), step)

        def run(start: int, stop: int) -> None:
            for rows in pieces[start:stop]:
                job(t[rows], out[rows])

        in_parallel(run, len(pieces), 20 * len(t) * len(self._nodes), blas=True)
        return out

    def values(self, t: Array) -> Array:
        def job(t: Array, out: Array) -> None:
            z = self._embed(t)
            out[:] = self._sum(z, self._profile(z), self._factors(t))

        return self._in_chunks(job, t, np.empty((len(t), self._a.shape[1])))

    def lowered(self, t: Node) -> Node:
        g, outputs = self._geometry, self._a.shape[1]
        z = graph.replaced(graph.constant(np.zeros(len(self._w))), g.coordinate, t)
        phi = graph.exp(self._exponent[:-2].T @ z + self._exponent[-2] + (-0.5 * self._w) @ (z * z))
        tables = [circle.lowered(t[j]) for circle, j in zip(self._circles, g.circles)]
        slopes = {j: tables[j][1] for j in range(len(self._b))}
        weighted, *circle_terms = graph.product_rule([*(table[0] for table in tables), phi], slopes)
        terms = [self._a.T @ weighted, *(b.T @ term for b, term in zip(self._b, circle_terms))]
        if self._gradients:
            sums = self._affine.reshape(len(self._nodes), -1).T @ weighted
            affine = graph.concatenate([z, 1.0])[np.tile(np.arange(len(z) + 1), outputs)]
            terms.append(np.repeat(np.eye(outputs), len(z) + 1, axis=1) @ (sums * affine))
        return graph.total(terms)

    def _slopes(self, t: Array, out: Array) -> None:
        g, z, factors = self._geometry, self._embed(t), self._factors(t)
        phi = self._profile(z)
        weighted, circle_terms = _times(phi, [f[0] for f in factors]), self._circle_terms(phi, factors)
        for k in range(out.shape[1]):
            pull = weighted * self._a[:, k] + sum(term * b[:, k] for term, b in zip(circle_terms, self._b))
            if self._gradients:
                pull += weighted * (z[:, :-1] @ self._affine[:, k].T)
            slope = self._w * (pull @ self._nodes - z[:, :-2] * pull.sum(axis=1, keepdims=True))
            if self._gradients:
                slope += weighted @ self._affine[:, k, :-1]
            out[:, k] = slope[:, g.coordinate]
        for c, j in enumerate(g.circles):
            changed = [*factors[:c], self._circles[c].to_nodes(t[:, j], slope=True), *factors[c + 1 :]]
            out[:, :, j] = self._sum(z, phi, changed)

    def slopes(self, t: Array) -> Array:
        return self._in_chunks(self._slopes, t, np.empty((len(t), self._a.shape[1], t.shape[1]), t.dtype))

    def _cross(self, t: Array, out: Array) -> None:
        z, factors = self._embed(t), self._factors(t)
        phi = self._profile(z)
        weighted = _times(phi, [f[0] for f in factors])
        if self._gradients:
            loops.cross(self._w, self._geometry.axes, self._nodes, self._frames, z, weighted, out)
        out[:, :, 0] = weighted
        for kind, term in zip(self._circle_kinds, self._circle_terms(phi, factors)):
            out[:, :, kind] = term

    def cross(self, t: Array) -> Array:
        out = np.empty((len(t), *self._frames.shape[:2]), t.dtype)
        return self._in_chunks(self._cross, t, out).reshape(len(t), *self._shape)

    def prior(self, t: Array, other: Array) -> Array:
        phi = np.exp(-0.5 * (t - other) ** 2 @ self._w[self._geometry.coordinate])
        circles = zip(self._circles, self._geometry.circles)
        return _times(phi, [circle.between(t[..., j], other[..., j]) for circle, j in circles])
