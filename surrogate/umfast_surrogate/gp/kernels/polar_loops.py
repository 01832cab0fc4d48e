"""Compiled loops for the kernel phi = exp(-s / 2), where s = sum of w_c (u_c - v_c)^2 over coordinates c.

Kind 0 is the value. Kind a > 0 is a derivative along a unit vector that lies in the coordinates
`axes[a]`, with components `frames[..., a, :]`. With A_a and B_b the components of w (u - v) along
the left and the right node's vectors, the covariances are

    phi       phi B_b
    -phi A_a  -phi A_a B_b + phi w (e_a . e_b)

`pairs` lists the (a, b) whose vectors share coordinates.
Left nodes are (lags, nodes, ...), right nodes (nodes, ...).
"""

import numpy as np

from ...common import Array
from ..linalg.threads import compiled, inner


@inner
def _profile(weights: Array, u: Array, v: Array) -> float:
    s = 0.0
    for c in range(len(u)):
        s += weights[c] * (u[c] - v[c]) ** 2
    return np.exp(-0.5 * s)


@inner
def _along(weights: Array, axes: Array, u: Array, v: Array, frame: Array, out: Array) -> None:
    for a in range(1, len(axes)):
        c, d = axes[a, 0], axes[a, 1]
        out[a] = weights[c] * (frame[a, 0] * (u[c] - v[c]) + frame[a, 1] * (u[d] - v[d]))


@compiled
def covariances(out: Array, weights: Array, axes: Array, pairs: Array, nodes: Array, frames: Array, first: int) -> None:
    """Fill out[lag, rows, columns] for left nodes from `first` on, and right nodes up to each of them."""
    m = len(axes)
    left, right = np.zeros(m), np.zeros(m)
    for i in range(len(out)):
        for k in range(out.shape[1] // m):
            u, e = nodes[i, first + k], frames[i, first + k]
            for j in range(first + k + 1):
                v, f = nodes[0, j], frames[0, j]
                phi = _profile(weights, u, v)
                if m > 1:
                    _along(weights, axes, u, v, e, left)
                    _along(weights, axes, u, v, f, right)
                    for a in range(m):
                        row, scale = out[i, k * m + a, j * m : (j + 1) * m], -phi * left[a] if a else phi
                        for b in range(m):
                            row[b] = scale * right[b]
                        row[0] = -phi * left[a]
                    for pair in range(len(pairs)):
                        a, b = pairs[pair, 0], pairs[pair, 1]
                        overlap = e[a, 0] * f[b, 0] + e[a, 1] * f[b, 1]
                        out[i, k * m + a, j * m + b] += phi * weights[axes[a, 0]] * overlap
                out[i, k * m, j * m] = phi


@compiled
def covariances_reverse(
    seed: Array, weights: Array, axes: Array, pairs: Array, nodes: Array, frames: Array, first: int
) -> Array:
    """The gradient by log w of the sum of `seed` times what `covariances` fills."""
    m = len(axes)
    left, right, by_right = np.zeros(m), np.zeros(m), np.zeros(m)
    gradient = np.zeros(len(weights))
    for i in range(len(seed)):
        for k in range(seed.shape[1] // m):
            u, e = nodes[i, first + k], frames[i, first + k]
            for j in range(first + k + 1):
                v, f = nodes[0, j], frames[0, j]
                phi = _profile(weights, u, v)
                by_phi = seed[i, k * m, j * m]
                if m > 1:
                    _along(weights, axes, u, v, e, left)
                    _along(weights, axes, u, v, f, right)
                    row = seed[i, k * m, j * m : (j + 1) * m]
                    for b in range(m):
                        by_right[b] = phi * row[b]
                        by_phi += row[b] * right[b]
                    for a in range(1, m):
                        row, product, scale = seed[i, k * m + a, j * m : (j + 1) * m], 0.0, phi * left[a]
                        for b in range(m):
                            product += row[b] * right[b]
                            by_right[b] -= scale * row[b]
                        by_phi -= (row[0] + product) * left[a]
                        gradient[axes[a, 0]] -= phi * (row[0] + product) * left[a]
                    for b in range(1, m):
                        gradient[axes[b, 0]] += by_right[b] * right[b]
                    for pair in range(len(pairs)):
                        a, b = pairs[pair, 0], pairs[pair, 1]
                        overlap = e[a, 0] * f[b, 0] + e[a, 1] * f[b, 1]
                        term = seed[i, k * m + a, j * m + b] * weights[axes[a, 0]] * overlap
                        by_phi += term
                        gradient[axes[a, 0]] += phi * term
                by_s = -0.5 * by_phi * phi
                for c in range(len(u)):
                    gradient[c] += by_s * weights[c] * (u[c] - v[c]) ** 2
    return gradient


@compiled
def cross(weights: Array, axes: Array, nodes: Array, frames: Array, points: Array, phi: Array, out: Array) -> None:
    """Fill the derivative kinds of out[point, node, kind] with phi B."""
    for p in range(len(points)):
        for i in range(len(nodes)):
            row = out[p, i]
            _along(weights, axes, points[p], nodes[i], frames[i], row)
            for a in range(1, len(axes)):
                row[a] *= phi[p, i]
