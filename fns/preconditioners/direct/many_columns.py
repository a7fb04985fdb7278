"""Substitution with SuperLU's factors for many right-hand sides, of which its own takes each by itself."""

import numpy as np
from scipy.sparse.linalg import SuperLU

from fns.kernels.sparse import Parts, parts
from fns.runtime import pages
from fns.runtime.compiling import Array, jit_fused, uint64
from fns.runtime.threads import split

# So many share each pass over the factors. For fewer, copying the factors out would not pay.
COLUMNS_AT_ONCE = 32
_ONE = uint64(1)


@jit_fused
def _substitute(columns_of: Parts, inverse_diagonal: Array, upwards: bool, x: Array, known: Array) -> None:
    starts, rows, values = columns_of
    for k in range(uint64(len(x))):
        j = uint64(len(x)) - _ONE - k if upwards else k
        for lane in range(uint64(len(known))):
            x[j, lane] = known[lane] = x[j, lane] * inverse_diagonal[j]
        for e in range(starts[j], starts[j + _ONE]):
            i, value = uint64(rows[e]), values[e]
            if i != j:
                for lane in range(uint64(len(known))):
                    x[i, lane] -= value * known[lane]


def solve_rows(factors: SuperLU, b: Array) -> Array:
    """Solve for the right-hand sides in the rows of b, which it overwrites."""
    triangles = [(parts(triangle), 1 / triangle.diagonal()) for triangle in (factors.L, factors.U)]
    before, after = np.argsort(factors.perm_r), factors.perm_c

    def share(start: int, stop: int) -> None:
        for first in range(start * COLUMNS_AT_ONCE, stop * COLUMNS_AT_ONCE, COLUMNS_AT_ONCE):
            sides = b[first : first + COLUMNS_AT_ONCE]
            x = sides.T.take(before, 0, pages.empty(sides.T.shape, b.dtype), "clip")
            for upwards, (entries, inverse_diagonal) in zip((False, True), triangles, strict=True):
                _substitute(entries, inverse_diagonal, upwards, x, np.empty(len(sides), b.dtype))
            sides[:] = x.take(after, 0).T

    split(share, -(-len(b) // COLUMNS_AT_ONCE), factors.nnz * len(b) // 8)
    return b
