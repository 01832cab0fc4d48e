"""Banded Cholesky factorisation. On these narrow bands it is faster than LAPACK's.

`band[j, k]` is entry (j + k, j) of the matrix. Each row ends in PADDING zeros, so that the inner
loop can take eight columns at a time and run over whole SIMD vectors.
"""

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.gp.linalg.threads import compiled

PADDING = 16


@compiled
def factorise(band: Array) -> None:
    """In place, leaving 1 / L[j, j] on the diagonal. A pivot that is not positive spreads NaN."""
    stride = band.shape[1]
    width, flat, column = stride - PADDING, band.ravel(), np.empty(stride)
    step = np.uint64(stride - 1)  # unsigned indices spare the check for negative ones
    for j in range(len(band)):
        for i in range(stride):
            column[i] = band[j, i]
        for k in range(1, min(width, j + 1), 8):
            length = np.uint64((width - k + 7) // 8 * 8)
            if k + 7 > j:  # fewer than eight columns are left
                for back in range(k, min(width, j + 1)):
                    for i in range(width - back):
                        column[i] -= band[j - back, back] * band[j - back, back + i]
                break
            a = np.uint64((j - k) * stride + k)
            b = a - step
            c = b - step
            d = c - step
            e = d - step
            f = e - step
            g = f - step
            h = g - step
            w = flat[a], flat[b], flat[c], flat[d], flat[e], flat[f], flat[g], flat[h]
            for n in range(length):
                near = w[0] * flat[a + n] + w[1] * flat[b + n] + w[2] * flat[c + n] + w[3] * flat[d + n]
                far = w[4] * flat[e + n] + w[5] * flat[f + n] + w[6] * flat[g + n] + w[7] * flat[h + n]
                column[n] -= near + far
        scale = 1 / np.sqrt(column[0])
        for i in range(width):
            band[j, i] = column[i] * scale
        band[j, 0] = scale


@compiled
def solve(band: Array, x: Array) -> None:
    """Overwrite `x`, which ends in as many zeros as a row of `band` is long."""
    below, one = np.uint64((band.shape[1] - PADDING + 6) // 8 * 8), np.uint64(1)
    for j in range(len(band)):
        x[j] *= band[j, 0]
        known, start = x[j], np.uint64(j + 1)
        for n in range(below):
            x[start + n] -= known * band[j, one + n]
    for j in range(len(band) - 1, -1, -1):
        total, start = 0.0, np.uint64(j + 1)
        for n in range(below):
            total += x[start + n] * band[j, one + n]
        x[j] = (x[j] - total) * band[j, 0]
