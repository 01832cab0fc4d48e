"""Compiled loops for product kernels. The innermost loop always runs over nodes, for SIMD.

Tables and plans are those of products.py.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ...common import Array
from ...designs.sobol import BITS
from ..linalg.threads import INNER, compiled, inlined, inner
from .products import multiply, multiply_reverse

DEGREE = 8  # of the highest Bernoulli polynomial
_LANES = 512


class Poisson(NamedTuple):
    """`numbers[j]` is input j's eta and rho."""

    numbers: Array


class Bernoulli(NamedTuple):
    """`numbers[j]` is input j's du/dx, and then the coefficients of each derivative by the node's u."""

    numbers: Array


class Walsh(NamedTuple):
    """`numbers[j]` is input j's two weights."""

    numbers: Array


Family = Poisson | Bernoulli | Walsh


@inner
def _quadratics(x: float, eta: float, rho: float) -> tuple[float, ...]:
    """The Poisson factor averaged over +-angle is 1 + N / Q, with N and Q quadratic in c = cos(node).

    Returns t = -x and the numbers in N = n0 + n1 t c + n2 c^2 and in Q, likewise.
    """
    t, r2 = -x, rho * rho
    n1, n2, q1, q2 = eta * (2 + 6 * r2), -4 * eta * rho, -4 * rho * (1 + r2), 4 * r2
    return t, 2 * eta * rho * (1 - r2) + n2 * t * t, n1, n2, (1 - r2) * (1 - r2) + q2 * t * t, q1, q2


@inner
def _ratio(quadratics: tuple[float, ...], c: float) -> tuple[float, float, float]:
    """N / Q, its derivative by c, and 1 / Q."""
    t, n0, n1, n2, q0, q1, q2 = quadratics
    inverse = 1 / (q0 + c * (q1 * t + q2 * c))
    e = (n0 + c * (n1 * t + n2 * c)) * inverse
    return e, (n1 * t + 2 * n2 * c - e * (q1 * t + 2 * q2 * c)) * inverse, inverse


@inner
def _even_poisson(x: float, cos: Array, sin: Array, eta: float, rho: float, out: Array, slope: Array) -> None:
    """Row r of `out` is derivative r by the node's angle, and of `slope` its derivative by x."""
    quadratics, value = _quadratics(x, eta, rho), out[0]
    if len(out) == 1:
        for i in range(len(cos)):
            value[i] = 1 + _ratio(quadratics, cos[i])[0]
        return
    first = out[1]
    for i in range(len(cos)):
        e, e_c, _ = _ratio(quadratics, cos[i])
        value[i], first[i] = 1 + e, -sin[i] * e_c
    t, _, n1, n2, _, q1, q2 = quadratics
    for order in range(0 if len(slope) else 2, len(out)):
        row = out[order]
        slope_row = slope[order] if len(slope) else np.empty_like(row)
        for i in range(len(cos)):
            c, s = cos[i], sin[i]
            e, e_c, inverse = _ratio(quadratics, c)
            q_c, q_t = q1 * t + 2 * q2 * c, q1 * c + 2 * q2 * t
            e_t = (n1 * c + 2 * n2 * t - e * q_t) * inverse
            e_ct = (n1 - e * q1 - e_t * q_c - e_c * q_t) * inverse
            if order < 2:
                slope_row[i] = s * e_ct if order else -e_t
            else:
                e_cc = 2 * (n2 - e * q2 - e_c * q_c) * inverse
                e_cct = -(2 * (e_t * q2 + e_ct * q_c + e_c * q1) + e_cc * q_t) * inverse
                row[i], slope_row[i] = s * s * e_cc - c * e_c, c * e_ct - s * s * e_cct


@inner
def _periodic_polynomial(u: float, nodes: Array, coefficients: Array, scale: float, out: Array) -> None:
    for i in range(len(nodes)):
        lag = u - nodes[i]
        lag -= np.floor(lag.real)
        total = lag * 0
        for k in range(DEGREE + 1):
            total = total * lag + coefficients[k]
        out[i] = scale * total


@inner
def walsh_terms(digits: int) -> tuple[float, float]:
    """The digitally-shift-invariant kernels of order 1 and 2, each with mean 0, at digits / 2^BITS."""
    x = np.float64(digits / 2**BITS)
    exponent = x.view(np.int64) >> 52
    leading = np.int64(exponent << 52).view(np.float64)
    return 1 - 3 * leading, 1.5 - 2.5 * leading - (1023 - exponent) * x


def _fill_poisson(family: Any, x: Array, nodes: Array, low: int, high: int, table: Array, slope: Array) -> None:
    for j in range(len(x)):
        eta, rho = family.numbers[j, 0], family.numbers[j, 1]
        _even_poisson(x[j], nodes[j, 0, low:high], nodes[j, 1, low:high], eta, rho, table[j], slope[j])


def _fill_bernoulli(family: Any, x: Array, nodes: Array, low: int, high: int, table: Array, slope: Array) -> None:
    for j in range(len(x)):
        column, stretch, coefficients = nodes[j, 0, low:high], family.numbers[j, 0], family.numbers[j, 1:]
        u = (x[j] + 1) * stretch
        for r in range(table.shape[1]):
            _periodic_polynomial(u, column, coefficients[r * (DEGREE + 1) :], 1.0, table[j, r])
        for r in range(slope.shape[1]):
            _periodic_polynomial(u, column, coefficients[(r + 1) * (DEGREE + 1) :], -stretch, slope[j, r])


def _fill_walsh(family: Any, x: Array, nodes: Array, low: int, high: int, table: Array, slope: Array) -> None:
    for j in range(len(x)):
        digits = min(max(int((x[j].real + 1) * 2 ** (BITS - 1)), 0), 2**BITS - 1)
        column, row = nodes[j, 0, low:high], table[j, 0]
        rough_weight, smooth_weight = family.numbers[j, 0], family.numbers[j, 1]
        for i in range(high - low):
            rough, smooth = walsh_terms(digits ^ int(column[i]))
            row[i] = 1 + rough_weight * rough + smooth_weight * smooth


_FILLS = {Poisson: _fill_poisson, Bernoulli: _fill_bernoulli, Walsh: _fill_walsh}


def _fill(family: Any, x: Array, nodes: Array, low: int, high: int, table: Array, slope: Array) -> None:
    """Fill `table` with the factors between the point x and nodes low ... high, and `slope` too if it has rows."""
    _FILLS[type(family)](family, x, nodes, low, high, table, slope)


@overload(_fill, jit_options=INNER, strict=False)
def _compiled_fill(family: Any, *_: Any) -> Any:
    """Choose by the family's type, so that a job compiles only the family that it uses."""
    return _FILLS[family.instance_class]


@compiled
def cross(family: Family, x: Array, nodes: Array, plan: Array, rows: int, out: Array) -> None:
    """out[p, e, i]: the covariance of f(x[p]) with observation e at node i."""
    table = np.empty((x.shape[1], rows, _LANES), x.dtype)
    no_slope = np.empty((x.shape[1], 0, 0), x.dtype)
    for low in range(0, nodes.shape[2], _LANES):
        high = min(low + _LANES, nodes.shape[2])
        for p in range(len(x)):
            _fill(family, x[p], nodes, low, high, table, no_slope)
            multiply(table, plan, out[p], low, high - low)


@compiled
def first_order_sum(
    family: Family, x: Array, nodes: Array, kinds: Array, rows: int, weights: Array, out: Array
) -> None:
    """Add the weighted sum of `cross` to out[p, k], in O(inputs) a node, by the product rule.

    `kinds[j]` is the observation that is the partial by input j, `kinds[-1]` the value; -1 for none.
    """
    inputs = x.shape[1]
    table = np.empty((inputs, rows, _LANES))
    no_slope, product, total = np.empty((inputs, 0, 0)), np.empty(_LANES), np.empty(_LANES)
    for low in range(0, nodes.shape[2], _LANES):
        high = min(low + _LANES, nodes.shape[2])
        for p in range(len(x)):
            _fill(family, x[p], nodes, low, high, table, no_slope)
            for k in range(len(weights)):
                weight, observed = weights[k, kinds[-1], low:high], 1.0 * (kinds[-1] >= 0)
                for i in range(high - low):
                    product[i], total[i] = 1.0, observed * weight[i]
                for j in range(inputs):
                    factor = table[j, 0]
                    if kinds[j] < 0:
                        for i in range(high - low):
                            total[i] *= factor[i]
                            product[i] *= factor[i]
                    else:
                        partial, weight = table[j, 1], weights[k, kinds[j], low:high]
                        for i in range(high - low):
                            total[i] = total[i] * factor[i] + product[i] * partial[i] * weight[i]
                            product[i] *= factor[i]
                result = 0.0
                for i in range(high - low):
                    result += total[i]
                out[p, k] += result


@inlined
def _take_input(monic: Array, cos: Array, weight: Array, product: Array, total: Array) -> None:
    """One step of the product rule. N / Q is quicker as n2 + (r0 + r1 c) / Q, where that loses no digits."""
    n0, n1, n2, q0, q1 = monic[0], monic[1], monic[2], monic[3], monic[4]
    if abs(n2) <= 1:
        r0, r1, constant = n0 - n2 * q0, n1 - n2 * q1, 1 + n2
        for i in range(len(cos)):
            c = cos[i]
            lower = q1 + c
            inverse = 1 / (q0 + c * lower)
            rest = (r0 + r1 * c) * inverse
            e_c = (r1 - rest * (lower + c)) * inverse
            total[i] = total[i] * (constant + rest) - product[i] * e_c * weight[i]
            product[i] *= constant + rest
    else:
        for i in range(len(cos)):
            c = cos[i]
            upper, lower = n1 + n2 * c, q1 + c
            inverse = 1 / (q0 + c * lower)
            e = (n0 + c * upper) * inverse
            e_c = (upper + n2 * c - e * (lower + c)) * inverse
            total[i] = total[i] * (1 + e) - product[i] * e_c * weight[i]
            product[i] *= 1 + e


@compiled
def chebyshev_sum(family: Poisson, x: Array, nodes: Array, weights: Array, out: Array) -> None:
    """`first_order_sum` for the default case, `Poisson` with one output, with no table.

    To spare multiplications, Q is made monic and the derivatives' `weights` have been multiplied by the sines. With
    values alone, one row of zeros stands for all the derivatives.
    """
    product, total, monic = np.empty(_LANES), np.empty(_LANES), np.empty((len(x), x.shape[1], 5))
    for p in range(len(x)):
        for j in range(x.shape[1]):
            t, n0, n1, n2, q0, q1, q2 = _quadratics(x[p, j], family.numbers[j, 0], family.numbers[j, 1])
            own = monic[p, j]
            own[0], own[1], own[2], own[3], own[4] = n0 / q2, n1 * t / q2, n2 / q2, q0 / q2, q1 * t / q2
    for low in range(0, nodes.shape[2], _LANES):
        high = min(low + _LANES, nodes.shape[2])
        for p in range(len(x)):
            weight = weights[0, low:high]
            for i in range(high - low):
                product[i], total[i] = 1.0, weight[i]
            for j in range(x.shape[1]):
                weight = weights[min(j + 1, len(weights) - 1), low:high]
                _take_input(monic[p, j], nodes[j, 0, low:high], weight, product, total)
            result = 0.0
            for i in range(high - low):
                result += total[i]
            out[p, 0] += result


@compiled
def sum_gradient(family: Family, x: Array, nodes: Array, plan: Array, rows: int, weights: Array, out: Array) -> None:
    """Add the gradient by x[p] of the weighted sum of `cross` to out[p, k]."""
    table = np.empty((x.shape[1], max(rows, 2), _LANES), x.dtype)
    slope, adjoint = np.empty_like(table), np.empty_like(table)
    weight = np.empty((weights.shape[1], _LANES), x.dtype)
    for p in range(len(x)):
        for low in range(0, nodes.shape[2], _LANES):
            high = min(low + _LANES, nodes.shape[2])
            _fill(family, x[p], nodes, low, high, table, slope)
            for k in range(len(weights)):
                for e in range(len(weight)):
                    target, source = weight[e], weights[k, e, low:high]
                    for i in range(high - low):
                        target[i] = source[i]
                adjoint[:] = 0.0
                multiply_reverse(table, plan, weight, adjoint, high - low)
                for j in range(len(table)):
                    result = out[p, k, j]
                    for r in range(table.shape[1]):
                        left, right = adjoint[j, r], slope[j, r]
                        for i in range(high - low):
                            result += left[i] * right[i]
                    out[p, k, j] = result
