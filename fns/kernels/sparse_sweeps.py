"""Gauss–Seidel on a CSR matrix that is stored as its two triangles, so that each pass reads only what it needs."""

import numpy as np

from fns.kernels.compiling import Array, jit, jit_reordered
from fns.kernels.sparse import Parts


@jit
def triangles(A: Parts) -> tuple[Parts, Array, Parts]:
    """The entries below, on and above the diagonal, without zeros."""
    starts, columns, values = A
    n, below, above = len(starts) - 1, np.uint64(0), np.uint64(0)
    lower = np.zeros_like(starts), np.empty_like(columns), np.empty_like(values)
    upper = np.zeros_like(starts), np.empty_like(columns), np.empty_like(values)
    diagonal = np.zeros(n, values.dtype)
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            j, value = columns[e], values[e]
            if j == i:
                diagonal[i] = value
            else:
                # Writing to both and advancing one avoids a branch that cannot be predicted.
                lower[1][below], lower[2][below], upper[1][above], upper[2][above] = j, value, j, value
                below += np.uint64(value != 0 and j < i)
                above += np.uint64(value != 0 and j > i)
        lower[0][i + 1], upper[0][i + 1] = below, above
    return (lower[0], lower[1][:below], lower[2][:below]), diagonal, (upper[0], upper[1][:above], upper[2][:above])


@jit_reordered
def forward(lower: Parts, inverse: Array, upper: Parts, b: Array) -> tuple[Array, Array]:
    """One sweep from zero, and the residual that it leaves."""
    x, r = np.empty_like(b), np.empty_like(b)
    starts, columns, values = lower
    for i in range(len(b)):
        total = b[i]
        for e in range(starts[i], starts[i + 1]):
            total -= values[e] * x[columns[e]]
        x[i] = total * inverse[i]
    starts, columns, values = upper
    for i in range(len(b)):
        total = 0 * b[0]
        for e in range(starts[i], starts[i + 1]):
            total -= values[e] * x[columns[e]]
        r[i] = total
    return x, r


@jit_reordered
def backward(lower: Parts, inverse: Array, upper: Parts, b: Array, x: Array, with_product: bool) -> Array:
    """One sweep in reverse order, in place. It returns A x if asked, which then costs half a pass."""
    rest = np.empty_like(b)
    starts, columns, values = lower
    for i in range(len(b)):
        total = b[i]
        for e in range(starts[i], starts[i + 1]):
            total -= values[e] * x[columns[e]]
        rest[i] = total
    starts, columns, values = upper
    for back in range(len(b)):
        row = np.uint64(len(b) - 1 - back)
        total = rest[row]
        for e in range(starts[row], starts[row + np.uint64(1)]):
            total -= values[e] * x[columns[e]]
        x[row] = total * inverse[row]
    starts, columns, values = lower
    for i in range(len(b) if with_product else 0):
        for e in range(starts[i], starts[i + 1]):
            rest[i] += values[e] * x[columns[e]]
    return rest
