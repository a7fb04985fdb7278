"""Substitution with LAPACK's banded LU factors. Its own calls the BLAS once per column, which takes far longer."""

import numpy as np

from fns.kernels.compiling import Array, jit_reordered


@jit_reordered
def substitute(start: int, stop: int, length: int, factors: Array, swaps: Array, reach: int, x: Array) -> None:
    """In place, for these independent systems of `length` unknowns. `factors[j]` is column j, with the pivot inverted.

    U has `reach` diagonals above its own.
    """
    width, first, end = (factors.shape[1] - 1) // 3, start * length, stop * length
    for j in range(first, end):
        value, x[swaps[j]] = x[swaps[j]], x[j]
        x[j], below, place = value, np.uint64(j + 1), np.uint64(2 * width + 1)
        for k in range(np.uint64(min(width, end - 1 - j))):
            x[below + k] -= factors[j, place + k] * value
    for j in range(end - 1, first - 1, -1):
        value, count = x[j] * factors[j, 2 * width], min(reach, j - first)
        x[j], above, place = value, np.uint64(j - count), np.uint64(2 * width - count)
        for k in range(np.uint64(count)):
            x[above + k] -= factors[j, place + k] * value
