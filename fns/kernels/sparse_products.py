"""Making one CSR matrix from others, on all threads. Rows need not be sorted, and those that are made are not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fns.kernels.sparse import NARROW_ENTRIES, Matrix, Parts, from_parts, parts
from fns.runtime import pages
from fns.runtime.compiling import Array, int64, jit, jit_inlined, uint64
from fns.runtime.threads import split

ONE = uint64(1)
# An entry that is made costs about as much as this many grid points of a stencil's product.
WORK_PER_ENTRY = 6


class Room(NamedTuple):
    """Where a kernel puts its rows, one after another. `lengths` has a place for every row of the matrix."""

    lengths: Array
    columns: Array
    values: Array


class Accumulator(NamedTuple):
    """A sparse row as it is summed. `seen_by` holds the last row, counted from one, that listed each column."""

    sums: Array
    seen_by: Array
    listed: Array


def accumulator(width: int, dtype: Any) -> Accumulator:
    return Accumulator(pages.zeros(width, dtype), pages.zeros(width, np.uint32), pages.empty(width + 1, np.uint32))


@jit_inlined
def add(row: Accumulator, count: Any, stamp: Any, column: Any, value: complex) -> Any:
    """Return the new count of listed columns. A branch here would be mispredicted so often that it doubles the time."""
    row.sums[column] += value
    row.listed[count] = column
    count += uint64(row.seen_by[column] != stamp)
    row.seen_by[column] = stamp
    return count


@jit_inlined
def move_out(row: Accumulator, count: Any, room: Room, used: Any) -> Any:
    for k in range(count):
        column = row.listed[k]
        room.columns[used + k], room.values[used + k] = column, row.sums[column]
        row.sums[column] = 0
    return used + count


def built_by_rows(
    kernel: Callable[..., tuple[int, int]], shape: tuple[int, int], dtype: Any, entries: int, work: int, *arguments: Any
) -> Matrix:
    """`kernel(start, stop, room, *arguments)` fills rows while they fit, and returns the next row and the entries used.

    `entries` is a guess at their number.
    """
    starts = pages.empty(shape[0] + 1, np.int64)
    starts[0] = 0

    def share(start: int, stop: int) -> list[tuple[int, Array, Array]]:
        pieces, size = [], entries * (stop - start) // max(shape[0], 1) + 1024
        while start < stop:
            room = Room(starts[1:], pages.empty(size, np.uint32), pages.empty(size, dtype))
            reached, used = kernel(start, stop, room, *arguments)
            pieces.append((start, room.columns[:used], room.values[:used]))
            start, size = reached, 2 * size
        return pieces

    pieces = [piece for of_thread in split(share, shape[0], work) for piece in of_thread]
    total = int(np.cumsum(starts, out=starts)[-1])
    index = np.uint32 if total < NARROW_ENTRIES else np.int64
    columns, values = pages.empty(total, index), pages.empty(total, dtype)

    def join(first: int, last: int) -> None:
        for row, own_columns, own_values in pieces[first:last]:
            places = slice(starts[row], starts[row] + len(own_values))
            columns[places], values[places] = own_columns, own_values

    split(join, len(pieces), total)
    return from_parts(starts.astype(index), columns, values, shape[1])


@jit
def _times(start: int, stop: int, room: Room, row: Accumulator, A: Parts, B: Parts) -> tuple[int, int]:
    (a_starts, a_columns, a_values), (b_starts, b_columns, b_values) = A, B
    used = uint64(0)
    for i in range(uint64(start), uint64(stop)):
        count, stamp = uint64(0), np.uint32(i + ONE)
        for e in range(a_starts[i], a_starts[i + ONE]):
            k, factor = uint64(a_columns[e]), a_values[e]
            for f in range(b_starts[k], b_starts[k + ONE]):
                count = add(row, count, stamp, b_columns[f], factor * b_values[f])
        if used + count > len(room.values):
            return int64(i), int64(used)
        room.lengths[i], used = count, move_out(row, count, room, used)
    return stop, int64(used)


def times(A: Matrix, B: Matrix) -> Matrix:
    """Return A B."""
    terms = A.nnz * B.nnz // max(B.shape[0], 1)
    shape, dtype = (A.shape[0], B.shape[1]), np.result_type(A.dtype, B.dtype)

    def rows(start: int, stop: int, room: Room) -> tuple[int, int]:
        return _times(start, stop, room, accumulator(shape[1], dtype), parts(A), parts(B))

    return built_by_rows(rows, shape, dtype, min(terms, 2 * max(A.nnz, B.nnz)), 2 * terms)


@jit
def _triple(
    start: int, stop: int, room: Room, fine: Accumulator, coarse: Accumulator, R: Parts, A: Parts, P: Parts
) -> tuple[int, int]:
    (r_starts, r_columns, r_values), (a_starts, a_columns, a_values), (p_starts, p_columns, p_values) = R, A, P
    used = uint64(0)
    for i in range(uint64(start), uint64(stop)):
        between, count, stamp = uint64(0), uint64(0), np.uint32(i + ONE)
        for e in range(r_starts[i], r_starts[i + ONE]):
            k, factor = uint64(r_columns[e]), r_values[e]
            for f in range(a_starts[k], a_starts[k + ONE]):
                between = add(fine, between, stamp, a_columns[f], factor * a_values[f])
        for e in range(between):
            k = uint64(fine.listed[e])
            weight, fine.sums[k] = fine.sums[k], 0
            for f in range(p_starts[k], p_starts[k + ONE]):
                count = add(coarse, count, stamp, p_columns[f], weight * p_values[f])
        if used + count > len(room.values):
            return int64(i), int64(used)
        room.lengths[i], used = count, move_out(coarse, count, room, used)
    return stop, int64(used)


def galerkin_product(R: Matrix, A: Matrix, P: Matrix) -> Matrix:
    """Return R A P, without storing R A."""
    terms, shape = R.nnz * A.nnz // A.shape[0], (R.shape[0], P.shape[1])
    dtype = np.result_type(A.dtype, P.dtype)

    def rows(start: int, stop: int, room: Room) -> tuple[int, int]:
        fine, coarse = (accumulator(width, dtype) for width in P.shape)
        return _triple(start, stop, room, fine, coarse, parts(R), parts(A), parts(P))

    return built_by_rows(rows, shape, dtype, 3 * A.nnz // 2, 4 * terms)


@jit
def _pick(start: int, stop: int, room: Room, A: Parts, rows: Array, new_column: Array) -> tuple[int, int]:
    (starts, columns, values), used = A, uint64(0)
    for i in range(start, stop):
        begin, first, last = used, starts[rows[i]], starts[rows[i] + 1]
        if used + uint64(last - first) > len(room.values):
            return i, int64(used)
        for e in range(first, last):
            column = new_column[columns[e]]
            room.columns[used], room.values[used] = column, values[e]
            used += uint64((column >= 0) & (values[e] != 0))
        room.lengths[i] = used - begin
    return stop, int64(used)


def submatrix(A: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return A[rows][:, columns], without stored zeros."""
    new_column = np.full(A.shape[1], -1, np.int32)
    new_column[columns] = np.arange(len(columns), dtype=np.int32)
    entries = int((A.indptr[rows + 1] - A.indptr[rows]).sum())
    arguments = parts(A), rows.astype(np.int64, copy=False), new_column
    return built_by_rows(_pick, (len(rows), len(columns)), A.dtype, entries * 9 // 8, 2 * entries, *arguments)


def without_zeros(A: Matrix) -> Matrix:
    everything = np.arange(A.shape[0])
    return A if A.data.all() else submatrix(A, everything, np.arange(A.shape[1]))


@jit
def _scale(start: int, stop: int, out: Array, A: Parts, row_scale: Array, column_scale: Array) -> None:
    starts, columns, values = A
    for i in range(uint64(start), uint64(stop)):
        for e in range(starts[i], starts[i + ONE]):
            out[e] = values[e] * row_scale[i] * column_scale[columns[e]]


def scaled(A: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return diag(rows) A diag(columns), which shares A's pattern."""
    values = pages.empty(A.nnz, np.result_type(A.dtype, rows, columns))
    split(_scale, A.shape[0], A.nnz, values, parts(A), rows, columns)
    return from_parts(A.indptr, A.indices, values, A.shape[1])


@jit
def _transpose(A: Parts, T: Parts) -> None:
    (starts, columns, values), (new_starts, new_columns, new_values) = A, T
    new_starts[:] = 0
    for e in range(starts[-1]):
        new_starts[uint64(columns[e]) + ONE] += 1
    total = new_starts[0]
    for j in range(1, len(new_starts)):
        new_starts[j], total = total, total + new_starts[j]
    for i in range(uint64(len(starts) - 1)):
        for e in range(starts[i], starts[i + ONE]):
            j = uint64(columns[e]) + ONE
            new_columns[new_starts[j]], new_values[new_starts[j]] = i, values[e]
            new_starts[j] += 1


def transposed(A: Matrix) -> Matrix:
    """Return the transpose, with sorted rows."""
    index = parts(A)[1].dtype
    made = pages.empty(A.shape[1] + 1, index), pages.empty(A.nnz, index), pages.empty(A.nnz, A.dtype)
    _transpose(parts(A), made)
    return from_parts(*made, A.shape[0])
