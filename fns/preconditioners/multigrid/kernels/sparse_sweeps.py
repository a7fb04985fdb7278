"""Gauss–Seidel on a CSR matrix that is stored as its two triangles, so that each pass reads only what it needs.

A triangle keeps the entries next to the diagonal apart. The unknown just found then stays in a register, and rows no
longer wait for each other's trip through memory.
"""

import numpy as np

from fns.kernels.compiling import Array, jit, jit_inlined
from fns.kernels.sparse import Parts

# The entries next to the diagonal, and the others.
Triangle = tuple[Array, Parts]


@jit
def triangles(A: Parts) -> tuple[Triangle, Array, Triangle]:
    """The entries below, on and above the diagonal, without zeros."""
    starts, columns, values = A
    n, below, above = len(starts) - 1, np.uint64(0), np.uint64(0)
    lower = np.zeros_like(starts), np.empty_like(columns), np.empty_like(values)
    upper = np.zeros_like(starts), np.empty_like(columns), np.empty_like(values)
    bands = np.zeros((3, n), values.dtype)
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            step, value = np.int64(columns[e]) - i, values[e]
            if -1 <= step <= 1:
                bands[step + 1, i] = value
            elif value != 0 and step < 0:
                lower[1][below], lower[2][below] = columns[e], value
                below += np.uint64(1)
            elif value != 0:
                upper[1][above], upper[2][above] = columns[e], value
                above += np.uint64(1)
        lower[0][i + 1], upper[0][i + 1] = below, above
    far_below, far_above = (
        (lower[0], lower[1][:below], lower[2][:below]),
        (upper[0], upper[1][:above], upper[2][:above]),
    )
    return (bands[0], far_below), bands[1], (bands[2], far_above)


@jit_inlined
def _far_sum(far: Parts, x: Array, entry: int, end: int) -> complex:
    total = x.dtype.type(0)
    for e in range(entry, end):
        total += far[2][e] * x[far[1][e]]
    return total


@jit
def _add_product(out: Array, sign: float, base: Array, triangle: Triangle, x: Array, step: int) -> None:
    """out ← base + sign · triangle · x, for the triangle on the side `step` of the diagonal. An empty base is zero."""
    near, far = triangle
    last = len(x) - 1
    for i in range(len(x)):
        total = _far_sum(far, x, far[0][i], far[0][i + 1]) + near[i] * x[np.uint64(min(max(i + step, 0), last))]
        out[i] = base[i] + sign * total if len(base) else sign * total


@jit
def forward(lower: Triangle, inverse: Array, upper: Triangle, b: Array) -> tuple[Array, Array]:
    """One sweep from zero, and the residual that it leaves."""
    x, r, (near, far) = np.empty_like(b), np.empty_like(b), lower
    previous = 0 * b[0]
    for i in range(len(b)):
        previous = (b[i] - _far_sum(far, x, far[0][i], far[0][i + 1])) * inverse[i] - near[i] * inverse[i] * previous
        x[i] = previous
    _add_product(r, -1.0, r[:0], upper, x, 1)
    return x, r


@jit
def backward(lower: Triangle, inverse: Array, upper: Triangle, b: Array, x: Array, with_product: bool) -> Array:
    """One sweep in reverse order, in place. It returns A x if asked, which then costs half a pass."""
    rest, (near, far), previous = np.empty_like(b), upper, 0 * b[0]
    _add_product(rest, -1.0, b, lower, x, -1)
    for back in range(len(b)):
        i = np.uint64(len(b) - 1 - back)
        found = rest[i] - _far_sum(far, x, far[0][i], far[0][i + np.uint64(1)])
        x[i] = previous = found * inverse[i] - near[i] * inverse[i] * previous
    if with_product:
        _add_product(rest, 1.0, rest, lower, x, -1)
    return rest
