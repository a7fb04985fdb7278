"""Scaling rows and columns before a factorisation."""

import numpy as np
import scipy.sparse

from fns.kernels.sparse import Matrix, Parts, parts
from fns.kernels.sparse_products import ONE, Room, built_by_rows, scaled
from fns.runtime.compiling import Array, int64, jit, uint64

_BALANCING_STEPS = 4


def power_of_two(values: Array) -> Array:
    """Scaling by these changes no digit, so a matrix that is exactly singular stays so."""
    return np.ldexp(1.0, np.frexp(np.where(np.isfinite(values) & (values > 0), values, 1))[1] - 1)


def equilibrating_scales(A: Matrix) -> tuple[Array, Array]:
    """Return scales for the rows and the columns, so that each has a largest entry near one (Ruiz, 2001)."""
    sizes, rows, columns = abs(A), np.ones(A.shape[0]), np.ones(A.shape[0])
    for _ in range(_BALANCING_STEPS):
        values, in_columns = scaled(sizes, rows, columns).data, np.zeros(A.shape[0])
        np.maximum.at(in_columns, sizes.indices, values)
        in_rows = np.maximum.reduceat(values, sizes.indptr[:-1])
        rows, columns = rows / power_of_two(np.sqrt(in_rows)), columns / power_of_two(np.sqrt(in_columns))
    return rows / power_of_two(np.maximum.reduceat(scaled(sizes, rows, columns).data, sizes.indptr[:-1])), columns


@jit
def _upper(start: int, stop: int, room: Room, A: Parts, row_scale: Array, column_scale: Array) -> tuple[int, int]:
    (starts, columns, values), used = A, uint64(0)
    for i in range(uint64(start), uint64(stop)):
        if used + uint64(starts[i + ONE] - starts[i]) >= len(room.values):
            return int64(i), int64(used)
        begin = used
        room.columns[begin], room.values[begin], used = i, 0, used + ONE
        for e in range(starts[i], starts[i + ONE]):
            j = uint64(columns[e])
            if j == i:
                room.values[begin] = values[e] * row_scale[i] * column_scale[j]
            elif j > i:
                room.columns[used], room.values[used] = j, values[e] * row_scale[i] * column_scale[j]
                used += ONE
        room.lengths[i] = used - begin
    return stop, int64(used)


def scaled_upper_triangle(A: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return it for a sorted matrix. The diagonal is stored even where it is zero.

    Stored zeros stay, because they give the unknowns of a node one pattern, which PARDISO orders three times as fast.
    """
    entries = A.nnz // 2 + A.shape[0]
    return built_by_rows(_upper, A.shape, A.dtype, entries, A.nnz, parts(A), rows.astype(A.dtype), columns)


def regularised(A: Matrix, is_multiplier: Array, shift: float) -> tuple[Matrix, Array]:
    """Return a saddle point with a negative diagonal for its multipliers, and the size of each unknown's pivot.

    A multiplier's size is that of its Schur complement, and `shift` times this is taken from its diagonal. Such a
    quasi-definite matrix can be factored in any order without pivoting (Vanderbei, 1995).
    """
    diagonal, rows = A.diagonal(), np.flatnonzero(is_multiplier)
    sizes = np.abs(diagonal)
    sizes[rows] += abs(A[rows].multiply(A[:, rows].T)) @ np.where(is_multiplier, 0, 1 / np.maximum(sizes, 1e-300))
    sign = np.sign(np.median(diagonal[~is_multiplier].real))
    return Matrix(A - scipy.sparse.diags_array(sign * shift * sizes * is_multiplier)), sizes
