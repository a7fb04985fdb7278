"""Banded LU factors in LAPACK's form. Its own routines call the BLAS for each column, however short."""

from typing import Any, NamedTuple

import numpy as np

from fns.kernels.rows import size_of
from fns.runtime.compiling import Array, jit, jit_inlined, jit_reordered


class PlacedBand(NamedTuple):
    """Factors for `substitute`, of a matrix whose row k is `scales[k]` times that of the unknown at `places[k]`."""

    places: Array
    scales: Array
    factors: Array
    swaps: Array
    reach: int

    @staticmethod
    def empty(dtype: Any) -> "PlacedBand":
        wide = np.promote_types(dtype, float)
        return PlacedBand(np.zeros(0, np.uint32), np.zeros(0), np.zeros((0, 1), wide), np.zeros(0, np.int32), 0)


@jit
def factor(start: int, stop: int, length: int, columns: Array, swaps: Array) -> None:
    """Factor these independent systems of `length` unknowns in place, with partial pivoting, as `gbtrf` does."""
    width, end = (columns.shape[1] - 1) // 3, stop * length
    middle, reached = 2 * width, 0
    for j in range(start * length, end):
        below, best = min(width, end - 1 - j), 0
        for k in range(1, below + 1):
            best = k if size_of(columns[j, middle + k]) > size_of(columns[j, middle + best]) else best
        swaps[j], pivot = j + best, columns[j, middle + best]
        if pivot == 0:
            continue
        columns[j, middle + best], reached = columns[j, middle], max(reached, min(j + best + width, end - 1))
        columns[j, middle], inverse = pivot, 1 / pivot
        for k in range(1, below + 1):
            columns[j, middle + k] *= inverse
        for other in range(j + 1, reached + 1):
            row = middle + j - other
            value, columns[other, row + best] = columns[other, row + best], columns[other, row]
            columns[other, row] = value
            for k in range(1, below + 1):
                columns[other, row + k] -= columns[j, middle + k] * value


@jit_reordered
def substitute(start: int, stop: int, length: int, factors: Array, swaps: Array, reach: int, x: Array) -> None:
    """Solve these systems of `length` unknowns in place. `factors[j]` is column j, with the pivot inverted.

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


@jit_inlined
def solve_placed(band: PlacedBand, vectors: Array, b: int, x: int, lanes: int, scratch: Array) -> None:
    """Solve from the vector that begins at row `b` of the flat `vectors` to the one at row `x`.

    Rows have `lanes` values.
    """
    for lane in range(lanes):
        for k in range(len(scratch)):
            scratch[k] = band.scales[k] * vectors[(b + band.places[k]) * lanes + lane]
        substitute(np.int64(0), np.int64(1), len(scratch), band.factors, band.swaps, band.reach, scratch)
        for k in range(len(scratch)):
            vectors[(x + band.places[k]) * lanes + lane] = scratch[k]
