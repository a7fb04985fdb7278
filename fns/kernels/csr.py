"""Reading a CSR matrix into its diagonals. Rows may be unsorted and may hold duplicates and explicit zeros."""

import math

import numpy as np

from fns.runtime import pages
from fns.runtime.compiling import SMALL, Array, Offsets, as_3d, jit, jit_called, uint64
from fns.runtime.threads import split

FINE, UNKNOWN_DIAGONAL, FAULTY = range(3)
_SHORT_ROW = 100  # rows up to this length are sorted by insertion
_IN_CACHE = 512  # rows that are copied and checked at a time


@jit
def _mark(start: int, stop: int, seen: Array, stride: int, indptr: Array, indices: Array, data: Array) -> None:
    n = len(indptr) - 1
    for row in range(start * stride, min(stop * stride, n), stride):
        for entry in range(indptr[row], indptr[row + 1]):
            if data[entry] != 0 and 0 <= indices[entry] < n:
                seen[indices[entry] - row + n] = True


@jit
def _fill(start: int, stop: int, out: Array, slots: Array, indptr: Array, indices: Array, data: Array) -> int:
    """`slots[n + step]` is the place of that diagonal in `out`, counted from one."""
    n = uint64(len(indptr) - 1)
    for first in range(start, stop, _IN_CACHE):
        last = min(first + _IN_CACHE, stop)
        for diagonal in range(len(out)):
            _clear(out[diagonal], first, last)
        for row in range(uint64(first), uint64(last)):
            is_used, poison = False, data.dtype.type(0)  # it turns NaN if an entry is not finite
            for entry in range(uint64(indptr[row]), uint64(indptr[row + uint64(1)])):
                column, value = uint64(indices[entry]), data[entry]
                slot = uint64(slots[n + column - row]) if column < n else uint64(0)
                if slot:
                    out[slot - uint64(1), row] += value
                    is_used, poison = is_used | (value != 0), poison + (value - value)
                elif value != 0:
                    return UNKNOWN_DIAGONAL
            if not is_used or poison != 0:
                return FAULTY
    return FINE


@jit_called
def _clear(values: Array, first: int, last: int) -> None:
    for k in range(uint64(first), uint64(last)):
        values[k] = 0


@jit
def copy_rows(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, columns: Array, values: Array
) -> tuple[bool, bool, bool]:
    """Sorting each short row on the way. Whether all columns were in range, all values finite, and all rows rise."""
    largest, poison, rises, one = uint64(0), data.dtype.type(0), True, uint64(1)
    for row in range(uint64(start), uint64(stop)):
        begin, end, last = uint64(indptr[row]), uint64(indptr[row + one]), -1
        for e in range(begin, end):
            column, value, place = indices[e], data[e], e
            largest, poison = max(largest, uint64(column)), poison + (value - value)
            if column <= last:
                while place > begin and columns[place - one] > column and end - begin <= _SHORT_ROW:
                    columns[place], values[place], place = columns[place - one], values[place - one], place - one
                rises &= place == begin or columns[place - one] < column
            columns[place], values[place], last = column, value, max(last, column)
    return largest < uint64(len(indptr) - 1), poison == 0, rises


def diagonals_in_use(indptr: Array, indices: Array, data: Array, stride: int) -> Array:
    """Return the values of column − row, with zero, that occur in every `stride`-th row."""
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
    """Return out with out[d, i] = A[i, i + steps[d]], and a status. A row is FAULTY if it is empty or not finite."""
    n = len(indptr) - 1
    out = pages.empty((len(steps), n), data.dtype)
    slots = pages.zeros(2 * n, np.uint16)
    slots[n + steps] = np.arange(1, len(steps) + 1)
    outcomes = split(_fill, n, 2 * len(data), out, slots, indptr, indices, data)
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
    """Return whether each row holds just these values, in order, at the offsets that stay inside the grid."""
    layout = np.array(as_3d(grid, 1)), np.array([as_3d(offset, 0) for offset in offsets])
    return all(split(_repeats, math.prod(grid[:-1]), len(data) // 4, *layout, values, indptr, indices, data))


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
    """Return whether plane[box] equals `value` everywhere; it stops at the first difference."""
    if plane.size <= SMALL:
        return bool((plane[box] == value).all())
    if (plane[box][tuple(slice(None, None, n // 8 | 1) for n in plane.shape)] != value).any():
        return False  # without compiling
    missing = 3 - plane.ndim
    low = np.array([0] * missing + [side.start for side in box])
    high = np.array([1] * missing + [side.stop for side in box])
    values = plane.reshape((1,) * missing + plane.shape)
    return all(split(_holds_only, int(np.prod((high - low)[:2])), plane.size, values, value, low, high))
