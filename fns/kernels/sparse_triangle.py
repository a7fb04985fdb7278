"""Substitution with a sparse lower triangle, and the incomplete Cholesky factor without fill.

The rows are in CSR form with sorted columns, so each ends with its diagonal entry.
"""

import numpy as np

from fns.runtime.compiling import Array, jit


@jit
def substitute_forward(starts: Array, columns: Array, values: Array, x: Array) -> None:
    """Overwrite x with L⁻¹ x."""
    for i in range(len(x)):
        total, last = x[i], starts[i + 1] - 1
        for e in range(starts[i], last):
            total -= values[e] * x[columns[e]]
        x[i] = total / values[last]


@jit
def substitute_backward(starts: Array, columns: Array, values: Array, x: Array) -> None:
    """Overwrite x with L⁻ᴴ x."""
    for i in range(len(x) - 1, -1, -1):
        last = starts[i + 1] - 1
        x[i] = x[i] / np.conj(values[last])
        for e in range(starts[i], last):
            x[columns[e]] -= np.conj(values[e]) * x[i]


@jit
def row_depths(starts: Array, columns: Array) -> Array:
    """Return for each row the length of the longest chain of rows that it depends on."""
    depths = np.zeros(len(starts) - 1, np.int64)
    for i in range(len(depths)):
        for e in range(starts[i], starts[i + 1] - 1):
            depths[i] = max(depths[i], depths[columns[e]] + 1)
    return depths


@jit
def factor_without_fill(starts: Array, columns: Array, values: Array) -> bool:
    """Overwrite the lower triangle of A with its IC(0) factor. Returns False at a pivot that is not positive."""
    row = np.zeros(len(starts) - 1, values.dtype)
    for i in range(len(row)):
        for e in range(starts[i], starts[i + 1]):
            j, total = columns[e], values[e]
            for other in range(starts[j], starts[j + 1] - 1):
                total -= row[columns[other]] * np.conj(values[other])
            if j == i and not total.real > 0:
                return False
            row[j] = values[e] = np.sqrt(total.real) if j == i else total / values[starts[j + 1] - 1]
        for e in range(starts[i], starts[i + 1]):
            row[columns[e]] = 0
    return True
