"""Compiled loops for kernels phi(sum over inputs j of psi_j(u_j - v_j)) on any points.

A radial kernel has psi = -w lag^2 / 2. A product of factors F = 1 + share * (k - 1) has psi = log F and
phi = exp. With A, D and E the first three derivatives of psi, the covariances are

    value, value                     phi
    derivative a, value              phi' A_a
    derivative a, derivative b       -phi'' A_a A_b, less phi' D_a if a = b

Observations are the values at all nodes, then each derivative at the first `with_gradients` nodes. There may be none by
the last inputs, which the number of observations shows. `nodes` is (inputs, nodes), and the innermost loop always runs
over nodes, for SIMD.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from ...common import Array
from ..linalg.threads import compiled, inlined, inner

SE, MATERN, MULTIQUADRIC, PRODUCT_SE, PRODUCT_MATERN = range(5)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(14))
_ROOT_5 = 5**0.5
_A, _D, _E, _R = range(4)  # R is 1 / F


def quick_exp(x: Any) -> Any:
    return np.exp(x)


@overload(quick_exp, jit_options={"fastmath": {"contract"}})
def _compiled_exp(x: Any) -> Any:
    """The C library's exponential would stop SIMD. Results stay above e^-150, so that none is subnormal.

    The series is summed by Estrin's scheme, in which few multiplications wait for one another.
    """

    def real(x: Any) -> Any:
        x = x if x > -150.0 else -150.0
        halvings = np.floor(x * 1.4426950408889634 + 0.5)
        r, c = x - halvings * 0.6931471803691238 - halvings * 1.9082149292705877e-10, _TAYLOR
        r2 = r * r
        r4 = r2 * r2
        low = c[2] + c[3] * r + (c[4] + c[5] * r) * r2
        middle = c[6] + c[7] * r + (c[8] + c[9] * r) * r2
        high = c[10] + c[11] * r + (c[12] + c[13] * r) * r2
        series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)))
        return series * np.int64((np.int64(np.int32(halvings)) + 1023) << 52).view(np.float64)

    def analytic(x: Any) -> Any:
        return np.exp(x)

    return real if isinstance(x, types.Float) else analytic


@inner
def _radial(family: int, x: Array, nodes: Array, rates: Array, count: int, order: int, phi: Array, psi: Array) -> None:
    phi0, phi1, phi2, phi3 = phi[0], phi[1], phi[2], phi[3]
    phi0[:count] = 0.0
    for j in range(len(x)):
        column, weight, here, a = nodes[j], rates[j] * rates[j], x[j], psi[_A, j]
        for i in range(count):
            phi0[i] += weight * (here - column[i]) * (here - column[i])
        for i in range(count if order > 0 else 0):
            a[i] = weight * (column[i] - here)
        if order > 1:
            psi[_D, j, :count], psi[_E, j, :count] = -weight, 0.0
    if family == SE:
        for i in range(count):
            phi0[i] = quick_exp(-0.5 * phi0[i])
        return
    if family == MULTIQUADRIC:
        for i in range(count):
            square = 1 / (1 + phi0[i])
            root = np.sqrt(square)
            cube = root * square
            phi0[i], phi1[i], phi2[i], phi3[i] = root, cube, 3 * cube * square, 15 * cube * square * square
        return
    for i in range(count):
        r = np.sqrt(5 * phi0[i])
        decay = quick_exp(-r)
        phi0[i], phi1[i], phi2[i] = (1 + r + r * r * (1 / 3)) * decay, 5 / 3 * (1 + r) * decay, r
    for i in range(count if order > 1 else 0):
        r = phi2[i]
        phi2[i] = 5 * phi1[i] / (1 + r)
        phi3[i] = 5 * phi2[i] / (r + 1e-100)  # only ever multiplied by the third power of r


@inner
def _shape(rough: bool, x: Any) -> tuple[Any, Any, Any, Any, Any]:
    """An exponent, and the multiples of its exponential that are k and its first three derivatives."""
    r = _ROOT_5 * (x if x.real > 0 else -x)
    if rough:
        return -r, 1 + r + r * r * (1 / 3), -5 / 3 * x * (1 + r), -5 / 3 * (1 + r - r * r), 25 / 3 * x * (3 - r)
    return -0.5 * x * x, 1 + 0 * x, -x, x * x - 1, x * (3 - x * x)


@inner
def _product(
    rough: bool, x: Array, nodes: Array, rates: Array, shares: Array, count: int, order: int, phi: Array, psi: Array
) -> None:
    product, decay = phi[0], phi[1]
    product[:count] = 1.0
    for j in range(len(x)):
        column, here, rate, share = nodes[j], x[j], rates[j], shares[j]
        a, d, e, inverse = psi[_A, j], psi[_D, j], psi[_E, j], psi[_R, j]
        for i in range(count):
            exponent, k, _, _, _ = _shape(rough, rate * (here - column[i]))
            decay[i] = share * quick_exp(exponent)
            product[i] *= 1 - share + k * decay[i]
        for i in range(count if order > 0 else 0):
            _, k, k1, _, _ = _shape(rough, rate * (here - column[i]))
            inverse[i] = 1 / (1 - share + k * decay[i])
            a[i] = rate * k1 * decay[i] * inverse[i]
        for i in range(count if order > 1 else 0):
            _, _, _, k2, k3 = _shape(rough, rate * (here - column[i]))
            scale = rate * rate * decay[i] * inverse[i]
            d[i] = k2 * scale - a[i] * a[i]
            e[i] = k3 * rate * scale - a[i] * (3 * d[i] + a[i] * a[i])


@inlined
def _fill(
    family: int, x: Array, nodes: Array, rates: Array, shares: Array, count: int, order: int, phi: Array, psi: Array
) -> tuple[Array, Array, Array, Array]:
    """Between x and the first `count` nodes, fill `psi` and give phi's derivatives, both up to `order`."""
    if family >= PRODUCT_SE:
        _product(family == PRODUCT_MATERN, x, nodes, rates, shares, count, order, phi, psi)
    else:
        _radial(family, x, nodes, rates, count, order, phi, psi)
    step = 1 if family in (MATERN, MULTIQUADRIC) else 0  # the exponential is its own derivative
    return phi[0], phi[step], phi[2 * step], phi[3 * step]


@inner
def _node(nodes: Array, node: int) -> Array:
    """nodes[:, node].copy(), which takes far longer to compile."""
    x = np.empty(len(nodes))
    for j in range(len(nodes)):
        x[j] = nodes[j, node]
    return x


@inlined
def _partials(observations: int, size: int, with_gradients: int) -> int:
    """Return the number of inputs by which derivatives are observed."""
    return (observations - size) // max(with_gradients, 1)


@compiled
def gram(family: int, nodes: Array, rates: Array, shares: Array, with_gradients: int, rows: Array, out: Array) -> None:
    """Fill the lower triangle in the rows of the nodes `rows`."""
    inputs, size = nodes.shape
    phi, psi = np.empty((4, size)), np.empty((4, inputs, size))
    for node in rows:
        count, order = (size, 2) if node < with_gradients else (node + 1, 0)
        phi0, phi1, phi2, _ = _fill(family, _node(nodes, node), nodes, rates, shares, count, order, phi, psi)
        row = out[node]
        for i in range(node + 1):
            row[i] = phi0[i]
        for a in range(_partials(len(out), size, with_gradients) if node < with_gradients else 0):
            row, left, curvature = out[size + a * with_gradients + node], psi[_A, a], psi[_D, a]
            for i in range(size):
                row[i] = phi1[i] * left[i]
            for b in range(a):
                block, right = row[size + b * with_gradients :], psi[_A, b]
                for i in range(with_gradients):
                    block[i] = -phi2[i] * left[i] * right[i]
            block = row[size + a * with_gradients :]
            for i in range(node + 1):
                block[i] = -phi2[i] * left[i] * left[i] - phi1[i] * curvature[i]


@inner
def _reverse_derivative_rows(
    seed: Array,
    node: int,
    with_gradients: int,
    phis: tuple[Array, Array, Array, Array],
    psi: Array,
    by_sum: Array,
    by: Array,
) -> None:
    """Add one node's derivative rows to the gradients by the sum of psi, and by A and D."""
    _, phi1, phi2, phi3 = phis
    size = len(by_sum)
    by[:] = 0.0
    for a in range(_partials(len(seed), size, with_gradients)):
        row, left, by_left = seed[size + a * with_gradients + node], psi[_A, a], by[_A, a]
        for i in range(size):
            by_sum[i] += row[i] * phi2[i] * left[i]
            by_left[i] += row[i] * phi1[i]
        for b in range(a + 1):
            block, right, by_right = row[size + b * with_gradients :], psi[_A, b], by[_A, b]
            count = with_gradients if b < a else node + 1
            for i in range(count):
                by_sum[i] -= block[i] * phi3[i] * left[i] * right[i]
                by_left[i] -= block[i] * phi2[i] * right[i]
            for i in range(count):
                by_right[i] -= block[i] * phi2[i] * left[i]
        block, curvature, by_curvature = row[size + a * with_gradients :], psi[_D, a], by[_D, a]
        for i in range(node + 1):
            by_sum[i] -= block[i] * phi2[i] * curvature[i]
            by_curvature[i] = -block[i] * phi1[i]


@compiled
def gram_reverse(
    family: int, nodes: Array, rates: Array, shares: Array, with_gradients: int, rows: Array, seed: Array
) -> tuple[Array, Array, Array]:
    """Return the gradients of the sum of `seed` times what `gram` fills: by log rates, by logit shares and by nodes."""
    inputs, size = nodes.shape
    phi, psi, by = np.empty((4, size)), np.empty((4, inputs, size)), np.empty((2, inputs, size))
    by_sum, by_lag = np.empty(size), np.empty(size)
    by_rates, by_shares, by_nodes = np.empty(inputs), np.empty(inputs), np.empty((inputs, size))
    psi[:], by_rates[:], by_shares[:], by_nodes[:] = 1.0, 0.0, 0.0, 0.0
    for node in rows:
        count, order = (size, 3) if node < with_gradients else (node + 1, 1)
        phis = _fill(family, _node(nodes, node), nodes, rates, shares, count, order, phi, psi)
        row, phi1 = seed[node], phis[1]
        by_sum[:count] = 0.0
        for i in range(node + 1):
            by_sum[i] = row[i] * phi1[i]
        if node < with_gradients:
            _reverse_derivative_rows(seed, node, with_gradients, phis, psi, by_sum, by)
        for j in range(inputs):
            a, d, e, inverse, by_a, by_d = psi[_A, j], psi[_D, j], psi[_E, j], psi[_R, j], by[_A, j], by[_D, j]
            by_rate = by_share = by_here = 0.0
            for i in range(count):
                by_lag[i] = by_sum[i] * a[i]
                by_share += by_sum[i] * (1 - inverse[i])
            for i in range(count if node < with_gradients else 0):
                by_lag[i] += by_a[i] * d[i] + by_d[i] * e[i]
                by_rate += by_a[i] * a[i] + 2 * by_d[i] * d[i]
                by_share += inverse[i] * (by_a[i] * a[i] + by_d[i] * (d[i] - a[i] * a[i]))
            column, by_column, here = nodes[j], by_nodes[j], nodes[j, node]
            for i in range(count):
                by_rate += by_lag[i] * (here - column[i])
                by_here += by_lag[i]
                by_column[i] -= by_lag[i]
            by_rates[j] += by_rate
            by_shares[j] += (1 - shares[j]) * by_share
            by_column[node] += by_here
    return by_rates, by_shares, by_nodes


@compiled
def cross(family: int, nodes: Array, rates: Array, shares: Array, with_gradients: int, x: Array, out: Array) -> None:
    """out[p]: the covariances of f(x[p]) with the observations."""
    inputs, size = nodes.shape
    phi, psi = np.empty((4, size)), np.empty((4, inputs, size))
    for p in range(len(x)):
        phi0, phi1, _, _ = _fill(family, x[p], nodes, rates, shares, size, 1 if with_gradients else 0, phi, psi)
        row = out[p]
        for i in range(size):
            row[i] = phi0[i]
        for b in range(_partials(len(row), size, with_gradients)):
            block, right = row[size + b * with_gradients :], psi[_A, b]
            for i in range(with_gradients):
                block[i] = -phi1[i] * right[i]


@compiled
def sum_gradient(
    family: int, nodes: Array, rates: Array, shares: Array, with_gradients: int, weights: Array, x: Array, out: Array
) -> None:
    """out[p, k]: the gradient by x[p] of the sum of `cross` times weights[k]."""
    inputs, size = nodes.shape
    phi, psi, pull = np.empty((4, size), x.dtype), np.empty((4, inputs, size), x.dtype), np.empty(size, x.dtype)
    for p in range(len(x)):
        _, phi1, phi2, _ = _fill(family, x[p], nodes, rates, shares, size, 2 if with_gradients else 1, phi, psi)
        for k in range(len(weights)):
            row = weights[k]
            for i in range(size):
                pull[i] = phi1[i] * row[i]
            partials = _partials(len(row), size, with_gradients)
            for b in range(partials):
                block, right = row[size + b * with_gradients :], psi[_A, b]
                for i in range(with_gradients):
                    pull[i] -= phi2[i] * right[i] * block[i]
            for a in range(inputs):
                block, left, curvature, total = row[size + a * with_gradients :], psi[_A, a], psi[_D, a], 0 * x[p, a]
                for i in range(size):
                    total += pull[i] * left[i]
                for i in range(with_gradients if a < partials else 0):
                    total -= phi1[i] * curvature[i] * block[i]
                out[p, k, a] = total
