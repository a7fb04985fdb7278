"""A stencil as a CSR matrix."""

import math

import numpy as np

from fns.kernels.sparse import Matrix
from fns.kernels.sparse_products import Room, built_by_rows
from fns.kernels.stencil import GridLayout, grid_layout, neighbouring_row
from fns.runtime.compiling import Array, Offsets, int64, jit, uint64


@jit
def _list_rows(start: int, stop: int, room: Room, planes: Array, layout: GridLayout, lines: Array) -> tuple[int, int]:
    (_, n1, n2), wraps, spread = layout.shape, layout.periodic[2], uint64(planes.shape[1] > 1)
    used, count, k = uint64(0), uint64(len(planes)), n2
    for row in range(start, stop):
        if used + count > uint64(len(room.values)):
            return row, int64(used)
        if k == n2:
            line, k = divmod(row, n2)
            for s in range(len(planes)):
                lines[s] = neighbouring_row(layout, line // n1, line % n1, s)
        begin = used
        for s in range(count):
            value, along = planes[s, uint64(row) * spread], k + layout.offsets[s, 2]
            if not 0 <= along < n2:
                along = along % n2 if wraps else -1
            room.columns[used], room.values[used] = lines[s] + along, value
            used += uint64((value != 0) & ((along | lines[s]) >= 0))
        room.lengths[uint64(row)], k = used - begin, k + 1
    return stop, int64(used)


def from_stencil(planes: Array, offsets: Offsets, grid: tuple[int, ...], periodic: tuple[bool, ...]) -> Matrix:
    """Return the matrix of the coefficients (offsets, points or 1), without zeros."""
    points, layout = math.prod(grid), grid_layout(offsets, grid, periodic)

    def rows(start: int, stop: int, room: Room) -> tuple[int, int]:
        return _list_rows(start, stop, room, planes, layout, np.empty(len(planes), np.int64))

    matrix = built_by_rows(rows, (points, points), planes.dtype, points * len(offsets), 2 * points * len(offsets))
    strides = [math.prod(grid[axis + 1 :]) for axis in range(len(grid))]
    if not any(periodic) and (np.diff(np.dot(offsets, strides)) > 0).all():
        matrix.has_canonical_format = True
    matrix.sum_duplicates()
    return matrix
