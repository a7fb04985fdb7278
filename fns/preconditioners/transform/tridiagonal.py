"""Many tridiagonal solves side by side, one for each mode of a transform, without pivoting or stored factors."""

import numpy as np

from fns.runtime.compiling import Array, jit_reordered
from fns.runtime.threads import split

TERMS = 4
_BLOCK = 128


@jit_reordered
def _eliminate(start: int, stop: int, x: Array, bands: Array, weights: Array, pins: Array) -> None:
    n = len(x)
    ratios, previous = np.zeros((n + 1, _BLOCK), bands.dtype), np.empty(_BLOCK, x.dtype)
    for first in range(start, stop, _BLOCK):
        count = min(_BLOCK, stop - first)
        w0, w1, w2, w3, pin = (
            weights[0, first:],
            weights[1, first:],
            weights[2, first:],
            weights[3, first:],
            pins[first:],
        )
        previous[:] = 0
        for i in range(n):
            l0, l1, l2, l3 = bands[0, i, 0], bands[1, i, 0], bands[2, i, 0], bands[3, i, 0]
            d0, d1, d2, d3 = bands[0, i, 1], bands[1, i, 1], bands[2, i, 1], bands[3, i, 1]
            u0, u1, u2, u3 = bands[0, i, 2], bands[1, i, 2], bands[2, i, 2], bands[3, i, 2]
            row, before, ratio, last = x[i, first:], ratios[i], ratios[i + 1], 1.0 * (i == n - 1)
            for k in range(count):
                lower = l0 * w0[k] + l1 * w1[k] + l2 * w2[k] + l3 * w3[k]
                diagonal = d0 * w0[k] + d1 * w1[k] + d2 * w2[k] + d3 * w3[k] + last * pin[k]
                inverse = 1 / (diagonal - lower * before[k])
                ratio[k] = (u0 * w0[k] + u1 * w1[k] + u2 * w2[k] + u3 * w3[k]) * inverse
                previous[k] = (row[k] - lower * previous[k]) * inverse
            for k in range(count):
                row[k] = previous[k]
        for i in range(n - 2, -1, -1):
            row, ratio = x[i, first:], ratios[i + 1]
            for k in range(count):
                previous[k] = row[k] - ratio[k] * previous[k]
                row[k] = previous[k]


def solve_lines(x: Array, bands: Array, weights: Array, pins: Array) -> None:
    """Solve in place for x (n, modes). Mode k has the matrix Σₜ weights[t, k] · bands[t], with bands (TERMS, n, 3).

    `pins[k]` is added to its last diagonal entry.
    """
    split(_eliminate, x.shape[1], x.size, x, bands, weights, pins)
