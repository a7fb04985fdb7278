"""Reading a CSR matrix into its diagonals. Rows may be unsorted and may hold duplicates and explicit zeros."""

import math

import numpy as np

from fns.kernels import pages
from fns.kernels.compiling import SMALL, Array, Offsets, as_3d, int64, jit, uint64
from fns.kernels.threads import split

FINE, UNKNOWN_DIAGONAL, FAULTY = range(3)
_SHORT_ROW = 100


@jit
def _mark(start: int, stop: int, seen: Array, stride: int, indptr: Array, indices: Array, data: Array) -> None:
    n = len(indptr) - 1
    for row in range(start * stride, min(stop * stride, n), stride):
        for entry in range(indptr[row], indptr[row + 1]):
            if data[entry] != 0 and 0 <= indices[entry] < n:
                seen[indices[entry] - row + n] = True


@jit
def _fill(start: int, stop: int, out: Array, steps: Array, indptr: Array, indices: Array, data: Array) -> int:
    n, count = np.uint64(len(indptr) - 1), np.uint64(len(steps))
    for row in range(np.uint64(start), np.uint64(stop)):
        first, end = np.uint64(indptr[row]), np.uint64(indptr[row + np.uint64(1)])
        # Most rows have one entry on each diagonal, in order.
        if end - first == count and -steps[0] <= np.int64(row) < len(indptr) - 1 - steps[-1]:
            astray, total = 0, data.dtype.type(0)
            for slot in range(count):
                astray |= indices[first + slot] - np.int64(row) - steps[slot]
                out[slot, row] = data[first + slot]
                total += data[first + slot] * data[first + slot]
            if astray == 0 and total != 0 and total - total == 0:
                continue
        for slot in range(count):
            out[slot, row] = 0
        used, place = False, 0
        for entry in range(first, end):
            value, step = data[entry], np.int64(indices[entry]) - np.int64(row)
            if value == 0:
                continue
            if value - value != 0:
                return FAULTY
            place = place if steps[place] <= step else 0
            while steps[place] < step and place + 1 < len(steps):
                place += 1
            if steps[place] != step or not np.uint64(indices[entry]) < n:
                return UNKNOWN_DIAGONAL
            out[place, row] += value
            used = True
        if not used:
            return FAULTY
    return FINE


@jit
def copy_rows(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, columns: Array, values: Array
) -> tuple[bool, bool, bool]:
    """Sorting each short row on the way. Whether all columns were in range, all values finite, and all rows rise."""
    first, last, outside, infinite = uint64(indptr[start]), uint64(indptr[stop]), int64(0), int64(0)
    for e in range(first, last):
        columns[e], values[e] = indices[e], data[e]
        outside += np.uint64(indices[e]) >= np.uint64(len(indptr) - 1)
        infinite += data[e] - data[e] != 0
    rises = True
    for row in range(start, stop):
        begin, end = int64(indptr[row]), int64(indptr[row + 1])
        for e in range(begin + 1, end):
            column, place = columns[np.uint64(e)], e
            if column > columns[np.uint64(e - 1)]:
                continue
            value = values[e]
            while place > begin and columns[place - 1] > column and end - begin <= _SHORT_ROW:
                columns[place], values[place], place = columns[place - 1], values[place - 1], place - 1
            columns[place], values[place] = column, value
            rises &= place == begin or columns[place - 1] < column
    return outside == 0, infinite == 0, rises


def diagonals_in_use(indptr: Array, indices: Array, data: Array, stride: int) -> Array:
    """The values of column − row, with zero, that occur in every `stride`-th row."""
    n = len(indptr) - 1
    if n <= SMALL:
        columns = indices[: indptr[-1]]
        steps = columns - np.repeat(np.arange(n), np.diff(indptr))
        return np.union1d(steps[(data[: indptr[-1]] != 0) & (columns >= 0) & (columns < n)], 0)
    seen = pages.zeros(2 * n, bool)
    seen[n] = True
    split(_mark, -(-n // stride), n // stride, seen, stride, indptr, indices, data)
    return np.flatnonzero(seen) - n


def to_diagonals(indptr: Array, indices: Array, data: Array, steps: Array) -> tuple[Array, int]:
    """out[d, i] = A[i, i + steps[d]], and a status. A row is FAULTY if it is empty or not finite."""
    n = len(indptr) - 1
    out = pages.empty((len(steps), n), data.dtype)
    outcomes = split(_fill, n, n, out, steps, indptr, indices, data)
    return out, next((outcome for outcome in outcomes if outcome != FINE), FINE)


@jit
def _repeats(
    start: int, stop: int, grid: Array, offsets: Array, values: Array, indptr: Array, indices: Array, data: Array
) -> bool:
    # Grid lines with the same neighbouring lines have the same entries, so whole runs are compared with one template.
    n0, n1, n2 = grid[0], grid[1], grid[2]
    starts, columns = np.zeros(n2 + 1, indptr.dtype), np.empty(n2 * len(values), indices.dtype)
    wanted, template = np.empty(n2 * len(values), data.dtype), -1
    for line in range(start, stop):
        present = 0
        for s in range(len(values)):
            present += (0 <= line // n1 + offsets[s, 0] < n0 and 0 <= line % n1 + offsets[s, 1] < n1) << s
        if present != template:
            template, count = present, 0
            for k in range(n2):
                for s in range(len(values)):
                    if present >> s & 1 and 0 <= k + offsets[s, 2] < n2:
                        columns[count] = k + (offsets[s, 0] * n1 + offsets[s, 1]) * n2 + offsets[s, 2]
                        wanted[count] = values[s]
                        count += 1
                starts[k + 1] = count
        row, first, different = np.uint64(line * n2), indptr[line * n2], False
        for place in range(np.uint64(n2 + 1)):
            different |= indptr[row + place] - first != starts[place]
        if different:
            return False
        base, entry = indices.dtype.type(row), np.uint64(first)
        for place in range(np.uint64(starts[n2])):
            different |= (indices[entry + place] != indices.dtype.type(base + columns[place])) | (
                data[entry + place] != wanted[place]
            )
        if different:
            return False
    return True


def repeats_stencil(
    indptr: Array, indices: Array, data: Array, grid: tuple[int, ...], offsets: Offsets, values: Array
) -> bool:
    """Whether each row holds just these values, in order, at the offsets that stay inside the grid."""
    layout = np.array(as_3d(grid, 1)), np.array([as_3d(offset, 0) for offset in offsets])
    return all(split(_repeats, math.prod(grid[:-1]), math.prod(grid), *layout, values, indptr, indices, data))


@jit
def _holds_only(start: int, stop: int, values: Array, value: complex, low: Array, high: Array) -> bool:
    width = high[1] - low[1]
    for line in range(start, stop):
        row = values[low[0] + line // width, low[1] + line % width]
        different = 0
        for k in range(np.uint64(low[2]), np.uint64(high[2])):
            different += row[k] != value
        if different:
            return False
    return True


def holds_only(plane: Array, box: tuple[slice, ...], value: complex) -> bool:
    """Whether plane[box] equals `value` everywhere; it stops at the first difference."""
    if plane.size <= SMALL:
        return bool((plane[box] == value).all())
    missing = 3 - plane.ndim
    low = np.array([0] * missing + [side.start for side in box])
    high = np.array([1] * missing + [side.stop for side in box])
    values = plane.reshape((1,) * missing + plane.shape)
    return all(split(_holds_only, int(np.prod((high - low)[:2])), plane.size, values, value, low, high))
